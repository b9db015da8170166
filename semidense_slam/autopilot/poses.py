"""From odometry at the camera's rate to the vehicle's state at any moment, or to none."""

import math
from dataclasses import dataclass

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.autopilot.levelling import LocalFrame
from semidense_slam.geometry import se3

# Pairs are (metres, radians), or their rates.
_TYPICAL_ACCELERATION = np.repeat([2.0, 4.0], 3)  # the standard deviation that a prediction allows for
_MAX_ACCELERATION = np.array([30.0, 100.0])  # what takes more than this,
_MIN_JUMP = np.array([0.1, 0.1])  # by this margin, is a jump
_BEST_STEP_SIGMA, _WORST_STEP_SIGMA = 0.001, 0.1  # qualities 100 and 1; a worse step is no measurement
_MAX_STEP_S = 0.5  # a longer gap may hide a restart


@dataclass(frozen=True, eq=False)
class Odometry:
    stamp_ns: int
    taken_ns: int  # the same moment by our clock, if the camera has another
    T_odom_body: Pose
    twist: Array  # a second, in the body's frame, over the step that ends here
    twist_covariance: Array  # not finite while tracking is lost


@dataclass(frozen=True, eq=False)
class State:
    T_local_body: Pose
    twist: Array
    pose_covariance: Array  # along the local axes
    twist_covariance: Array
    quality: int
    reset_counter: int


class PoseStream:
    def __init__(self, max_age_s: float, first_reset_counter: int = 0) -> None:
        self.frame = LocalFrame()
        self.resets = 0
        self._max_age_s = max_age_s
        self._first_reset_counter = first_reset_counter
        self._previous_ns: int | None = None
        self._latest: Odometry | None = None  # None while the pose is unknown
        self._step_s = 0.0
        self._has_jumped = False
        self._has_sent = False

    def add(self, odometry: Odometry, T_ned_body: Pose | None) -> None:
        """`T_ned_body` is the autopilot's attitude at that moment."""
        previous_ns, self._previous_ns = self._previous_ns, odometry.stamp_ns
        self._step_s = math.inf if previous_ns is None else (odometry.stamp_ns - previous_ns) * 1e-9
        if not self._is_measured(odometry) or self._is_jump(odometry):
            self._latest, self._has_jumped, self.frame.is_level = None, True, False
            return
        self._latest = odometry
        if T_ned_body is not None:
            self._has_jumped |= not self.frame.is_level
            self.frame.update(odometry.T_odom_body, T_ned_body, self._step_s)

    def problem(self, now_ns: int) -> str | None:
        if self._previous_ns is None:
            return "nothing has arrived on odom"
        if self._latest is None:
            return "tracking is lost"
        if now_ns - self._latest.taken_ns > self._max_age_s * 1e9:
            return "the newest pose is older than autopilot.max_age_s"
        if self._latest.taken_ns - now_ns > self._max_age_s * 1e9:
            return "the stamps of odom lie in the future"
        return None

    def pose_at(self, now_ns: int) -> Pose | None:
        """T_local_body, carried on from the newest frame at its velocity."""
        if self._latest is None or self.problem(now_ns):
            return None
        motion = se3.exp(self._latest.twist * (now_ns - self._latest.taken_ns) * 1e-9)
        return self.frame.T_local_odom @ self._latest.T_odom_body @ motion

    def next_state(self, now_ns: int) -> State | None:
        """The state to send. Whatever jumps lie between two of these count as one reset."""
        if self._latest is None or (T_local_body := self.pose_at(now_ns)) is None:
            return None
        self.resets += self._has_jumped and self._has_sent
        self._has_jumped, self._has_sent = False, True
        measured, ahead_s = self._latest.twist_covariance, abs(now_ns - self._latest.taken_ns) * 1e-9
        # The twist is the mean over the last step, and so half a step older than the pose.
        speed_change = _TYPICAL_ACCELERATION * (ahead_s + self._step_s / 2)
        shift = _TYPICAL_ACCELERATION * ahead_s * (ahead_s + self._step_s) / 2
        in_body = measured * (self._step_s + ahead_s) ** 2 + np.diag(shift**2)
        into_local = np.kron(np.eye(2), T_local_body[:3, :3])
        return State(
            T_local_body,
            self._latest.twist,
            into_local @ in_body @ into_local.T,
            measured + np.diag(speed_change**2),
            _quality(self._step_sigma(self._latest)),
            (self._first_reset_counter + self.resets) % 256,
        )

    def _step_sigma(self, odometry: Odometry) -> float:
        return math.sqrt(np.abs(odometry.twist_covariance.diagonal()).max()) * self._step_s

    def _is_measured(self, odometry: Odometry) -> bool:
        values = odometry.T_odom_body, odometry.twist, odometry.twist_covariance
        if not (0 < self._step_s <= _MAX_STEP_S and all(np.isfinite(part).all() for part in values)):
            return False
        return self._step_sigma(odometry) <= _WORST_STEP_SIGMA

    def _is_jump(self, odometry: Odometry) -> bool:
        if self._latest is None:
            return False
        expected = self._latest.T_odom_body @ se3.exp(self._latest.twist * self._step_s)
        surprise = se3.between(expected, odometry.T_odom_body)
        limits = _MIN_JUMP + _MAX_ACCELERATION * self._step_s**2 / 2
        return bool(np.any(limits < (se3.distance_m(surprise), se3.angle_rad(surprise))))


def _quality(step_sigma: float) -> int:
    limits = np.log([_BEST_STEP_SIGMA, _WORST_STEP_SIGMA])
    return round(np.interp(math.log(max(step_sigma, _BEST_STEP_SIGMA)), limits, (100, 1)))
