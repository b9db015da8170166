"""The fisheye view beyond `image_rect`."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from semidense_slam import Slam
from semidense_slam.geometry import se3
from semidense_slam.odometry.fixed_parts import FixedParts
from semidense_slam.rectify.bit_depth import BitDepth
from semidense_slam.rectify.checks import survey
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.exposure import Exposure
from semidense_slam.rectify.resampling import block_means
from semidense_slam.rectify.rig_rectifier import RigRectifier
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import RigFrame


@pytest.fixture(scope="module")
def fisheye():
    scene = make_scene("fisheye", 2, 16, scale=0.5, moving_object=False)
    rectifier = RigRectifier([scene.calibration], RectifyConfig(downsample=1), True)
    return scene, rectifier, [rectifier.rectify(RigFrame.of(frame)) for frame in scene]


def fly(rig, frames):
    slam, tracked = Slam(rig), []
    for frame in frames:
        own, candidate = slam.follow_features(frame)
        tracked.append(own)
        if candidate:
            slam.close_loops(slam.map_keyframe(candidate()))
    return slam, tracked


def test_its_rows_are_epipolar_and_image_rect_stays_as_it_was(fisheye):
    scene, rectifier, frames = fisheye
    pair = frames[0].pairs[0]
    for part in (1, 2):
        matches = survey(rectifier.pairs[0].views[part], pair.view(part).left, pair.view(part).right)
        assert len(matches) > 15 and matches.epipolar_error_px < 0.15
    plain = RigRectifier([scene.calibration], RectifyConfig(downsample=1, periphery=False), True)
    assert len(plain.rig.views) == 1
    assert np.array_equal(plain.rectify(RigFrame.of(scene.frame(0))).pairs[0].left, pair.left)


def test_the_map_reaches_far_off_the_axis(fisheye):
    scene, rectifier, frames = fisheye
    points = fly(rectifier.rig, frames[:1])[0].point_cloud().points
    outer = points[np.abs(points[:, 1]) > np.tan(np.radians(55)) * points[:, 2]]
    assert min(np.sum(outer[:, 1] > 0), np.sum(outer[:, 1] < 0)) > 500
    distances = scene.surface_distance(se3.transform(scene.poses[0], outer[::20]))
    assert np.mean(distances < 0.03 * np.linalg.norm(outer[::20], axis=1)) > 0.9


def test_it_tracks_while_the_centre_is_blank(fisheye):
    scene, rectifier, frames = fisheye
    grey = np.full(rectifier.rig.first.shape, 90, np.uint8)
    blank = [RigFrame(f.stamp_ns, {0: replace(f.pairs[0], left=grey, right=grey)}) for f in frames[4:]]
    _, tracked = fly(rectifier.rig, frames[:4] + blank)
    true = se3.between(scene.poses[0], scene.poses[-1])
    assert all(frame.tracked for frame in tracked)
    assert se3.distance_m(se3.between(true, rectifier.rig.first.to_optical(tracked[-1].T_odom_cam))) < 0.03


def test_the_black_rim_of_a_view_is_not_taken_for_a_part_of_the_vehicle(fisheye):
    rig, rng = fisheye[1].rig.first, np.random.default_rng(0)
    mask = cv2.resize(
        (rng.random((8, 10)) > 0.3).view(np.uint8), rig.shape[::-1], interpolation=cv2.INTER_NEAREST
    )
    for given, is_learnt in ((None, True), (mask, False)):
        parts = FixedParts(replace(rig, left_mask=given))
        for index in range(4):
            image = rng.integers(140, 160, rig.shape, np.uint8) * mask
            parts.observe(index * 10**9, image, se3.exp(0.1 * index * np.eye(6)[4]), np.zeros((0, 3)))
        assert (parts.mask is not None) == is_learnt


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_thirds_are_the_means_of_their_blocks(dtype):
    image = np.random.default_rng(0).integers(0, np.iinfo(dtype).max + 1, (32, 101), dtype)
    assert np.array_equal(
        block_means(image, 3), image[:30, :99].reshape(10, 3, 33, 3).mean(axis=(1, 3)).round()
    )


def floor_points(scene, alter):
    """Of the first frame, in 12 bits, with what lies below the axis altered."""
    rectifier = RigRectifier([scene.calibration], RectifyConfig(downsample=1, bit_depth=12), True)
    frame, below = scene.frame(0), np.s_[int(0.6 * scene.calibration.left.height) :]
    left, right = frame.left * 4, frame.right * 4
    left[below], right[below] = alter(left[below]), alter(right[below])
    frame = rectifier.rectify(RigFrame.of(replace(frame, left=left, right=right)))
    points = fly(rectifier.rig, [frame])[0].point_cloud().points
    return points[points[:, 1] > np.tan(np.radians(55)) * points[:, 2]]


def test_a_dim_view_is_mapped_from_the_bits_beyond_eight(fisheye):
    scene = fisheye[0]
    floor = floor_points(scene, lambda rows: rows // 12)
    distances = scene.surface_distance(se3.transform(scene.poses[0], floor[::10]))
    assert len(floor) > 3000 and np.mean(distances < 0.03 * np.linalg.norm(floor[::10], axis=1)) > 0.9


def test_image_rect_keeps_the_exposure_of_the_camera(fisheye):
    scene, _, frames = fisheye
    rectifier = RigRectifier([scene.calibration], RectifyConfig(downsample=1, bit_depth=12), True)
    dim, bright = rectifier.rectify(RigFrame.of(scene.frame(0))).pairs[0], frames[0].pairs[0]
    assert dim.left.mean() == pytest.approx(bright.left.mean() / 4, abs=0.5)
    assert dim.view(1).left.mean() > bright.view(1).left.mean() / 2


def test_the_noise_of_a_dark_view_is_not_mapped(fisheye):
    rng = np.random.default_rng(0)
    assert len(floor_points(fisheye[0], lambda rows: rng.normal(100, 30, rows.shape).clip(0))) == 0


@pytest.mark.parametrize(
    ("dtype", "bits", "levels", "gain"),
    [
        (np.uint8, 8, (10, 10), 1),
        (np.uint16, 10, (10, 10), 4),
        (np.uint16, 16, (0, 0), 8),
        (np.uint16, 12, (20, 40), 2),
        (np.uint16, 12, (200, 200), 1),
    ],
)
def test_the_gain_follows_the_brighter_camera_as_far_as_spare_bits_allow(dtype, bits, levels, gain):
    raw = [np.full((4, 4), level << (bits - 8), dtype) for level in levels]
    assert Exposure([np.arange(16)] * 2).gain(raw, BitDepth(bits)) == gain
