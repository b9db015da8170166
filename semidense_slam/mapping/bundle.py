"""The normal equations of a stereo bundle adjustment, with the points eliminated.

A point is (x/z, y/z, 1/z) in the frame that its first keyframe had when the adjustment began, so points at
infinity are no special case. Observations are rows of u, v, disparity and the weights uu, uv, vv and
disparity; those of one point are consecutive, from `starts[point]`.
"""

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.kernels import kernel
from semidense_slam.kernels.linalg import factorize, pose_jacobian, solve, warp

_CAUCHY_SQUARES = 3.0


@kernel
def eliminate_points(
    points: Array, starts: Array, views: Array, observations: Array, T_view_host: Array, rig: tuple
) -> tuple[Array, Array, Array, Array]:
    """The Hessian and gradient for steps exp(step) @ T_view_world, and the points' answer to such steps.

    A point moves by -(shifts[point] + Σ couplings[observation] @ step[view]).
    """
    fx, fy, cx, cy, baseline = rig
    size = 6 * len(T_view_host)
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    shifts, couplings = np.zeros((len(points), 3)), np.zeros((len(views), 6, 3))
    own, cross = np.empty((3, 3)), np.empty((len(T_view_host), 3, 6))
    j, weighted = np.empty((3, 9)), np.empty((3, 9))
    for point in range(len(points)):
        first, end = starts[point], starts[point + 1]
        own.fill(0.0)
        shift = shifts[point]
        for i in range(first, end):
            T, seen, at = T_view_host[views[i], views[first]], observations[i], 6 * views[i]
            x, y, rho, ratio = warp(T, points[point, 0], points[point, 1], points[point, 2])
            ru, rv, rd = fx * x + cx - seen[0], fy * y + cy - seen[1], fx * baseline * rho - seen[2]
            squares = seen[3] * ru * ru + 2 * seen[4] * ru * rv + seen[5] * rv * rv + seen[6] * rd * rd
            weight = 1 / (1 + squares / _CAUCHY_SQUARES) if ratio > 0 else 0.0
            ju, jv = pose_jacobian(x, y, rho, fx, 0.0, 0.0), pose_jacobian(x, y, rho, 0.0, fy, 0.0)
            jd = pose_jacobian(x, y, rho, 0.0, 0.0, fx * baseline)
            for k in range(6):
                j[0, k], j[1, k], j[2, k] = ju[k], jv[k], jd[k]
            for k in range(3):
                column = k + k // 2
                j[0, 6 + k] = fx * ratio * (T[0, column] - x * T[2, column])
                j[1, 6 + k] = fy * ratio * (T[1, column] - y * T[2, column])
                j[2, 6 + k] = fx * baseline * ratio * (k // 2 - rho * T[2, column])
            for k in range(9):
                weighted[0, k] = weight * (seen[3] * j[0, k] + seen[4] * j[1, k])
                weighted[1, k] = weight * (seen[4] * j[0, k] + seen[5] * j[1, k])
                weighted[2, k] = weight * seen[6] * j[2, k]
            for k in range(6):
                a, b, c = weighted[0, k], weighted[1, k], weighted[2, k]
                gradient[at + k] += a * ru + b * rv + c * rd
                for m in range(6):
                    hessian[at + k, at + m] += a * j[0, m] + b * j[1, m] + c * j[2, m]
            for k in range(3):
                a, b, c = weighted[0, 6 + k], weighted[1, 6 + k], weighted[2, 6 + k]
                shift[k] += a * ru + b * rv + c * rd
                for m in range(3):
                    own[k, m] += a * j[0, 6 + m] + b * j[1, 6 + m] + c * j[2, 6 + m]
                for m in range(6):
                    cross[i - first, k, m] = couplings[i, m, k] = a * j[0, m] + b * j[1, m] + c * j[2, m]
        for k in range(3):
            own[k, k] += 1e-3
        factorize(own, np.int64(3))
        solve(own, shift, np.int64(3))
        for i in range(first, end):
            for k in range(6):
                coupling, row = couplings[i, k], 6 * views[i] + k
                gradient[row] -= coupling[0] * shift[0] + coupling[1] * shift[1] + coupling[2] * shift[2]
                solve(own, coupling, np.int64(3))
                a, b, c = coupling[0], coupling[1], coupling[2]
                for other in range(i - first + 1):
                    at = 6 * views[first + other]
                    for m in range(6):
                        product = a * cross[other, 0, m] + b * cross[other, 1, m] + c * cross[other, 2, m]
                        hessian[np.uint64(row), np.uint64(at + m)] -= product
    for row in range(size):
        for column in range(row):
            hessian[column, row] = hessian[row, column]
    return hessian, gradient, shifts, couplings


@kernel
def move_points(
    points: Array, starts: Array, views: Array, shifts: Array, couplings: Array, steps: Array
) -> None:
    for point in range(len(points)):
        for m in range(3):
            change = shifts[point, m]
            for i in range(starts[point], starts[point + 1]):
                for k in range(6):
                    change += couplings[i, k, m] * steps[views[i], k]
            points[point, m] -= change
