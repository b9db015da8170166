"""V4L2 devices and GStreamer pipelines, through OpenCV."""

import time

import cv2
import numpy as np

from camera_driver.camera import Camera, CameraError, Shot
from camera_driver.config import DriverConfig
from semidense_slam.arrays import Image
from semidense_slam.errors import SlamError

_V4L2_MANUAL_EXPOSURE = 1
_V4L2_EXPOSURE_UNIT_US = 100
_V4L2_GREY_FORMATS = ("GREY", "Y16 ")  # OpenCV would turn them into 8-bit colour


def check_gstreamer() -> None:
    if not cv2.videoio_registry.hasBackend(cv2.CAP_GSTREAMER):
        raise SlamError(
            "This OpenCV was built without GStreamer, as all on PyPI are. Use the system's "
            "(apt install python3-opencv), or set parameter 'camera.backend' to v4l2."
        )


class _Capture(Camera):
    def __init__(self, name: str, capture: cv2.VideoCapture, remedy: str) -> None:
        if not capture.isOpened():
            raise CameraError(f"Cannot open camera '{name}'. {remedy}")
        self._name = name
        self._capture = capture

    def _next_image(self) -> Image:
        ok, image = self._capture.read()
        if not ok:
            raise CameraError(f"Camera '{self._name}' stopped giving images. Check its cable.")
        if image.ndim == 3:
            image = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
        return np.asarray(image)

    def close(self) -> None:
        self._capture.release()


class V4l2Camera(_Capture):
    def __init__(self, device: str, is_left: bool, config: DriverConfig) -> None:
        remedy = "Check the cable, the path, and that you are in the group 'video'."
        super().__init__(device, cv2.VideoCapture(device, cv2.CAP_V4L2), remedy)
        capture, wanted = self._capture, config.v4l2
        fourcc = wanted.fourcc.ljust(4)
        accepted = not wanted.fourcc or capture.set(
            cv2.CAP_PROP_FOURCC, int.from_bytes(fourcc.encode()[:4], "little")
        )
        if wanted.width or wanted.height:  # a device answers with the nearest size that it has
            size = {cv2.CAP_PROP_FRAME_WIDTH: wanted.width, cv2.CAP_PROP_FRAME_HEIGHT: wanted.height}
            for name, value in size.items():
                capture.set(name, value)
            accepted = accepted and all(capture.get(name) == value for name, value in size.items())
        if not accepted:
            self.close()
            raise CameraError(
                f"Camera '{device}' has no mode {wanted.width}×{wanted.height} {wanted.fourcc}. "
                f"List its modes with: v4l2-ctl -d {device} --list-formats-ext"
            )
        if fourcc in _V4L2_GREY_FORMATS:
            capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)
        capture.set(cv2.CAP_PROP_FPS, config.rate_hz)

    def read(self) -> Shot:
        image = self._next_image()
        now_ns = time.monotonic_ns()
        # The kernel stamps each buffer on the monotonic clock, however long it then waits in the queue.
        # A few drivers use another clock.
        taken_ns = round(self._capture.get(cv2.CAP_PROP_POS_MSEC) * 1e6)
        return Shot(taken_ns if 0 <= now_ns - taken_ns < 10 * 10**9 else now_ns, image)

    def expose(self, exposure_us: int, gain: float) -> None:
        settings: list[tuple[str, int, float]] = []
        if exposure_us:
            steps = max(1, round(exposure_us / _V4L2_EXPOSURE_UNIT_US))
            self._capture.set(cv2.CAP_PROP_AUTO_EXPOSURE, _V4L2_MANUAL_EXPOSURE)  # absent where always manual
            settings.append((f"an exposure of {exposure_us} µs", cv2.CAP_PROP_EXPOSURE, steps))
        if gain >= 0:
            settings.append((f"a gain of {gain}", cv2.CAP_PROP_GAIN, gain))
        for what, name, value in settings:
            if not self._capture.set(name, value):
                raise CameraError(
                    f"Camera '{self._name}' did not take {what}. "
                    f"List its controls with: v4l2-ctl -d {self._name} --list-ctrls"
                )


class GstreamerCamera(_Capture):
    def __init__(self, pipeline: str, is_left: bool, config: DriverConfig) -> None:
        remedy = "Try the pipeline with gst-launch-1.0; it must end in 'appsink'."
        super().__init__(pipeline, cv2.VideoCapture(pipeline, cv2.CAP_GSTREAMER), remedy)

    def read(self) -> Shot:
        image = self._next_image()
        return Shot(time.monotonic_ns(), image)

    def expose(self, exposure_us: int, gain: float) -> None:
        if exposure_us or gain >= 0:
            raise CameraError(
                "With GStreamer, exposure and gain are properties of the pipeline's source. Set them there, "
                "and leave 'exposure_us' at 0 and 'gain' at -1."
            )
