from dataclasses import replace

import cv2
import numpy as np
import pytest

from semidense_slam import StereoRig
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.mapping.stereo import StereoMatcher


@pytest.mark.parametrize(
    ("name", "files", "steps"),
    [("cones", ("im2", "im6", "disp2"), 4), ("reindeer", ("view1", "view5", "disp1"), 2)],
)
def test_middlebury(shared_data, name, files, steps):
    left, right, truth = (
        cv2.imread(str(shared_data / "middlebury" / name / f"{file}.png"), 0) for file in files
    )
    matcher = StereoMatcher(StereoRig(100, 100, 0, 0, 0.01, *left.shape[::-1]), MappingConfig())
    depth = matcher.match(left, right)
    kept = (depth.variance > 0) & (truth > 0)
    assert (abs(depth.inverse_depth - truth / steps)[kept] <= 1).mean() >= 0.9
    assert kept[(matcher.gradient_pixels(left) > 0) & (truth > 0)].mean() >= 0.5


@pytest.mark.parametrize(("dense", "least_share"), [(False, 0.25), (True, 0.7)])
def test_rendered_depth_and_its_variance(small_room, dense, least_share):
    scene, frames = small_room
    depth = StereoMatcher(scene.rig, MappingConfig()).match(frames[0].left, frames[0].right // 2, dense)
    kept = depth.variance > 0
    errors = abs(depth.inverse_depth - 1 / scene.depth(0))[kept]
    assert kept.mean() > least_share
    assert (errors * scene.rig.focal_baseline <= 1).mean() >= 0.9
    assert 0.2 < np.median(errors / np.sqrt(depth.variance[kept])) < 1.5
    assert not depth.inverse_depth[~kept].any()


@pytest.mark.parametrize("dense", [False, True])
def test_stripes_and_blank_images_give_no_depth(dense):
    matcher = StereoMatcher(StereoRig(100, 100, 150, 40, 0.1, 300, 80), MappingConfig())
    stripes = np.tile((128 + 100 * np.sin(np.arange(300) * np.pi / 5)).astype(np.uint8), (80, 1))
    assert not matcher.match(stripes, np.roll(stripes, -3, axis=1), dense).variance[:, 40:].any()
    assert not matcher.match(stripes * 0, stripes * 0, dense).variance.any()


@pytest.mark.parametrize("dense", [False, True])
def test_both_masks_hold(small_room, dense):
    scene, frames = small_room
    left_mask, right_mask = np.ones((2, *scene.rig.shape), np.uint8)
    left_mask[:60], right_mask[:, 150:200] = 0, 0
    rig = replace(scene.rig, left_mask=left_mask, right_mask=right_mask)
    depth = StereoMatcher(rig, MappingConfig()).match(frames[0].left, frames[0].right, dense)
    v, u = np.nonzero(depth.variance)
    assert left_mask[v, u].all()
    assert right_mask[v, (u - depth.inverse_depth[v, u] * rig.focal_baseline).astype(int)].all()


def test_fisheye_weighting_grows_the_variance_with_the_radius(small_room):
    scene, frames = small_room
    rig, pair = scene.rig, (frames[0].left, frames[0].right)
    plain, weighted = (StereoMatcher(rig, MappingConfig(radial_variance_gain=g)).match(*pair) for g in (0, 2))
    v, u = np.nonzero(plain.variance)
    growth = 1 + 2 * (((u - rig.cx) / rig.fx) ** 2 + ((v - rig.cy) / rig.fy) ** 2)
    np.testing.assert_allclose(weighted.variance[v, u], plain.variance[v, u] * growth, rtol=1e-5)
