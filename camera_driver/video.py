"""V4L2 devices and GStreamer pipelines, through OpenCV."""

import re
import time

import cv2

from camera_driver import pixel_formats
from camera_driver.camera import Camera, CameraError, Shot
from camera_driver.config import DriverConfig
from semidense_slam.arrays import Image
from semidense_slam.errors import SlamError

_V4L2_MANUAL_EXPOSURE = 1
_V4L2_EXPOSURE_UNIT_US = 100
_V4L2_GREY_FORMATS = ("GREY", "Y16 ")  # OpenCV would turn them into 8-bit colour
_SIZE = (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT)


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
        try:
            ok, image = self._capture.read()
        except cv2.error as error:
            raise CameraError(f"OpenCV cannot read the frames of '{self._name}': {error.err}") from None
        if not ok:
            raise CameraError(f"Camera '{self._name}' stopped giving images. Check its cable.")
        return image

    def _grey(self, image: Image, pixel_format: str) -> Image:
        size = (round(self._capture.get(name)) for name in _SIZE)
        try:
            return pixel_formats.to_grey(image, pixel_format, *size)
        except ValueError as error:
            raise CameraError(f"Camera '{self._name}' gives {error}. Choose another pixel format.") from None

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
            size = dict(zip(_SIZE, (wanted.width, wanted.height), strict=True))
            for name, value in size.items():
                capture.set(name, value)
            accepted = accepted and all(capture.get(name) == value for name, value in size.items())
        if not accepted:
            self.close()
            raise CameraError(
                f"Camera '{device}' has no mode {wanted.width}×{wanted.height} {wanted.fourcc}. "
                f"List its modes with: v4l2-ctl -d {device} --list-formats-ext"
            )
        self._format = fourcc if fourcc in _V4L2_GREY_FORMATS else "BGR"
        if fourcc in _V4L2_GREY_FORMATS:
            capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)
        capture.set(cv2.CAP_PROP_FPS, config.rate_hz)

    def read(self) -> Shot:
        image = self._grey(self._next_image(), self._format)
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
        self._format = _format_at_sink(pipeline)

    def read(self) -> Shot | None:
        image = self._next_image()
        arrival_ns = time.monotonic_ns()
        if image.shape[2:] == (2,) and not self._format:
            # OpenCV does not say which of the two channels is brightness, but GStreamer knows.
            self.close()
            source, _, sink = self._name.rpartition("!")
            pipeline = f"{source}! videoconvert ! video/x-raw,format=GRAY8 !{sink}"
            self._capture, self._format = cv2.VideoCapture(pipeline, cv2.CAP_GSTREAMER), "GRAY8"
            return None
        return Shot(arrival_ns, self._grey(image, self._format))

    def expose(self, exposure_us: int, gain: float) -> None:
        if exposure_us or gain >= 0:
            raise CameraError(
                "With GStreamer, exposure and gain are properties of the pipeline's source. Set them there, "
                "and leave 'exposure_us' at 0 and 'gain' at -1."
            )


def _format_at_sink(pipeline: str) -> str:
    """The one format that the caps in front of the sink allow, or nothing."""
    elements = [element for element in pipeline.split("!")[:-1] if not element.strip().startswith("queue")]
    found = re.search(r"\bformat\s*=\s*(?:\(string\))?\s*[\"']?(\w+)", "".join(elements[-1:]))
    return found[1] if found else ""
