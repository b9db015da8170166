"""Videos that hold the left and the right image side by side."""

import logging
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.io.calibration.readings import Hints
from semidense_slam.io.images import check_image_size
from semidense_slam.io.sources.source import (
    PendingPair,
    Source,
    SourceOptions,
    missing_calibration,
    ordered,
)
from semidense_slam.io.trajectories import DEFAULT_PERIOD_NS
from semidense_slam.values import StereoFrame

VIDEO_SUFFIXES = (".mp4", ".avi", ".mkv", ".mov", ".m4v", ".webm", ".mpg", ".mpeg", ".mts")

_log = logging.getLogger(__name__)
_MAX_FAILED_READS = 100  # in a row: a damaged frame and the end look alike


def open_video(path: Path, options: SourceOptions) -> Source:
    capture = _open(path)
    length = int(min(max(capture.get(cv2.CAP_PROP_FRAME_COUNT), 0), 2**31))
    capture.release()
    if not options.calib:
        raise missing_calibration(path)
    pairs = partial(_read, path, options.rate_hz)
    reading = options.calibrate(pairs, path, hints=Hints(("the left half", "the right half")))
    name, used = f"side-by-side video {path}", frozenset({"rate_hz"})
    return Source(name, reading.calibration, ordered(pairs, reading), length, options_used=used)


def _open(path: Path) -> cv2.VideoCapture:
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # quiet: faults are reported here, by file name
    # Decoding on the caller's thread alone keeps it out of the CPU time of the method. OpenCV 4.6 cannot.
    threads = [cv2.CAP_PROP_N_THREADS, 1] if hasattr(cv2, "CAP_PROP_N_THREADS") else []
    capture = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG, threads)
    if not capture.isOpened():
        raise SlamError(f"{path} is damaged, or OpenCV lacks its codec. Convert it with ffmpeg.")
    width, height = (int(capture.get(key)) for key in (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT))
    check_image_size(width, height, path)
    if width % 2:
        raise SlamError(f"{path} is {width} pixels wide, which is not two equal halves. Crop it.")
    return capture


def _read(path: Path, rate_hz: float | None) -> Iterator[PendingPair]:
    capture = _open(path)
    rate = rate_hz or capture.get(cv2.CAP_PROP_FPS)
    period_ns = round(1e9 / rate) if 0 < rate < 1e6 else DEFAULT_PERIOD_NS
    stamp_ns, count, failures = -period_ns, 0, 0
    try:
        while failures < _MAX_FAILED_READS:
            ok, picture = capture.read()
            failures = 0 if ok else failures + 1
            if ok:
                stored_ns = round(capture.get(cv2.CAP_PROP_POS_MSEC) * 1e6)
                stamp_ns = stored_ns if rate_hz is None and stored_ns > stamp_ns else stamp_ns + period_ns
                count += 1
                yield PendingPair(stamp_ns, partial(_split, stamp_ns, picture))
        if count < (declared := capture.get(cv2.CAP_PROP_FRAME_COUNT)) - 1:
            _log.warning("Only %d of the %d frames that %s declares can be read.", count, declared, path)
    finally:
        capture.release()


def _split(stamp_ns: int, picture: Array) -> StereoFrame:
    middle = picture.shape[1] // 2
    left, right = (
        cv2.cvtColor(half, cv2.COLOR_BGR2GRAY) for half in (picture[:, :middle], picture[:, middle:])
    )
    return StereoFrame(stamp_ns, left, right)
