"""Keeps a pair of cameras open, triggered and paired."""

import statistics
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from camera_driver.camera import Camera, CameraError, Shot
from camera_driver.config import DriverConfig, PairConfig
from camera_driver.stream import Stream
from semidense_slam.io.pairing import LEFT, StereoPairer

REOPEN_AFTER_S = 1.0
SILENCE_S = 2.0
_MAX_SKEW_MS = 3.0


class LiveStream(Stream):
    """One thread opens, triggers and watches the cameras; each camera has another that waits for images."""

    def __init__(
        self, config: DriverConfig, pair: PairConfig, open_camera: Callable[[str, bool, DriverConfig], Camera]
    ) -> None:
        super().__init__(config, pair)
        self._open_camera = open_camera
        self._names = [name for name in (pair.left, pair.right) if name]
        self._cameras: list[Camera] = []
        self._cameras_lock = threading.Lock()
        self._pairer: StereoPairer[Shot] = StereoPairer(self._period_ns // 2, queue_size=4)
        self._pairer_lock = threading.Lock()
        self._skews_ms: deque[float] = deque(maxlen=31)
        self._heard_s = [0.0] * len(self._names)
        self._failure: Exception | None = None
        self._openings = 0

    def expose(self, pair: PairConfig) -> None:
        """Both cameras take the new values, or both keep the old."""
        with self._cameras_lock:
            try:
                self._expose(self._cameras, pair)
            except CameraError:
                with suppress(CameraError):
                    self._expose(self._cameras, self.pair)
                raise
            self.pair = pair

    def status(self) -> dict[str, Any]:
        return super().status() | {
            "unpaired_images": self._pairer.dropped,
            "reopened": max(0, self._openings - 1),
            "skew_ms": self._skew_ms(),
        }

    def _run(self) -> None:
        while not self._stop.is_set():
            with ExitStack() as cleanup:
                try:
                    self._open(cleanup)
                    self._watch()
                except CameraError as error:  # told before the cleanup, which a hanging device delays
                    self.error = f"{error} Trying again every second."
            self._stop.wait(REOPEN_AFTER_S)

    def _open(self, cleanup: ExitStack) -> None:
        cameras = []
        for side, name in enumerate(self._names):
            cameras.append(self._open_camera(name, side == LEFT, self._config))
            cleanup.callback(cameras[-1].close)
        with self._cameras_lock:
            self._expose(cameras, self.pair)
            self._cameras = cameras
        cleanup.callback(self._forget_cameras)
        for camera in reversed(cameras):  # the right one must listen before the left one triggers it
            camera.start()
        self._openings += 1
        self._failure = None
        self._heard_s = [time.monotonic()] * len(cameras)
        closing = threading.Event()
        for side, camera in enumerate(cameras):
            reader = threading.Thread(target=self._read, args=(side, camera, closing), daemon=True)
            reader.start()
            cleanup.callback(reader.join)
        cleanup.callback(closing.set)

    def _forget_cameras(self) -> None:
        with self._cameras_lock:
            self._cameras = []

    @staticmethod
    def _expose(cameras: list[Camera], pair: PairConfig) -> None:
        for camera in cameras:
            camera.expose(pair.exposure_us, pair.gain)

    def _watch(self) -> None:
        patience_s = SILENCE_S + 8 * self._period_ns / 1e9  # a camera's first frames only set its clock
        # Ticks lie on one grid, so that all pairs are triggered together.
        while not self._stop.wait((self._period_ns - time.monotonic_ns() % self._period_ns) / 1e9):
            if self._failure:
                raise self._failure
            for camera in self._cameras:
                camera.trigger()
            for name, heard_s in zip(self._names, self._heard_s, strict=True):
                if time.monotonic() - heard_s > patience_s:
                    raise CameraError(f"Camera '{name}' sends no images. Check its cable and its trigger.")

    def _read(self, side: int, camera: Camera, closing: threading.Event) -> None:
        try:
            while not closing.is_set():
                if (shot := camera.read()) and not closing.is_set():
                    self._heard_s[side] = time.monotonic()
                    self._add(side, shot)
        except Exception as error:  # raised again on the watching thread
            self._failure = error

    def _add(self, side: int, shot: Shot) -> None:
        if len(self._names) == 1:
            if shot.image.shape[1] % 2:
                raise CameraError(
                    f"The frames of '{self._names[LEFT]}' are not two equal halves. Give 'right'."
                )
            self._emit(shot.monotonic_ns, *map(np.ascontiguousarray, np.hsplit(shot.image, 2)))
            return
        with self._pairer_lock:
            if pair := self._pairer.add(side, shot.monotonic_ns, shot):
                self._skews_ms.append(abs(pair.left.monotonic_ns - pair.right.monotonic_ns) / 1e6)
                self._emit(pair.stamp_ns, pair.left.image, pair.right.image)

    def _skew_ms(self) -> float:
        return statistics.median(self._skews_ms.copy() or [0.0])

    @property
    def warning(self) -> str | None:
        if len(self._skews_ms) == self._skews_ms.maxlen and self._skew_ms() > _MAX_SKEW_MS:
            return (
                f"The two cameras take their images over {_MAX_SKEW_MS:g} ms apart, which spoils depth in "
                "motion. Trigger them together."
            )
        return None
