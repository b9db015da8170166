from dataclasses import replace

import cv2
import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry.misalignment import ROTATION, SIZE
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.obstacles.depth_camera import DepthCamera
from semidense_slam.obstacles.validation import drop_hidden
from semidense_slam.simulation.props import with_panel, with_plate, with_rod
from semidense_slam.simulation.scenes import make_scene


@pytest.fixture(scope="module")
def room():
    return make_scene("hover", frames=1, rectified=True, moving_object=False)


def look(scene, rig=None):
    """Measured and true depth."""
    camera, frame = DepthCamera(rig or scene.rig), scene.frame(0)
    return camera.depth(frame.left, frame.right), scene.depth(0, camera.rig)


def is_near(depth, truth, share=0.1):
    return abs(depth / truth - 1) < share


def seen_by_both(rig, truth):
    return 2 * np.arange(truth.shape[1]) > rig.focal_baseline / truth + 16


def texture(shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape).astype(np.float32)
    mixed = sum(cv2.GaussianBlur(noise, None, size) * size for size in (1, 3, 8))
    return (128 + 35 * mixed / mixed.std()).clip(0, 255).astype(np.uint8)


def wall(width, height, disparity):
    image = texture((height, width + disparity))
    return (
        StereoRig(200, 200, width / 2, height / 2, 0.1, width, height),
        image[:, :width],
        image[:, disparity:],
    )


def test_a_room(room):
    depth, truth = look(room)
    known = np.isfinite(depth)
    assert depth.dtype == np.float32 and known.mean() > 0.7 and not np.isinf(depth).any()
    assert is_near(depth, truth)[known].mean() > 0.97
    assert abs(np.median(depth[known] / truth[known]) - 1) < 0.01


@pytest.mark.parametrize("turn_deg", [(0.5, 0.4, 0.3), (-0.3, -0.6, 0)])
def test_a_knocked_camera_is_corrected(room, turn_deg):
    knocked = replace(room, flex_rad=np.radians([turn_deg]))
    camera, frame = DepthCamera(room.rig), knocked.frame(0)
    truth, misalignment = knocked.depth(0, camera.rig), np.zeros(SIZE)
    misalignment[ROTATION] = np.radians(turn_deg)
    assert is_near(camera.depth(frame.left, frame.right), truth).mean() < 0.2
    depth = camera.depth(frame.left, frame.right, misalignment)
    assert is_near(depth, truth).mean() > 0.7 and abs(np.nanmedian(depth / truth) - 1) < 0.01
    assert not np.any(depth < 1)


@pytest.mark.parametrize("distance_m", [0.15, 0.3, 0.6, 0.8])
def test_a_plate_on_each_level(room, distance_m):
    depth, truth = look(with_plate(room, distance_m, distance_m))
    plate = truth < distance_m * 1.01
    assert is_near(depth, truth, 0.03)[plate & seen_by_both(room.rig, truth)].mean() > 0.8
    assert np.mean(depth[plate] > 1.5 * distance_m) < 0.02


@pytest.mark.parametrize("height_m", [0.3, 0.11, 0.06])
def test_a_floor_just_below_the_cameras(room, height_m):
    depth, truth = look(with_panel(room, (0, height_m, 0.45), (2, 0, 0), (0, 0, 0.8)))
    floor = (truth < 0.8) & (truth > 0.15) & seen_by_both(room.rig, truth)
    assert is_near(depth, truth)[floor].mean() > 0.7


@pytest.mark.parametrize(("distance_m", "diameter_m", "lean_deg"), [(3, 0.02, 0), (1.2, 0.008, 50)])
def test_a_pole_and_a_cable_are_in_the_cloud(room, distance_m, diameter_m, lean_deg):
    centre, length_m = np.array([0, -0.2, distance_m]), 0.4 * distance_m
    direction = np.array([-np.sin(np.radians(lean_deg)), np.cos(np.radians(lean_deg)), 0])
    places = centre + np.linspace(-0.45, 0.45, 10)[:, None] * length_m * direction

    def shown(scene):
        points = DepthCamera(room.rig).points(look(scene)[0], 20)
        return np.mean(np.linalg.norm(points - places[:, None], axis=2).min(axis=1) < 0.04 * distance_m)

    assert shown(with_rod(room, centre, diameter_m, length_m, lean_deg)) >= 0.8
    assert shown(room) == 0


@pytest.mark.parametrize("distance_m", [0.04, 0.107])
def test_too_near_is_never_far(room, distance_m):
    """At 0.04 m the cameras share no view; at 0.107 m they share a strip, which matches."""
    camera = DepthCamera(room.rig)
    depth, _ = look(with_plate(room, distance_m, 1))
    assert np.mean(depth == -np.inf) > 0.3 and not np.any(depth > 0.5)
    assert not np.any(abs(depth) < camera.min_depth_m)
    points = camera.points(depth, 20)
    assert len(points) > 1000 and np.median(points[:, 2]) == pytest.approx(camera.min_depth_m)


def test_a_hand_over_one_lens_is_too_near(room):
    frame = room.frame(0)
    depth = DepthCamera(room.rig).depth(texture(room.rig.shape), frame.right)
    assert np.mean(depth == -np.inf) > 0.8 and not np.any(depth > 0)


@pytest.mark.parametrize("side", ["left_mask", "right_mask"])
def test_a_mask_on_one_camera_is_not_too_near(side):
    rig, left, right = wall(320, 200, 6)
    mask = np.ones(rig.shape, np.uint8)
    mask[50:, 80:240] = 0
    camera = DepthCamera(replace(rig, **{side: mask}))
    depth = camera.depth(left, right)
    assert np.isnan(depth[27:, 45:118]).all() and not np.any(depth < 2.5)
    covered = camera.depth(left, texture(rig.shape, seed=1))
    assert np.any(covered == -np.inf) and np.isnan(covered[25:, 40:120]).all() == (side == "left_mask")


def test_a_near_mesh_is_not_taken_for_a_far_one():
    """Its fine pattern repeats every 81 pixels, so at full size a disparity of 91 looks like one of 10."""
    rng, size = np.random.default_rng(0), (200, 486)
    shading = cv2.GaussianBlur(rng.normal(size=size), None, 6)
    mesh = np.tile(rng.normal(0, 25, (200, 81)), 6)
    image = (128 + mesh + 35 * shading / shading.std()).clip(0, 255).astype(np.uint8)
    depth = DepthCamera(wall(380, 200, 0)[0]).depth(image[:, :380], image[:, 91:471])
    assert is_near(depth[10:-10, 55:-10], 20 / 91).mean() > 0.9


def test_what_the_right_camera_cannot_see_is_dropped():
    disparity = np.full((1, 100), 4, np.float32)
    disparity[0, 60:80] = 64  # in the right image, this hides the left one's cells 30 to 49
    matched = drop_hidden(disparity)
    assert (
        (disparity[0, 34:46] < 0).all() and (disparity[0, 2:30] == 4).all() and (disparity[0, 50:] > 0).all()
    )
    assert matched[0, :58].all() and not matched[0, 58:78].any()


def test_blank_and_striped_walls_are_unknown_and_the_horizon_is_infinite():
    rig, left, right = wall(320, 200, 0)
    camera, rng = DepthCamera(rig), np.random.default_rng(0)
    depth = camera.depth(left, right)
    assert np.mean(depth == np.inf) > 0.85 and not len(camera.points(depth, 1000))
    for pattern in (np.full(rig.shape, 100), np.broadcast_to(left[:, :1], rig.shape)):
        noisy = [(pattern + rng.normal(0, 2, rig.shape)).clip(0, 255).astype(np.uint8) for _ in range(2)]
        assert np.isnan(camera.depth(*noisy)).all()


def test_unequal_exposure():
    rig, left, right = wall(320, 200, 20)
    assert is_near(DepthCamera(rig).depth(left, right // 6), 1.0, 0.02).mean() > 0.85


def test_one_camera_saturates():
    rig, *images = wall(320, 200, 10)
    left, right = (cv2.GaussianBlur(image, None, 2) for image in images)
    depth = DepthCamera(rig).depth(
        cv2.convertScaleAbs(left, alpha=2.1), cv2.convertScaleAbs(right, alpha=1.4)
    )
    assert np.isfinite(depth).mean() > 0.5 and is_near(depth, 2.0, 0.05)[np.isfinite(depth)].mean() > 0.95


@pytest.mark.parametrize("distance_m", [0.04, 0.3])
def test_masked_parts_of_the_vehicle_are_no_obstacles(room, distance_m):
    scene = with_panel(room, (0.05, 0.4 * distance_m, distance_m), (0.25, 0, 0), (0, -0.6 * distance_m, 0))
    poses = scene.poses[0], scene.poses[0] @ scene.T_left_right(0)
    left, right = ((scene.depth_at(pose, room.rig) > 0.5).astype(np.uint8) for pose in poses)
    assert np.mean(look(scene)[0] < 0.5) > 0.1
    depth, truth = look(scene, replace(room.rig, left_mask=left, right_mask=right))
    assert not np.any(depth < 1) and np.isnan(depth[truth < 0.5]).all()
    assert is_near(depth, truth).mean() > 0.3


def test_the_cloud_keeps_a_line_but_no_stray_pixel_and_ends_at_its_range():
    camera = DepthCamera(StereoRig(200, 200, 32.5, 32.5, 0.1, 66, 66))
    depth = np.full((33, 33), np.nan, np.float32)
    depth[:8, :8], depth[1, 1], depth[4:8, 6] = 5, 1, 2
    points = camera.points(depth, 10)
    assert sorted(points[:, 2]) == [2, 5, 5, 5]
    assert camera.points(depth, 4) == pytest.approx(np.array([[-0.2, -0.18, 2]]))


def test_the_cloud_leaves_out_a_wide_objects_rim():
    camera = DepthCamera(StereoRig(200, 200, 32.5, 32.5, 0.1, 64, 64))
    depth = np.full((32, 32), 5, np.float32)
    depth[:, :9] = 2
    assert np.sum(camera.points(depth, 10)[:, 2] == 2) == 16


@pytest.mark.parametrize(("width", "height"), [(32, 32), (107, 41), (333, 47), (161, 243), (901, 83)])
def test_odd_sizes(width, height):
    rig, left, right = wall(width, height, 6)
    camera = DepthCamera(rig)
    depth = camera.depth(left, right)
    assert depth.shape == (height // 2, width // 2) and is_near(depth, 20 / 6).mean() > 0.35
    assert np.median(camera.points(depth, 20)[:, 2]) == pytest.approx(20 / 6, rel=0.05)
    with pytest.raises(SlamError, match="the rig needs"):
        camera.depth(left[1:], right[1:])
