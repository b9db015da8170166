from itertools import pairwise

import numpy as np
import pytest

from semidense_slam import StereoRig
from semidense_slam.geometry import se3
from semidense_slam.mapping.bundle import eliminate_points
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.mapping.window import Window
from semidense_slam.values import TRACK_DTYPE, Constraint

RIG = StereoRig(700, 700, 600, 180, 0.5, 1200, 360)
POSES = [se3.exp(index * np.array([0.02, 0, 1, 0, 0.01, 0.002])) for index in range(25)]


def observe(T_world_cam, points):
    local = se3.transform(se3.inverse(T_world_cam), points)
    return np.column_stack([RIG.project(local), RIG.focal_baseline / local[:, 2]])


def test_the_hessian_is_the_schur_complement_of_the_numerical_one():
    points = np.random.default_rng(0).uniform((-5, -2, 8), (5, 2, 30), (7, 3))
    root = np.linalg.cholesky([[4, 1, 0], [1, 3, 0], [0, 0, 2]])

    def residuals(x):
        moved = points + x[20:].reshape(-1, 3)
        rows = np.stack([observe(POSES[k] @ se3.exp(-x[6 * k : 6 * k + 6]), moved) for k in range(3)], axis=1)
        rows[..., 2] -= x[18] + x[19] * (rows[..., 0] - RIG.cx) / RIG.fx
        return rows.reshape(-1, 3)

    jacobian = np.array([((residuals(s) - residuals(-s)) @ root).ravel() / 2e-6 for s in 1e-6 * np.eye(41)]).T
    full = jacobian.T @ jacobian
    expected = full[:20, :20] - full[:20, 20:] @ np.linalg.solve(full[20:, 20:], full[20:, :20])
    observations = np.hstack([residuals(np.zeros(41)), np.tile([4.0, 1, 3, 2], (21, 1))])
    T_view_host = np.linalg.inv(POSES[:3])[:, None] @ np.array(POSES[:3])
    hessian, gradient = eliminate_points(
        np.arange(0, 22, 3), np.tile(np.arange(3), 7), observations, T_view_host, RIG.intrinsics, np.zeros(2)
    )
    scale = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((hessian - expected) / np.outer(scale, scale), 0, atol=1e-4)
    np.testing.assert_allclose(gradient / scale, 0, atol=1e-6)


def drive(config, missed_px=0.0):
    """The final error of each motion along a street whose tracks hold noise and outliers."""
    rng = np.random.default_rng(0)
    points = rng.uniform((-15, -4, 3), (20, 2, 80), (700, 3))

    def tracks(pose):
        seen = observe(pose, points) + rng.normal(0, 0.1, points.shape) - (0, 0, missed_px)
        seen[rng.random(len(seen)) < 0.03, :2] += 3
        ids = np.flatnonzero(((seen > 0) & (seen < (1200, 360, 100))).all(axis=1))
        return np.array([(i, *seen[i], 100, 0, 100, 100) for i in ids], TRACK_DTYPE)

    window, motions = Window(config), {}
    window.restart(0, tracks(POSES[0]))
    for index, (before, pose) in enumerate(pairwise(POSES)):
        guess = se3.between(before, pose) @ se3.exp(rng.normal(0, (0.005,) * 3 + (0.0003,) * 3))
        link = Constraint(index, index + 1, guess, np.eye(6))
        motions |= {motion.to_ns: motion for motion in window.add(RIG, link, guess, tracks(pose))}
    errors = [
        se3.log(se3.between(se3.between(POSES[i - 1], POSES[i]), m.T_from_to)) for i, m in motions.items()
    ]
    return np.array(errors), [motion.information for motion in motions.values()], window


def test_motions_are_refined_with_honest_information():
    errors, informations, _ = drive(MappingConfig())
    assert len(errors) == 24
    assert np.linalg.norm(errors[:, :3], axis=1).mean() < 0.001  # the guesses are off by 0.008
    assert 0.3 < np.mean([e @ i @ e / 6 for e, i in zip(errors, informations, strict=True)]) < 3


def test_a_disparity_bias_is_found_and_the_scale_kept():
    errors, _, window = drive(MappingConfig(), missed_px=0.2)
    unaware, _, _ = drive(MappingConfig(disparity_bias_sigma_px=0, disparity_bias_drift_px=0), missed_px=0.2)
    assert window.bias.coefficients == pytest.approx((0.2, 0), abs=0.03)
    assert abs(errors[:, 2].sum()) < abs(unaware[:, 2].sum()) / 5
