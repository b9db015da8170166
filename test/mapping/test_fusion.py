import numpy as np
import pytest

from semidense_slam import StereoRig
from semidense_slam.geometry import se3
from semidense_slam.mapping.fusion import fuse, propagate
from semidense_slam.values import DepthMap, Keyframe

RIG = StereoRig(100, 100, 32, 16, 0.1, 64, 32)  # disparity = 10 × inverse depth
GREY = np.full(RIG.shape, 100, np.uint8)


def flat(inverse_depth, variance):
    return DepthMap(*(np.full(RIG.shape, value, np.float32) for value in (inverse_depth, variance)))


@pytest.mark.parametrize(
    ("stereo", "carried", "fused"),
    [
        ((0.50, 1e-4), (0.51, 3e-4), (0.5025, 0.75e-4)),  # agreeing: weighted by variance
        ((0.50, 4e-4), (0.90, 1e-5), (0.90, 2e-5)),  # disagreeing: the surer
        ((0.50, 1e-5), (0.90, 4e-4), (0.50, 1e-5)),
        ((0, 0), (0.90, 1e-5), (0.90, 2e-5)),  # a gap is filled, less surely each time
        ((0, 0), (0.90, 1e-3), (0, 0)),
    ],
)
def test_fusion(stereo, carried, fused):
    result = fuse(RIG, flat(*stereo), flat(*carried), GREY)
    np.testing.assert_allclose([result.inverse_depth[9, 9], result.variance[9, 9]], fused, rtol=1e-5)


def test_the_same_look_again_and_again_does_not_collapse_the_variance():
    stereo = depth = flat(0.5, 1e-4)
    for _ in range(50):
        depth = fuse(RIG, stereo, depth, GREY)
    assert depth.variance.min() > 3e-5


def carry(depth, image, translation):
    keyframe = Keyframe(0, 0, GREY, depth, np.eye(4), ())
    return propagate(RIG, keyframe, image, se3.from_parts(np.eye(3), translation), (1.0, 0.0))


def test_a_near_object_hides_the_wall_behind_it():
    depth = flat(0.2, 1e-5)
    depth.inverse_depth[:, 20:30] = 1.0
    row = carry(depth, GREY, (0.1, 0, 0)).inverse_depth[16]
    np.testing.assert_allclose(row[10:50], np.repeat([0.2, 0, 1.0, 0.2], [12, 8, 10, 10]), rtol=1e-5)


def test_approaching_scales_depth_and_variance_and_a_changed_look_is_dropped():
    result = carry(flat(0.5, 1e-4), GREY, (0, 0, -1))
    assert result.inverse_depth[16, 32] == pytest.approx(1.0)
    assert result.variance[16, 32] == pytest.approx(16e-4, rel=0.02)
    assert not carry(flat(0.5, 1e-4), GREY + 50, (0, 0, 0)).variance.any()
