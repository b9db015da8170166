import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.cloud import keyframe_cloud
from semidense_slam.graph.pixels import depth_map, sort_pixels
from semidense_slam.values import DepthMap, Keyframe

RIG = StereoRig(100, 100, 32, 24, 0.5, 64, 48)


def wall(**changes):
    """5 m away. A change is (index, value) for `rho` or `sigma`."""
    maps = {"rho": np.full(RIG.shape, 0.2, np.float32), "sigma": np.full(RIG.shape, 0.001, np.float32)}
    for name, (index, value) in changes.items():
        maps[name][index] = value
    depth = DepthMap(maps["rho"], maps["sigma"] ** 2)
    return Keyframe(0, 0, np.full(RIG.shape, 90, np.uint8), depth, np.eye(4), ())


def test_pixels_hold_the_depth_map_as_numpys_half_floats():
    rng = np.random.default_rng(0)
    keyframe = wall(rho=(..., 10 ** rng.uniform(-3, 1, RIG.shape)), sigma=(rng.random(RIG.shape) < 0.5, 0))
    cloud, rest = sort_pixels(RIG, keyframe, 0.02)
    true = keyframe.depth
    np.testing.assert_allclose(rest["inverse_depth"], true.inverse_depth[rest["v"], rest["u"]], rtol=5e-4)
    unpacked = depth_map(RIG.shape, cloud, rest)
    np.testing.assert_allclose(unpacked.inverse_depth, true.inverse_depth * (true.variance > 0), rtol=5e-4)
    np.testing.assert_allclose(unpacked.variance, true.variance, rtol=1e-3)


def test_the_keyframe_cloud_leaves_out_uncertain_and_lonely_pixels():
    cloud = keyframe_cloud(RIG, wall(rho=((10, 10), 0.5), sigma=(np.s_[:, 33:], 0.01)))
    assert len(cloud.points) == 46 * 32 - 1 and np.all(cloud.intensities == 90)
    np.testing.assert_allclose(cloud.points[:, 2], 5, rtol=1e-3)
    assert cloud.points[:, 0].max() == pytest.approx(0)


def test_what_moved_since_the_last_keyframe_stays_out_of_the_map():
    van = np.s_[10:30, 20:40]
    forward = se3.from_parts(np.eye(3), np.array([0, 0, 0.5]))
    reference = wall(rho=(..., 1 / 5.5))
    reference.depth.inverse_depth[van] = 0.4  # it keeps its distance
    cloud, _ = sort_pixels(RIG, wall(rho=(van, 0.4)), 0.02, (reference, forward))
    assert len(cloud) > 2000 and cloud["inverse_depth"].max() < 0.21


def test_the_map_lies_on_the_scene_and_keeps_to_its_limit(room):
    graph = room.fly(room.keyframes())
    for limit in (20_000, 3000, 40_000, 5):
        points = se3.transform(room.views[0].T_reckoned_cam, graph.point_cloud(limit).points)
        assert 0.9 * limit <= len(points) <= limit
        assert np.mean(room.scene.surface_distance(points[:: limit // 1000 + 1]) < 0.05) >= 0.8
