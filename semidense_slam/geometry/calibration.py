"""A stereo pair as it was calibrated, before rectification."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.lenses import Lens
from semidense_slam.geometry.rig import StereoRig

MAX_IMAGE_SIDE = 16384
MAX_BASELINE_M = 5.0
_MIN_BASELINE_M = 0.002
_MAX_AXES_ANGLE_DEG = 60


@dataclass(frozen=True, eq=False)
class Camera:
    """`width` and `height` are 0 where the calibration doesn't state them."""

    lens: Lens
    width: int = 0
    height: int = 0

    def __post_init__(self) -> None:
        if self.size != (0, 0) and not all(16 <= side <= MAX_IMAGE_SIDE for side in self.size):
            raise SlamError(
                f"The image size is {self.width}×{self.height}, but each side must have "
                f"16 to {MAX_IMAGE_SIDE} pixels. Check the calibration."
            )

    @property
    def size(self) -> tuple[int, int]:
        return self.width, self.height

    def project(self, points: Array) -> Array:
        """Points (…, 3) to pixels (…, 2), which may lie off the image; NaN where the lens sees nothing."""
        return self.lens.project(points)

    def unproject(self, pixels: Array) -> Array:
        """Pixels (…, 2) to unit rays (…, 3)."""
        return self.lens.unproject(pixels)

    def check_size(self, width: int, height: int, side: str) -> None:
        if (width, height) != self.size:
            raise SlamError(
                f"The {side} image is {width}×{height}, but the calibration is for another resolution, "
                f"{self.width}×{self.height}. Use the calibration that belongs to these images, or set the "
                "camera to that resolution."
            )

    def contains(self, pixels: Array) -> Array:
        u, v = pixels[..., 0], pixels[..., 1]
        return (u >= -0.5) & (u <= self.width - 0.5) & (v >= -0.5) & (v <= self.height - 0.5)


@dataclass(frozen=True, eq=False)
class Imu:
    """An IMU's pose in the left camera's optical frame. What the calibration doesn't state is None."""

    T_left_imu: Pose
    gyroscope_noise_density: float | None = None  # rad/s/√Hz
    gyroscope_random_walk: float | None = None  # rad/s²/√Hz
    accelerometer_noise_density: float | None = None  # m/s²/√Hz
    accelerometer_random_walk: float | None = None  # m/s³/√Hz
    time_offset_s: float | None = None  # an instant's stamp on the IMU's clock, minus that on the camera's


class ReversedPairError(SlamError):
    """The right camera is to the left of the left one. `pair` is the refused calibration, to be mended."""

    def __init__(self, message: str, pair: "StereoCalibration") -> None:
        super().__init__(message)
        self.pair = pair


@dataclass(frozen=True, eq=False)
class StereoCalibration:
    """Two cameras and where they sit.

    `T_body_left` places the left optical frame in the frame of the dataset's truth, where that is known.
    `R_optical_left` differs from the identity only for images that were rectified before they came here: it
    turns their axes into the physical camera's. A further pair of a rig has `T_first_left`: its left optical
    frame in that of the first pair.
    """

    left: Camera
    right: Camera
    T_left_right: Pose
    T_body_left: Pose | None = None
    R_optical_left: Array = field(default_factory=lambda: np.eye(3), repr=False)
    imu: Imu | None = None
    T_first_left: Pose | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_baseline(self.T_left_right[:3, 3])
        x, y, _ = self.T_left_right[:3, 3]
        if x < -abs(y):
            raise ReversedPairError(
                f"The baseline has the wrong sign: the right camera is {-x:.3g} m to the left of the left "
                "one. Swap the two cameras, or invert the transform; a right camera's P[3] must be negative.",
                self,
            )
        if not self.T_left_right[2, 2] > math.cos(math.radians(_MAX_AXES_ANGLE_DEG)):
            raise SlamError(
                f"The two cameras look more than {_MAX_AXES_ANGLE_DEG}° apart, so they are no stereo pair. "
                "Choose two cameras that see the same scene."
            )

    @classmethod
    def from_rig(cls, rig: StereoRig) -> "StereoCalibration":
        camera = Camera(Lens(rig.fx, rig.fy, rig.cx, rig.cy), rig.width, rig.height)
        T_left_right = se3.from_parts(np.eye(3), np.array([rig.baseline_m, 0, 0]))
        return cls(camera, camera, T_left_right, R_optical_left=rig.R_optical_rect)

    @property
    def baseline_m(self) -> float:
        return se3.distance_m(self.T_left_right)

    @property
    def is_parallel(self) -> bool:
        """Whether the right camera has the left one's axes and sits on its x axis."""
        ideal = se3.from_parts(np.eye(3), np.array([self.baseline_m, 0, 0]))
        return bool(np.allclose(self.T_left_right, ideal, rtol=0, atol=1e-7))

    @property
    def is_ideal(self) -> bool:
        """Whether these are parallel pinholes, whose principal points may still differ."""
        return self.is_parallel and self.left.lens.is_ideal and self.right.lens.is_ideal

    @property
    def is_rectified(self) -> bool:
        """Whether the images fit a `StereoRig` as they are."""
        left, right = self.left.lens, self.right.lens
        alike = self.left.size == self.right.size and np.allclose(left.matrix, right.matrix, 0, 1e-3)
        return self.is_ideal and alike

    def with_image_size(self, width: int, height: int) -> "StereoCalibration":
        """Check the left image's size against the stated one, or fill it in where there is none."""
        if self.left.width and self.right.width:
            self.left.check_size(width, height, "left")
            return self
        for lens in (self.left.lens, self.right.lens):
            if abs(lens.cx - width / 2) > 0.22 * width or abs(lens.cy - height / 2) > 0.22 * height:
                raise SlamError(
                    f"The images are {width}×{height}, but the calibration's principal point ({lens.cx:.0f}, "
                    f"{lens.cy:.0f}) suggests another resolution, about {2 * lens.cx:.0f}×{2 * lens.cy:.0f}. "
                    "Use a calibration made at the images' resolution; if this is one, state the size in it."
                )
        left, right = (
            camera if camera.width else Camera(camera.lens, width, height)
            for camera in (self.left, self.right)
        )
        return replace(self, left=left, right=right)

    def exchanged(self) -> "StereoCalibration":
        """The same rig, with the right camera as its left one."""
        T_old_new = se3.from_parts(self.R_optical_left, np.zeros(3)) @ self.T_left_right
        return StereoCalibration(
            self.right,
            self.left,
            se3.inverse(self.T_left_right),
            None if self.T_body_left is None else self.T_body_left @ T_old_new,
            imu=self.imu and replace(self.imu, T_left_imu=se3.between(T_old_new, self.imu.T_left_imu)),
            T_first_left=None if self.T_first_left is None else self.T_first_left @ T_old_new,
        )

    def beside(self, first: "StereoCalibration") -> "StereoCalibration":
        """As a further pair: with `T_first_left`, if it has that or if both pairs are placed on one body."""
        mount = self.T_first_left
        if mount is None and self.T_body_left is not None and first.T_body_left is not None:
            mount = se3.between(first.T_body_left, self.T_body_left)
            mount = mount if se3.distance_m(mount) > _MIN_BASELINE_M else None  # each is its own body
        return replace(self, imu=None, T_first_left=mount)

    def rectifying_rotations(self) -> tuple[Array, Array]:
        """R_left_rect and R_right_rect: x along the baseline, z as near to both optical axes as it can be."""
        R_left_right = self.T_left_right[:3, :3]
        x = self.T_left_right[:3, 3] / self.baseline_m
        y = np.cross(R_left_right[:, 2] + (0, 0, 1), x)
        y /= np.linalg.norm(y)
        R_left_rect = np.column_stack([x, y, np.cross(x, y)])
        return R_left_rect, R_left_right.T @ R_left_rect


def _check_baseline(right_in_left: Array) -> None:
    x, y, z = right_in_left
    length = math.hypot(x, y, z)
    if length < 1e-9:
        raise SlamError(
            "The baseline is zero: both cameras are in the same place. Calibrate them as a pair; "
            "in a CameraInfo or projection matrix, the right camera's P[3] must be -fx × baseline."
        )
    if not length < math.inf:
        raise SlamError("The baseline is not a number. Calibrate the cameras again.")
    if length > MAX_BASELINE_M:
        raise SlamError(
            f"The baseline is {length:.5g} m, so it is probably in millimetres. "
            f"Give the translation in metres ({length / 1000:.5g})."
        )
    if length < _MIN_BASELINE_M:
        raise SlamError(
            f"The baseline is only {length:.3g} m. Give it in metres; in a CameraInfo or projection matrix, "
            "the right camera's P[3] must be -fx × baseline, not the baseline alone."
        )
    if abs(z) > math.hypot(x, y):
        raise SlamError(
            "One camera is in front of the other, so their images can't be rectified. "
            "Choose two cameras that sit side by side."
        )
