"""A trajectory at other stamps than its own."""

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import se3
from semidense_slam.values import Trajectory


def select(trajectory: Trajectory, rows: Array) -> Trajectory:
    tracked = None if trajectory.tracked is None else trajectory.tracked[rows]
    return Trajectory(trajectory.stamps_ns[rows], trajectory.poses[rows], tracked)


def resample(trajectory: Trajectory, stamps_ns: Array) -> Trajectory:
    """A row for every stamp. New ones are interpolated, or hold the nearer end, and count as not tracked."""
    known = _in_time_order(trajectory)
    if not len(known.poses):
        return Trajectory(
            stamps_ns, np.tile(np.eye(4), (len(stamps_ns), 1, 1)), np.zeros(len(stamps_ns), bool)
        )
    before, after = neighbours(known.stamps_ns, stamps_ns)
    poses = known.poses[before]
    for row in np.flatnonzero(before != after):
        start_ns, end_ns = known.stamps_ns[[before[row], after[row]]]
        fraction = (stamps_ns[row] - start_ns) / (end_ns - start_ns)
        poses[row] = se3.interpolate(poses[row], known.poses[after[row]], fraction)
    tracked = known.stamps_ns[before] == stamps_ns
    return Trajectory(stamps_ns, poses, tracked if known.tracked is None else tracked & known.tracked[before])


def resample_truth(truth: Trajectory, stamps_ns: Array, max_gap_ns: int = 110_000_000) -> Trajectory:
    """The truth at the stamps that it covers: not beyond its ends, nor in its gaps."""
    truth = _in_time_order(truth)
    start_ns, end_ns = (truth.stamps_ns[rows] for rows in neighbours(truth.stamps_ns, stamps_ns))
    covered = (start_ns < end_ns) & (end_ns - start_ns <= max_gap_ns)
    covered |= np.minimum(abs(stamps_ns - start_ns), abs(end_ns - stamps_ns)) <= 1_000_000
    return Trajectory(stamps_ns[covered], resample(truth, stamps_ns[covered]).poses)


def neighbours(sorted_ns: Array, stamps_ns: Array) -> tuple[Array, Array]:
    """The rows before and after each stamp. They are the same on a hit, and beyond the ends."""
    before = np.searchsorted(sorted_ns, stamps_ns, side="right") - 1
    return before.clip(min=0), np.searchsorted(sorted_ns, stamps_ns).clip(max=len(sorted_ns) - 1)


def _in_time_order(trajectory: Trajectory) -> Trajectory:
    return select(trajectory, np.unique(trajectory.stamps_ns, return_index=True)[1])
