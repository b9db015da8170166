"""The normal equations of a stereo bundle adjustment, with the points eliminated.

A point is (x/z, y/z, 1/z) in the first view that sees it, so points at infinity are no special case. It is
fitted anew to the poses on every call, which leaves the poses as the only state. Observations are rows of
u, v, disparity and the weights uu, uv, vv and disparity. Those of one point are consecutive, from
`starts[point]`, and in the order of their views.
"""

import math

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.kernels import inline, kernel
from semidense_slam.kernels.linalg import factorize, pose_jacobian, solve, warp
from semidense_slam.mapping.disparity_bias import TERMS, bias_px, bias_terms

_CAUCHY_SQUARES = 3.0
_POINT_ITERATIONS = 2


@kernel
def eliminate_points(
    starts: Array, views: Array, observations: Array, T_view_host: Array, rig: tuple, bias: Array
) -> tuple[Array, Array]:
    """Hessian and gradient for steps exp(step) @ T_view_world of each view, then of the disparity bias."""
    fx, fy, cx, cy, baseline = rig
    size = 6 * len(T_view_host) + TERMS
    hessian, gradient, cross = np.zeros((size, size)), np.zeros(size), np.zeros((3, size))
    own, shift, column = np.empty((3, 3)), np.empty(3), np.empty(3)
    observations = observations.copy()
    for seen in observations:
        seen[2] += bias_px(seen[0], rig, bias)
        seen[3], seen[6] = math.sqrt(seen[3]), math.sqrt(seen[6])  # the weights become their Cholesky factor
        seen[4] /= seen[3]
        seen[5] = math.sqrt(max(seen[5] - seen[4] ** 2, 0.0))
    for index in range(len(starts) - 1):
        first, end = starts[index], starts[index + 1]
        host = observations[first]
        point = (host[0] - cx) / fx, (host[1] - cy) / fy, host[2] / (fx * baseline)
        for iteration in range(_POINT_ITERATIONS + 1):
            for k in range(3):
                shift[k] = own[k, 0] = own[k, 1] = own[k, 2] = 0.0
                own[k, k] = 1e-3
            for i in range(first, end):
                T, seen = T_view_host[views[i], views[first]], observations[i]
                warped, r, factors = _observe(point, T, seen, rig)
                j0, j1 = _point_jacobian(T, warped, factors[0]), _point_jacobian(T, warped, factors[1])
                j2 = _point_jacobian(T, warped, factors[2])
                for k in range(3):
                    shift[k] += j0[k] * r[0] + j1[k] * r[1] + j2[k] * r[2]
                    for m in range(k + 1):
                        own[k, m] += j0[k] * j0[m] + j1[k] * j1[m] + j2[k] * j2[m]
                if iteration == _POINT_ITERATIONS:
                    system = hessian, gradient, cross
                    by_pose = _add_pose(system, 6 * views[i], warped, r, factors, (j0, j1, j2))
                    terms, scale = bias_terms(seen[0], rig), -factors[2][2] / (fx * baseline)
                    _add_bias(system, 6 * views[i], terms, scale, r[2], by_pose, j2)
            factorize(own, 3)
            solve(own, shift, 3)
            point = point[0] - shift[0], point[1] - shift[1], point[2] - shift[2]
        low, high = 6 * views[first], 6 * views[end - 1] + 6
        for row in range(high - low + TERMS - 1, -1, -1):  # the Schur complement, which also clears `cross`
            at = np.uint64(low + row if row < high - low else size - TERMS + row - high + low)
            column[0], column[1], column[2] = cross[0, at], cross[1, at], cross[2, at]
            gradient[at] -= column[0] * shift[0] + column[1] * shift[1] + column[2] * shift[2]
            solve(own, column, 3)
            a, b, c = column[0], column[1], column[2]
            for m in range(np.uint64(low), at + np.uint64(1)):
                hessian[at, m] -= a * cross[0, m] + b * cross[1, m] + c * cross[2, m]
            cross[0, at] = cross[1, at] = cross[2, at] = 0.0
    for row in range(size):
        for m in range(row):
            hessian[m, row] = hessian[row, m]
    return hessian, gradient


@inline
def _observe(point: tuple, T: Pose, seen: Array, rig: tuple) -> tuple:
    """The warped point, three independent residuals of unit variance, and their factors on x, y and 1/z."""
    fx, fy, cx, cy, baseline = rig
    x, y, rho, ratio = warp(T, point[0], point[1], point[2])
    ru, rv, rd = fx * x + cx - seen[0], fy * y + cy - seen[1], fx * baseline * rho - seen[2]
    a, b, c, d = seen[3], seen[4], seen[5], seen[6]
    r0, r1, r2 = a * ru + b * rv, c * rv, d * rd
    root = 1 / math.sqrt(1 + (r0 * r0 + r1 * r1 + r2 * r2) / _CAUCHY_SQUARES) if ratio > 0 else 0.0
    a, b, c, d = root * a * fx, root * b * fy, root * c * fy, root * d * fx * baseline
    return (x, y, rho, ratio), (root * r0, root * r1, root * r2), ((a, b, 0.0), (0.0, c, 0.0), (0.0, 0.0, d))


@inline
def _point_jacobian(T: Pose, warped: tuple, factors: tuple) -> tuple:
    (x, y, rho, ratio), (a, b, c) = warped, factors
    along = a * x + b * y + c * rho
    return (
        ratio * (a * T[0, 0] + b * T[1, 0] - along * T[2, 0]),
        ratio * (a * T[0, 1] + b * T[1, 1] - along * T[2, 1]),
        ratio * (a * T[0, 3] + b * T[1, 3] - along * T[2, 3] + c),
    )


@inline
def _add_pose(system: tuple, at: int, warped: tuple, r: tuple, factors: tuple, by_point: tuple) -> tuple:
    """Add an observation's rows for its view. Gives the disparity residual's derivative by the pose."""
    (hessian, gradient, cross), (x, y, rho, _) = system, warped
    p0, p1 = pose_jacobian(x, y, rho, *factors[0]), pose_jacobian(x, y, rho, *factors[1])
    p2 = pose_jacobian(x, y, rho, *factors[2])
    for k in range(6):
        row = np.uint64(at + k)
        gradient[row] += p0[k] * r[0] + p1[k] * r[1] + p2[k] * r[2]
        for m in range(3):
            cross[m, row] = p0[k] * by_point[0][m] + p1[k] * by_point[1][m] + p2[k] * by_point[2][m]
        for m in range(6):
            hessian[row, np.uint64(at + m)] += p0[k] * p0[m] + p1[k] * p1[m] + p2[k] * p2[m]
    return p2


@inline
def _add_bias(
    system: tuple, at: int, terms: tuple, scale: float, r: float, by_pose: tuple, by_point: tuple
) -> None:
    hessian, gradient, cross = system
    first = len(gradient) - TERMS
    for k in range(TERMS):
        row, derivative = np.uint64(first + k), scale * terms[k]
        gradient[row] += derivative * r
        for m in range(3):
            cross[m, row] += derivative * by_point[m]
        for m in range(6):
            hessian[row, np.uint64(at + m)] += derivative * by_pose[m]
        for m in range(TERMS):
            hessian[row, np.uint64(first + m)] += derivative * scale * terms[m]
