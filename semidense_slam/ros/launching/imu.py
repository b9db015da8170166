"""The IMU's calibration as parameters of `feature_odometry`, since no standard message holds it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from semidense_slam.errors import SlamError
from semidense_slam.ros.launching.plan import NodeSpec
from semidense_slam.ros.settings import split_list

if TYPE_CHECKING:
    from semidense_slam.geometry.calibration import Imu


def calibrated_imu(topic: str, parameters: Mapping[str, Any]) -> "Imu | None":
    """That of `calib`, if the IMU is on."""
    if topic in ("", "none") or not parameters.get("calib"):
        return None
    from semidense_slam.io.calibration import read_calibration  # slow to import

    try:
        return read_calibration(split_list(parameters["calib"])).imu
    except SlamError:  # it may need the images' size. If not, the node that uses it names the fault.
        return None


def stated_imu(imu: "Imu | None", given: Mapping[str, Any]) -> dict[str, Any]:
    """Less the parameters that the user has `given`."""
    if imu is None:
        return {}
    from semidense_slam.geometry import se3

    gyroscope = imu.gyroscope_noise_density, imu.gyroscope_random_walk
    accelerometer = imu.accelerometer_noise_density, imu.accelerometer_random_walk
    mount = *imu.T_left_imu[:3, 3], *se3.to_quaternion(imu.T_left_imu)
    stated = {
        "imu_mount": " ".join(repr(float(value)) for value in mount),
        "imu_noise": " ".join(repr(float(value or 0)) for value in gyroscope + accelerometer),
        "imu_time_offset_s": float(imu.time_offset_s or 0),
    }
    return {name: value for name, value in stated.items() if name not in given}


def with_imu(nodes: Iterable[NodeSpec], parameters: Mapping[str, Any]) -> tuple[NodeSpec, ...]:
    return tuple(
        replace(node, parameters={**node.parameters, **parameters})
        if node.executable == "feature_odometry"
        else node
        for node in nodes
    )
