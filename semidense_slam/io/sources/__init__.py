"""Private: stereo recordings in folders, bags and videos."""

from semidense_slam.io.sources.discovery import open_source
from semidense_slam.io.sources.source import Source

__all__ = ["Source", "open_source"]
