"""Direct alignment: coarse-to-fine Gauss-Newton on photometric and inverse-depth residuals."""

import math
from dataclasses import dataclass

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry import se3
from semidense_slam.kernels import inline, kernel, simd
from semidense_slam.kernels.linalg import pose_jacobian, warp
from semidense_slam.mapping.pyramid import Level, Pyramid

_IMAGE_NOISE = 3.0  # grey levels
_POSITION_NOISE_PX = 0.25
_HUBER = 1.345
_OUTLIER = 4.0  # deviations beyond which a residual's pull fades: occlusions and moving objects
_DEPTH_WEIGHT = 0.25  # depth errors are shared by whole surfaces, and the source holds them too
_MAX_ITERATIONS = 12
_MIN_POINTS = 30

# The sums that `_linearize` gathers beside the normal equations.
_SEEN, _CHI_SQUARE, _A, _B, _AA, _AB, _BB, _COMPARED, _AGREED = range(9)


@dataclass(frozen=True, eq=False)
class Alignment:
    T_source_target: Pose
    information: Array  # of the images alone, without the prior
    converged: bool
    overlap: float  # share of the source's points that the target sees
    correlation: float  # of their intensities in the two images
    depth_agreement: float  # share of the compared depths that agree
    error: float  # RMS of the normalised photometric residuals, each capped
    brightness: tuple[float, float]  # target = gain × source + offset


def align(
    source: Pyramid, target: Pyramid, T_source_target: Pose, prior_information: Array | None = None
) -> Alignment:
    """Refine `T_source_target`. With `prior_information`, that start also counts as a measurement."""
    T, brightness = se3.inverse(T_source_target), (1.0, 0.0)
    coarsest = min(len(source), len(target)) - 1
    brightness = _match_brightness(
        _evaluate(source[coarsest], target[coarsest], T, brightness)[2], brightness
    )
    for index in range(coarsest, -1, -1):
        # The last level compares detail alone, as vignetting and uneven light would bias the result.
        detail, converged = index == 0, False
        levelled = (brightness[0], 128 * (1 - brightness[0])) if detail else brightness
        for _ in range(_MAX_ITERATIONS):
            hessian, gradient, sums = _evaluate(source[index], target[index], T, levelled, detail)
            if sums[_SEEN] < _MIN_POINTS:
                break
            levelled = _match_brightness(sums, levelled)
            combined = hessian
            if prior_information is not None:
                combined = hessian + prior_information
                gradient += prior_information @ se3.log(T @ T_source_target)
            step = -np.linalg.solve(combined, gradient)
            T = se3.exp(step) @ T
            converged = bool(step @ combined @ step < (5.0 if detail else 20.0))
            if converged:
                break
        brightness = brightness if detail else levelled
    sums = _evaluate(source[0], target[0], T, brightness)[2]
    variance_a, variance_b, shared = _moments(sums)
    return Alignment(
        T_source_target=se3.normalized(se3.inverse(T)),
        information=hessian,
        converged=converged,
        overlap=sums[_SEEN] / max(len(source[0].points), 1),
        correlation=shared / math.sqrt(variance_a * variance_b),
        depth_agreement=sums[_AGREED] / max(sums[_COMPARED], 1.0),
        error=math.sqrt(sums[_CHI_SQUARE] / max(sums[_SEEN], 1.0)),
        brightness=_match_brightness(sums, brightness),
    )


def _evaluate(
    source: Level, target: Level, T: Pose, brightness: tuple, detail: bool = False
) -> tuple[Array, Array, Array]:
    image, depth = target.detail if detail else target.image, target.depth
    seen = image, target.valid, depth.inverse_depth, depth.variance, target.intrinsics
    return _linearize(source.points, 5 if detail else 4, *seen, T, brightness)


def _moments(sums: Array) -> tuple[float, float, float]:
    """The variances of the source's and the target's intensities, and their covariance."""
    seen = max(sums[_SEEN], 1.0)
    a, b = sums[_A] / seen, sums[_B] / seen
    return sums[_AA] / seen - a * a + 1e-3, sums[_BB] / seen - b * b + 1e-3, sums[_AB] / seen - a * b


def _match_brightness(sums: Array, fallback: tuple[float, float]) -> tuple[float, float]:
    """Equal mean and variance. Least squares would shrink the gain while the images are still misaligned."""
    if sums[_SEEN] < _MIN_POINTS:
        return fallback
    variance_a, variance_b, _ = _moments(sums)
    gain = math.sqrt(variance_b / variance_a)
    return gain, float(sums[_B] - gain * sums[_A]) / float(sums[_SEEN])


@inline
def _sample(image: Image, u: float, v: float) -> tuple[float, float, float]:
    """Bilinear intensity and gradient, from the 4 × 4 pixels around."""
    x, y, width = int(u), int(v), image.shape[1]
    right, down = u - x, v - y
    at = (y - 1) * width + x - 1
    r0 = simd.convert(simd.load(image, at, 4), np.float32)
    r1 = simd.convert(simd.load(image, at + width, 4), np.float32)
    r2 = simd.convert(simd.load(image, at + 2 * width, 4), np.float32)
    r3 = simd.convert(simd.load(image, at + 3 * width, 4), np.float32)
    row = r1 + (r2 - r1) * down
    slope = (r2 - r0) * (1 - down) + (r3 - r1) * down
    blend = simd.pack((0.0, 1 - right, right, 0.0))
    across = simd.pack((right - 1, -right, 1 - right, right))
    return simd.total(row * blend), 0.5 * simd.total(row * across), 0.5 * simd.total(slope * blend)


@inline
def _robust_weight(deviations: float) -> float:
    return _HUBER / max(deviations, _HUBER) * (_OUTLIER / max(deviations, _OUTLIER)) ** 2


@inline
def _add_row(normal: Array, j: tuple, residual: float, weight: float) -> None:
    row = simd.pack((j[0], j[1], j[2], j[3], j[4], j[5], residual, 0.0)) * weight
    for k in range(6):
        simd.store(normal, 8 * k, simd.load(normal, 8 * k, 8) + row * j[k])


@kernel
def _linearize(
    points: Array,
    channel: int,
    image: Image,
    valid: Image,
    inverse_depth: Array,
    variance: Array,
    intrinsics: tuple,
    T: Pose,
    brightness: tuple,
) -> tuple[Array, Array, Array]:
    """The normal equations for a step exp(step) @ T, and the sums that rate the fit."""
    fx, fy, cx, cy, _ = intrinsics
    gain, offset = brightness
    height, width = image.shape
    normal, sums = np.zeros((6, 8), np.float32), np.zeros(9)
    for i in range(len(points)):
        x, y, rho, ratio = warp(T, points[i, 0], points[i, 1], points[i, 2])
        u, v = fx * x + cx, fy * y + cy
        if not (ratio > 0 and 1 <= u < width - 2 and 1 <= v < height - 2):
            continue
        column, row = int(u + 0.5), int(v + 0.5)
        if not valid[row, column]:
            continue
        own, own_variance = points[i, channel], points[i, 3]
        seen, gu, gv = _sample(image, u, v)
        by_depth = ratio * (gu * fx * (T[0, 3] - x * T[2, 3]) + gv * fy * (T[1, 3] - y * T[2, 3]))
        noise = _IMAGE_NOISE**2 + _POSITION_NOISE_PX**2 * (gu * gu + gv * gv) + by_depth**2 * own_variance
        residual = seen - gain * own - offset
        chi_square = residual * residual / noise
        weight = _robust_weight(math.sqrt(chi_square)) / noise
        _add_row(normal, pose_jacobian(x, y, rho, gu * fx, gv * fy, 0.0), residual, weight)
        sums[_SEEN] += 1
        sums[_CHI_SQUARE] += min(chi_square, _OUTLIER**2)
        sums[_A] += own
        sums[_B] += seen
        sums[_AA] += own * own
        sums[_AB] += own * seen
        sums[_BB] += seen * seen
        if variance[row, column] > 0:
            noise = variance[row, column] + own_variance * ratio**4 + (0.005 * rho) ** 2
            residual = rho - inverse_depth[row, column]
            deviations = abs(residual) / math.sqrt(noise)
            weight = _DEPTH_WEIGHT * _robust_weight(deviations) / noise
            _add_row(normal, pose_jacobian(x, y, rho, 0.0, 0.0, 1.0), residual, weight)
            sums[_COMPARED] += 1
            sums[_AGREED] += deviations < 3
    hessian, gradient = np.empty((6, 6)), np.empty(6)
    for k in range(6):
        gradient[k] = normal[k, 6]
        for m in range(6):
            hessian[k, m] = normal[min(k, m), max(k, m)]
        hessian[k, k] += 1e-6
    return hessian, gradient, sums
