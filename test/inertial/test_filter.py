"""The filter's kernels against the equations in NumPy."""

import numpy as np

from semidense_slam.inertial import factor
from semidense_slam.inertial.filter import _predict_covariance, _update_covariance
from semidense_slam.odometry.equations import inverse_of_definite

RNG = np.random.default_rng(0)


def definite(size):
    root = RNG.normal(size=(size, 2 * size))
    return root @ root.T


def test_prediction():
    P, Q, J, travel, drifts = (
        definite(22),
        definite(9),
        RNG.normal(size=(9, 31)),
        RNG.random(3),
        RNG.random(13),
    )
    G, F = np.linalg.inv(J[:, factor.END]), np.eye(22)
    F[:9] = -G @ np.hstack([J[:, factor.START], J[:, factor.MODEL]])
    expected = F @ P @ F.T + np.diag(np.r_[[4] * 3, [9] * 3, [0] * 3, drifts])
    expected[:9, :9] += G @ Q @ G.T
    expected[:3, :3] += np.outer(travel, travel)
    _predict_covariance(P, J, Q, (2.0, 3.0), travel, drifts)
    np.testing.assert_allclose(P, expected, rtol=1e-7)


def test_update():
    P, innovation = definite(22), RNG.normal(size=6)
    S = P[:6, :6] + definite(6)
    gain = P[:, :6] @ np.linalg.inv(S)
    expected = P - gain @ S @ gain.T
    np.testing.assert_allclose(_update_covariance(P, S, innovation), gain @ innovation)
    np.testing.assert_allclose(P, expected)


def test_the_windows_inverse_survives_a_matrix_that_is_not_definite():
    for H in (definite(30), np.diag([1.0, -2.0, 4.0])):
        np.testing.assert_allclose(inverse_of_definite(H) @ H, np.eye(len(H)), atol=1e-9)
