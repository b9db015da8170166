"""A real flight's true path and IMU log, for a scene to follow."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.imu import ImuSamples, read_imu_samples
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.simulation.paths import T_BODY_CAM
from semidense_slam.values import Trajectory

_TRUTHS = "state_groundtruth_estimate0", "mocap0"
_MAX_GAP_S, _MAX_SPAN_M = 1.0, 300.0


@dataclass(frozen=True, eq=False)
class Recording:
    path: Trajectory  # of the body, in a world with z up
    T_body_cam: Pose
    imu: Imu
    samples: ImuSamples

    def camera_poses(self, rate_hz: float) -> Array:
        """From the path's first stamp on, across its gaps."""
        # Slow to import. A cubic spline would carry the jitter at a gap's ends far into it.
        from scipy.interpolate import Akima1DInterpolator

        known_s = (self.path.stamps_ns - self.path.stamps_ns[0]) * 1e-9
        quaternions = np.array([se3.to_quaternion(pose) for pose in self.path.poses])
        flips = np.einsum("ij,ij->i", quaternions[1:], quaternions[:-1]) < 0
        quaternions[1:] *= np.cumprod(1 - 2 * flips)[:, None]
        rows = np.hstack([quaternions, self.path.poses[:, :3, 3]])
        rows = Akima1DInterpolator(known_s, rows)(np.arange(0, known_s[-1], 1 / rate_hz))
        return np.array([se3.from_quaternion(row[:4], row[4:]) for row in rows]) @ self.T_body_cam


def read_recording(folder: Path) -> Recording:
    """From the EuRoC layout. It needs no images."""
    folder = folder / "mav0" if (folder / "mav0").is_dir() else folder
    truths = [file for name in _TRUTHS if (file := folder / name / "data.csv").exists()]
    if not (truths and (folder / "imu0" / "data.csv").exists()):
        raise SlamError(
            f"{folder} is no recorded flight. It needs imu0/data.csv, and data.csv in {' or '.join(_TRUTHS)}."
        )
    path, samples = read_trajectory(truths[0]), read_imu_samples(folder / "imu0" / "data.csv")
    steps_s = np.diff(path.stamps_ns) * 1e-9
    if steps_s.sum() < 1 or not 0 < steps_s.min() <= steps_s.max() < _MAX_GAP_S:
        raise SlamError(
            f"{truths[0]} must last a second, in order of time and with no gap of {_MAX_GAP_S:g} s."
        )
    if np.ptp(path.poses[:, :3, 3], axis=0).max() > _MAX_SPAN_M:
        raise SlamError(
            f"{truths[0]} spans over {_MAX_SPAN_M:g} m, which no hall holds. Give poses in metres."
        )
    sensors = [folder / name / "sensor.yaml" for name in ("cam0", "cam1", "imu0")]
    if all(map(Path.exists, sensors)):
        calibration = read_calibration(sensors)
        if calibration.imu and calibration.T_body_left is not None:
            return Recording(path, calibration.T_body_left, calibration.imu, samples)
    T_body_cam = _forward_mount(path.poses)
    return Recording(path, T_body_cam, Imu(se3.inverse(T_body_cam)), samples)


def _forward_mount(poses: Array) -> Pose:
    """A camera at the body that stands upright and looks where the body mostly goes."""
    axes = np.vstack([np.eye(3), -np.eye(3)])
    up = axes[np.argmax(axes @ poses[:, 2, :3].mean(axis=0))]
    travel = np.einsum("nji,nj->i", poses[1:, :3, :3], np.diff(poses[:, :3, 3], axis=0))
    across = axes[axes @ up == 0]
    forward = across[np.argmax(across @ travel)]
    return se3.from_parts(np.column_stack([forward, np.cross(up, forward), up]), np.zeros(3)) @ T_BODY_CAM
