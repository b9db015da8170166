"""Kalibr's camchain and IMU file, and EuRoC's `sensor.yaml`, which describes a sensor in the same words."""

import re
from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.fields import Tree

# How many of the model's coefficients stand before fx in `intrinsics`.
_LEADING = {lenses.Lens: 0, lenses.Omnidirectional: 1, lenses.DoubleSphere: 2, lenses.ExtendedUnified: 2}
_NOISES = [
    f"{sensor}_{kind}"
    for sensor in ("gyroscope", "accelerometer")
    for kind in ("noise_density", "random_walk")
]


def chain_cameras(tree: Tree) -> list[int]:
    return sorted(int(key[3:]) for key in tree if re.fullmatch(r"cam\d{1,2}", str(key)))


def from_chain(tree: Tree, cameras: tuple[int, int]) -> StereoCalibration:
    fields.check_pair(cameras, chain_cameras(tree))
    left, right = (fields.entry(tree, f"cam{index}") for index in cameras)
    left_camera, right_camera = camera(left), camera(right)
    T_body_left = _body_pose(left)
    T_left_right = _between(tree, *cameras)
    T_first_left = (
        _between(tree, 0, cameras[0]) if min(cameras) > 1 and _is_placed(tree, 0, cameras[0]) else None
    )
    imu = None
    if T_body_left is not None:
        imu = Imu(se3.inverse(T_body_left), time_offset_s=fields.stated(left, "timeshift_cam_imu"))
    return StereoCalibration(
        left_camera, right_camera, T_left_right, T_body_left, imu=imu, T_first_left=T_first_left
    )


def _is_chained(tree: Tree, a: int, b: int) -> bool:
    links = (tree.get(f"cam{index + 1}") for index in range(min(a, b), max(a, b)))
    return all(isinstance(link, dict) and "T_cn_cnm1" in link for link in links)


def _is_on_body(tree: Tree, *cameras: int) -> bool:
    return all(
        isinstance(own := tree.get(f"cam{index}"), dict) and _body_pose(own) is not None for index in cameras
    )


def _is_placed(tree: Tree, a: int, b: int) -> bool:
    return _is_chained(tree, a, b) or _is_on_body(tree, a, b)


def _between(tree: Tree, a: int, b: int) -> Pose:
    """T_a_b of two cameras: along the chain, or else through the body."""
    if _is_on_body(tree, a, b) and not _is_chained(tree, a, b):
        return se3.between(*(_body_pose(tree[f"cam{index}"]) for index in (a, b)))  # type: ignore[arg-type]
    T_last_first = np.eye(4)
    for index in range(min(a, b), max(a, b)):
        T_last_first = fields.pose(fields.entry(tree, f"cam{index + 1}"), "T_cn_cnm1") @ T_last_first
    return se3.inverse(T_last_first) if a < b else T_last_first


def is_imu(tree: Tree) -> bool:
    sensor = tree.get("imu0", tree)
    return isinstance(sensor, dict) and (sensor.get("sensor_type") == "imu" or _NOISES[0] in sensor)


def with_imu(calibration: StereoCalibration, tree: Tree) -> StereoCalibration:
    """Add what an IMU's own file states. Without a mount from either, there is nothing to add it to."""
    sensor, imu = tree.get("imu0", tree), calibration.imu
    if imu is None and calibration.T_body_left is not None and "T_BS" in sensor:
        imu = Imu(se3.between(calibration.T_body_left, fields.pose(sensor, "T_BS")))
    noises = {name: fields.number(sensor, name) for name in _NOISES if name in sensor}
    return replace(calibration, imu=imu and replace(imu, **noises))  # type: ignore[arg-type]


def from_sensors(left: Tree, right: Tree) -> StereoCalibration:
    T_body_left, T_body_right = fields.pose(left, "T_BS"), fields.pose(right, "T_BS")
    return StereoCalibration(camera(left), camera(right), se3.between(T_body_left, T_body_right), T_body_left)


def camera(tree: Tree) -> Camera:
    size = fields.whole(*fields.numbers(tree, "resolution", 2))
    projection = fields.lens_model(tree.get("camera_model"))
    leading = _LEADING.get(projection, 0)
    *coefficients, fx, fy, cx, cy = fields.numbers(tree, "intrinsics", leading + 4).tolist()
    distortion = fields.lens_model(tree.get("distortion_model"))
    key = "distortion_coefficients" if "distortion_coefficients" in tree else "distortion_coeffs"
    if distortion is not lenses.Lens or tree.get(key):
        coefficients += fields.numbers(tree, key, 0, 4, 5, 8).tolist()
    if projection is lenses.Omnidirectional and distortion not in (lenses.Lens, lenses.RadialTangential):
        raise SlamError(f"An omni camera has radtan distortion or none, not {distortion.model}.")
    K = np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1])
    model = distortion if projection is lenses.Lens else projection
    return Camera(fields.lens_from_matrix(model, K, np.array(coefficients)), *size)


def _body_pose(tree: Tree) -> Pose | None:
    if "T_cam_imu" in tree:
        return se3.inverse(fields.pose(tree, "T_cam_imu"))
    return fields.pose(tree, "T_imu_cam") if "T_imu_cam" in tree else None  # as OpenVINS writes it
