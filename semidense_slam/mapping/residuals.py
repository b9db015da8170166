"""The normal equations of direct alignment, from eight points at a time.

A source point that is warped to the target's pixel p, with the inverse depth ρ, has two residuals:

    I(p) − gain·intensity − offset,   with the variance σ² + σₚ²·|∇I|² + (∂I/∂ρ)²·var(ρ)
    ρ − D(p),                         with the variances of both depths
"""

from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry.rig import Intrinsics
from semidense_slam.kernels import inline, kernel, routine, simd
from semidense_slam.kernels.linalg import pose_jacobian, warp

_IMAGE_NOISE = 3.0  # grey levels
_POSITION_NOISE_PX = 0.25
_HUBER = 1.345
_OUTLIER = 4.0  # deviations beyond which a residual's pull fades: occlusions and moving objects
_DEPTH_WEIGHT = 0.25  # depth errors are shared by whole surfaces, and the source holds them too

_LANES = np.arange(8, dtype=np.int32)
_BATCH = 256  # points whose terms stay in the cache, and whose sums float32 holds
# A batch has a row for each term. Both residuals have J, then r and the weight.
_RESIDUAL, _WEIGHT, _PHOTOMETRIC, _GEOMETRIC = 6, 7, 0, 8
_IS_SEEN, _CHI_SQUARE, _SOURCE, _TARGET, _IS_COMPARED, _IS_AGREED, _TERMS = range(16, 23)
# The two terms whose products make each field of `Sums`.
_FACTORS = np.array(
    [
        *((_IS_SEEN, term) for term in (_IS_SEEN, _CHI_SQUARE, _SOURCE, _TARGET)),
        *((_SOURCE, _SOURCE), (_SOURCE, _TARGET), (_TARGET, _TARGET)),
        *((_IS_COMPARED, _IS_COMPARED), (_IS_COMPARED, _IS_AGREED)),
    ]
)


class Sums(NamedTuple):
    """Over the points that the target sees. a is the source's intensity and b the target's."""

    seen: float
    chi_square: float
    a: float
    b: float
    aa: float
    ab: float
    bb: float
    compared: float  # points where the target has a depth
    agreed: float


def linearize(
    points: Array,
    channel: int,
    image: Image,
    valid: Image,
    inverse_depth: Array,
    variance: Array,
    intrinsics: Intrinsics,
    T: Pose,
    brightness: tuple[float, float],
) -> tuple[Array, Array, Sums]:
    """JᵀWJ and JᵀWr for a step exp(step) @ T. `channel` is the column of the points' intensity."""
    target = image, valid, inverse_depth, variance
    normal, sums = _linearize(points, channel, *target, intrinsics, T.astype(np.float32), brightness)
    return normal[:, :_RESIDUAL], normal[:, _RESIDUAL], Sums(*sums.tolist())


@inline
def _blend(words: Array, right: Array, first: int) -> Array:
    near = simd.byte(words, first)
    return near + (simd.byte(words, first + 1) - near) * right


@inline
def _sample(image: Image, u: Array, v: Array) -> tuple[Array, Array, Array]:
    """Bilinear intensity and gradient, from the 4 × 4 pixels around."""
    x, y, width = simd.convert(u, np.int32), simd.convert(v, np.int32), image.shape[1]
    right, down = u - simd.convert(x, np.float32), v - simd.convert(y, np.float32)
    at = y * width + x - 1
    upper, lower = simd.gather(image, at, np.int32), simd.gather(image, at + width, np.int32)
    top = _blend(simd.gather(image, at - width, np.int32), right, 1)
    bottom = _blend(simd.gather(image, at + 2 * width, np.int32), right, 1)
    above, below = _blend(upper, right, 1), _blend(lower, right, 1)
    across = (_blend(upper, right, 2) - _blend(upper, right, 0)) * (1 - down)
    across += (_blend(lower, right, 2) - _blend(lower, right, 0)) * down
    slope = (below - top) * (1 - down) + (bottom - above) * down
    return above + (below - above) * down, across * 0.5, slope * 0.5


@inline
def _note(terms: Array, at: int, J: tuple, residual: Array, variance: Array, share: Array) -> Array:
    """One residual's terms, with a `share` of its robust weight. Gives its χ²."""
    information = 1 / variance
    chi_square = residual * residual * information
    spread = simd.maximum(simd.sqrt(chi_square), _HUBER) * simd.maximum(chi_square, _OUTLIER**2)
    for k in range(6):
        simd.store(terms, at + k * _BATCH, J[k])
    simd.store(terms, at + _RESIDUAL * _BATCH, residual)
    simd.store(terms, at + _WEIGHT * _BATCH, share * information * (_HUBER * _OUTLIER**2) / spread)
    return chi_square


@routine
def _add_equations(normal: Array, terms: Array, first: int, count: int) -> None:
    """normal += Jᵀ·W·[J r]."""
    for k in range(6):
        a = b = c = d = e = f = g = simd.splat(np.float32(0), 8)
        for at in range(first * _BATCH, first * _BATCH + count, 8):
            own = simd.load(terms, at + k * _BATCH, 8) * simd.load(terms, at + _WEIGHT * _BATCH, 8)
            a += own * simd.load(terms, at, 8)
            b += own * simd.load(terms, at + _BATCH, 8)
            c += own * simd.load(terms, at + 2 * _BATCH, 8)
            d += own * simd.load(terms, at + 3 * _BATCH, 8)
            e += own * simd.load(terms, at + 4 * _BATCH, 8)
            f += own * simd.load(terms, at + 5 * _BATCH, 8)
            g += own * simd.load(terms, at + _RESIDUAL * _BATCH, 8)
        totals = simd.totals((a, b, c, d, e, f, g, g))
        for m in range(7):
            normal[k, m] += simd.lane(totals, m)


@kernel
def _linearize(
    points: Array,
    channel: int,
    image: Image,
    valid: Image,
    inverse_depth: Array,
    variance: Array,
    intrinsics: Intrinsics,
    T: Pose,
    brightness: tuple,
) -> tuple[Array, Array]:
    fx, fy, cx, cy, _ = intrinsics
    (gain, offset), (height, width) = brightness, image.shape
    normal, sums, terms = np.zeros((6, 7)), np.zeros(len(_FACTORS)), np.empty(_TERMS * _BATCH, np.float32)
    zero = simd.splat(np.float32(0), 8)
    for start in range(0, len(points), _BATCH):
        count = min(len(points) - start, _BATCH)
        for at in range(0, count, 8):
            index = simd.load(_LANES, 0, 8) + (start + at)
            row = simd.minimum(index, len(points) - 1) * points.shape[1]
            old_x, old_y = simd.gather(points, row, np.float32), simd.gather(points, row + 1, np.float32)
            x, y, rho, ratio = warp(T, old_x, old_y, simd.gather(points, row + 2, np.float32))
            u, v = x * fx + cx, y * fy + cy
            is_inside = (
                (index < len(points)) & (ratio > 0) & (u > 1) & (u < width - 2) & (v > 1) & (v < height - 2)
            )
            # The other lanes get no weight, and harmless values.
            x, y, u, v = (
                simd.where(is_inside, x, 0),
                simd.where(is_inside, y, 0),
                simd.where(is_inside, u, 1),
                simd.where(is_inside, v, 1),
            )
            rho, ratio = simd.where(is_inside, rho, 1), simd.where(is_inside, ratio, 1)
            pixel = simd.convert(v + 0.5, np.int32) * width + simd.convert(u + 0.5, np.int32)
            is_seen = simd.convert(is_inside & (simd.gather(valid, pixel, np.uint8) > 0), np.float32)

            own, own_variance = (
                simd.gather(points, row + channel, np.float32),
                simd.gather(points, row + 3, np.float32),
            )
            seen, by_u, by_v = _sample(image, u, v)
            by_x, by_y = by_u * fx, by_v * fy
            by_rho = ratio * (by_x * (T[0, 3] - x * T[2, 3]) + by_y * (T[1, 3] - y * T[2, 3]))
            noise = (
                (by_u * by_u + by_v * by_v) * _POSITION_NOISE_PX**2
                + by_rho * by_rho * own_variance
                + _IMAGE_NOISE**2
            )
            J, residual = pose_jacobian(x, y, rho, by_x, by_y, zero), seen - own * gain - offset
            chi_square = _note(terms, _PHOTOMETRIC * _BATCH + at, J, residual, noise, is_seen)
            simd.store(terms, _IS_SEEN * _BATCH + at, is_seen)
            simd.store(terms, _CHI_SQUARE * _BATCH + at, simd.minimum(chi_square, _OUTLIER**2))
            simd.store(terms, _SOURCE * _BATCH + at, own * is_seen)
            simd.store(terms, _TARGET * _BATCH + at, seen * is_seen)

            target_variance = simd.gather(variance, pixel, np.float32)
            is_compared = simd.where(target_variance > 0, is_seen, 0)
            noise = target_variance + own_variance * (ratio * ratio) * (ratio * ratio) + rho * rho * 0.005**2
            J, residual = (
                pose_jacobian(x, y, rho, zero, zero, zero + 1),
                rho - simd.gather(inverse_depth, pixel, np.float32),
            )
            noise, share = simd.where(target_variance > 0, noise, 1), is_compared * _DEPTH_WEIGHT
            chi_square = _note(terms, _GEOMETRIC * _BATCH + at, J, residual, noise, share)
            simd.store(terms, _IS_COMPARED * _BATCH + at, is_compared)
            simd.store(terms, _IS_AGREED * _BATCH + at, simd.convert(chi_square < 3**2, np.float32))
        for first in (_PHOTOMETRIC, _GEOMETRIC):
            _add_equations(normal, terms, first, count)
        for k in range(len(sums)):
            total, one, other = zero, _FACTORS[k, 0] * _BATCH, _FACTORS[k, 1] * _BATCH
            for at in range(0, count, 8):
                total += simd.load(terms, one + at, 8) * simd.load(terms, other + at, 8)
            sums[k] += simd.total(total)
    for k in range(6):
        normal[k, k] += 1e-6
        for m in range(k):
            normal[k, m] = normal[m, k]
    return normal, sums
