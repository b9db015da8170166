import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.evaluation.metrics import absolute_error, kitti_drift
from semidense_slam.geometry import se3
from semidense_slam.values import Trajectory


def drive(count, step_m=1.0, turn_rad=0.0, climb_rad=0.0):
    poses = [np.eye(4)]
    for _ in range(count - 1):
        poses.append(poses[-1] @ se3.exp(np.array([0, 0, step_m, 0, turn_rad, climb_rad])))
    return Trajectory(np.arange(count) * 10**8, np.array(poses))


def test_a_rigid_motion_is_no_error_but_a_scale_or_a_mirror_is():
    truth = drive(50, turn_rad=0.2, climb_rad=0.1)
    moved = se3.exp(np.array([5, -3, 2, 1, 2, 0.5])) @ truth.poses
    assert absolute_error(Trajectory(truth.stamps_ns, moved), truth).rmse_m < 1e-9
    for change in (np.diag([1.1, 1.1, 1.1, 1]), np.diag([-1, 1, 1, 1])):
        assert absolute_error(Trajectory(truth.stamps_ns, change @ truth.poses), truth).rmse_m > 0.3


def test_trajectories_of_different_clocks_are_refused_with_their_spans():
    truth = drive(5)
    with pytest.raises(
        SlamError, match=r"estimate runs from 100.00 to 100.40 s and the truth runs from 0.00"
    ):
        absolute_error(Trajectory(truth.stamps_ns + 10**11, truth.poses), truth)


def test_drift_is_the_error_for_each_distance():
    truth = drive(901, step_m=1.0001)
    assert kitti_drift(drive(901, step_m=1.0201), truth).translation_percent == pytest.approx(2)
    turning = drive(901, step_m=1.0001, turn_rad=np.radians(0.003))
    assert kitti_drift(turning, truth).rotation_deg_per_100m == pytest.approx(0.3)
    assert kitti_drift(drive(100), drive(100)) is None
