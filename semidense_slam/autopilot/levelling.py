"""The level frame that autopilots expect. `odom` is not: it begins at whatever attitude the vehicle had."""

import math
from collections import deque

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3

_HISTORY = 500  # attitudes: two seconds at PX4's highest rate
_REACH_NS = 300_000_000  # of one attitude, carried on by its rates
_LEVELLING_S = 5.0  # time constant; long, so that the autopilot's passing errors are not fed back to it


def rotation(vector: Array | tuple[float, float, float]) -> Pose:
    return se3.exp(np.array([0.0, 0.0, 0.0, *vector]))


def without_heading(T_world_body: Pose) -> Array:
    """R_level_body, where `level` shares the body's heading."""
    heading = math.atan2(T_world_body[1, 0], T_world_body[0, 0])
    return (rotation((0, 0, -heading)) @ T_world_body)[:3, :3]


class AttitudeHistory:
    """The autopilot's own attitudes, by our clock."""

    def __init__(self) -> None:
        self._samples: deque[tuple[int, tuple[float, ...]]] = deque(maxlen=_HISTORY)

    def add(self, stamp_ns: int, roll_pitch_yaw: tuple[float, ...], body_rates: tuple[float, ...]) -> None:
        if math.isfinite(sum(values := roll_pitch_yaw + body_rates)):
            self._samples.append((stamp_ns, values))

    def clear(self) -> None:
        self._samples.clear()

    def at(self, stamp_ns: int) -> Pose | None:
        """T_ned_body without a translation, or None if the autopilot sent none near that time."""
        nearest = min(self._samples, key=lambda sample: abs(sample[0] - stamp_ns), default=None)
        if nearest is None or abs(ahead_ns := stamp_ns - nearest[0]) > _REACH_NS:
            return None
        roll, pitch, yaw, *rates = nearest[1]
        attitude = rotation((0, 0, yaw)) @ rotation((0, pitch, 0)) @ rotation((roll, 0, 0))
        return attitude @ rotation(np.array(rates) * ahead_ns * 1e-9)


class LocalFrame:
    """`odom`, turned so that z points down by the autopilot's attitude. The heading stays that of vision."""

    def __init__(self) -> None:
        self.T_local_odom = np.eye(4)
        self.is_level = False  # setting it to False has the next attitude align the frame at once
        self.tilt_error_rad = 0.0
        self._heading_rad: float | None = None  # of north, in this frame

    def face_north(self) -> None:
        self._heading_rad, self.is_level = 0.0, False

    def forget_north(self) -> None:
        self._heading_rad, self.is_level = None, False

    def update(self, T_odom_body: Pose, T_ned_body: Pose, elapsed_s: float) -> None:
        T_local_body = self.T_local_odom @ T_odom_body
        R_ned_local = T_ned_body[:3, :3] @ T_local_body[:3, :3].T
        # After a break in odometry the old value stands, so the autopilot's gyros carry the heading over it.
        if self.is_level or self._heading_rad is None:
            self._heading_rad = -math.atan2(R_ned_local[1, 0], R_ned_local[0, 0])
        error = se3.log(rotation((0, 0, self._heading_rad)) @ se3.from_parts(R_ned_local, np.zeros(3)))[3:]
        if self.is_level:
            self.tilt_error_rad = math.hypot(*error)
            error *= min(elapsed_s / _LEVELLING_S, 1.0)
        # Turning about the vehicle leaves its position as it is.
        turn, position = rotation(error), T_local_body[:3, 3]
        turn[:3, 3] = position - turn[:3, :3] @ position
        self.T_local_odom, self.is_level = se3.normalized(turn @ self.T_local_odom), True
