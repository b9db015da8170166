"""Direct alignment: coarse-to-fine Gauss-Newton on photometric and inverse-depth residuals."""

import math
from dataclasses import dataclass

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.mapping.pyramid import Level, Pyramid
from semidense_slam.mapping.residuals import Sums, linearize

_MAX_ITERATIONS = 12
_MIN_POINTS = 30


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
            if sums.seen < _MIN_POINTS:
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
        overlap=sums.seen / max(len(source[0].points), 1),
        correlation=shared / math.sqrt(variance_a * variance_b),
        depth_agreement=sums.agreed / max(sums.compared, 1.0),
        error=math.sqrt(sums.chi_square / max(sums.seen, 1.0)),
        brightness=_match_brightness(sums, brightness),
    )


def _evaluate(
    source: Level, target: Level, T: Pose, brightness: tuple, detail: bool = False
) -> tuple[Array, Array, Sums]:
    image, depth = target.detail if detail else target.image, target.depth
    seen = image, target.valid, depth.inverse_depth, depth.variance, target.intrinsics
    return linearize(source.points, 5 if detail else 4, *seen, T, brightness)


def _moments(sums: Sums) -> tuple[float, float, float]:
    """The variances of the source's and the target's intensities, and their covariance."""
    seen = max(sums.seen, 1.0)
    a, b = sums.a / seen, sums.b / seen
    return (
        max(sums.aa / seen - a * a, 0) + 1e-3,
        max(sums.bb / seen - b * b, 0) + 1e-3,
        sums.ab / seen - a * b,
    )


def _match_brightness(sums: Sums, fallback: tuple[float, float]) -> tuple[float, float]:
    """Equal mean and variance. Least squares would shrink the gain while the images are still misaligned."""
    if sums.seen < _MIN_POINTS:
        return fallback
    variance_a, variance_b, _ = _moments(sums)
    gain = math.sqrt(variance_b / variance_a)
    return gain, (sums.b - gain * sums.a) / sums.seen
