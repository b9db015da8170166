from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest

from semidense_slam import Config
from semidense_slam.geometry import se3
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.values import StereoFrame


def track(rig, frames, **changes):
    tracker = Odometry(rig, Config().updated({f"odometry.{key}": value for key, value in changes.items()}))
    tracked, candidates = zip(*map(tracker.track, frames), strict=True)
    return tracked, [candidate() for candidate in candidates if candidate]


def error_m(scene, tracked, first, last):
    truth = se3.between(scene.poses[first], scene.poses[last])
    return se3.distance_m(
        se3.between(truth, se3.between(tracked[first].T_odom_cam, tracked[last].T_odom_cam))
    )


def changed(frames, indices, change):
    return [
        replace(frame, left=change(frame.left), right=change(frame.right)) if index in indices else frame
        for index, frame in enumerate(frames)
    ]


@pytest.mark.parametrize(("patch_tracks", "limit_m"), [(True, 0.015), (False, 0.04)])
def test_a_flight_is_tracked(small_room, patch_tracks, limit_m):
    scene, frames = small_room
    tracked, candidates = track(scene.rig, frames, patch_tracks=patch_tracks)
    assert all(frame.tracked for frame in tracked)
    assert 3 < len(candidates) < len(frames) / 2
    assert error_m(scene, tracked, 0, 59) < limit_m
    assert all(np.linalg.eigvalsh(frame.covariance).min() > 0 for frame in tracked)


@pytest.mark.parametrize(("period_s", "keyframes", "limit_m"), [(0.0, 1, 2e-4), (2.0, 8, 1e-3)])
def test_a_trembling_camera_does_not_drift_and_adds_keyframes_only_by_the_clock(
    small_room, period_s, keyframes, limit_m
):
    scene, frames = small_room
    shaken = [replace(frames[(0, 1, 2)[i % 3]], stamp_ns=i * 50_000_000) for i in range(301)]
    tracked, candidates = track(scene.rig, shaken, keyframe_period_s=period_s)
    assert len(candidates) == keyframes
    assert se3.distance_m(tracked[-1].T_odom_cam) < limit_m


def test_a_caller_that_is_behind_gets_fewer_keyframes_and_as_good_a_pose(small_room):
    (scene, frames), changes = small_room, {"odometry.keyframe_flow_px": 15.0}
    odometry = Odometry(scene.rig, Config().updated(changes))
    odometry.postpone_keyframes(True)
    tracked, candidates = zip(*map(odometry.track, frames), strict=True)
    usual = len(track(scene.rig, frames, keyframe_flow_px=15.0)[1])
    assert 0.5 * usual < sum(map(bool, candidates)) < 0.8 * usual
    assert all(frame.tracked for frame in tracked) and error_m(scene, tracked, 0, 59) < 0.015


def test_one_black_frame_is_bridged(small_room):
    scene, frames = small_room
    tracked, _ = track(scene.rig, changed(frames[:20], [10], np.zeros_like))
    assert [index for index, frame in enumerate(tracked) if not frame.tracked] == [10]
    assert tracked[-1].segment == 0
    assert error_m(scene, tracked, 0, 19) < 0.01


@pytest.mark.parametrize("noise", [0, 40])
def test_darkness_is_reported_and_odometry_goes_on_in_a_new_segment(small_room, noise):
    scene, frames = small_room
    rng = np.random.default_rng(0)
    dark = changed(frames, range(10, 30), lambda image: rng.integers(0, noise + 1, image.shape, np.uint8))
    tracked, candidates = track(scene.rig, dark)
    assert not any(frame.tracked for frame in tracked[10:30])
    assert all(frame.tracked and frame.segment == 1 for frame in tracked[31:])
    assert min(frame.covariance[0, 0] for frame in tracked[10:30]) > 100
    assert {candidate.segment for candidate in candidates} == {0, 1}
    steps = [se3.distance_m(se3.between(a.T_odom_cam, b.T_odom_cam)) for a, b in pairwise(tracked)]
    assert 0 < min(steps) <= max(steps) < 0.1
    assert error_m(scene, tracked, 31, 59) < 0.01


def test_direct_alignment_carries_the_track_through_blur(small_room):
    scene, frames = small_room
    rng = np.random.default_rng(0)

    def blur(image):
        return cv2.add(cv2.GaussianBlur(image, (0, 0), 3), rng.integers(0, 9, image.shape, np.uint8))

    blurred = changed(frames[:25], range(8, 20), blur)
    assert not all(frame.tracked for frame in track(scene.rig, blurred, direct_fallback=False)[0])
    tracked, _ = track(scene.rig, blurred)
    assert all(frame.tracked for frame in tracked)
    assert error_m(scene, tracked, 0, 24) < 0.1


def test_masked_pixels_are_ignored(small_room):
    scene, frames = small_room
    mask = np.ones(scene.rig.shape, np.uint8)
    mask[:, :250] = 0  # as if the airframe filled most of the view
    covered = [
        StereoFrame(
            frame.stamp_ns, *(np.where(mask, image, frames[0].left) for image in (frame.left, frame.right))
        )
        for frame in frames[:12]
    ]
    tracked, candidates = track(replace(scene.rig, left_mask=mask, right_mask=mask), covered)
    assert error_m(scene, tracked, 0, 11) < 0.03
    assert min(candidate.tracks["u"].min() for candidate in candidates) > 255
