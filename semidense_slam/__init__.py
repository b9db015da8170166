"""Real-time semi-dense stereo SLAM. The names in `__all__` are public; the modules are private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from semidense_slam.config import Config
    from semidense_slam.errors import SlamError
    from semidense_slam.geometry.calibration import Imu
    from semidense_slam.geometry.rig import StereoRig
    from semidense_slam.pipeline import Slam

__all__ = ["Config", "Imu", "Slam", "SlamError", "StereoRig"]
_HOMES = {
    "Config": "config",
    "Imu": "geometry.calibration",
    "Slam": "pipeline",
    "SlamError": "errors",
    "StereoRig": "geometry.rig",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` and the launcher start without NumPy and numba."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
