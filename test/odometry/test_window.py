from itertools import pairwise

import numpy as np
import pytest

from semidense_slam import Config, StereoRig
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Rig, View, ViewId
from semidense_slam.odometry.bundle import BLOCK, TRACK_CORRELATION, Observations, eliminate_landmarks
from semidense_slam.odometry.window import Window
from semidense_slam.values import TRACK_DTYPE, Constraint

RIG = StereoRig(700, 700, 600, 180, 0.5, 1200, 360)
POSES = [se3.exp(index * np.array([0.02, 0, 1, 0, 0.01, 0.002])) for index in range(25)]
EXACT = np.zeros(model.SIZE)


def observe(T_world_cam, points):
    local = se3.transform(se3.inverse(T_world_cam), points)
    return np.column_stack([RIG.project(local), RIG.focal_baseline / local[:, 2]])


def test_the_equations_are_the_schur_complement_of_the_numerical_ones():
    rng, size = np.random.default_rng(0), 3 * BLOCK
    points = rng.uniform((-5, -2, 8), (5, 2, 30), (7, 3))
    by_misalignment = rng.normal(size=(7, 3, model.IN_DISPARITY))
    exact = np.stack([observe(pose, points) for pose in POSES[:3]], axis=1)
    measured = exact + rng.normal(0, 1e-3, exact.shape)
    root = np.array([[2, 0.5, 0], [0, 1.5, 0], [0, 0, 1.2]])

    def residuals(x):
        cameras, moved = x[:size].reshape(3, BLOCK), points + x[size:].reshape(-1, 3)
        errors = np.stack([observe(POSES[k] @ se3.exp(-cameras[k, :6]), moved) for k in range(3)], axis=1)
        errors -= measured
        errors[..., 2] -= (by_misalignment * cameras[:, 6:-1]).sum(axis=2)
        offsets = exact[..., :2] - (RIG.cx, RIG.cy)
        innovations = errors[:, 1:, :2] - TRACK_CORRELATION * errors[:, :-1, :2]
        innovations += cameras[1:, -1:] * (offsets[:, 1:] - TRACK_CORRELATION * offsets[:, :-1])
        errors[:, 0, :2] += cameras[0, -1] * offsets[:, 0]
        errors[:, 1:, :2] = innovations / np.sqrt(1 - TRACK_CORRELATION**2)
        return (errors @ root.T).ravel()

    J = np.array([(residuals(s) - residuals(-s)) / 2e-6 for s in 1e-6 * np.eye(size + 21)]).T
    projected = J[:, :size] - J[:, size:] @ np.linalg.lstsq(J[:, size:], J[:, :size], rcond=None)[0]
    seen = Observations(
        np.arange(0, 22, 3),
        np.tile(np.arange(3), 7),
        measured.reshape(-1, 3),
        np.tile([2, 0.5, 1.5, 1.2], (21, 1)),
        by_misalignment.reshape(21, -1),
    )
    H, g = eliminate_landmarks(seen, np.linalg.inv(POSES[:3])[:, None] @ np.array(POSES[:3]), RIG.intrinsics)
    scale = np.linalg.norm(projected, axis=0)
    np.testing.assert_allclose((H - projected.T @ projected) / np.outer(scale, scale), 0, atol=2e-3)
    np.testing.assert_allclose(g / scale, projected.T @ residuals(np.zeros(size + 21)) / scale, atol=1e-5)


def drive(config=None, misalignments=(EXACT,), mounts=(None,), size=10, is_blind=lambda view, index: False):
    """The final error of each motion along a street whose tracks drift, and hold noise and outliers."""
    rng = np.random.default_rng(0)
    mounts = [np.eye(4) if mount is None else mount for mount in mounts]
    points = rng.uniform((-25, -4, -40), (25, 2, 80), (1200, 3))
    slips = rng.normal(0, 0.1, (len(points), 2))

    def tracks(view, index):
        with np.errstate(all="ignore"):
            u, v, disparity = observe(POSES[index] @ mounts[view], points).T
        u, v = u + slips[:, 0] + 3 * (rng.random(len(u)) < 0.02), v + slips[:, 1]
        ideal = real = np.array([u - disparity, v])
        visible = (u > 0) & (u < 1200) & (v > 0) & (v < 360) & (disparity > 0) & (disparity < 100)
        for _ in range(4):
            real = real + ideal - model.ideal_pixels(model.correction(RIG, misalignments[view]), *real)
        real = real + rng.normal(0, 0.1, real.shape)
        ids = np.flatnonzero(visible & (not is_blind(view, index)))
        rows = [(i, u[i], v[i], u[i] - real[0, i], 100, 0, 100, 100, real[1, i] - v[i], 100) for i in ids]
        return np.array(rows, TRACK_DTYPE)

    views = range(len(mounts))
    window = Window(
        Rig(tuple(View(RIG, mount, ViewId(n)) for n, mount in enumerate(mounts))), config or Config(), size
    )
    estimates, motions = [window.restart(0, [tracks(view, 0) for view in views], np.eye(4))], {}
    for index, (before, pose) in enumerate(pairwise(POSES), 1):
        slips = (
            TRACK_CORRELATION * slips + rng.normal(0, 0.1, slips.shape) * (1 - TRACK_CORRELATION**2) ** 0.5
        )
        sigmas = np.repeat([0.005, 0.0003], 3)
        guess = se3.between(before, pose) @ se3.exp(rng.normal(0, sigmas))
        motion = Constraint((index - 1) * 10**8, index * 10**8, guess, np.diag(sigmas**-2))
        estimates.append(window.add(motion, [tracks(view, index) for view in views]))
        motions |= {motion.to_ns // 10**8: motion for motion in estimates[-1].constraints}
    errors = [
        se3.log(se3.between(se3.between(POSES[i - 1], POSES[i]), m.T_from_to)) for i, m in motions.items()
    ]
    return np.array(errors), [motion.information for motion in motions.values()], estimates


def test_motions_are_refined_with_honest_information_and_an_exact_rig_stays_exact():
    errors, informations, estimates = drive()
    assert len(errors) == 24
    assert np.linalg.norm(errors[:, :3], axis=1).mean() < 0.001  # the guesses are off by 0.008
    assert 0.3 < np.mean([e @ i @ e / 6 for e, i in zip(errors, informations, strict=True)]) < 3
    assert max(model.largest_shift_px(RIG, estimate.misalignments[0]) for estimate in estimates) < 0.005


def test_a_disparity_bias_is_found_and_the_scale_kept():
    biased = np.array([0, 0, 0, 0.2, -0.3, 0, 0, 0])
    errors, _, estimates = drive(misalignments=[biased])
    unaware = drive(Config().updated({"odometry.self_calibration": False}), [biased])[0]
    by_disparity = model.jacobians(RIG, *model.pixel_grid(RIG))[0]
    assert np.abs(by_disparity @ (estimates[-1].misalignments[0] - biased)).max() < 0.05
    assert abs(errors[:, 2].sum()) < abs(unaware[:, 2].sum()) / 5


@pytest.mark.parametrize("degrees", [(0.3, 0.1, 0.2), (0, -0.3, 0), (-1, 0.5, 1)])
def test_a_knock_is_found_within_three_keyframes(degrees):
    errors, _, estimates = drive(misalignments=[np.r_[np.radians(degrees), np.zeros(5)]])
    for estimate in estimates[3:]:
        assert np.degrees(estimate.misalignments[0, :3]) == pytest.approx(degrees, abs=0.015)
    assert abs(errors[:, 2].sum()) < 0.015


def test_an_error_of_the_lenses_is_not_taken_for_yaw():
    """KITTI's rows are off by 6.7 px · x · y, just as if its cameras were turned by half a degree."""
    lenses = np.array([0, 0, 0, 0, 0, -6.7, 0, 0])
    for estimate in drive(misalignments=[lenses])[2]:
        assert estimate.misalignments[0, model.YAW] * RIG.fx == pytest.approx(0, abs=0.1)
        assert estimate.misalignments[0, model.TANGENTIAL] == pytest.approx(-6.7, abs=0.3)


def test_what_leaves_the_window_is_still_known():
    """A window of three soon knows as much of the calibration as one that forgets nothing."""
    biased = [np.array([0, 0, 0, 0.2, -0.3, 0, 0, 0])]
    short, whole = (drive(None, biased, size=size, is_blind=lambda _, i: i > 12)[2] for size in (3, 30))
    assert whole[12].disparity_variances <= short[12].disparity_variances < 2 * whole[12].disparity_variances
    np.testing.assert_allclose(short[-1].misalignments, short[12].misalignments, atol=0.02)
    assert short[-1].misalignments[0, 4] == pytest.approx(-0.3, abs=0.05)


def test_views_are_summed_through_their_mounts_and_a_blind_one_breaks_nothing():
    mounts = [se3.exp(np.array(twist)) for twist in ([0.3, -0.2, 1, 0.1, 0.4, 0], [-0.5, 0, -1, 0, 2.9, 0.2])]
    turned = np.r_[np.radians([0.2, 0, -0.1]), np.zeros(5)]
    errors, _, estimates = drive(
        None, [EXACT, turned], mounts, is_blind=lambda view, i: i // 6 == 1 + 2 * view
    )
    assert np.linalg.norm(errors[:, :3], axis=1).mean() < 0.001
    assert np.degrees(estimates[-1].misalignments[:, :3]) == pytest.approx(
        np.array([[0, 0, 0], [0.2, 0, -0.1]]), abs=0.01
    )
