"""The MAVLink messages that are sent, and the IMU's that are read."""

from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from scipy.constants import g as STANDARD_GRAVITY

from semidense_slam.arrays import Array
from semidense_slam.autopilot.poses import State
from semidense_slam.autopilot.sectors import SECTORS
from semidense_slam.geometry import se3

_UPPER_TRIANGLE = np.triu_indices(6)
_MIN_DISTANCE_CM = 10
_UNKNOWN_DISTANCE = 0xFFFF


def heartbeat(has_pose: bool) -> Any:
    return mavlink.MAVLink_heartbeat_message(
        type=mavlink.MAV_TYPE_ONBOARD_CONTROLLER,
        autopilot=mavlink.MAV_AUTOPILOT_INVALID,
        base_mode=0,
        custom_mode=0,
        system_status=mavlink.MAV_STATE_ACTIVE if has_pose else mavlink.MAV_STATE_CRITICAL,
        mavlink_version=3,
    )


def odometry(stamp_ns: int, state: State) -> Any:
    """ArduPilot drops any other pair of frames, and PX4 takes this one too."""
    x, y, z, w = se3.to_quaternion(state.T_local_body).tolist()
    return mavlink.MAVLink_odometry_message(
        stamp_ns // 1000,
        mavlink.MAV_FRAME_LOCAL_FRD,
        mavlink.MAV_FRAME_BODY_FRD,
        *state.T_local_body[:3, 3].tolist(),
        [w, x, y, z],
        *state.twist.tolist(),
        state.pose_covariance[_UPPER_TRIANGLE].tolist(),
        state.twist_covariance[_UPPER_TRIANGLE].tolist(),
        state.reset_counter,
        mavlink.MAV_ESTIMATOR_TYPE_VISION,
        state.quality,
    )


def obstacle_distance(stamp_ns: int, distances_m: Array, range_m: float) -> Any:
    range_cm = round(100 * range_m)
    # ArduPilot discards a distance below the least, so what is nearer is reported at the least.
    distances_cm = np.clip(np.floor(100 * distances_m), _MIN_DISTANCE_CM, range_cm + 1)
    return mavlink.MAVLink_obstacle_distance_message(
        time_usec=stamp_ns // 1000,
        sensor_type=mavlink.MAV_DISTANCE_SENSOR_UNKNOWN,
        distances=np.nan_to_num(distances_cm, nan=_UNKNOWN_DISTANCE).astype(int).tolist(),
        increment=360 // SECTORS,
        min_distance=_MIN_DISTANCE_CM,
        max_distance=range_cm,
        increment_f=360 / SECTORS,
        angle_offset=0.0,
        frame=mavlink.MAV_FRAME_BODY_FRD,
    )


def imu_reading(message: Any) -> tuple[Array, Array]:
    """Angular velocity and specific force, in SI units, of a HIGHRES_IMU or of ArduPilot's RAW_IMU."""
    rates = np.array([message.xgyro, message.ygyro, message.zgyro], float)
    force = np.array([message.xacc, message.yacc, message.zacc], float)
    if message.get_type() == "RAW_IMU":
        return rates / 1000, force * STANDARD_GRAVITY / 1000
    return rates, force
