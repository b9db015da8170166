"""An image and its depth at halving resolutions, with the points that direct alignment moves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.rig import Intrinsics, StereoRig
from semidense_slam.kernels import kernel, simd
from semidense_slam.values import DepthMap

_CELLS = 6000  # at most one point a cell: neighbours share their errors, so more would add only time
_LEAST_SIZE_PX = 20


@dataclass(frozen=True, eq=False)
class Level:
    intrinsics: Intrinsics
    image: Image
    depth: DepthMap
    valid: Image
    cells: int
    is_finest: bool = True

    @cached_property
    def detail(self) -> Image:
        """The image less its local mean, around 128."""
        return cv2.addWeighted(self.image, 1, cv2.blur(self.image, (9, 9)), -1, 128)

    @cached_property
    def points(self) -> Array:
        """Rows of x/z, y/z, inverse depth, its variance, the intensity and (at the finest) the detail."""
        step = max(1, round(math.sqrt(self.image.size / self.cells)))
        depth = self.depth.inverse_depth, self.depth.variance
        return _select(
            self.image, self.detail if self.is_finest else self.image, *depth, self.intrinsics, step
        )


Pyramid = tuple[Level, ...]  # finest first


def build_pyramid(rig: StereoRig, image: Image, depth: DepthMap, coarsest_level: int = 4) -> Pyramid:
    levels = [Level(rig.intrinsics, image, depth, rig.left_interior, _CELLS)]
    while min(image.shape) >= 2 * _LEAST_SIZE_PX and len(levels) <= coarsest_level:
        rig = rig.halved
        image = halve_image(image)
        depth = DepthMap(*_halve_depth(depth.inverse_depth, depth.variance))
        levels.append(Level(rig.intrinsics, image, depth, rig.left_interior, _CELLS // 3, is_finest=False))
    return tuple(levels)


def with_depth(pyramid: Pyramid, depth: DepthMap) -> Pyramid:
    """The same images with another depth."""
    levels = [replace(pyramid[0], depth=depth)]
    vars(levels[0])["detail"] = pyramid[0].detail
    for level in pyramid[1:]:
        depth = DepthMap(*_halve_depth(depth.inverse_depth, depth.variance))
        levels.append(replace(level, depth=depth))
    return tuple(levels)


def halve_image(image: Image) -> Image:
    """Means of 2 × 2 blocks, to go with `StereoRig.halved`."""
    height, width = (size // 2 for size in image.shape)
    return cv2.resize(image[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)


@kernel
def _halve_depth(inverse_depth: Array, variance: Array) -> tuple[Array, Array]:
    stride = inverse_depth.shape[1]
    height, width = inverse_depth.shape[0] // 2, stride // 2
    half, half_variance = np.empty((height, width), np.float32), np.empty((height, width), np.float32)
    for y in range(height):
        for start in range(0, width, 8):
            x = min(start, width - 8)
            weights = weighted = count = simd.splat(np.float32(0), 16)
            for at in (2 * y * stride + 2 * x, (2 * y + 1) * stride + 2 * x):
                own_variance = simd.load(variance, at, 16)
                weight = simd.where(own_variance > 0, 1 / own_variance, 0)
                weights += weight
                weighted += weight * simd.load(inverse_depth, at, 16)
                count += simd.convert(own_variance > 0, np.float32)
            scale = 1 / simd.maximum(simd.pair_sums(weights), 1e-20)
            simd.store(half, y * width + x, simd.pair_sums(weighted) * scale)
            # The mean variance, not that of the mean: neighbours are not independent.
            simd.store(half_variance, y * width + x, simd.pair_sums(count) * scale)
    return half, half_variance


@kernel
def _select(
    image: Image, detail: Image, inverse_depth: Array, variance: Array, intrinsics: tuple, step: int
) -> Array:
    """The pixel with depth and the strongest gradient in each cell."""
    fx, fy, cx, cy, _ = intrinsics
    height, width = image.shape
    points = np.empty(((height // step + 1) * (width // step + 1), 6), np.float32)
    ranks = np.empty(width, np.int32)  # of each column in a row of cells: best strength, then its row
    count = 0
    for top in range(2, height - 2, step):
        for start in range(2, width - 2, 16):
            x = min(start, width - 18)
            rank = simd.splat(np.int32(0), 16)
            for row in range(min(step, height - 2 - top)):
                at = (top + row) * width + x
                across = (simd.pixels(image, at + 1) - simd.pixels(image, at - 1)) >> 1
                down = (simd.pixels(image, at + width) - simd.pixels(image, at - width)) >> 1
                strength = simd.convert(simd.convert(across * across + down * down, np.uint16), np.int32)
                rank = simd.maximum(rank, simd.where(simd.load(variance, at, 16) > 0, strength << 8 | row, 0))
            simd.store(ranks, x, rank)
        for start in range(2, width - 2, step):
            best = 0
            for x in range(start, min(start + step, width - 2)):
                best = max(best, ranks[np.uint32(x)] << 16 | x)
            if best >> 24 > 4:
                u, v = best & 0xFFFF, top + (best >> 16 & 255)
                points[count, 0], points[count, 1] = (u - cx) / fx, (v - cy) / fy
                points[count, 2], points[count, 3] = inverse_depth[v, u], variance[v, u]
                points[count, 4], points[count, 5] = image[v, u], detail[v, u]
                count += 1
    return points[:count]
