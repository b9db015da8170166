import cv2
import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.simulation.scenes import SCENES, make_scene


def project_with_opencv(optics, points):
    K = np.array([[optics.fx, 0, optics.cx], [0, optics.fy, optics.cy], [0, 0, 1]])
    project = cv2.fisheye.projectPoints if optics.fisheye else cv2.projectPoints
    points = np.ascontiguousarray(points[:, None])
    return project(points, np.zeros(3), np.zeros(3), K, np.array(optics.distortion))[0][:, 0]


def steps_m(scene):
    return np.linalg.norm(np.diff(scene.poses[:, :3, 3], axis=0), axis=1)


@pytest.mark.parametrize("name", ["room", "fisheye"])
def test_rays_agree_with_opencv_and_with_the_stated_calibration(name):
    scene = make_scene(name, frames=1)
    optics = scene.cameras.right
    pixels = np.random.default_rng(0).uniform(0, (optics.width, optics.height), (500, 2))
    rays = optics.rays_at(*pixels.T).T
    ahead = rays[:, 2] > 0.1
    assert np.abs(project_with_opencv(optics, rays[ahead]) - pixels[ahead]).max() < 0.002
    assert np.abs(scene.calibration.right.project(rays[ahead]) - pixels[ahead]).max() < 0.002


@pytest.mark.parametrize(
    ("name", "flex_deg"), [("room", 0), ("street", 0), ("fisheye", 2), ("aggressive", 0)]
)
def test_images_agree_with_the_true_poses_and_depth(name, flex_deg):
    """Patches of a left image are found in the next right image where the truth puts them, without bias."""
    scene = make_scene(name, frames=100, scale=0.5, flex_deg=flex_deg, moving_object=False)
    view = make_scene(name, frames=1, scale=0.25, rectified=True).rig
    depth = scene.depth(98, view)
    v, u = np.nonzero(np.isfinite(depth))
    points = view.unproject(u, v, 1 / depth[v, u])
    T_right_left = se3.between(scene.poses[99] @ scene.T_left_right(99), scene.poses[98])
    warped = []
    for image, optics, seen in (
        (scene.frame(98).left, scene.cameras.left, points),
        (scene.frame(99).right, scene.cameras.right, se3.transform(T_right_left, points)),
    ):
        table = np.full((*depth.shape, 2), -9, np.float32)
        table[v, u] = project_with_opencv(optics, seen)
        smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 1)
        warped.append(cv2.remap(smooth, table, None, cv2.INTER_LINEAR))
    # Both are now in one view; their local contrast is free of exposure and vignetting.
    first, second = (cv2.convertScaleAbs(128 * (w + 1) / (cv2.blur(w, (9, 9)) + 1)) for w in warped)
    corners = cv2.goodFeaturesToTrack(first, 300, 0.01, 4)
    found, ok, _ = cv2.calcOpticalFlowPyrLK(first, second, corners, None, winSize=(9, 9), maxLevel=0)
    shifts = (found - corners)[ok > 0]
    assert len(shifts) > 100
    assert np.abs(np.median(shifts, axis=0)).max() < 0.04
    assert np.median(np.linalg.norm(shifts, axis=1)) < 0.3


def test_a_frame_depends_on_the_seed_and_not_on_the_length_or_order():
    short, long = make_scene("room", frames=3, scale=0.2), make_scene("room", frames=9, scale=0.2)
    long.frame(7)
    assert np.array_equal(short.frame(2).right, long.frame(2).right)
    other = make_scene("room", seed=1, frames=3, scale=0.2)
    assert np.abs(other.frame(2).left - short.frame(2).left.astype(int)).mean() > 15
    assert not np.allclose(other.poses, short.poses, atol=0.05)


@pytest.mark.parametrize("name", SCENES)
def test_the_camera_keeps_clear_of_the_world_and_returns_to_its_start(name):
    scene = make_scene(name)
    positions = scene.poses[:, :3, 3]
    assert scene.surface_distance(positions).min() > 0.5
    revisit_m = np.linalg.norm(positions[len(scene) // 3 :] - positions[0], axis=1).min()
    assert revisit_m < 5 * scene.calibration.baseline_m


def test_the_street_is_long_and_fast_and_the_aggressive_flight_turns_quickly():
    steps = steps_m(make_scene("street", laps=1))
    assert steps.sum() > 400
    assert 0.9 < steps.min() < 1.3 and 2.6 < steps.max() < 2.9
    aggressive = make_scene("aggressive")
    assert np.percentile(np.linalg.norm(aggressive.twists_per_s[:, 3:], axis=1), 95) > 2
    assert np.abs(np.diff(np.log(aggressive.gains[:, 0]))).max() > 0.4


def test_flex_starts_at_the_calibration_and_turns_about_every_axis():
    flex_deg = np.degrees(make_scene("fisheye", flex_deg=0.6).flex_rad)
    assert not flex_deg[0].any()
    assert np.linalg.norm(flex_deg, axis=1).max() == pytest.approx(0.6, abs=0.001)
    assert np.abs(flex_deg).max(axis=0).min() > 0.25


def test_the_fisheye_holds_ten_bits_and_a_blackout_only_noise():
    scene = make_scene("fisheye", frames=3, scale=0.2, blackout=range(1, 2))
    lit, dark, lit_again = (frame.left for frame in scene)
    assert lit.dtype == np.uint16
    assert 600 < lit.max() <= 1023 and lit_again.max() > 600
    assert 0 < dark.max() < 40


def test_true_depth_lies_on_the_true_surfaces():
    scene = make_scene("street", frames=1, scale=0.2, moving_object=False)
    depth = scene.depth(0)
    v, u = np.nonzero(depth < 60)
    points = se3.transform(scene.poses[0], scene.rig.unproject(u, v, 1 / depth[v, u]))
    assert np.isinf(depth).any()
    assert np.percentile(scene.surface_distance(points), 98) < 0.002


def test_surface_distance_agrees_with_dense_samples():
    scene = make_scene("corridors", frames=1)
    samples = scene.surface_points(0.04)
    points = np.random.default_rng(0).uniform((-10, -6, -1), (10, 6, 4), (20, 3))
    nearest = np.array([np.linalg.norm(samples - point, axis=1).min() for point in points])
    excess = nearest - scene.surface_distance(points)
    assert excess.min() > -1e-9 and excess.max() < 0.03
    band = scene.surface_points(0.1, (0.5, 0.8))
    assert band[:, 2].min() >= 0.5 and band[:, 2].max() <= 0.8


def test_the_long_corridors_are_copies():
    scene = make_scene("corridors", frames=1, scale=0.2, rectified=True)
    opposite = np.diag([-1.0, -1, 1, 1]) @ scene.poses[0]
    here, there = (scene.depth_at(pose, scene.rig) for pose in (scene.poses[0], opposite))
    assert np.isclose(here, there, rtol=1e-3).mean() > 0.99


def test_a_street_follows_a_real_trajectory(shared_data):
    given = read_trajectory(shared_data / "trajectories" / "kitti_07.txt").poses
    scene = make_scene("street", trajectory=given, scale=0.2)
    followed = se3.inverse(scene.poses[0]) @ scene.poses
    assert len(scene) == len(given)
    assert np.abs(followed - given).max() < 0.6
    assert scene.surface_distance(scene.poses[::10, :3, 3]) == pytest.approx(1.65, abs=0.05)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("rom", {}, "Choose from room"),
        ("room", {"seed": -1}, "seed is -1"),
        ("room", {"frames": 0}, "frames is 0"),
        ("room", {"scale": float("nan")}, "scale is nan"),
        ("room", {"trajectory": np.eye(4)[None]}, "Choose 'street'"),
        ("street", {"trajectory": np.eye(4)[None], "laps": 2}, "no laps"),
    ],
)
def test_bad_options_are_named(name, options, words):
    with pytest.raises(SlamError, match=words):
        make_scene(name, **options)
