import numpy as np

from semidense_slam import StereoRig
from semidense_slam.geometry import se3
from semidense_slam.odometry import egomotion

RIG = StereoRig(700, 700, 600, 180, 0.5, 1200, 360)
T_NEW_OLD = se3.exp(np.array([0.05, 0.02, -2.0, 0.01, 0.06, -0.01]))


def matches(rng, count=300):
    old = rng.uniform((0, 0, 0.1), (1200, 360, 40), (count, 3))
    points = se3.transform(T_NEW_OLD, RIG.unproject(*old.T[:2], old[:, 2] / RIG.focal_baseline))
    new = np.column_stack([RIG.project(points), RIG.focal_baseline / points[:, 2]])
    return old + rng.normal(0, (0, 0, 0.3), old.shape), new + rng.normal(0, 0.3, new.shape)


def estimate(old, new, votes):
    return egomotion.estimate(egomotion.Matches.alike(RIG, old, new, 0.3), votes, np.eye(4))


def test_outliers_and_a_moving_object_are_left_out():
    rng = np.random.default_rng(0)
    old, new = matches(rng)
    new[:80] = rng.uniform((0, 0, 0), (1200, 360, 40), (80, 3))
    new[80:150] = old[80:150]  # a van ahead, at the camera's speed
    motion = estimate(old, new, np.ones(300))
    assert se3.distance_m(se3.between(motion.T_new_old, T_NEW_OLD)) < 0.01
    assert not motion.inliers[:150].any()
    assert motion.inliers[150:].mean() > 0.95


def test_the_covariance_matches_the_scatter():
    rng, squares = np.random.default_rng(1), []
    for _ in range(60):
        motion = estimate(*matches(rng), np.ones(300))
        error = se3.log(motion.T_new_old @ se3.inverse(T_NEW_OLD))
        squares.append(error @ np.linalg.solve(motion.covariance, error) / 6)
    assert 0.3 < np.mean(squares) < 2


def test_too_few_matches_give_no_motion():
    assert estimate(np.zeros((2, 3)), np.zeros((2, 3)), np.ones(2)) is None


def test_proven_matches_outvote_a_larger_moving_object():
    old, new = matches(np.random.default_rng(0))
    new[:220] = old[:220]
    votes = np.repeat([0.05, 1], [220, 80])
    assert estimate(old, new, np.ones(300)).inliers[:220].all()
    assert not estimate(old, new, votes).inliers[:220].any()
