import sys

import numpy as np
import pytest

from camera_driver import live
from camera_driver.camera import CameraError, DeviceClock
from camera_driver.config import DriverConfig, PairConfig
from camera_driver.live import LiveStream
from camera_driver.ximea import XimeaCamera, load_xiapi
from semidense_slam.errors import SlamError

PAIR = PairConfig("L", "R", exposure_us=4000, gain=2.0)


@pytest.fixture
def start(xiapi, monkeypatch):
    monkeypatch.setattr(live, "REOPEN_AFTER_S", 0.02)
    streams = []

    def start(values=None, pair=PAIR):
        frames = []
        streams.append(LiveStream(DriverConfig(rate_hz=20).updated(values or {}), pair, XimeaCamera))
        streams[-1].start(frames.append)
        return streams[-1], frames

    yield start
    for stream in streams:
        stream.close()


def pulses(frames):
    """The stand-in's pixels hold the trigger's number, in the low bits of a 10-bit sensor."""
    return [(int(frame.left[0, 0]) >> 6, int(frame.right[0, 0]) >> 6) for frame in frames]


@pytest.mark.parametrize("trigger", ["software", "hardware"])
def test_missed_frames_never_shift_the_pairing(xiapi, start, until, trigger):
    xiapi.left.deaf_to, xiapi.right.deaf_to = {14}, {2, 9, 11, 12}
    stream, frames = start({"ximea.trigger": trigger})
    until(lambda: frames and pulses(frames)[-1][0] >= 18)

    assert all(left == right for left, right in pulses(frames))
    assert not {left for left, _ in pulses(frames)} & {9, 11, 12, 14}
    assert np.all(np.diff([frame.stamp_ns for frame in frames]) > 0)
    unpaired, xiapi.right.deaf_to = stream.status()["unpaired_images"], {*range(1000)}
    until(lambda: stream.status()["unpaired_images"] > unpaired)


@pytest.mark.parametrize("mode", ["XI_ACQ_TIMING_MODE_FRAME_RATE", "XI_ACQ_TIMING_MODE_FRAME_RATE_LIMIT"])
def test_the_left_camera_leads_a_hardware_trigger(xiapi, start, until, mode):
    xiapi.left.timing_mode = mode
    _, frames = start({"ximea.trigger": "hardware", "ximea.format": "mono8", "ximea.bandwidth_mbps": 900})
    until(lambda: frames)

    assert frames[0].left.dtype == np.uint8
    assert (xiapi.left.settings["acq_timing_mode"], xiapi.left.settings["framerate"]) == (mode, 20)
    for device in (xiapi.left, xiapi.right):
        assert (device.settings["limit_bandwidth"], device.settings["limit_bandwidth_mode"]) == (900, "XI_ON")
        assert device.settings["aeag"] is False


def test_the_papers_model_has_no_bandwidth_mode_and_is_limited_all_the_same(xiapi, start, until):
    xiapi.left.lacks = xiapi.right.lacks = {"limit_bandwidth_mode": 100}
    stream, frames = start()
    until(lambda: frames or stream.error)
    assert frames and xiapi.left.settings["limit_bandwidth"] == 1200


@pytest.mark.parametrize("status", [12, 26, 100, 106])
def test_a_model_with_no_optional_parameter_and_no_clock_gives_images(xiapi, caplog, status):
    optional = "limit_bandwidth_mode limit_bandwidth aeag image_data_bit_depth acq_timing_mode"
    for device in (xiapi.left, xiapi.right):
        device.lacks = dict.fromkeys([*optional.split(), "gpi_selector", "gpo_selector"], status)
        device.has_clock = False
    config = DriverConfig(rate_hz=100).updated({"ximea.trigger": "hardware"})
    left, right = XimeaCamera("L", True, config), XimeaCamera("R", False, config)
    right.start()
    left.start()
    shots = [camera.read() or camera.read() for camera in (left, right)]
    left.close()
    assert [shot.image[0, 0] for shot in shots] == [1, 1]
    assert "cannot limit its bandwidth" in caplog.text


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("imgdataformat", 108, "the format mono16 .* This model cannot. Set camera.ximea.format"),
        ("gpo_mode", 100, "the trigger 'hardware' .* This model cannot. Set camera.ximea.trigger"),
        ("framerate", 100, "a rate of 30 Hz .* Set camera.ximea.trigger to software"),
        ("limit_bandwidth_mode", 56, "Check the cable"),
    ],
)
def test_what_cannot_be_done_without_is_named(xiapi, name, status, message):
    xiapi.left.lacks = {name: status}
    with pytest.raises(CameraError, match=message):
        XimeaCamera("L", True, DriverConfig().updated({"ximea.trigger": "hardware"}))
    assert not xiapi.left.open


def test_a_bandwidth_beyond_the_links_is_the_links(xiapi, caplog):
    xiapi.left.bandwidths_mbps = range(50, 401)
    XimeaCamera("L", True, DriverConfig())
    assert xiapi.left.settings["limit_bandwidth"] == 400 and "limited to 400 Mbit/s" in caplog.text


def test_both_cameras_take_an_exposure_or_neither_does(xiapi, start, until):
    def exposures():
        return {
            (device.settings["exposure"], device.settings["gain"]) for device in (xiapi.left, xiapi.right)
        }

    xiapi.right.max_exposure_us = 9000
    stream, frames = start()
    until(lambda: frames)
    assert exposures() == {(4000, 2.0)}
    stream.expose(PairConfig("L", "R", 8000, 3.0))
    assert exposures() == {(8000, 3.0)}
    with pytest.raises(CameraError, match="camera R did not take an exposure of 20000 µs"):
        stream.expose(PairConfig("L", "R", 20000, 1.0))
    assert exposures() == {(8000, 3.0)}


def test_an_unplugged_camera_is_reported_and_reopened_with_its_settings(xiapi, start, until):
    stream, frames = start()
    until(lambda: frames)
    xiapi.right.plugged = False
    until(lambda: "camera R did not open" in (stream.error or ""))
    assert "cable" in stream.error
    stream.expose(PairConfig("L", "R", 1234, 0.0))
    frames.clear()
    xiapi.right.plugged = True
    until(lambda: len(frames) > 2)

    assert stream.error is None and stream.status()["reopened"] >= 1
    assert xiapi.left.settings["exposure"] == xiapi.right.settings["exposure"] == 1234
    assert all(left == right for left, right in pulses(frames))
    stream.close()
    until(lambda: not xiapi.left.open and not xiapi.right.open)


def test_a_missing_trigger_is_named(xiapi, start, until, monkeypatch):
    monkeypatch.setattr(live, "SILENCE_S", 0.1)
    stream, frames = start({"ximea.trigger": "external"})
    until(lambda: stream.error)
    assert "sends no images. Check its cable and its trigger" in stream.error
    assert not frames


def test_a_camera_in_use_is_named(xiapi):
    xiapi.left.open = True
    with pytest.raises(CameraError, match=r"camera L did not open .* other program"):
        XimeaCamera("L", True, DriverConfig())


def test_a_missing_sdk_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "ximea", None)
    with pytest.raises(SlamError, match=r"XIMEA SDK is missing .* Install"):
        load_xiapi()


def test_the_clock_ignores_delays_and_follows_drift_and_wrapping():
    rng, clock, period_ns = np.random.default_rng(0), DeviceClock(), 20_000_000
    errors_ns = []
    for taken_ns in range(0, 5000 * period_ns, period_ns):
        device_ns = round(taken_ns * (1 - 100e-6)) % (61 * 10**9)
        delay_ns = 17_000_000 + (rng.integers(0, 50_000_000) if rng.random() < 0.2 else 0)
        delay_ns += max(0, 6 * period_ns - taken_ns)  # the first ones waited for the reader
        if (host_ns := clock.to_host(device_ns, taken_ns + delay_ns)) is not None:
            errors_ns.append(host_ns - taken_ns - 17_000_000)
    assert len(errors_ns) > 4980
    assert np.abs(errors_ns).max() < 500_000
