"""What a back end provides for one device, and how a device's clock becomes the host's."""

from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass

from semidense_slam.arrays import Image
from semidense_slam.errors import SlamError


class CameraError(SlamError):
    """The device is absent or refuses; it may work later."""


@dataclass(frozen=True, eq=False)
class Shot:
    monotonic_ns: int  # when it was taken, on the clock of `time.monotonic_ns`
    image: Image  # grey; 16-bit images use the whole range


class Camera(ABC):
    """An open device. `read` has a thread of its own; the other methods are called from elsewhere."""

    @abstractmethod
    def read(self) -> Shot | None:
        """The next image, or None if none came in a short time."""

    @abstractmethod
    def expose(self, exposure_us: int, gain: float) -> None:
        """Set them, as `PairConfig` describes."""

    @abstractmethod
    def close(self) -> None:
        """Release the device, even an unplugged one."""

    def start(self) -> None:  # noqa: B027
        """Begin taking images, where opening has not."""

    def trigger(self) -> None:  # noqa: B027
        """Called once a period, for cameras that wait for it."""


class DeviceClock:
    """Maps a camera's stamps to the host's clock.

    Images arrive late by a varying time, so the least delayed of the recent ones gives the offset. Frame
    counters cannot pair cameras instead: one that misses a trigger does not count it.
    """

    _AGREEING_FRAMES, _AGREEMENT_NS = 3, 1_500_000
    _WINDOW_FRAMES = 200  # short enough to follow the drift between the two clocks

    def __init__(self) -> None:
        self._offsets_ns: deque[int] = deque(maxlen=self._WINDOW_FRAMES)
        self._last_device_ns = 0
        self._is_settled = False

    def to_host(self, device_ns: int, arrival_ns: int) -> int | None:
        """None until a few frames agree on the offset, which frames that queued up at the start do not."""
        if device_ns < self._last_device_ns:  # the camera's counter wrapped
            self._offsets_ns.clear()
            self._is_settled = False
        self._last_device_ns = device_ns
        self._offsets_ns.append(arrival_ns - device_ns)
        least_ns = min(self._offsets_ns)
        if not self._is_settled:
            agreeing = sum(offset - least_ns < self._AGREEMENT_NS for offset in self._offsets_ns)
            self._is_settled = agreeing >= self._AGREEING_FRAMES
        return device_ns + least_ns if self._is_settled else None
