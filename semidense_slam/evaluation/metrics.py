"""Errors of a trajectory against the truth, as evo and the KITTI benchmark define them."""

from dataclasses import dataclass

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.evaluation.resampling import neighbours, select
from semidense_slam.geometry import se3
from semidense_slam.values import Trajectory

MAX_STAMP_DIFFERENCE_NS = 10_000_000
_DRIFT_LENGTHS_M = range(100, 900, 100)
_DRIFT_STEP_FRAMES = 10


@dataclass(frozen=True, eq=False)
class AbsoluteError:
    """Distances between matched positions, after the rigid motion that minimises them. No scale is fitted."""

    estimate: Trajectory  # the matched poses, in their own frame
    truth: Trajectory  # row for row
    T_truth_estimate: Pose
    errors_m: Array

    @property
    def rmse_m(self) -> float:
        return float(np.sqrt(np.mean(self.errors_m**2)))

    @property
    def median_m(self) -> float:
        return float(np.median(self.errors_m))

    @property
    def max_m(self) -> float:
        return float(self.errors_m.max())

    @property
    def path_length_m(self) -> float:
        return float(_distances_along(self.truth.poses)[-1])


@dataclass(frozen=True)
class Drift:
    """Mean error of the motion over every stretch of 100, 200 … 800 m."""

    translation_percent: float
    rotation_deg_per_100m: float


def absolute_error(
    estimate: Trajectory, truth: Trajectory, max_difference_ns: int = MAX_STAMP_DIFFERENCE_NS
) -> AbsoluteError:
    matched, true = associate(estimate, truth, max_difference_ns)
    if len(matched.poses) < 3:
        raise SlamError(
            f"Only {len(matched.poses)} poses have a true pose within {max_difference_ns / 1e6:g} ms, and 3 "
            f"are needed: the estimate {_span(estimate)} and the truth {_span(truth)}. Check that both are "
            "of the same sequence and clock."
        )
    positions, true_positions = matched.poses[:, :3, 3], true.poses[:, :3, 3]
    T = align_rigidly(positions, true_positions)
    return AbsoluteError(
        matched, true, T, np.linalg.norm(se3.transform(T, positions) - true_positions, axis=1)
    )


def associate(
    estimate: Trajectory, truth: Trajectory, max_difference_ns: int = MAX_STAMP_DIFFERENCE_NS
) -> tuple[Trajectory, Trajectory]:
    """Match each pose of the trajectory that has fewer with the other's nearest in time."""
    if len(estimate.stamps_ns) > len(truth.stamps_ns):
        return associate(truth, estimate, max_difference_ns)[::-1]
    order = np.argsort(truth.stamps_ns, kind="stable")
    stamps = truth.stamps_ns[order]
    before, after = neighbours(stamps, estimate.stamps_ns)
    gaps = np.abs(stamps[np.stack([before, after])] - estimate.stamps_ns)
    close = gaps.min(axis=0) <= max_difference_ns
    return select(estimate, close), select(truth, order[np.where(gaps[0] <= gaps[1], before, after)[close]])


def align_rigidly(points: Array, targets: Array) -> Pose:
    """T_target_point of least squares (Umeyama 1991). SciPy's is slow to import."""
    centre, target_centre = points.mean(axis=0), targets.mean(axis=0)
    U, _, Vt = np.linalg.svd((targets - target_centre).T @ (points - centre))
    R = U @ np.diag([1, 1, np.linalg.det(U @ Vt)]) @ Vt
    return se3.from_parts(R, target_centre - R @ centre)


def kitti_drift(estimate: Trajectory, truth: Trajectory) -> Drift | None:
    """Of trajectories that match row for row. None where the path is under 100 m."""
    distances = _distances_along(truth.poses)
    errors = []
    for length in _DRIFT_LENGTHS_M:
        firsts = np.arange(0, len(distances), _DRIFT_STEP_FRAMES)
        lasts = np.searchsorted(distances, distances[firsts] + length, side="right")
        firsts, lasts = firsts[lasts < len(distances)], lasts[lasts < len(distances)]
        # A true inverse: files hold rotations to six digits, and the transpose would add that to the angle.
        motions = [np.linalg.inv(poses[firsts]) @ poses[lasts] for poses in (estimate.poses, truth.poses)]
        errors += [
            (se3.distance_m(T) / length, se3.angle_rad(T) / length)
            for T in np.linalg.inv(motions[0]) @ motions[1]
        ]
    if not errors:
        return None
    translation, rotation = np.mean(errors, axis=0)
    return Drift(float(100 * translation), float(100 * np.degrees(rotation)))


def _distances_along(poses: Array) -> Array:
    return np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1))]


def _span(trajectory: Trajectory) -> str:
    stamps = trajectory.stamps_ns / 1e9
    return f"runs from {stamps.min():.2f} to {stamps.max():.2f} s" if len(stamps) else "is empty"
