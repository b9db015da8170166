"""A stand-in for the XIMEA binding. test_ximea_stand_in.py holds it to the vendor's source."""

import queue
import sys
import threading
import time
import types

import numpy as np
import pytest

from semidense_slam import cli

TIMEOUT, INVALID_ARGUMENT, NOT_SUPPORTED, STOPPED, NO_DEVICE, LOCKED = 10, 11, 12, 45, 56, 57


class Xi_error(Exception):
    def __init__(self, status):
        self.status = status

    def __str__(self):
        return f"ERROR {self.status}"


class Image:
    def __init__(self):
        self.tsSec = self.tsUSec = 0
        self._pixels = None

    def get_image_data_numpy(self, invert_rgb_order=False):
        return self._pixels.copy()


class Device:
    """One camera on the bench. Its pixels hold the number of the pulse that triggered it."""

    def __init__(self, clock_offset_s, pulse_times_s):
        self.plugged = True
        self.open = self.running = False
        self.settings = {}
        self.max_exposure_us = 100_000
        self.timing_mode = "XI_ACQ_TIMING_MODE_FRAME_RATE"
        self.lacks = {}  # the parameters that this model does not have, with the status that says so
        self.bandwidths_mbps = range(100, 3201)
        self.has_clock = True
        self.deaf_to = set()  # pulses that it misses
        self.output = None  # the device that its output is wired to
        self.images = queue.Queue()
        self._clock_offset_s = clock_offset_s
        self._pulse_times_s = pulse_times_s  # shared, so that a busy test machine cannot part two triggers
        self._pulses = 0

    def pulse(self):
        self._pulses += 1
        taken_s = self._pulse_times_s.setdefault(self._pulses, time.monotonic())
        for device in (self, self.output if self._drives_output() else None):
            if device and device.running and self._pulses not in device.deaf_to:
                device.images.put((taken_s + device._clock_offset_s, self._pulses))

    def _drives_output(self):
        return (
            self.output
            and self.settings.get("gpo_mode") == "XI_GPO_EXPOSURE_ACTIVE"
            and self.output.settings.get("gpi_mode") == "XI_GPI_TRIGGER"
            and self.output.settings.get("trigger_source") == "XI_TRG_EDGE_RISING"
        )

    def run_freely(self):
        while self.running:
            self.pulse()
            time.sleep(1 / self.settings["framerate"])


class Camera:
    _bench = None

    def __init__(self, dev_id=0):
        self._handle = None

    @property
    def _device(self):
        if not (self._handle and self._handle.plugged):
            raise Xi_error(NO_DEVICE)
        return self._handle

    def _need(self, *names):
        for name in names:
            if name in self._device.lacks:
                raise Xi_error(self._device.lacks[name])

    def _set(self, **settings):
        self._need(*settings)
        self._device.settings.update(settings)

    def open_device_by_SN(self, serial_number):
        if type(serial_number) is not str:
            raise TypeError("not a string")
        self._handle = self._bench.get(serial_number)
        if self._device.open:
            raise Xi_error(LOCKED)
        self._device.open, self._device.settings, self._device.images = True, {}, queue.Queue()
        self._device._pulses = 0
        self._device._pulse_times_s.clear()

    def close_device(self):
        self._handle.open = self._handle.running = False

    def start_acquisition(self):
        self._device.running = True
        if self._device.settings["trigger_source"] == "XI_TRG_OFF":
            threading.Thread(target=self._device.run_freely, daemon=True).start()

    def stop_acquisition(self):
        self._device.running = False

    def get_image(self, image, timeout=5000):
        if not self._device.running:
            raise Xi_error(STOPPED)
        try:
            taken_s, pulse = self._device.images.get(timeout=timeout / 1000)
        except queue.Empty:
            raise Xi_error(TIMEOUT) from None
        image.tsSec, image.tsUSec = divmod(round(taken_s * 1e6) * self._device.has_clock, 10**6)
        wide = self._device.settings["imgdataformat"] == "XI_MONO16"
        image._pixels = np.full((24, 32), pulse % 256, np.uint16 if wide else np.uint8)

    def get_image_data_bit_depth(self):
        self._need("image_data_bit_depth")
        return "XI_BPP_10"

    def get_limit_bandwidth_minimum(self):
        return self._device.bandwidths_mbps[0]

    def get_limit_bandwidth_maximum(self):
        return self._device.bandwidths_mbps[-1]

    def set_trigger_software(self, trigger_software):
        if self._device.settings["trigger_source"] == "XI_TRG_SOFTWARE":
            self._device.pulse()

    def set_exposure(self, exposure):
        if type(exposure) is not int or exposure > self._device.max_exposure_us:
            raise Xi_error(INVALID_ARGUMENT)
        self._set(exposure=exposure)

    def set_acq_timing_mode(self, acq_timing_mode):
        if acq_timing_mode != self._device.timing_mode:
            raise Xi_error(NOT_SUPPORTED)
        self._set(acq_timing_mode=acq_timing_mode)

    def disable_aeag(self):
        self._set(aeag=False)

    def set_gain(self, gain):
        self._set(gain=gain)

    def set_framerate(self, framerate):
        self._set(framerate=framerate)

    def set_imgdataformat(self, imgdataformat):
        self._set(imgdataformat=imgdataformat)

    def set_limit_bandwidth(self, limit_bandwidth):
        if limit_bandwidth not in self._device.bandwidths_mbps:
            raise Xi_error(INVALID_ARGUMENT)
        self._set(limit_bandwidth=limit_bandwidth)

    def set_limit_bandwidth_mode(self, limit_bandwidth_mode):
        self._set(limit_bandwidth_mode=limit_bandwidth_mode)

    def set_trigger_source(self, trigger_source):
        self._set(trigger_source=trigger_source)

    def set_gpi_selector(self, gpi_selector):
        self._set(gpi_selector=gpi_selector)

    def set_gpi_mode(self, gpi_mode):
        self._set(gpi_mode=gpi_mode)

    def set_gpo_selector(self, gpo_selector):
        self._set(gpo_selector=gpo_selector)

    def set_gpo_mode(self, gpo_mode):
        self._set(gpo_mode=gpo_mode)


@pytest.fixture
def xiapi(monkeypatch):
    """Takes the place of `ximea.xiapi`, with cameras 'L' and 'R' whose clocks have nothing in common."""
    pulse_times_s = {}
    left, right = Device(1000, pulse_times_s), Device(7.3, pulse_times_s)
    left.output = right
    monkeypatch.setattr(Camera, "_bench", {"L": left, "R": right})
    module = types.SimpleNamespace(Camera=Camera, Image=Image, Xi_error=Xi_error, left=left, right=right)
    monkeypatch.setitem(sys.modules, "ximea", types.SimpleNamespace(xiapi=module))
    return module


@pytest.fixture
def until():
    def wait(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.01)

    return wait


@pytest.fixture(scope="session")
def fisheye(tmp_path_factory):
    """The start of the MAV's rendered flight, at 512×410."""
    folder = tmp_path_factory.mktemp("fisheye")
    assert cli.main(["simulate", "fisheye", "--frames", "24", "--scale", "0.4", "--out", str(folder)]) == 0
    return folder
