"""What is asked of a calibration file, and what its reader has to remark."""

from dataclasses import dataclass, field

from semidense_slam.geometry.calibration import Camera
from semidense_slam.geometry.lenses import Lens

_MAX_SIZE_MISMATCH = 0.03  # KITTI's sequences differ by up to 2 %


@dataclass
class Request:
    """See `read_calibration`. Notices are gathered, since a file may be read in ways that are not taken."""

    cameras: tuple[int, int] | None = None
    rectified: bool | None = None
    image_size: tuple[int, int] | None = None
    unnamed_model: str | None = None  # the lens model to try on four coefficients without a name
    notices: list[str] = field(default_factory=list, init=False)
    was_exchanged: bool = field(default=False, init=False)  # the file's first camera is the right one

    def nominal_camera(self, lens: Lens, size: tuple[int, ...]) -> Camera:
        """For settings of systems that don't mind the size, where it is often that of a similar sequence."""
        actual = self.image_size or size
        is_near = all(abs(a - b) <= _MAX_SIZE_MISMATCH * a for a, b in zip(actual, size, strict=True))
        if actual == size or not (is_near and lens.is_ideal):
            return Camera(lens, *size)
        self.notices.append(
            f"The calibration states {size[0]}×{size[1]}, but the images are {actual[0]}×{actual[1]}. "
            "It is used as it is: check that it is the one for these images."
        )
        return Camera(lens, *actual)
