import numpy as np
import pytest

from semidense_slam.evaluation.plan import plan_axes, rasterize
from semidense_slam.geometry import se3


def turn(axis, angle):
    return se3.exp(np.eye(6)[3 + axis] * angle)


def test_up_is_found_for_a_camera_that_looks_down_as_it_turns():
    level = np.array([turn(1, yaw) @ turn(0, -0.5) for yaw in np.linspace(0, 3, 30)])
    level[:, 2, 3] = np.linspace(0, 9, 30)
    T_first_level = se3.inverse(level[0])
    right, top, up = plan_axes(T_first_level @ level) @ T_first_level[:3, :3]
    np.testing.assert_allclose([right, top, up], [[0, 0, 1], [-1, 0, 0], [0, -1, 0]], atol=0.03)


def test_a_single_pose_has_proper_axes():
    axes = plan_axes(np.eye(4)[None])
    assert axes[2].tolist() == [0, -1, 0]
    assert np.linalg.det(axes) == pytest.approx(1)


def test_cells_count_their_points_and_average_their_heights():
    points = np.array([[0.5, 1.5, 1], [0.6, 1.1, 3], [2.5, 0.5, 7], [-0.1, 0, 9], [0, 2.1, 9]])
    counts, heights = rasterize(points, np.zeros(2), 1.0, (2, 3))
    assert counts.tolist() == [[0, 0, 1], [2, 0, 0]]
    assert heights.tolist() == [[0, 0, 7], [2, 0, 0]]
