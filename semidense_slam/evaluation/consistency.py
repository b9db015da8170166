"""Whether the covariances that odometry states hold its real errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import se3
from semidense_slam.values import TrackedFrame


class Consistency(NamedTuple):
    """Rows of twists, one for each stretch."""

    errors: Array
    deviations: Array  # as stated

    @property
    def within_three(self) -> Array:
        """For each axis, the share of the errors within three stated deviations."""
        return np.mean(np.abs(self.errors) <= 3 * self.deviations, axis=0)

    @property
    def overstatement(self) -> Array:
        """For each axis, the stated deviation over the real one, both as RMS."""
        return np.sqrt(np.mean(self.deviations**2, axis=0) / np.mean(self.errors**2, axis=0))


def consistency(frames: Sequence[TrackedFrame], true_poses: Array, steps: int) -> Consistency:
    """Over every stretch of `steps` tracked steps, which are summed as a filter would: as independent."""
    errors, deviations = [], []
    for end in range(steps, len(frames)):
        start, covariance = end - steps, np.zeros((6, 6))
        if all(frame.tracked for frame in frames[start + 1 : end + 1]):
            for before, frame in zip(frames[start:end], frames[start + 1 :], strict=False):
                step = se3.between(before.T_odom_cam, frame.T_odom_cam)
                covariance = se3.chain_covariance(covariance, step, frame.covariance)
            motion = se3.between(frames[start].T_odom_cam, frames[end].T_odom_cam)
            errors.append(se3.log(se3.between(se3.between(true_poses[start], true_poses[end]), motion)))
            deviations.append(np.sqrt(np.diag(covariance)))
    return Consistency(np.array(errors), np.array(deviations))
