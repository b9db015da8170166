"""Recordings, played as a camera would give them: at `rate_hz`, stamped with the present."""

import itertools
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cv2

from camera_driver.config import DriverConfig, PairConfig
from camera_driver.stream import Stream
from semidense_slam.errors import SlamError
from semidense_slam.io.calibration.files import PairFiles
from semidense_slam.io.sources import Source, open_source
from semidense_slam.io.sources.plain import open_plain
from semidense_slam.io.sources.source import SourceOptions
from semidense_slam.values import StereoFrame

MAX_BOUNCE_BYTES = 4 << 30
_LATE_S = 1.0


class FileStream(Stream):
    def __init__(self, config: DriverConfig, pair: PairConfig, calib: PairFiles | None) -> None:
        super().__init__(config, pair)
        left, right = Path(pair.left).expanduser(), Path(pair.right).expanduser()
        for path in (left, right):
            if not path.exists():
                raise SlamError(f"{path} does not exist. Check the path.")
        self.start_ns: int | None = None  # on the monotonic clock, for pairs that play together
        self._late_s = self._delay = 0.0
        paths = tuple(map(Path, calib.paths)) if calib else ()
        self._frames: Iterable[StereoFrame | None]
        if pair.right and left.is_file():
            self._frames = _read_videos(_open_video(left), _open_video(right))
        else:
            if pair.right:
                options = SourceOptions(paths, rate_hz=config.rate_hz, pair=calib.pair if calib else 0)
                source = open_plain(left.parent, [(left, right)], options)
            else:
                source = self._open_recording(left, paths, calib.pair if calib else 0)
            self.calibration = source.calibration
            self._frames = (frame for _, frame in source.read())
        if config.files.bounce:
            kept = _load(self._frames, left)
            self._frames = itertools.cycle(kept + kept[-2:0:-1])

    def _open_recording(self, path: Path, calib: tuple[Path, ...], place: int) -> Source:
        """A further pair that names the first one's recording plays that pair of it, if there is one."""
        pairs = self._config.pair1, self._config.pair2, self._config.pair3
        number = next((n for n, own in enumerate(pairs) if own is self.pair and own.left == pairs[0].left), 0)
        if calib and not place:
            number = 0
        source = open_source(path, calib, rate_hz=self._config.rate_hz, pairs=number + 1)
        if not 0 < number <= len(source.further_pairs):
            return source
        own = source.further_pairs[number - 1]
        first, second = (
            [pair.stamp_ns for pair in itertools.islice(each.pairs(), 2)] for each in (source, own)
        )
        self._delay = (second[0] - first[0]) / max(first[-1] - first[0], 1) * (len(first) > 1)  # in periods
        return own

    @property
    def warning(self) -> str | None:
        if self._late_s > _LATE_S:
            return (
                f"{self.pair.left} cannot be read at {self._config.rate_hz:g} Hz, so its stamps fall behind. "
                "Lower 'camera.rate_hz', or set 'camera.files.bounce'."
            )
        return None

    def status(self) -> dict[str, Any]:
        return super().status() | {"late_s": self._late_s, "first_stamp_ns": self.first_stamp_ns}

    def _run(self) -> None:
        first_ns = (self.start_ns or time.monotonic_ns()) + round(self._delay * self._period_ns)
        for due_ns, frame in zip(itertools.count(first_ns, self._period_ns), self._frames):
            wait_s = (due_ns - time.monotonic_ns()) / 1e9
            self._late_s = max(0.0, -wait_s)
            if self._stop.wait(max(0.0, wait_s)):
                return
            if frame:  # a damaged one leaves a gap, as a missed one would
                self._emit(due_ns, frame.left, frame.right)


def _load(frames: Iterable[StereoFrame | None], origin: Path) -> list[StereoFrame | None]:
    kept, size = [], 0
    for frame in frames:
        kept.append(frame)
        size += frame.left.nbytes + frame.right.nbytes if frame else 0
        if size > MAX_BOUNCE_BYTES:
            raise SlamError(
                f"{origin} takes over {MAX_BOUNCE_BYTES >> 30} GiB of memory. Give a shorter recording, or "
                "switch 'camera.files.bounce' off."
            )
    return kept


def _open_video(path: Path) -> cv2.VideoCapture:
    capture = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)
    if not capture.isOpened():
        raise SlamError(f"{path} is not a video that OpenCV can read. Give two videos or two image folders.")
    return capture


def _read_videos(*captures: cv2.VideoCapture) -> Iterator[StereoFrame]:
    """Only their numbers pair the frames, so the first one that either video lacks ends both."""
    while True:
        results = [capture.read() for capture in captures]
        if not all(ok for ok, _ in results):
            return
        yield StereoFrame(0, *(cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY) for _, picture in results))
