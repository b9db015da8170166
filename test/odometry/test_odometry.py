"""The live pose: what the window adds to it, and what it says of its own errors."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import pairwise

import cv2
import numpy as np
import pytest

from semidense_slam import Config
from semidense_slam.evaluation.consistency import consistency
from semidense_slam.evaluation.resampling import resample_truth
from semidense_slam.geometry import se3
from semidense_slam.geometry.misalignment import largest_shift_px
from semidense_slam.io.sources import open_source
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import Condition


def follow(rig, frames, **changes):
    odometry = Odometry(rig, Config().updated(changes))
    return [odometry.track(frame)[0] for frame in frames]


def end_error_m(tracked, poses, first=0):
    motion = se3.between(tracked[first].T_odom_cam, tracked[-1].T_odom_cam)
    return se3.distance_m(se3.between(se3.between(poses[first], poses[len(tracked) - 1]), motion))


def darkened(frames, indices):
    black = np.zeros_like(frames[0].left)
    return [
        replace(frame, left=black, right=black) if i in indices else frame for i, frame in enumerate(frames)
    ]


@pytest.fixture(scope="module")
def biased(small_room):
    """Disparities that are 0.4 px too large, which is 5 % of scale."""
    shift, size = np.float32([[1, 0, -0.4], [0, 1, 0]]), small_room[0].rig.shape[::-1]
    return [
        replace(f, right=cv2.warpAffine(f.right, shift, size, flags=cv2.INTER_LANCZOS4))
        for f in small_room[1]
    ]


def test_what_the_window_learns_reaches_the_live_pose_without_a_jump(small_room, biased):
    scene = small_room[0]
    tracked, unaided = follow(scene.rig, biased), follow(scene.rig, biased, **{"mapping.window_keyframes": 0})
    assert end_error_m(tracked, scene.poses) < 0.015 < end_error_m(unaided, scene.poses) / 5
    assert se3.distance_m(tracked[-1].T_odom_reckoned) > 0.01  # the first steps were made up for, too
    for before, frame in pairwise(tracked):
        step, measured = (
            se3.between(getattr(before, T), getattr(frame, T)) for T in ("T_odom_cam", "T_reckoned_cam")
        )
        assert se3.distance_m(se3.between(measured, step)) < 0.05 * se3.distance_m(step) + 0.001


def test_no_frame_asks_for_the_window_s_result_before_it_is_due(small_room):
    scene, frames = small_room
    odometry, waited_ms = Odometry(scene.rig, Config()), []

    def lazily(job):
        started_ns = frame.stamp_ns
        return cache(lambda: waited_ms.append((frame.stamp_ns - started_ns) / 1e6) or job())

    poses = []
    for frame in frames[:30]:
        poses.append(odometry.track(frame, lazily)[0].T_odom_cam)
    # A keyframe's features serve the next frame, and the window's result the one after.
    assert len(waited_ms) > 4 and set(waited_ms[::2]) == {50} and set(waited_ms[1::2]) == {100}
    np.testing.assert_array_equal(poses, [each.T_odom_cam for each in follow(scene.rig, frames[:30])])


def test_keyframes_reach_the_window_in_order_from_two_threads(small_room, monkeypatch):
    (scene, frames), changes = small_room, {"odometry.keyframe_flow_px": 1.0}
    expected = [each.T_odom_cam for each in follow(scene.rig, frames[:8], **changes)]
    odometry, refine, delays_s = (
        Odometry(scene.rig, Config().updated(changes)),
        Odometry._refine,
        [0, 0.2] * 4,
    )
    monkeypatch.setattr(Odometry, "_refine", lambda *given: time.sleep(delays_s.pop()) or refine(*given))
    with ThreadPoolExecutor(2) as pool:
        poses = [
            odometry.track(frame, lambda job: pool.submit(job).result)[0].T_odom_cam for frame in frames[:8]
        ]
    np.testing.assert_array_equal(poses, expected)


@pytest.mark.parametrize("kind", ["flex", "knock"])
def test_a_rig_that_turns_on_the_way_is_followed(kind):
    scene = make_scene("room", seed=2, frames=70, rectified=True, scale=0.5, moving_object=False)
    progress = np.linspace(0, 0.4, 70) if kind == "flex" else np.arange(70) >= 25
    scene = replace(scene, flex_rad=np.outer(progress, np.radians([1.2, -0.8, 0.8])))
    tracked = follow(scene.rig, scene)
    assert all(frame.tracked for frame in tracked)
    assert end_error_m(tracked, scene.poses) < 0.025
    assert np.degrees(tracked[-1].misalignment[:3]) == pytest.approx(np.degrees(scene.flex_rad[-1]), abs=0.07)
    assert tracked[-1].conditions == Condition.CAMERAS_TURNED and not tracked[5].conditions


def test_a_wrong_focal_length_is_not_taken_for_a_disparity_bias(small_room):
    scene, frames = small_room
    rig = replace(scene.rig, fx=1.015 * scene.rig.fx, fy=1.015 * scene.rig.fy)
    assert (
        max(largest_shift_px(rig, f.misalignment) + abs(f.misalignment[3]) for f in follow(rig, frames))
        < 0.03
    )


def test_the_covariance_holds_the_error_of_a_baseline_that_is_slightly_off(small_room):
    scene, frames = small_room
    tracked = follow(replace(scene.rig, baseline_m=1.007 * scene.rig.baseline_m), frames)
    result = consistency(tracked, scene.poses, 20)
    assert result.within_three.min() > 0.9 and result.overstatement[:3].min() < 3


def assert_honest_after_dropout(tracked, poses, index):
    """The velocity is the true one, and both it and the step are within what they state."""
    frame, step_s = tracked[index], (tracked[index].stamp_ns - tracked[index - 1].stamp_ns) * 1e-9
    assert frame.tracked and not tracked[index - 1].tracked
    true_step = se3.between(poses[index - 1], poses[index])
    error = frame.velocity - se3.log(true_step) / step_s
    assert (
        np.abs(error).max() < 0.25 and (np.abs(error) < 3 * np.diag(frame.velocity_covariance) ** 0.5).all()
    )
    error = se3.log(se3.between(true_step, se3.between(tracked[index - 1].T_odom_cam, frame.T_odom_cam)))
    assert (np.abs(error) < 3 * np.diag(frame.covariance) ** 0.5).all()


def test_after_a_dropout_the_velocity_is_not_taken_against_the_coasted_pose(small_room):
    scene, frames = small_room
    turning_back = [0, 1, 2, 3, 4, 5, 6, 6, 5, 4, 3, 2, 1, 0]
    frames = [replace(frames[i], stamp_ns=k * 50_000_000) for k, i in enumerate(turning_back)]
    tracked = follow(scene.rig, darkened(frames, range(7, 12)))
    assert_honest_after_dropout(tracked, scene.poses[turning_back], 12)


@pytest.mark.parametrize("folder", ["kitti/sequences/06", "euroc/MH_01_easy"])
def test_the_covariance_holds_on_real_data(shared_data, folder):
    source = open_source(shared_data / folder)
    rectifier = StereoRectifier(source.calibration)
    frames, stamps_ns = list(map(rectifier.rectify, source)), source.stamps_ns
    poses = resample_truth(source.truth, stamps_ns).poses @ se3.from_parts(
        rectifier.rig.R_optical_rect, np.zeros(3)
    )
    result = consistency(follow(rectifier.rig, frames), poses, round(1e9 / np.diff(stamps_ns).mean()))
    assert result.within_three.min() >= 0.9 and result.overstatement.max() <= 5
    assert_honest_after_dropout(follow(rectifier.rig, darkened(frames[:43], range(40, 42))), poses, 42)
