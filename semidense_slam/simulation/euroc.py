"""Writes a scene as a EuRoC folder."""

from collections.abc import Callable, Iterable
from pathlib import Path

import cv2

from semidense_slam.arrays import Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu
from semidense_slam.io import atomic
from semidense_slam.io.imu import write_imu_samples
from semidense_slam.io.trajectories import write_euroc
from semidense_slam.simulation.optics import Optics
from semidense_slam.simulation.scene import Scene
from semidense_slam.values import StereoFrame, Trajectory

# Compression would only halve these noisy images, and make them ten times as slow to write and read.
_STORED_PNG = [cv2.IMWRITE_PNG_COMPRESSION, 0]
if hasattr(cv2, "IMWRITE_PNG_FILTER"):
    _STORED_PNG += [cv2.IMWRITE_PNG_FILTER, cv2.IMWRITE_PNG_FILTER_NONE]


def write_sequence(
    folder: Path, scene: Scene, render: Callable[[Scene], Iterable[StereoFrame]] = iter
) -> None:
    """`folder`/mav0 appears once it is complete. `render` gives a pair's frames, as with a progress bar."""
    with atomic.replacing(folder / "mav0") as draft:
        T_body_left, imu = scene.calibration.T_body_left, scene.calibration.imu
        assert T_body_left is not None and imu
        for pair in (scene, *scene.further_pairs):
            _write_pair(draft, pair, render(pair))
        body = Trajectory(scene.truth.stamps_ns, scene.poses @ se3.inverse(T_body_left))
        write_imu_samples(draft / "imu0" / "data.csv", scene.imu_samples)
        (draft / "imu0" / "sensor.yaml").write_text(_imu_yaml(imu, T_body_left @ imu.T_left_imu))
        write_euroc(draft / "state_groundtruth_estimate0" / "data.csv", body)


def _write_pair(folder: Path, scene: Scene, frames: Iterable[StereoFrame]) -> None:
    rig, T_body_left = scene.cameras, scene.calibration.T_body_left
    assert T_body_left is not None
    cameras = [folder / f"cam{2 * scene.pair + side}" for side in (0, 1)]
    index = "#timestamp [ns],filename\n" + "".join(f"{t},{t}.png\n" for t in scene.truth.stamps_ns)
    mounts = T_body_left, T_body_left @ rig.T_left_right
    for camera, optics, T_body_cam in zip(cameras, (rig.left, rig.right), mounts, strict=True):
        (camera / "data").mkdir(parents=True)
        (camera / "data.csv").write_text(index)
        (camera / "sensor.yaml").write_text(_sensor_yaml(optics, T_body_cam, rig.rate_hz))
    for frame in frames:
        for camera, image in zip(cameras, (frame.left, frame.right), strict=True):
            encoded = cv2.imencode(".png", image, _STORED_PNG)[1]
            (camera / "data" / f"{frame.stamp_ns}.png").write_bytes(encoded.data)


def _numbers(values: Iterable[float]) -> str:
    return "[" + ", ".join(f"{value:.12f}" for value in values) + "]"


def _mount_yaml(T_body_sensor: Pose) -> str:
    return f"T_BS:\n  cols: 4\n  rows: 4\n  data: {_numbers(T_body_sensor.ravel())}"


def _imu_yaml(imu: Imu, T_body_imu: Pose) -> str:
    noises = [f"{name}: {value:.6e}\n" for name, value in vars(imu).items() if isinstance(value, float)]
    return f"sensor_type: imu\n{_mount_yaml(T_body_imu)}\n{''.join(noises)}"


def _sensor_yaml(optics: Optics, T_body_cam: Pose, rate_hz: float) -> str:
    return f"""sensor_type: camera
comment: rendered by semidense-slam
{_mount_yaml(T_body_cam)}
rate_hz: {rate_hz}
resolution: [{optics.width}, {optics.height}]
camera_model: pinhole
intrinsics: {_numbers([optics.fx, optics.fy, optics.cx, optics.cy])}
distortion_model: {"equidistant" if optics.fisheye else "radial-tangential"}
distortion_coefficients: {_numbers(optics.distortion)}
"""
