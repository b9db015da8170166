"""Carrying depth from one keyframe to the next, and fusing it with the new stereo depth."""

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import kernel
from semidense_slam.kernels.linalg import warp
from semidense_slam.values import DepthMap, Keyframe

_AGREEMENT = 2.5  # deviations
_DRIFT = 0.004  # relative error that a step adds, mostly by rounding to a pixel on slanted surfaces
_VARIANCE_FLOOR = 0.35  # of the stereo variance: looks from nearly one place repeat their errors
_UNSEEN_GROWTH = 2.0  # of the variance of depth that stereo does not confirm
_MAX_VARIANCE_PX2 = 0.3  # of the disparity, beyond which depth is not carried on


def propagate(
    rig: StereoRig, previous: Keyframe, image: Image, T_new_previous: Pose, brightness: tuple[float, float]
) -> DepthMap:
    """The previous keyframe's depth as the new one sees it. What is hidden or looks different is left out."""
    depth, limit = previous.depth, _MAX_VARIANCE_PX2 / rig.focal_baseline**2
    old = previous.image, depth.inverse_depth, depth.variance
    return DepthMap(*_propagate(*old, image, rig.intrinsics, T_new_previous, brightness, limit))


def fuse(stereo: DepthMap, propagated: DepthMap, wanted: Image) -> DepthMap:
    """Their variance-weighted mean, or the surer one where they disagree. Gaps are filled where `wanted`."""
    new = stereo.inverse_depth, stereo.variance
    return DepthMap(*_fuse(*new, propagated.inverse_depth, propagated.variance, wanted))


@kernel
def _propagate(
    old_image: Image,
    old_depth: Array,
    old_variance: Array,
    image: Image,
    intrinsics: tuple,
    T: Pose,
    brightness: tuple,
    limit: float,
) -> tuple[Array, Array]:
    fx, fy, cx, cy, _ = intrinsics
    gain, offset = brightness
    height, width = image.shape
    depth, variance = np.zeros((height, width), np.float32), np.zeros((height, width), np.float32)
    for row in range(height):
        for column in range(width):
            if not 0 < old_variance[row, column] < limit:
                continue
            x, y, rho, ratio = warp(T, (column - cx) / fx, (row - cy) / fy, old_depth[row, column])
            if not (ratio > 0 and 1 <= fx * x + cx < width - 2 and 1 <= fy * y + cy < height - 2):
                continue
            u, v = int(fx * x + cx + 0.5), int(fy * y + cy + 0.5)
            across = np.int32(image[v, u + 1]) - np.int32(image[v, u - 1])
            down = np.int32(image[v + 1, u]) - np.int32(image[v - 1, u])
            change = image[v, u] - gain * old_image[row, column] - offset
            if change * change > 100 + 0.15 * (across * across + down * down):
                continue
            spread = old_variance[row, column] * ratio**4 + (_DRIFT * rho) ** 2
            if variance[v, u] > 0:
                same_surface = (rho - depth[v, u]) ** 2 < _AGREEMENT**2 * (spread + variance[v, u])
                if spread > variance[v, u] if same_surface else rho < depth[v, u]:
                    continue
            depth[v, u], variance[v, u] = rho, spread
    return depth, variance


@kernel
def _fuse(
    new: Array, new_variance: Array, old: Array, old_variance: Array, wanted: Image
) -> tuple[Array, Array]:
    depth, variance = np.empty_like(new), np.empty_like(new)
    for y in range(new.shape[0]):
        for x in range(new.shape[1]):
            a, b, spread_a, spread_b = new[y, x], old[y, x], new_variance[y, x], old_variance[y, x]
            both = spread_a > 0 and spread_b > 0
            if both and (a - b) ** 2 < _AGREEMENT**2 * (spread_a + spread_b):
                weight = spread_a / (spread_a + spread_b)
                depth[y, x] = a + weight * (b - a)
                variance[y, x] = max(weight * spread_b, min(_VARIANCE_FLOOR * spread_a, spread_b))
            elif spread_b > 0 and (spread_b * _UNSEEN_GROWTH < spread_a if both else wanted[y, x] != 0):
                depth[y, x], variance[y, x] = b, spread_b * _UNSEEN_GROWTH
            else:
                depth[y, x], variance[y, x] = a, spread_a
    return depth, variance
