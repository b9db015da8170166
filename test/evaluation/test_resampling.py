import numpy as np

from semidense_slam.evaluation.resampling import resample
from semidense_slam.geometry import se3
from semidense_slam.values import Trajectory

TWIST = np.array([1, 0, 0.5, 0, 0.3, 0])


def test_new_rows_follow_the_motion_hold_the_ends_and_are_not_tracked():
    poses = np.array([se3.exp(step * TWIST) for step in (1, 3, 4)])
    known = Trajectory(np.array([10, 30, 40]), poses, np.array([True, True, False]))
    full = resample(known, np.array([0, 10, 15, 30, 40, 50]))
    np.testing.assert_allclose(
        full.poses, [se3.exp(step * TWIST) for step in (1, 1, 1.5, 3, 4, 4)], atol=1e-12
    )
    assert full.tracked.tolist() == [False, True, False, True, False, False]
