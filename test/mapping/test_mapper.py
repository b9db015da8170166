from dataclasses import replace

import cv2
import numpy as np
import pytest

from semidense_slam import Config
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.mapping.mapper import KeyframeMapper
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.values import TRACK_DTYPE, Constraint, KeyframeCandidate


def test_fused_depth_beats_instant_stereo(small_room):
    scene, frames = small_room
    config = Config().updated({"odometry.keyframe_flow_px": 20})
    tracker, mapper = Odometry(scene.rig, config), KeyframeMapper(scene.rig, config)
    keyframes = {i: mapper.map(c()) for i, (_, c) in enumerate(map(tracker.track, frames)) if c}
    index, last = max(keyframes), keyframes[max(keyframes)]
    instant = StereoMatcher(scene.rig, config.mapping).match(frames[index].left, frames[index].right)
    errors = [abs(d.inverse_depth - 1 / scene.depth(index))[d.variance > 0] for d in (last.depth, instant)]
    assert len(errors[0]) >= len(errors[1])
    assert np.median(errors[0]) < 0.95 * np.median(errors[1])
    assert keyframes[0].constraints == ()
    assert last.constraints[-1].to_ns == last.stamp_ns


def candidate(frame, T_reckoned_cam, constraints=()):
    images, tracks = (frame.left, frame.right), np.zeros(0, TRACK_DTYPE)
    return KeyframeCandidate(frame.stamp_ns, 0, *images, T_reckoned_cam, np.eye(6), tracks, constraints)


@pytest.mark.parametrize(("sigma_m", "least_m", "most_m"), [(0.02, 0, 0.003), (1e-5, 0.012, 0.018)])
def test_direct_alignment_and_the_features_are_weighed_by_their_information(
    small_room, sigma_m, least_m, most_m
):
    scene, (first, *_, second) = small_room[0], small_room[1][:5]
    truth = se3.between(*scene.poses[[0, 4]])
    guess = truth @ se3.exp(np.array([0.01, -0.01, 0.01, 0, 0, 0]))
    features = Constraint(first.stamp_ns, second.stamp_ns, guess, np.eye(6) / sigma_m**2)
    mapper = KeyframeMapper(scene.rig, Config())
    mapper.map(candidate(first, np.eye(4)))
    (fused,) = mapper.map(candidate(second, guess, (features,))).constraints
    assert least_m < se3.distance_m(se3.between(truth, fused.T_from_to)) < most_m


@pytest.mark.parametrize(
    "misalignment", [(0, 0, 0, 0.4, 0.3, 0, 0, 0), (0.012, 0.035, -0.01, 0, 0, -2, 0, 0)]
)
def test_depth_is_right_when_the_right_camera_is_off_as_the_candidate_says(small_room, misalignment):
    scene, frame, misalignment = small_room[0], small_room[1][0], np.array(misalignment)
    v, u = np.indices(scene.rig.shape)
    shown = np.float32(model.ideal_pixels(model.correction(scene.rig, misalignment), u, v))
    spoilt = replace(frame, right=cv2.remap(frame.right, *shown, cv2.INTER_LANCZOS4))
    sound, mended = (
        KeyframeMapper(scene.rig, Config()).map(entry).depth
        for entry in (
            candidate(frame, np.eye(4)),
            replace(candidate(spoilt, np.eye(4)), misalignment=misalignment),
        )
    )
    fitted = [
        (depth.variance > 0) & (depth.variance < 0.5 / scene.rig.focal_baseline**2)
        for depth in (sound, mended)
    ]
    errors_px = (mended.inverse_depth - sound.inverse_depth)[fitted[0] & fitted[1]] * scene.rig.focal_baseline
    assert len(errors_px) > 0.8 * fitted[0].sum()
    assert abs(np.median(errors_px)) < 0.04 and np.median(np.abs(errors_px)) < 0.08
