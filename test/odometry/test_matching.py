import numpy as np
import pytest

from semidense_slam import StereoRig
from semidense_slam.odometry.config import OdometryConfig
from semidense_slam.odometry.matching import Matcher
from semidense_slam.values import StereoFrame


@pytest.fixture
def matcher():
    return Matcher(StereoRig(100, 100, 70, 45, 0.1, 140, 90), OdometryConfig(features=60))


def wall(matcher, texture, x, y, gain=1.0):
    """A wall at a disparity of 7."""
    left, right = ((texture[y : y + 90, x + d : x + d + 140] * gain).astype(np.uint8) for d in (0, 7))
    return matcher.extract(StereoFrame(0, left, right))


def test_circles_close_across_a_change_of_exposure(matcher, texture):
    old, new = matcher.match(wall(matcher, texture, 0, 0), wall(matcher, texture, 11, 5, 0.5), np.eye(4), 24)
    assert len(old) > 20
    np.testing.assert_allclose(np.median(old - new, axis=0), (11, 5, 0), atol=0.05)
    assert (abs(old - new - (11, 5, 0)).max(axis=1) < 1.5).mean() > 0.9


def test_each_bucket_keeps_one_pair(matcher, texture):
    points = wall(matcher, texture, 0, 0).points
    assert len(np.unique(points[:, :2] // matcher.bucket_px, axis=0)) == len(points) > 30
    assert np.median(points[:, 2]) == pytest.approx(7, abs=0.01)


def test_the_search_follows_the_prediction(matcher, texture):
    frames, T_new_old = (wall(matcher, texture, 0, 0), wall(matcher, texture, 42, 0)), np.eye(4)
    T_new_old[0, 3] = -0.6  # six baselines
    old, new = matcher.match(*frames, T_new_old, 5)
    assert np.median(old[:, 0] - new[:, 0]) == pytest.approx(42, abs=0.05)
