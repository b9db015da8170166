"""Carrying depth from one keyframe to the next, and fusing it with the new stereo depth."""

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import inline, kernel, simd
from semidense_slam.kernels.linalg import warp
from semidense_slam.values import DepthMap, Keyframe

_AGREEMENT = 2.5  # deviations
_DRIFT = 0.004  # relative error that a step adds, mostly by rounding to a pixel on slanted surfaces
_VARIANCE_FLOOR = 0.35  # of the stereo variance: looks from nearly one place repeat their errors
_UNSEEN_GROWTH = 2.0  # of the variance of depth that stereo does not confirm
_SURE_VARIANCE_PX2 = 0.125**2  # only depth that several looks agreed on stands without or against stereo
_MAX_VARIANCE_PX2 = 0.3  # of the disparity, beyond which depth is not carried on


def propagate(
    rig: StereoRig, previous: Keyframe, image: Image, T_new_previous: Pose, brightness: tuple[float, float]
) -> DepthMap:
    """The previous keyframe's depth as the new one sees it. What is hidden or looks different is left out."""
    depth, limit = previous.depth, _MAX_VARIANCE_PX2 / rig.focal_baseline**2
    old = previous.image, depth.inverse_depth, depth.variance
    T = T_new_previous.astype(np.float32)
    return DepthMap(*_propagate(*old, image, rig.intrinsics, T, brightness, limit))


def fuse(rig: StereoRig, stereo: DepthMap, propagated: DepthMap, wanted: Image) -> DepthMap:
    """Their variance-weighted mean, or the surer one where they disagree. Gaps are filled where `wanted`."""
    new, sure = (stereo.inverse_depth, stereo.variance), _SURE_VARIANCE_PX2 / rig.focal_baseline**2
    return DepthMap(*_fuse(*new, propagated.inverse_depth, propagated.variance, wanted, sure))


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
    depth, variance = np.zeros(image.size, np.float32), np.zeros(image.size, np.float32)
    lanes, places, values = (
        simd.pack((0, 1, 2, 3, 4, 5, 6, 7)),
        np.empty(8, np.int32),
        np.empty(16, np.float32),
    )
    for row in range(height):
        for column in range(0, width - 7, 8):
            old_variances = simd.load(old_variance, row * width + column, 8)
            known = (old_variances > 0) & (old_variances < limit)
            if not simd.bits(known):
                continue
            old_rho = simd.load(old_depth, row * width + column, 8)
            xs, ys, rhos, ratio = warp(
                T, (lanes + (column - cx)) * (1 / fx), np.float32((row - cy) / fy), old_rho
            )
            us, vs = xs * fx + (cx + 0.5), ys * fy + (cy + 0.5)
            inside = (ratio > 0) & (us > 1) & (us < width - 1) & (vs > 1) & (vs < height - 1)
            variances = old_variances * (ratio * ratio) * (ratio * ratio) + rhos * rhos * _DRIFT**2
            us, vs = simd.where(known & inside, us, 1), simd.where(known & inside, vs, 1)
            targets = simd.convert(vs, np.int32) * width + simd.convert(us, np.int32)
            expected = simd.convert(simd.load(old_image, row * width + column, 8), np.float32) * gain + offset
            todo = simd.bits(known & inside & _looks_alike(image, targets, expected))
            simd.store(places, 0, targets)  # or each lane's turn would spill all three anew
            simd.store(values, 0, rhos)
            simd.store(values, 8, variances)
            while todo:
                k = np.uint32(simd.lowest_bit(todo))
                todo &= todo - 1
                at, rho, own = np.uint32(places[k]), values[k], values[k + np.uint32(8)]
                rival_rho, rival = depth[at], variance[at]
                same_surface = (rho - rival_rho) * (rho - rival_rho) < np.float32(_AGREEMENT**2) * (
                    own + rival
                )
                loses = (rival > 0) & ((own > rival) if same_surface else (rho < rival_rho))
                depth[at], variance[at] = rival_rho if loses else rho, rival if loses else own
    return depth.reshape(height, width), variance.reshape(height, width)


@inline
def _looks_alike(image: Image, at: Array, expected: Array) -> Array:
    """Whether these pixels have the expected intensities, give or take noise and a share of the gradient."""
    width = image.shape[1]
    row = simd.gather(image, at - 1, np.int32)
    above, below = simd.gather(image, at - width, np.uint8), simd.gather(image, at + width, np.uint8)
    across, change = simd.byte(row, 2) - simd.byte(row, 0), simd.byte(row, 1) - expected
    down = simd.convert(below, np.float32) - simd.convert(above, np.float32)
    return change * change < (across * across + down * down) * 0.15 + 100


@kernel
def _fuse(
    new: Array, new_variance: Array, old: Array, old_variance: Array, wanted: Image, sure: float
) -> tuple[Array, Array]:
    depth, variance = np.empty_like(new), np.empty_like(new)
    for start in range(0, new.size, 8):
        at = min(start, new.size - 8)
        a, variance_a = simd.load(new, at, 8), simd.load(new_variance, at, 8)
        b, variance_b = simd.load(old, at, 8), simd.load(old_variance, at, 8)
        carried = variance_b * _UNSEEN_GROWTH
        fills = (variance_a == 0) & (simd.load(wanted, at, 8) > 0)
        takes_old = (variance_b > 0) & (variance_b < sure) & (fills | (carried < variance_a))
        agree = (
            (variance_a > 0)
            & (variance_b > 0)
            & ((a - b) * (a - b) < (variance_a + variance_b) * _AGREEMENT**2)
        )
        weight = variance_a / (variance_a + variance_b)
        fused = simd.maximum(weight * variance_b, simd.minimum(variance_a * _VARIANCE_FLOOR, variance_b))
        simd.store(depth, at, simd.where(agree, a + weight * (b - a), simd.where(takes_old, b, a)))
        simd.store(variance, at, simd.where(agree, fused, simd.where(takes_old, carried, variance_a)))
    return depth, variance
