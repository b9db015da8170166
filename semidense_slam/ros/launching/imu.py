"""The IMU's calibration as parameters of `feature_odometry`, since no standard message holds it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from semidense_slam.errors import SlamError
from semidense_slam.ros.launching.rig import pose_text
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
    gyroscope = imu.gyroscope_noise_density, imu.gyroscope_random_walk
    accelerometer = imu.accelerometer_noise_density, imu.accelerometer_random_walk
    stated = {
        "imu_mount": pose_text(imu.T_left_imu),
        "imu_noise": " ".join(repr(float(value or 0)) for value in gyroscope + accelerometer),
        "imu_time_offset_s": float(imu.time_offset_s or 0),
    }
    return {name: value for name, value in stated.items() if name not in given}
