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


@pytest.mark.parametrize(("fourcc", "dtype"), [("GREY", "u1"), ("Y16", "<u2")])
@pytest.mark.parametrize("layout", ["image", "bytes", "padded rows", "padded end"])
def test_grey_devices_give_their_image_on_every_opencv(devices, fourcc, dtype, layout):
    """Without conversion, OpenCV 4.6 gives the image and 4.11 the buffer, as one row of bytes."""
    picture = (np.arange(48 * 64).reshape(48, 64) * 7).astype(dtype)
    rows = picture.view("u1")
    buffers = {
        "image": picture,
        "bytes": rows.reshape(1, -1),
        "padded rows": np.pad(rows, ((0, 0), (0, 32))).reshape(1, -1),
        "padded end": np.pad(rows.ravel(), (0, 1024))[None],
    }
    camera = video.V4l2Camera("left", True, DriverConfig().updated({"v4l2.fourcc": fourcc}))
    devices["left"].buffers.put((0, buffers[layout]))
    image = camera.read().image
    assert image.dtype == picture.dtype and np.array_equal(image, picture)

    devices["left"].buffers.put((0, buffers["bytes"][:, :1000]))
    with pytest.raises(CameraError, match=f"1000 bytes, too few for 64×48 {fourcc}"):
        camera.read()


BRIGHTNESS = np.tile(np.linspace(16, 235, 64).astype(np.uint8), (48, 1))
COLOUR = np.full((48, 64), 128, np.uint8)
RED = np.dstack([BRIGHTNESS, 0 * COLOUR, 0 * COLOUR, COLOUR])
# By the caps: what OpenCV's GStreamer back end hands over, and the grey image in it.
SAMPLES = {
    "video/x-raw,format=YUY2": (np.dstack([BRIGHTNESS, COLOUR]), BRIGHTNESS),
    "video/x-raw, format=(string)UYVY, width=64 ! queue": (np.dstack([COLOUR, BRIGHTNESS]), BRIGHTNESS),
    "video/x-raw,format=NV12": (np.vstack([BRIGHTNESS, COLOUR[:24]]), BRIGHTNESS),
    "jpegdec": (np.vstack([BRIGHTNESS, COLOUR[:24]]), BRIGHTNESS),  # I420, unnamed
    "video/x-raw,format=RGBx": (RED, 0.299 * BRIGHTNESS),
    "video/x-raw,format=BGRA": (RED, 0.114 * BRIGHTNESS),
    "video/x-raw,format=GRAY16_BE": (BRIGHTNESS.astype(">u2").view("<u2"), BRIGHTNESS),
    "video/x-bayer,format=rggb": (np.tile(np.uint8([[200, 0], [0, 0]]), (24, 32)), 0 * COLOUR + 0.299 * 200),
    "image/jpeg": (cv2.imencode(".jpg", BRIGHTNESS)[1].reshape(1, -1), BRIGHTNESS),
}


@pytest.mark.parametrize("caps", SAMPLES)
def test_each_gstreamer_format_gives_its_brightness(devices, caps):
    pipeline = f"v4l2src ! {caps} ! appsink drop=true"
    devices[pipeline] = Capture()
    devices[pipeline].buffers.put((0, SAMPLES[caps][0]))
    image = video.GstreamerCamera(pipeline, True, DriverConfig()).read().image
    assert image.shape == (48, 64) and np.allclose(image, SAMPLES[caps][1], rtol=0, atol=1.5)


def test_packed_colour_that_the_pipeline_does_not_name_is_left_to_gstreamer(devices):
    converting = "v4l2src ! videoconvert ! video/x-raw,format=GRAY8 ! appsink"
    for pipeline, image in (("v4l2src ! appsink", np.dstack([COLOUR, BRIGHTNESS])), (converting, BRIGHTNESS)):
        devices[pipeline] = Capture()
        devices[pipeline].buffers.put((0, image))
    camera = video.GstreamerCamera("v4l2src ! appsink", True, DriverConfig())
    assert camera.read() is None and np.array_equal(camera.read().image, BRIGHTNESS)


@pytest.mark.skipif(not HAS_GSTREAMER, reason="needs an OpenCV with GStreamer, such as Debian's")
@pytest.mark.parametrize("after", ["", "! identity"], ids=["named", "unnamed"])
@pytest.mark.parametrize("name", ["YUY2", "UYVY", "YVYU", "NV12", "NV21", "I420", "YV12", "BGR", "BGRx"])
def test_gstreamers_own_formats_show_the_same_picture(name, after):
    def picture(caps):
        pipeline = f"videotestsrc pattern=circular ! video/x-raw,width=128,height=48,format={caps} ! appsink"
        camera = video.GstreamerCamera(pipeline, True, DriverConfig())
        image = (camera.read() or camera.read()).image
        camera.close()
        return image

    image = picture(f"{name} {after}")
    assert image.shape == (48, 128) and np.corrcoef(image.ravel(), picture("GRAY8").ravel())[0, 1] > 0.99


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
