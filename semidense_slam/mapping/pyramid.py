"""An image and its depth at halving resolutions, with the points that direct alignment moves."""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import kernel
from semidense_slam.values import DepthMap

_CELLS = 6000  # at most one point a cell: neighbours share their errors, so more would add only time
_LEAST_SIZE_PX = 20


@dataclass(frozen=True, eq=False)
class Level:
    intrinsics: tuple[float, float, float, float, float]
    image: Image
    depth: DepthMap
    valid: Image
    cells: int

    @cached_property
    def points(self) -> Array:
        """Rows of x/z, y/z, inverse depth, its variance and the intensity."""
        step = max(1, round(math.sqrt(self.image.size / self.cells)))
        return _select(self.image, self.depth.inverse_depth, self.depth.variance, self.intrinsics, step)


Pyramid = tuple[Level, ...]  # finest first


def build_pyramid(rig: StereoRig, image: Image, depth: DepthMap) -> Pyramid:
    levels = [Level(rig.intrinsics, image, depth, rig.left_interior, _CELLS)]
    while min(image.shape) >= 2 * _LEAST_SIZE_PX and len(levels) < 5:
        rig = rig.halved
        image = halve_image(image)
        depth = DepthMap(*_halve_depth(depth.inverse_depth, depth.variance))
        levels.append(Level(rig.intrinsics, image, depth, rig.left_interior, _CELLS // 3))
    return tuple(levels)


def halve_image(image: Image) -> Image:
    """Means of 2 × 2 blocks, to go with `StereoRig.halved`."""
    height, width = (size // 2 for size in image.shape)
    return cv2.resize(image[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)


@kernel
def _halve_depth(inverse_depth: Array, variance: Array) -> tuple[Array, Array]:
    height, width = inverse_depth.shape[0] // 2, inverse_depth.shape[1] // 2
    half, half_variance = np.empty((height, width), np.float32), np.empty((height, width), np.float32)
    one, zero = np.float32(1), np.float32(0)
    for y in range(height):
        for x in range(width):
            weights = weighted = count = zero
            for k in range(4):
                spread = variance[2 * y + k // 2, 2 * x + k % 2]
                weight = one / spread if spread > 0 else zero
                weights += weight
                weighted += weight * inverse_depth[2 * y + k // 2, 2 * x + k % 2]
                count += one if spread > 0 else zero
            half[y, x] = weighted / weights if count > 0 else zero
            half_variance[y, x] = count / weights if count > 0 else zero  # neighbours are not independent
    return half, half_variance


@kernel
def _select(image: Image, inverse_depth: Array, variance: Array, intrinsics: tuple, step: int) -> Array:
    """The pixel with depth and the strongest gradient in each cell."""
    fx, fy, cx, cy, _ = intrinsics
    height, width = image.shape
    points = np.empty(((height // step + 1) * (width // step + 1), 5), np.float32)
    count = 0
    stride = 2 if step > 5 else 1
    for top in range(2, height - 2, step):
        for start in range(2, width - 2, step):
            best, u, v = 0, 0, 0
            for y in range(top, min(top + step, height - 2), stride):
                for x in range(start, min(start + step, width - 2)):
                    across = np.int32(image[y, x + 1]) - np.int32(image[y, x - 1])
                    down = np.int32(image[y + 1, x]) - np.int32(image[y - 1, x])
                    strength = (across * across + down * down) * (variance[y, x] > 0)
                    if strength > best:
                        best, u, v = strength, x, y
            if best > 16:
                points[count, 0], points[count, 1] = (u - cx) / fx, (v - cy) / fy
                points[count, 2], points[count, 3] = inverse_depth[v, u], variance[v, u]
                points[count, 4] = image[v, u]
                count += 1
    return points[:count]
