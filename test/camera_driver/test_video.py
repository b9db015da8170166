import queue
import time

import cv2
import numpy as np
import pytest

from camera_driver import video
from camera_driver.camera import CameraError
from camera_driver.config import DriverConfig, PairConfig
from camera_driver.live import LiveStream
from semidense_slam.errors import SlamError

HAS_GSTREAMER = cv2.videoio_registry.hasBackend(cv2.CAP_GSTREAMER)


class Capture:
    """Stands in for OpenCV on a V4L2 device of one size, which has an exposure control and no gain."""

    def __init__(self):
        self.buffers = queue.Queue()
        self.values = {cv2.CAP_PROP_FRAME_WIDTH: 64, cv2.CAP_PROP_FRAME_HEIGHT: 48}

    def isOpened(self):
        return True

    def set(self, name, value):
        if name not in (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT):
            self.values[name] = value
        return name != cv2.CAP_PROP_GAIN

    def get(self, name):
        return self.values[name]

    def read(self):
        self.values[cv2.CAP_PROP_POS_MSEC], image = self.buffers.get(timeout=60)
        return image is not None, image

    def release(self):
        pass


@pytest.fixture
def devices(monkeypatch):
    devices = {"left": Capture(), "right": Capture()}
    monkeypatch.setattr(cv2, "VideoCapture", lambda name, backend: devices[name])
    yield devices
    for device in devices.values():
        device.buffers.put((0, None))


@pytest.fixture
def start():
    streams = []

    def start(pair, camera=video.V4l2Camera):
        frames = []
        streams.append(LiveStream(DriverConfig(rate_hz=25), pair, camera))
        streams[-1].start(frames.append)
        return streams[-1], frames

    yield start
    for stream in streams:
        stream.stop()


def test_two_devices_pair_by_the_kernels_stamps(devices, start, until):
    start_ms = time.monotonic() * 1e3 - 1000
    for name, numbers, late_ms in (("left", (0, 1, 2, 3), 0), ("right", (1, 3), 6)):
        for number in numbers:
            devices[name].buffers.put(
                (start_ms + 40 * number + late_ms, np.full((48, 64, 3), number, np.uint8))
            )
    stream, frames = start(PairConfig("left", "right", exposure_us=2500))
    until(lambda: len(frames) == 2)

    assert [(frame.left[0, 0], frame.right[0, 0]) for frame in frames] == [(1, 1), (3, 3)]
    assert stream.status()["skew_ms"] == pytest.approx(6, abs=0.01)
    assert abs(frames[0].stamp_ns - time.time_ns()) < 100e9
    for device in devices.values():
        assert (device.values[cv2.CAP_PROP_AUTO_EXPOSURE], device.values[cv2.CAP_PROP_EXPOSURE]) == (1, 25)
    with pytest.raises(CameraError, match=r"did not take a gain of 3.0.*v4l2-ctl"):
        stream.expose(PairConfig("left", "right", 2500, 3.0))


def test_cameras_that_are_not_triggered_together_get_a_warning(devices, start, until):
    stream, frames = start(PairConfig("left", "right"))
    for number in range(31):
        assert stream.warning is None
        now_ms = time.monotonic() * 1e3 - 3000 + 40 * number
        for name, late_ms in (("left", 0), ("right", 12)):
            devices[name].buffers.put((now_ms + late_ms, np.zeros((48, 64), np.uint8)))
        until(lambda count=number + 1: len(frames) == count)
    assert "Trigger them together" in stream.warning


def test_one_device_gives_both_halves_until_it_is_unplugged(devices, start, until):
    picture = np.arange(48 * 64, dtype=np.uint16).reshape(48, 64)
    devices["left"].buffers.put((0, picture))
    stream, frames = start(PairConfig("left"))
    until(lambda: frames)
    assert np.array_equal(np.hstack([frames[0].left, frames[0].right]), picture)
    assert frames[0].left.shape == (48, 32)
    devices["left"].buffers.put((0, None))
    until(lambda: "'left' stopped giving images" in (stream.error or ""))


def test_a_mode_is_set_or_refused(devices):
    video.V4l2Camera("left", True, DriverConfig().updated({"v4l2.fourcc": "Y16"}))
    assert devices["left"].values[cv2.CAP_PROP_FOURCC] == cv2.VideoWriter.fourcc(*"Y16 ")
    assert devices["left"].values[cv2.CAP_PROP_CONVERT_RGB] == 0
    with pytest.raises(CameraError, match="has no mode 640×480"):
        video.V4l2Camera("left", True, DriverConfig().updated({"v4l2.width": 640, "v4l2.height": 480}))


def test_an_absent_device_is_named(tmp_path):
    with pytest.raises(CameraError, match=r"Cannot open camera '.*video9'.*group 'video'"):
        video.V4l2Camera(str(tmp_path / "video9"), True, DriverConfig())


@pytest.mark.skipif(HAS_GSTREAMER, reason="this OpenCV has GStreamer")
def test_an_opencv_without_gstreamer_is_explained():
    with pytest.raises(SlamError, match="built without GStreamer"):
        video.check_gstreamer()


@pytest.mark.skipif(not HAS_GSTREAMER, reason="needs an OpenCV with GStreamer, such as Debian's")
def test_a_gstreamer_pipeline_gives_frames(start, until):
    video.check_gstreamer()
    pipeline = "videotestsrc is-live=true ! video/x-raw,format=GRAY8,width=128,height=48 ! appsink"
    stream, frames = start(PairConfig(pipeline), video.GstreamerCamera)
    until(lambda: len(frames) > 2)
    assert frames[0].left.shape == (48, 64) and frames[0].left.std() > 10
    with pytest.raises(CameraError, match="properties of the pipeline"):
        stream.expose(PairConfig(pipeline, exposure_us=100))
    stream.close()
