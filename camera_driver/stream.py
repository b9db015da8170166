"""A source of stereo frames with a thread of its own."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from camera_driver.config import DriverConfig, PairConfig
from semidense_slam.arrays import Image
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.values import StereoFrame


class Stream(ABC):
    def __init__(self, config: DriverConfig, pair: PairConfig) -> None:
        self.pair = pair
        self.calibration: StereoCalibration | None = None  # where the source brings its own
        self.error: str | None = None  # why no frames come for now
        self.fatal: Exception | None = None  # why none will come again
        self.frames = self.first_stamp_ns = 0
        self._config = config
        self._period_ns = round(1e9 / config.rate_hz)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._guarded, name="camera", daemon=True)

    def start(self, on_frame: Callable[[StereoFrame], None]) -> None:
        """`on_frame` must be quick. The stamps are of the system's clock."""
        self._on_frame = on_frame
        self._thread.start()

    @property
    def finished(self) -> bool:
        return self._thread.ident is not None and not self._thread.is_alive()

    @property
    def warning(self) -> str | None:
        return None

    def expose(self, pair: PairConfig) -> None:
        raise SlamError(f"The back end '{self._config.backend}' has no exposure or gain to set.")

    def status(self) -> dict[str, Any]:
        return {"frames": self.frames}

    def stop(self) -> None:
        self._stop.set()

    def close(self) -> None:
        self.stop()
        if self._thread.is_alive():
            self._thread.join(0.5)  # a device that hangs must not keep the process alive

    @abstractmethod
    def _run(self) -> None:
        """Call `_emit` for each frame until `_stop` is set."""

    def _guarded(self) -> None:
        try:
            self._run()
        except Exception as error:  # the owner raises it on its own thread
            self.fatal = error

    def _emit(self, monotonic_ns: int, left: Image, right: Image) -> None:
        self.frames += 1
        self.error = None
        stamp_ns = monotonic_ns + _system_offset_ns()
        self.first_stamp_ns = self.first_stamp_ns or stamp_ns
        self._on_frame(StereoFrame(stamp_ns, left, right))


def _system_offset_ns() -> int:
    # A thread switch between two readings can only lower their difference.
    return max(time.time_ns() - time.monotonic_ns() for _ in range(3))
