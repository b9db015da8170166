import numba
import numpy as np

from semidense_slam.geometry import se3
from semidense_slam.kernels.linalg import factorize, pose_jacobian, retract, solve, warp

T = se3.exp(np.array([0.3, -0.2, 0.1, 0.1, 0.2, -0.15]))


@numba.njit
def solved(matrix, vector):
    factor, result = matrix.copy(), vector.copy()
    definite = factorize(factor, 6)
    solve(factor, result, 6)
    return definite, result


@numba.njit
def after_step(T, step):
    moved = T.copy()
    retract(moved, step)
    x, y, rho, _ = warp(moved, 0.4, -0.3, 0.5)
    return moved, np.array([x, y, rho]), pose_jacobian(x, y, rho, 2.0, -3.0, 5.0)


def test_solve_agrees_with_numpy_and_notices_an_indefinite_matrix():
    rows = np.random.default_rng(0).normal(size=(9, 6))
    definite, result = solved(rows.T @ rows, rows[0])
    assert definite
    np.testing.assert_allclose(result, np.linalg.solve(rows.T @ rows, rows[0]))
    assert not solved(-np.eye(6), rows[0])[0]


def test_warp_moves_the_point_and_retract_stays_rigid():
    moved, warped, _ = after_step(T, np.full(6, 0.3))
    point = se3.transform(moved, np.array([0.4, -0.3, 1]) / 0.5)
    np.testing.assert_allclose(warped, np.array([*point[:2], 1]) / point[2])
    np.testing.assert_allclose(moved, se3.normalized(moved), atol=1e-12)


def test_pose_jacobian_agrees_with_differences():
    numeric = [
        (after_step(T, step)[1] - after_step(T, -step)[1]) @ (2, -3, 5) / 2e-6 for step in 1e-6 * np.eye(6)
    ]
    np.testing.assert_allclose(after_step(T, np.zeros(6))[2], numeric, atol=1e-6)
