"""The rectified pairs that every stage after rectification sees, and where they sit on the vehicle."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3

MAX_PAIRS = 3


class Intrinsics(NamedTuple):
    """A `StereoRig` as kernels take it."""

    fx: float
    fy: float
    cx: float
    cy: float
    baseline_m: float


@dataclass(frozen=True, eq=False)
class StereoRig:
    """Two identical pinhole cameras; the right one sits `baseline_m` along the left one's x axis.

    Pixel centres are at integer coordinates. The masks are non-zero where a pixel shows the scene; None
    means everywhere. `R_optical_rect` turns directions of the rectified left camera, in which the stages
    work, into the optical frame of the physical one, in which results are given.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    baseline_m: float
    width: int
    height: int
    left_mask: Image | None = field(default=None, repr=False)
    right_mask: Image | None = field(default=None, repr=False)
    R_optical_rect: Array = field(default_factory=lambda: np.eye(3), repr=False)

    def __post_init__(self) -> None:
        for name in ("fx", "fy", "baseline_m", "width", "height"):
            value = getattr(self, name)
            if not (math.isfinite(value) and value > 0):
                raise SlamError(f"The rig's {name} is {value}, but must be positive. Check the calibration.")
        if not (math.isfinite(self.cx) and math.isfinite(self.cy)):
            raise SlamError(f"The rig's principal point is ({self.cx}, {self.cy}). Check the calibration.")
        for mask in (self.left_mask, self.right_mask):
            if mask is not None and mask.shape != self.shape:
                raise SlamError(f"A mask has shape {mask.shape}, but the rig's images have {self.shape}.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def focal_baseline(self) -> float:
        """Disparity in pixels = focal_baseline × inverse depth."""
        return self.fx * self.baseline_m

    @property
    def T_optical_rect(self) -> Pose:
        return se3.from_parts(self.R_optical_rect, np.zeros(3))

    @cached_property
    def intrinsics(self) -> Intrinsics:
        return Intrinsics(*map(float, (self.fx, self.fy, self.cx, self.cy, self.baseline_m)))

    @cached_property
    def halved(self) -> "StereoRig":
        """The rig of images whose pixels are the means of 2 × 2 blocks."""
        width, height = self.width // 2, self.height // 2
        left, right = (
            None if mask is None else mask[: 2 * height, : 2 * width].reshape(height, 2, width, 2).min((1, 3))
            for mask in (self.left_mask, self.right_mask)
        )
        centre = (self.cx - 0.5) / 2, (self.cy - 0.5) / 2
        half = replace(self, fx=self.fx / 2, fy=self.fy / 2, cx=centre[0], cy=centre[1])
        return replace(half, width=width, height=height, left_mask=left, right_mask=right)

    @cached_property
    def left_interior(self) -> Image:
        """Where the left image and its gradient can be interpolated."""
        return self.interior(self.left_mask, 2)

    def interior(self, mask: Image | None, margin_px: int) -> Image:
        """1 at the pixels that are at least `margin_px` inside both the image and one of the masks."""
        valid = np.ones(self.shape, np.uint8) if mask is None else (mask != 0).astype(np.uint8)
        square = np.ones((2 * margin_px + 1,) * 2, np.uint8)
        return cv2.erode(valid, square, borderType=cv2.BORDER_CONSTANT, borderValue=(0,))

    def require_size(self, least_px: int) -> None:
        if min(self.shape) < least_px:
            raise SlamError(
                f"Images of {self.width}×{self.height} are too small: each side needs {least_px} pixels. "
                "Use a larger resolution, or less downsampling."
            )

    def checked(self, image: Image) -> Image:
        """The image as kernels need it, which read it unchecked and would recompile for another layout."""
        if not isinstance(image, np.ndarray) or image.dtype != np.uint8 or image.shape != self.shape:
            got = f"{image.dtype} {image.shape}" if isinstance(image, np.ndarray) else type(image).__name__
            raise SlamError(
                f"An image is {got}, but the rig needs grey uint8 {self.shape}. "
                "Convert and rectify it, or use the calibration of this resolution."
            )
        return np.require(image, requirements=("C", "W"))

    def to_optical(self, poses: Array) -> Array:
        """Poses (…, 4, 4) between rectified left cameras, as poses between the physical ones."""
        return self.T_optical_rect @ poses @ self.T_optical_rect.T

    def project(self, points: Array) -> Array:
        """Points (…, 3) of the left camera's frame to its pixels (…, 2)."""
        return points[..., :2] / points[..., 2:] * (self.fx, self.fy) + (self.cx, self.cy)

    def unproject(self, u: Array, v: Array, inverse_depth: Array) -> Array:
        """Left pixels to points (…, 3) of that camera's frame."""
        z = 1 / inverse_depth
        return np.stack([(u - self.cx) / self.fx * z, (v - self.cy) / self.fy * z, z], axis=-1)


class ViewId(NamedTuple):
    pair: int = 0
    part: int = 0  # 0 is the pair's centre; a fisheye's periphery follows


@dataclass(frozen=True, eq=False)
class View:
    """A rectified pair on the vehicle. `cam` is its rectified left camera."""

    stereo: StereoRig
    T_body_cam: Pose = field(default_factory=lambda: np.eye(4), repr=False)
    id: ViewId = field(default_factory=ViewId)


class MountedPair(NamedTuple):
    """The views of one physical pair, its centre first, and its left optical frame in the first pair's."""

    views: Sequence[StereoRig]
    T_first_left: Pose = np.eye(4)


@dataclass(frozen=True, eq=False)
class Rig:
    """All that the vehicle carries. The body is the first view's camera."""

    views: tuple[View, ...]

    @classmethod
    def of(cls, rig: "Rig | StereoRig") -> "Rig":
        return rig if isinstance(rig, Rig) else cls((View(rig),))

    @classmethod
    def of_stereo(cls, first: StereoRig, further: Sequence[tuple[StereoRig, Pose]]) -> "Rig":
        """From what a user gives: each further pair with its `T_first_left`."""
        if len(further) >= MAX_PAIRS:
            raise SlamError(f"There are {len(further) + 1} pairs, but at most {MAX_PAIRS} can be used.")
        pairs = {0: MountedPair([first])}
        for number, (stereo, T_first_left) in enumerate(further, 1):
            if not se3.is_rigid(mount := np.asarray(T_first_left, float)):
                raise SlamError(
                    f"The mount of further pair {number} is no rigid motion. Give a right-handed 4 × 4 pose."
                )
            pairs[number] = MountedPair([stereo], se3.normalized(mount))
        return cls.of_pairs(pairs)

    @classmethod
    def of_pairs(cls, pairs: Mapping[int, MountedPair]) -> "Rig":
        """By their numbers, from 0. Further ones may be missing."""
        first = pairs[0].views[0]
        views: list[View] = []
        for number, (own, T_first_left) in sorted(pairs.items()):
            T_body_left = se3.between(first.T_optical_rect, T_first_left)
            for part, stereo in enumerate(own):
                T_body_cam = T_body_left @ stereo.T_optical_rect if views else np.eye(4)
                views.append(View(stereo, T_body_cam, ViewId(number, part)))
        return cls(tuple(views))

    @property
    def first(self) -> StereoRig:
        return self.views[0].stereo

    @cached_property
    def centres(self) -> dict[int, View]:
        """By pair."""
        return {view.id.pair: view for view in self.views if not view.id.part}
