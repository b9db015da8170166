"""The motion between two stereo frames from matched features: RANSAC, Gauss-Newton on reprojection error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Intrinsics, StereoRig
from semidense_slam.kernels import brief_kernel, inline, kernel
from semidense_slam.kernels.linalg import factorize, pose_jacobian, retract, solve, warp

FAR_DISPARITY_PX = 3.5  # of the nearer features: a tenth of a pixel is then 3 % of scale
_INLIER_CHI_SQUARE = 12.0
_MAX_ITERATIONS = 5
_MAX_DRAWS = 300
_MIN_DRAWS = 12


class Matches(NamedTuple):
    old: Array  # rows of u, v and disparity
    new: Array
    information: Array  # rows of uu, uv, vv and dd, of `new`
    variances: Array  # of the old disparities
    rig: Intrinsics

    @classmethod
    def alike(cls, rig: StereoRig, old: Array, new: Array, noise_px: float) -> "Matches":
        information = np.empty((len(old), 4))
        information[:] = 1 / noise_px**2, 0, 1 / noise_px**2, 1 / noise_px**2
        return cls(old, new, information, np.full(len(old), noise_px**2), rig.intrinsics)

    def only(self, chosen: Array) -> "Matches":
        return Matches(
            self.old[chosen], self.new[chosen], self.information[chosen], self.variances[chosen], self.rig
        )


@dataclass(frozen=True, eq=False)
class Motion:
    T_new_old: Pose
    covariance: Array  # of T_old_new
    inliers: Array  # bool
    disparity_px: float  # of the nearer inliers, which give the motion its scale
    held_back: int = 0  # matches that would fit too, but would pull the motion their way


class Prediction(NamedTuple):
    """The motion expected since the last frame. An IMU adds tests of a measured one and its covariance."""

    T_last_cam: Pose
    is_plausible: Callable[[Pose, Array], bool] | None = None  # if not, another motion may be the world's
    is_refuted: Callable[[Pose, Array], bool] | None = None  # even if there is no other
    knows_turn: bool = False  # better than a far scene shows it

    def seen_through(
        self, convert: Callable[[Pose, Array], tuple[Pose, Array]], T_last_cam: Pose
    ) -> "Prediction":
        """For other motions, which `convert` turns into those that it tests."""

        def converted(test: Callable[[Pose, Array], bool] | None) -> Callable[[Pose, Array], bool] | None:
            return test and (lambda T, covariance: test(*convert(T, covariance)))

        return Prediction(
            T_last_cam, converted(self.is_plausible), converted(self.is_refuted), self.knows_turn
        )

    def admits(self, motion: Motion) -> bool:
        return not self.is_plausible or self.is_plausible(se3.inverse(motion.T_new_old), motion.covariance)


def estimate(
    matches: Matches, votes: Array, T_guess: Pose, draws: int = _MAX_DRAWS, least: int = 3
) -> Motion | None:
    """For matches with many outliers, from a rough guess. `votes` weighs each in RANSAC, and `least` of those
    with a vote must agree.
    """
    if len(votes) < 3:
        return None
    T, support = _ransac(matches, T_guess, votes, draws)
    return refine(matches, T) if support >= least else None


def refine(matches: Matches, T: Pose) -> Motion | None:
    """From a good guess."""
    T, covariance, inliers = T.copy(), np.empty((6, 6)), np.empty(len(matches.old), bool)
    if not _refine(matches, T, covariance, inliers):
        return None
    return Motion(T, covariance, inliers, upper_quartile(matches.old[:, 2].compress(inliers)))


def upper_quartile(values: Array) -> float:
    rank = 3 * len(values) // 4
    values = values.copy()
    values.partition(rank)
    return float(values[rank])


@inline
def _residual(matches: Matches, T: Pose, i: int) -> tuple:
    """The information is lowered along the direction in which the old disparity's error moves the point."""
    old, new, information, variance = matches.old, matches.new, matches.information, matches.variances[i]
    fx, fy, cx, cy, baseline = matches.rig
    scale = fx * baseline
    x, y, rho, ratio = warp(T, (old[i, 0] - cx) / fx, (old[i, 1] - cy) / fy, old[i, 2] / scale)
    ru, rv, rd = fx * x + cx - new[i, 0], fy * y + cy - new[i, 1], scale * rho - new[i, 2]
    uu, uv, vv, dd = information[i, 0], information[i, 1], information[i, 2], information[i, 3]
    du, dv = ratio * fx / scale * (T[0, 3] - x * T[2, 3]), ratio * fy / scale * (T[1, 3] - y * T[2, 3])
    a, b = uu * du + uv * dv, uv * du + vv * dv
    share = variance / (1 + variance * (a * du + b * dv))
    uu, uv, vv, dd = uu - share * a * a, uv - share * a * b, vv - share * b * b, dd / (1 + dd * variance)
    chi_square = uu * ru * ru + 2 * uv * ru * rv + vv * rv * rv + dd * rd * rd
    return chi_square if ratio > 0 else np.inf, (x, y, rho), (ru, rv, rd), (uu, uv, vv, dd)


@brief_kernel
def _refine(matches: Matches, T: Pose, covariance: Array, inliers: Array) -> bool:
    """Improve T in place, and fill in its covariance and its inliers."""
    hessian, chosen = np.empty((6, 6)), np.arange(len(inliers))
    for gate in (4 * _INLIER_CHI_SQUARE, _INLIER_CHI_SQUARE):
        if not _gauss_newton(matches, T, chosen, gate, hessian):
            return False
    count, total = 0, 0.0
    for i in range(len(inliers)):
        chi_square = _residual(matches, T, i)[0]
        inliers[i] = chi_square < _INLIER_CHI_SQUARE
        if inliers[i]:
            count, total = count + 1, total + chi_square
    if count < 4 or not factorize(hessian, 6):
        return False
    covariance.fill(0.0)
    for k in range(6):
        covariance[k, k] = max(total / count / 2, 0.25)  # the true noise, but a lucky fit is not believed
        solve(hessian, covariance[k], 6)
    return True


@kernel
def _gauss_newton(matches: Matches, T: Pose, chosen: Array, gate: float, hessian: Array) -> bool:
    """Improve T in place on the chosen points, with Cauchy weights that end at `gate`."""
    factor, step, rig = np.empty((6, 6)), np.empty(6), matches.rig
    for _ in range(_MAX_ITERATIONS):
        hessian.fill(0.0)
        step.fill(0.0)
        for i in chosen:
            chi_square, (x, y, rho), (ru, rv, rd), (uu, uv, vv, dd) = _residual(matches, T, i)
            if not chi_square < gate:
                continue
            weight = 1 / (1 + 4 * chi_square / gate)
            ju = pose_jacobian(x, y, rho, rig.fx, 0.0, 0.0)
            jv = pose_jacobian(x, y, rho, 0.0, rig.fy, 0.0)
            jd = pose_jacobian(x, y, rho, 0.0, 0.0, rig.fx * rig.baseline_m)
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
        retract(T, step)
        size = 0.0
        for k in range(6):
            size += hessian[k, k] * step[k] ** 2
        if size < 0.01:
            break
    return True


@kernel
def _ransac(matches: Matches, T_guess: Pose, votes: Array, draws: int) -> tuple[Pose, int]:
    """The three-point motion with the least capped error, and its inliers that have a vote.

    The draws are fixed, so that runs repeat.
    """
    best, best_count, least, needed = T_guess, 0, np.inf, draws
    sample, hessian, state = np.empty(3, np.int64), np.empty((6, 6)), 12345
    cumulative_votes = np.cumsum(votes)
    for draw in range(draws):
        if draw >= needed:
            break
        for k in range(3):
            state = (state * 48271) % 2147483647
            sample[k] = np.searchsorted(cumulative_votes, state / 2147483647 * cumulative_votes[-1])
        T = T_guess.copy()
        if not _gauss_newton(matches, T, sample, np.inf, hessian):
            continue
        cost, support, count = 0.0, 0.0, 0
        for i in range(len(votes)):
            if votes[i] > 0:
                chi_square = _residual(matches, T, i)[0]
                is_inlier = chi_square < _INLIER_CHI_SQUARE
                cost += votes[i] * (chi_square if is_inlier else _INLIER_CHI_SQUARE)
                support += votes[i] * is_inlier
                count += is_inlier
        if cost < least:
            best, best_count, least = T, count, cost
            miss = 1 - min(max(support / cumulative_votes[-1], 0.05), 0.99) ** 3
            needed = max(_MIN_DRAWS, int(math.log(0.001) / math.log(miss)))
    return best, best_count
