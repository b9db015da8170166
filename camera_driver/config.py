"""The driver's parameters."""

from dataclasses import dataclass, field

from semidense_slam.errors import SlamError
from semidense_slam.parameters import ParameterGroup, parameter

_CAMERA_NAMES = {
    "ximea": "the camera's serial number",
    "v4l2": "a device such as /dev/video0",
    "gstreamer": "a pipeline that ends in appsink",
    "files": "a dataset folder, a bag or a video",
}


@dataclass(frozen=True)
class PairConfig(ParameterGroup):
    left: str = parameter(
        "",
        "The left camera: a serial number, a device, a GStreamer pipeline or a path, as `backend` says. "
        "Empty switches the pair off.",
    )
    right: str = parameter("", "The right camera. Empty if `left` gives both images.")
    exposure_us: int = parameter(
        0, "Exposure time of both cameras; 0 leaves it as it is. Settable while running.", 0, 1_000_000
    )
    gain: float = parameter(
        -1.0,
        "Gain of both cameras, in dB (XIMEA) or the device's unit; a negative one leaves it as it is. "
        "Settable while running.",
        -1,
        10_000,
    )


@dataclass(frozen=True)
class XimeaConfig(ParameterGroup):
    trigger: str = parameter(
        "software",
        "`software` needs no cable. `hardware` has the left camera's output trigger the right one. "
        "`external` has both follow a signal on their inputs.",
        choices=("software", "hardware", "external"),
    )
    format: str = parameter("mono16", "Pixel format.", choices=("mono16", "mono8"))
    bandwidth_mbps: int = parameter(
        1200,
        "Limit for each camera in Mbit/s, so that two can share a USB controller; 0 sets none.",
        0,
        100_000,
    )


@dataclass(frozen=True)
class V4l2Config(ParameterGroup):
    width: int = parameter(0, "Width of the device's frame; 0 takes the mode nearest 640×480.", 0, 16384)
    height: int = parameter(0, "Height of the device's frame; 0 takes the mode nearest 640×480.", 0, 16384)
    fourcc: str = parameter("", "Pixel format, such as `MJPG`, `YUYV`, `GREY` or `Y16`; empty picks one.")


@dataclass(frozen=True)
class FilesConfig(ParameterGroup):
    bounce: bool = parameter(
        False, "Decode all frames into memory first, then play them forwards and backwards without end."
    )


@dataclass(frozen=True)
class DriverConfig(ParameterGroup):
    backend: str = parameter("ximea", "Where the images come from.", choices=tuple(_CAMERA_NAMES))
    rate_hz: float = parameter(
        30.0, "Frame rate. Images less than half a period apart make a pair.", 0.1, 1000
    )
    gamma: float = parameter(1.0, "Output = input^(1/gamma); above 1 brightens the shadows.", 0.1, 10)
    downsample: int = parameter(1, "Average blocks of this many pixels a side before publishing.", 1, 16)
    rectified: bool = parameter(False, "Also publish `image_rect`, in place of a `rectify` node.")
    pair1: PairConfig = field(default_factory=PairConfig)
    pair2: PairConfig = field(default_factory=PairConfig)
    pair3: PairConfig = field(default_factory=PairConfig)
    ximea: XimeaConfig = field(default_factory=XimeaConfig)
    v4l2: V4l2Config = field(default_factory=V4l2Config)
    files: FilesConfig = field(default_factory=FilesConfig)

    @property
    def pairs(self) -> list[PairConfig]:
        """Those that are switched on."""
        every = self.pair1, self.pair2, self.pair3
        used = every[
            : max((number for number, pair in enumerate(every, 1) if pair.left or pair.right), default=1)
        ]
        for number, pair in enumerate(used, 1):
            name = f"camera.pair{number}"
            if not pair.left:
                raise SlamError(f"Parameter '{name}.left' is empty. Set it to {_CAMERA_NAMES[self.backend]}.")
            if not pair.right and self.backend == "ximea":
                raise SlamError(
                    f"Parameter '{name}.right' is empty. Set it to {_CAMERA_NAMES[self.backend]}."
                )
        names = [name for pair in used for name in (pair.left, pair.right) if name]
        if self.backend in ("ximea", "v4l2") and (twice := [name for name in names if names.count(name) > 1]):
            raise SlamError(f"Camera '{twice[0]}' is given twice. Give each camera its own place.")
        return list(used)


@dataclass(frozen=True)
class DriverSettings(ParameterGroup):
    """One file configures all nodes, so the driver's names start with `camera.`."""

    camera: DriverConfig = field(default_factory=DriverConfig)
