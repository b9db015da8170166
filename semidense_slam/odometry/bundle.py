"""The normal equations of one view's stereo bundle adjustment, with the landmarks eliminated.

A landmark is (x/z, y/z, 1/z) in its host, the first camera that sees it, so points at infinity are no special
case. It is fitted anew on every call, which leaves the cameras as the only state. Each camera has `BLOCK`
unknowns: a step exp(step) @ T_cam_world, the part of its misalignment that disparities depend on, and the
relative error of its focal length.

A patch slides slowly off its point, so its reprojection errors e are correlated. They are taken as a
first-order autoregression, and the residual is the innovation (eᵢ − φ·eᵢ₋₁) / √(1 − φ²).
"""

import math
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry.misalignment import IN_DISPARITY
from semidense_slam.geometry.rig import Intrinsics
from semidense_slam.kernels import inline, kernel
from semidense_slam.kernels.linalg import factorize, pose_jacobian, solve, warp

FOCAL = 6 + IN_DISPARITY
BLOCK = FOCAL + 1
TRACK_CORRELATION = 0.9  # φ, from one keyframe to the next; measured against rendered truth
_CAUCHY_CHI_SQUARE = 3.0
_LANDMARK_ITERATIONS = 2


class Observations(NamedTuple):
    """Those of one landmark are consecutive, from `starts[landmark]`, and in the order of their cameras."""

    starts: Array
    camera: Array
    measured: Array  # rows of u, v and the corrected disparity
    root_information: Array  # rows of uu, uv, vv of the pixel's Cholesky factor, and 1/σ of the disparity
    by_misalignment: Array  # rows of the corrected disparity's derivatives


class _Residuals(NamedTuple):
    """Independent, of unit variance and robustly weighted: two of the pixel, and one of the disparity."""

    values: tuple
    warped: tuple  # the landmark in this camera, as `warp` gives it
    by_warped: tuple  # each residual's derivatives by its x/z, y/z and 1/z
    before: tuple  # `warped` in the camera before
    correlation: float  # φ, or 0 in the host
    by_focal: tuple  # the pixel residuals' derivatives


@kernel
def eliminate_landmarks(seen: Observations, T_cam_host: Array, rig: Intrinsics) -> tuple[Array, Array]:
    """H = H_cc − H_cl·H_ll⁻¹·H_lc and g = g_c − H_cl·H_ll⁻¹·g_l, for cameras c and landmarks l."""
    size = BLOCK * len(T_cam_host)
    H, g, H_lc = np.zeros((size, size)), np.zeros(size), np.zeros((3, size))
    H_ll, step, column = np.empty((3, 3)), np.empty(3), np.empty(3)
    focal_baseline = rig.fx * rig.baseline_m
    for index in range(len(seen.starts) - 1):
        first, end = seen.starts[index], seen.starts[index + 1]
        host, (u, v, disparity) = seen.camera[first], seen.measured[first]
        landmark = (u - rig.cx) / rig.fx, (v - rig.cy) / rig.fy, disparity / focal_baseline
        for iteration in range(_LANDMARK_ITERATIONS + 1):
            for k in range(3):
                step[k] = H_ll[k, 0] = H_ll[k, 1] = H_ll[k, 2] = 0.0
                H_ll[k, k] = 1e-3
            warped = landmark[0], landmark[1], landmark[2], 1.0
            for i in range(first, end):
                j = max(i - 1, first)
                T, T_before = T_cam_host[seen.camera[i], host], T_cam_host[seen.camera[j], host]
                term = _residuals(seen, i, j, warp(T, *landmark), warped, rig)
                r, J_l, warped = term.values, _landmark_jacobian(T, T_before, term), term.warped
                for k in range(3):
                    step[k] += J_l[0][k] * r[0] + J_l[1][k] * r[1] + J_l[2][k] * r[2]
                    for m in range(k + 1):
                        H_ll[k, m] += J_l[0][k] * J_l[0][m] + J_l[1][k] * J_l[1][m] + J_l[2][k] * J_l[2][m]
                if iteration == _LANDMARK_ITERATIONS:
                    _add_pixel(H, g, H_lc, BLOCK * seen.camera[i], BLOCK * seen.camera[j], term, J_l)
                    _add_disparity(H, g, H_lc, seen, i, term, J_l[2], focal_baseline)
            factorize(H_ll, 3)
            solve(H_ll, step, 3)
            landmark = landmark[0] - step[0], landmark[1] - step[1], landmark[2] - step[2]

        low, last = np.uint64(BLOCK * host), seen.camera[end - 1]
        for signed_row in range(BLOCK * (last + 1) - 1, BLOCK * host - 1, -1):  # backwards, to clear H_lc
            row = np.uint64(signed_row)
            column[0], column[1], column[2] = H_lc[0, row], H_lc[1, row], H_lc[2, row]
            g[row] -= column[0] * step[0] + column[1] * step[1] + column[2] * step[2]
            solve(H_ll, column, 3)
            a, b, c = column[0], column[1], column[2]
            for m in range(low, row + np.uint64(1)):
                H[row, m] -= a * H_lc[0, m] + b * H_lc[1, m] + c * H_lc[2, m]
            H_lc[0, row] = H_lc[1, row] = H_lc[2, row] = 0.0
    for i in range(size):
        for m in range(i):
            H[m, i] = H[i, m]
    return H, g


@inline
def _residuals(
    seen: Observations, i: int, j: int, warped: tuple, before: tuple, rig: Intrinsics
) -> _Residuals:
    """Of observation i. `j` is the one before, or i itself in the host."""
    phi, measured, root = TRACK_CORRELATION if j < i else 0.0, seen.measured, seen.root_information
    e_u = rig.fx * warped[0] + rig.cx - measured[i, 0] - phi * (rig.fx * before[0] + rig.cx - measured[j, 0])
    e_v = rig.fy * warped[1] + rig.cy - measured[i, 1] - phi * (rig.fy * before[1] + rig.cy - measured[j, 1])
    e_d = rig.fx * rig.baseline_m * warped[2] - measured[i, 2]
    scale = 1 / math.sqrt(1 - phi * phi)
    uu, uv, vv, dd = scale * root[i, 0], scale * root[i, 1], scale * root[i, 2], root[i, 3]
    r_u, r_v, r_d = uu * e_u + uv * e_v, vv * e_v, dd * e_d
    chi_square = r_u * r_u + r_v * r_v + r_d * r_d
    weight = 1 / math.sqrt(1 + chi_square / _CAUCHY_CHI_SQUARE) if warped[3] > 0 else 0.0
    by_warped = (
        (weight * uu * rig.fx, weight * uv * rig.fy, 0.0),
        (0.0, weight * vv * rig.fy, 0.0),
        (0.0, 0.0, weight * dd * rig.fx * rig.baseline_m),
    )
    x, y = warped[0] - phi * before[0], warped[1] - phi * before[1]
    by_focal = by_warped[0][0] * x + by_warped[0][1] * y, by_warped[1][1] * y
    return _Residuals((weight * r_u, weight * r_v, weight * r_d), warped, by_warped, before, phi, by_focal)


@inline
def _landmark_jacobian(T: Pose, T_before: Pose, term: _Residuals) -> tuple:
    (by_u, by_v, by_d), phi = term.by_warped, term.correlation
    return (
        _minus(_through_warp(T, term.warped, by_u), phi, _through_warp(T_before, term.before, by_u)),
        _minus(_through_warp(T, term.warped, by_v), phi, _through_warp(T_before, term.before, by_v)),
        _through_warp(T, term.warped, by_d),
    )


@inline
def _minus(a: tuple, factor: float, b: tuple) -> tuple:
    return a[0] - factor * b[0], a[1] - factor * b[1], a[2] - factor * b[2]


@inline
def _through_warp(T: Pose, warped: tuple, by_warped: tuple) -> tuple:
    """The chain rule from the warped point back to the landmark."""
    (x, y, inverse_depth, ratio), (by_x, by_y, by_inverse_depth) = warped, by_warped
    along = by_x * x + by_y * y + by_inverse_depth * inverse_depth
    return (
        ratio * (by_x * T[0, 0] + by_y * T[1, 0] - along * T[2, 0]),
        ratio * (by_x * T[0, 1] + by_y * T[1, 1] - along * T[2, 1]),
        ratio * (by_x * T[0, 3] + by_y * T[1, 3] - along * T[2, 3] + by_inverse_depth),
    )


@inline
def _through_pose(warped: tuple, by_warped: tuple, factor: float) -> tuple:
    """The chain rule back to the camera's step."""
    (x, y, inverse_depth, _), (by_x, by_y, by_inverse_depth) = warped, by_warped
    return pose_jacobian(x, y, inverse_depth, factor * by_x, factor * by_y, factor * by_inverse_depth)


@inline
def _add_pixel(
    H: Array, g: Array, H_lc: Array, at: int, at_before: int, term: _Residuals, J_l: tuple
) -> None:
    """Add the pixel's share of J_cᵀ·J_c (its lower triangle), J_cᵀ·r and J_lᵀ·J_c, for both cameras."""
    r, phi, (by_u, by_v, _) = term.values, term.correlation, term.by_warped
    J_u, J_v = _through_pose(term.warped, by_u, 1.0), _through_pose(term.warped, by_v, 1.0)
    J_u_before, J_v_before = _through_pose(term.before, by_u, -phi), _through_pose(term.before, by_v, -phi)
    for k in range(6):
        row, row_before = np.uint64(at + k), np.uint64(at_before + k)
        g[row] += J_u[k] * r[0] + J_v[k] * r[1]
        g[row_before] += J_u_before[k] * r[0] + J_v_before[k] * r[1]
        for m in range(3):
            H_lc[m, row] += J_u[k] * J_l[0][m] + J_v[k] * J_l[1][m]
            H_lc[m, row_before] += J_u_before[k] * J_l[0][m] + J_v_before[k] * J_l[1][m]
        for m in range(6):
            H[row, np.uint64(at + m)] += J_u[k] * J_u[m] + J_v[k] * J_v[m]
        for m in range(6):
            H[row, np.uint64(at_before + m)] += J_u[k] * J_u_before[m] + J_v[k] * J_v_before[m]
        for m in range(6):
            H[row_before, np.uint64(at_before + m)] += (
                J_u_before[k] * J_u_before[m] + J_v_before[k] * J_v_before[m]
            )
    (by_focal_u, by_focal_v), row = term.by_focal, np.uint64(at + FOCAL)
    g[row] += by_focal_u * r[0] + by_focal_v * r[1]
    H[row, row] += by_focal_u * by_focal_u + by_focal_v * by_focal_v
    for m in range(3):
        H_lc[m, row] += by_focal_u * J_l[0][m] + by_focal_v * J_l[1][m]
    for m in range(6):
        H[row, np.uint64(at + m)] += by_focal_u * J_u[m] + by_focal_v * J_v[m]
        H[row, np.uint64(at_before + m)] += by_focal_u * J_u_before[m] + by_focal_v * J_v_before[m]


@inline
def _add_disparity(
    H: Array, g: Array, H_lc: Array, seen: Observations, i: int, term: _Residuals, J_l: tuple, scale: float
) -> None:
    """The same for the disparity, `scale` × 1/z, which also depends on the misalignment."""
    r, at = term.values[2], BLOCK * seen.camera[i]
    J_pose = _through_pose(term.warped, term.by_warped[2], 1.0)
    by_measured = -term.by_warped[2][2] / scale
    for k in range(FOCAL):
        row = np.uint64(at + k)
        J_k = J_pose[k] if k < 6 else by_measured * seen.by_misalignment[i, k - 6]
        g[row] += J_k * r
        for m in range(3):
            H_lc[m, row] += J_k * J_l[m]
        for m in range(6):
            H[row, np.uint64(at + m)] += J_k * J_pose[m]
        for m in range(IN_DISPARITY if k >= 6 else 0):
            H[row, np.uint64(at + 6 + m)] += J_k * by_measured * seen.by_misalignment[i, m]
