"""Basalt's `calibration.json`."""

from dataclasses import replace
from typing import Any

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.fields import Tree


def camera_count(tree: Tree) -> int:
    poses = isinstance(tree["value0"], dict) and tree["value0"].get("T_imu_cam")
    return len(poses) if isinstance(poses, list) else 0


def from_tree(tree: Tree, cameras: tuple[int, int]) -> StereoCalibration:
    poses, models, sizes = (
        fields.entry(tree["value0"], key) for key in ("T_imu_cam", "intrinsics", "resolution")
    )
    if not all(isinstance(each, list) and len(each) == len(poses) for each in (poses, models, sizes)):
        raise SlamError("'T_imu_cam', 'intrinsics' and 'resolution' must be lists with one entry a camera.")
    fields.check_pair(cameras, list(range(len(poses))))
    left, right = (
        Camera(_lens(models[index]), *fields.whole(*fields.numbers({"size": sizes[index]}, "size", 2)))
        for index in cameras
    )
    T_body_left, T_body_right = (_pose(poses[index]) for index in cameras)
    # Calibrated without an IMU, the first camera stands in for it.
    imu = None if np.allclose(_pose(poses[0]), np.eye(4)) else _imu(tree["value0"], T_body_left)
    return StereoCalibration(left, right, se3.between(T_body_left, T_body_right), T_body_left, imu=imu)


def _imu(tree: Tree, T_imu_left: Pose) -> Imu:
    """Basalt's deviations are densities, one an axis."""
    keys = ("gyro_noise_std", "gyro_bias_std", "accel_noise_std", "accel_bias_std")
    noises = [float(fields.numbers(tree, key, 1, 3).max()) if key in tree else None for key in keys]
    imu, offset_ns = Imu(se3.inverse(T_imu_left), *noises), fields.stated(tree, "cam_time_offset_ns")
    return imu if offset_ns is None else replace(imu, time_offset_s=offset_ns / 1e9)


def _lens(tree: Any) -> lenses.Lens:
    name, values = fields.entry(tree, "camera_type"), fields.entry(tree, "intrinsics")
    fx, fy, cx, cy = (fields.number(values, key) for key in ("fx", "fy", "cx", "cy"))
    if name == "ucm":
        return lenses.ExtendedUnified(fx, fy, cx, cy, (fields.number(values, "alpha"), 1.0))
    model = lenses.Rational if name == "pinhole-radtan8" else fields.lens_model(name)
    if model is lenses.Lens and name != "pinhole":
        raise SlamError(f"'camera_type' is '{name}'. Name the lens model.")
    return model(fx, fy, cx, cy, tuple(fields.number(values, key) for key in model.coefficient_names))


def _pose(tree: Any) -> Pose:
    values = np.array([fields.number(tree, key) for key in ("qx", "qy", "qz", "qw", "px", "py", "pz")])
    if abs(np.linalg.norm(values[:4]) - 1) > 5e-3:
        raise SlamError("A quaternion in 'T_imu_cam' does not have length 1. Check its numbers.")
    return se3.from_quaternion(values[:4], values[4:])
