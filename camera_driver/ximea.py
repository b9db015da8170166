"""XIMEA cameras through the vendor's xiAPI binding."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from camera_driver.camera import Camera, CameraError, DeviceClock, Shot
from camera_driver.config import DriverConfig
from semidense_slam.errors import SlamError

_TIMEOUT, _NO_DEVICE, _LOCKED = 10, 56, 57
_MODEL_LACKS_IT = (12, 26, 100, 106, 108, 109)  # not supported, not implemented, unknown or read only
_REMEDIES = {
    _NO_DEVICE: "Check the cable and the serial number.",
    _LOCKED: "Close the other program that uses it.",
}
_READ_TIMEOUT_MS = 200
_log = logging.getLogger("semidense_slam.camera")


def load_xiapi() -> Any:
    try:
        from ximea import xiapi
    except (ImportError, OSError) as error:  # OSError: the binding is there, the library is not
        raise SlamError(
            f"The XIMEA SDK is missing ({error}). Install the XIMEA Linux Software Package and its Python "
            "binding (pip install ximea-py), or set parameter 'camera.backend' to v4l2, gstreamer or files."
        ) from None
    return xiapi


class XimeaCamera(Camera):
    def __init__(self, serial: str, is_left: bool, config: DriverConfig) -> None:
        self._xiapi = load_xiapi()
        self._serial = serial
        self._config = config.ximea
        self._device = self._xiapi.Camera()
        self._image = self._xiapi.Image()
        self._clock = DeviceClock()
        with self._doing("open"):
            self._device.open_device_by_SN(serial)
        try:
            with self._doing(f"take a bandwidth of {self._config.bandwidth_mbps} Mbit/s"):
                self._set_bandwidth(self._config.bandwidth_mbps)
            with self._doing(f"take the format {self._config.format}", "Set camera.ximea.format."):
                self._set_format()
            with self._doing(f"take the trigger '{self._config.trigger}'", "Set camera.ximea.trigger."):
                self._set_trigger(is_left, config.rate_hz)
        except CameraError:
            self.close()
            raise

    def _set_bandwidth(self, limit_mbps: int) -> None:
        device = self._device
        with self._if_the_model_has_it():  # MQ, MU, MD and MR have no such switch, and obey the limit anyway
            device.set_limit_bandwidth_mode("XI_ON" if limit_mbps else "XI_OFF")
        if not limit_mbps:
            return
        try:
            device.set_limit_bandwidth(limit_mbps)
        except self._xiapi.Xi_error as error:
            if error.status in _MODEL_LACKS_IT:
                _log.warning(f"XIMEA camera {self._serial} cannot limit its bandwidth, so it takes all.")
                return
            least, most = device.get_limit_bandwidth_minimum(), device.get_limit_bandwidth_maximum()
            nearest = min(max(limit_mbps, least), most)
            device.set_limit_bandwidth(nearest)
            _log.warning(
                f"XIMEA camera {self._serial} is limited to {nearest} Mbit/s, the nearest it allows."
            )

    def _set_format(self) -> None:
        device, wide = self._device, self._config.format == "mono16"
        device.set_imgdataformat("XI_MONO16" if wide else "XI_MONO8")
        with self._if_the_model_has_it():
            device.disable_aeag()  # each camera would choose its own exposure
        # The sensor's 10 or 12 bits arrive in the low bits. If it does not say, `rectify` detects how many.
        self._shift = 0
        if wide:
            with self._if_the_model_has_it():
                self._shift = 16 - int(device.get_image_data_bit_depth().removeprefix("XI_BPP_"))

    def _set_trigger(self, is_left: bool, rate_hz: float) -> None:
        device = self._device
        if self._config.trigger == "software":
            device.set_trigger_source("XI_TRG_SOFTWARE")
        elif self._config.trigger == "hardware" and is_left:
            device.set_trigger_source("XI_TRG_OFF")
            with self._if_the_model_has_it():
                device.set_gpo_selector("XI_GPO_PORT1")
            device.set_gpo_mode("XI_GPO_EXPOSURE_ACTIVE")
            try:
                device.set_acq_timing_mode("XI_ACQ_TIMING_MODE_FRAME_RATE")
            except self._xiapi.Xi_error:  # a family has one of the two modes, or needs none
                with self._if_the_model_has_it():
                    device.set_acq_timing_mode("XI_ACQ_TIMING_MODE_FRAME_RATE_LIMIT")
            with self._doing(f"take a rate of {rate_hz:g} Hz", "Set camera.ximea.trigger to software."):
                device.set_framerate(rate_hz)
        else:
            with self._if_the_model_has_it():
                device.set_gpi_selector("XI_GPI_PORT1")
            device.set_gpi_mode("XI_GPI_TRIGGER")
            device.set_trigger_source("XI_TRG_EDGE_RISING")

    def start(self) -> None:
        with self._doing("start"):
            self._device.start_acquisition()

    def trigger(self) -> None:
        if self._config.trigger == "software":
            with suppress(self._xiapi.Xi_error):  # a busy camera misses one frame; `read` notices a lost one
                self._device.set_trigger_software(1)

    def read(self) -> Shot | None:
        with self._doing("deliver an image"):
            try:
                self._device.get_image(self._image, timeout=_READ_TIMEOUT_MS)
            except self._xiapi.Xi_error as error:
                if error.status == _TIMEOUT:
                    return None
                raise
            device_ns = self._image.tsSec * 10**9 + self._image.tsUSec * 1000
            now_ns = time.monotonic_ns()
            taken_ns = self._clock.to_host(device_ns, now_ns) if device_ns else now_ns  # 0: it has no clock
            if taken_ns is None:
                return None
            image = self._image.get_image_data_numpy()  # a copy of the driver's buffer
        image <<= self._shift
        return Shot(taken_ns, image)

    def expose(self, exposure_us: int, gain: float) -> None:
        if exposure_us:
            with self._doing(f"take an exposure of {exposure_us} µs"):
                self._device.set_exposure(exposure_us)
        if gain >= 0:
            with self._doing(f"take a gain of {gain} dB"):
                self._device.set_gain(gain)

    def close(self) -> None:
        for step in (self._device.stop_acquisition, self._device.close_device):
            with suppress(self._xiapi.Xi_error):
                step()

    @contextmanager
    def _if_the_model_has_it(self) -> Iterator[None]:
        try:
            yield
        except self._xiapi.Xi_error as error:
            if error.status not in _MODEL_LACKS_IT:
                raise

    @contextmanager
    def _doing(self, action: str, other_way: str = "") -> Iterator[None]:
        try:
            yield
        except self._xiapi.Xi_error as error:
            remedy = _REMEDIES.get(error.status, "")
            if error.status in _MODEL_LACKS_IT:
                remedy = f"This model cannot. {other_way}"
            raise CameraError(
                f"XIMEA camera {self._serial} did not {action} ({error}). {remedy}".strip()
            ) from None
