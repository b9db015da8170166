"""The rectified stereo rig that every stage after rectification sees."""

import math
from dataclasses import dataclass, field

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.errors import SlamError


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
    def intrinsics(self) -> tuple[float, float, float, float, float]:
        """(fx, fy, cx, cy, baseline_m), as kernels take the rig."""
        return float(self.fx), float(self.fy), float(self.cx), float(self.cy), float(self.baseline_m)

    def project(self, points: Array) -> Array:
        """Points (…, 3) of the left camera's frame to its pixels (…, 2)."""
        return points[..., :2] / points[..., 2:] * (self.fx, self.fy) + (self.cx, self.cy)

    def unproject(self, u: Array, v: Array, inverse_depth: Array) -> Array:
        """Left pixels to points (…, 3) of that camera's frame."""
        z = 1 / inverse_depth
        return np.stack([(u - self.cx) / self.fx * z, (v - self.cy) / self.fy * z, z], axis=-1)
