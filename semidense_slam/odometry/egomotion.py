"""The motion between two stereo frames from matched features: RANSAC and Gauss-Newton on reprojection error.

Points are rows of u, v and disparity.
"""

import math
from dataclasses import dataclass

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import inline, kernel
from semidense_slam.kernels.linalg import factorize, nudge, pose_jacobian, solve, warp

_INLIER_CHI_SQUARE = 12.0
_MAX_DRAWS = 300
_MIN_DRAWS = 25


@dataclass(frozen=True, eq=False)
class Motion:
    T_new_old: Pose
    covariance: Array  # of T_old_new
    inliers: Array  # bool
    disparity_px: float  # of the nearer inliers, which give the motion its scale


def estimate(
    rig: StereoRig, old: Array, new: Array, votes: Array, noise_px: float, T_guess: Pose
) -> Motion | None:
    """For matches with many outliers, from a rough guess. `votes` weighs each match in RANSAC."""
    if len(old) < 3:
        return None
    weights = np.tile(np.array([1, 0, 1, 1]) / noise_px**2, (len(old), 1))
    variances = np.full(len(old), noise_px**2)
    T = _ransac(old, new, weights, variances, rig.intrinsics, T_guess, votes)
    return refine(rig, old, new, weights, variances, T)


def refine(
    rig: StereoRig, old: Array, new: Array, weights: Array, variances: Array, T: Pose
) -> Motion | None:
    """From a good guess. `weights` are uu, uv, vv and dd of `new`; `variances` old disparity variances."""
    T, hessian = T.copy(), np.empty((6, 6))
    problem = old, new, weights, variances, rig.intrinsics
    chosen = np.arange(len(old))
    for gate in (4 * _INLIER_CHI_SQUARE, _INLIER_CHI_SQUARE):
        if not _gauss_newton(*problem, T, chosen, gate, 5, hessian):
            return None
    chi_square = _errors(*problem, T)
    inliers = chi_square < _INLIER_CHI_SQUARE
    if inliers.sum() < 4:
        return None
    # The residuals tell the true noise, but a lucky fit is not believed.
    covariance = np.linalg.inv(hessian) * max(chi_square[inliers].mean() / 2, 0.25)
    return Motion(T, covariance, inliers, upper_quartile(old[inliers, 2]))


def upper_quartile(values: Array) -> float:
    rank = 3 * len(values) // 4
    return float(np.partition(values, rank)[rank])


@inline
def _residual(old: Array, new: Array, weights: Array, variances: Array, rig: tuple, T: Pose, i: int) -> tuple:
    """The weights are lowered along the direction in which the old disparity's error moves the point."""
    fx, fy, cx, cy, baseline = rig
    scale = fx * baseline
    x, y, rho, ratio = warp(T, (old[i, 0] - cx) / fx, (old[i, 1] - cy) / fy, old[i, 2] / scale)
    ru, rv, rd = fx * x + cx - new[i, 0], fy * y + cy - new[i, 1], scale * rho - new[i, 2]
    uu, uv, vv, dd = weights[i, 0], weights[i, 1], weights[i, 2], weights[i, 3]
    du, dv = ratio * fx / scale * (T[0, 3] - x * T[2, 3]), ratio * fy / scale * (T[1, 3] - y * T[2, 3])
    a, b = uu * du + uv * dv, uv * du + vv * dv
    share = variances[i] / (1 + variances[i] * (a * du + b * dv))
    uu, uv, vv, dd = uu - share * a * a, uv - share * a * b, vv - share * b * b, dd / (1 + dd * variances[i])
    chi_square = uu * ru * ru + 2 * uv * ru * rv + vv * rv * rv + dd * rd * rd
    return chi_square if ratio > 0 else np.inf, (x, y, rho), (ru, rv, rd), (uu, uv, vv, dd)


@kernel
def _errors(old: Array, new: Array, weights: Array, variances: Array, rig: tuple, T: Pose) -> Array:
    chi_square = np.empty(len(old))
    for i in range(len(old)):
        chi_square[i] = _residual(old, new, weights, variances, rig, T, i)[0]
    return chi_square


@kernel
def _gauss_newton(
    old: Array,
    new: Array,
    weights: Array,
    variances: Array,
    rig: tuple,
    T: Pose,
    chosen: Array,
    gate: float,
    iterations: int,
    hessian: Array,
) -> bool:
    """Improve T in place on the chosen points, with Cauchy weights that end at `gate`."""
    factor, step = np.empty((6, 6)), np.empty(6)
    for _ in range(iterations):
        hessian.fill(0.0)
        step.fill(0.0)
        for i in chosen:
            chi_square, (x, y, rho), (ru, rv, rd), (uu, uv, vv, dd) = _residual(
                old, new, weights, variances, rig, T, i
            )
            if not chi_square < gate:
                continue
            weight = 1 / (1 + 4 * chi_square / gate)
            ju = pose_jacobian(x, y, rho, rig[0], 0.0, 0.0)
            jv = pose_jacobian(x, y, rho, 0.0, rig[1], 0.0)
            jd = pose_jacobian(x, y, rho, 0.0, 0.0, rig[0] * rig[4])
            for k in range(6):
                a, b, c = (
                    weight * (uu * ju[k] + uv * jv[k]),
                    weight * (uv * ju[k] + vv * jv[k]),
                    weight * dd * jd[k],
                )
                step[k] -= a * ru + b * rv + c * rd
                for m in range(6):
                    hessian[k, m] += a * ju[m] + b * jv[m] + c * jd[m]
        for k in range(6):
            hessian[k, k] += 1e-6
            for m in range(6):
                factor[k, m] = hessian[k, m]
        if not factorize(factor, 6):
            return False
        solve(factor, step, 6)
        nudge(T, step)
        size = 0.0
        for k in range(6):
            size += hessian[k, k] * step[k] ** 2
        if size < 0.01:
            break
    return True


@kernel
def _ransac(
    old: Array, new: Array, weights: Array, variances: Array, rig: tuple, T_guess: Pose, votes: Array
) -> Pose:
    """The three-point motion with the least capped error. The draws are fixed, so that runs repeat."""
    best, least, needed = T_guess, np.inf, _MAX_DRAWS
    sample, hessian, state = np.empty(3, np.int64), np.empty((6, 6)), 12345
    cumulative_votes = np.cumsum(votes)
    for draw in range(_MAX_DRAWS):
        if draw >= needed:
            break
        for k in range(3):
            state = (state * 48271) % 2147483647
            sample[k] = np.searchsorted(cumulative_votes, state / 2147483647 * cumulative_votes[-1])
        T = T_guess.copy()
        if not _gauss_newton(old, new, weights, variances, rig, T, sample, np.inf, len(sample) + 2, hessian):
            continue
        cost = support = 0.0
        for i, chi_square in enumerate(_errors(old, new, weights, variances, rig, T)):
            cost += votes[i] * (chi_square if chi_square < _INLIER_CHI_SQUARE else _INLIER_CHI_SQUARE)
            support += votes[i] * (chi_square < _INLIER_CHI_SQUARE)
        if cost < least:
            best, least = T, cost
            miss = 1 - min(max(support / cumulative_votes[-1], 0.05), 0.99) ** 3
            needed = max(_MIN_DRAWS, int(math.log(0.001) / math.log(miss)))
    return best
