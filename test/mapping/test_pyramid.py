import numpy as np
import pytest

from semidense_slam import StereoRig
from semidense_slam.mapping import pyramid
from semidense_slam.values import DepthMap

RIG = StereoRig(100, 100, 100, 50, 0.1, 203, 101)


@pytest.fixture
def depth():
    rng = np.random.default_rng(0)
    return DepthMap(
        *(rng.uniform(0.1, 1, (2, *RIG.shape)) * (rng.random(RIG.shape) < 0.4)).astype(np.float32)
    )


def test_halved_depth_is_the_weighted_mean_of_what_is_known(texture, depth):
    def blocks(values):
        return values[:100, :202].reshape(50, 2, 101, 2).sum(axis=(1, 3))

    known = depth.variance > 0
    weights = known / np.where(known, depth.variance, 1)
    half, total = pyramid.build_pyramid(RIG, texture, depth)[1].depth, np.maximum(blocks(weights), 1e-9)
    np.testing.assert_allclose(half.inverse_depth, blocks(weights * depth.inverse_depth) / total, rtol=1e-5)
    np.testing.assert_allclose(half.variance, blocks(known) / total, rtol=1e-5)


def test_each_cell_gives_its_strongest_pixel_with_depth(texture, depth):
    points = pyramid._select(texture, ~texture, depth.inverse_depth, depth.variance, RIG.intrinsics, 5)
    u, v = np.rint(points[:, :2] * 100 + (100, 50)).astype(int).T
    strength = (np.floor(np.gradient(texture.astype(float))) ** 2).sum(axis=0) * (depth.variance > 0)
    best = np.pad(strength[2:-2, 2:-2], ((0, 3), (0, 1))).reshape(20, 5, 40, 5).max(axis=(1, 3))
    np.testing.assert_array_equal(strength[v, u], best[best > 4])
    np.testing.assert_array_equal(
        points[:, 2:].T, [depth.inverse_depth[v, u], depth.variance[v, u], texture[v, u], ~texture[v, u]]
    )
