import numpy as np
import pytest

from semidense_slam import SlamError, StereoRig

RIG = StereoRig(400, 410, 320.3, 239.1, 0.1, 641, 480)


def test_unproject_undoes_project():
    points = np.array([[1.0, -2, 5], [-0.3, 0.2, 1]])
    np.testing.assert_allclose(RIG.unproject(*RIG.project(points).T, 1 / points[:, 2]), points)


def test_a_halved_pixel_lies_between_the_two_it_came_from():
    point = RIG.unproject(np.array(10.5), np.array(20.5), np.array(1.0))
    np.testing.assert_allclose(RIG.halved.project(point), (5, 10))


@pytest.mark.parametrize("baseline_m", [0, -0.1, float("nan")])
def test_an_impossible_baseline_is_named(baseline_m):
    with pytest.raises(SlamError, match="baseline_m"):
        StereoRig(400, 400, 320, 240, baseline_m, 640, 480)
