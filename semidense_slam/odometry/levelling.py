"""Keeping `odom` level while the estimate of gravity improves, and the cameras' frame drifts.

Near the start, a change of gravity in `odom` means that the first pose's tilt was not yet known: the
direction that counts as down follows it. Further out that would swing the vehicle on a long arm, so the
direction stays, and the poses are tilted about where the vehicle is.
"""

import math

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.gravity import rotation_between

_AT_ONCE_S = 1.0  # after the first estimate, in which the direction may jump
_TIME_CONSTANT_S = 0.5
_NEAR_M = 15.0
_MAX_SWING = 0.02  # m/s
_MAX_TURN = math.radians(0.5)  # a second
_TOLERATED_RAD, _TOLERATED_SIGMAS = math.radians(0.15), 1.0


class Levelling:
    def __init__(self) -> None:
        self.down: Array = np.zeros(3)  # the unit vector in `odom`, once it is known
        self._age_s, self._is_fixed = 0.0, False

    def forget(self) -> None:
        self.down, self._age_s, self._is_fixed = np.zeros(3), 0.0, False

    def follow(self, estimated: Array, position: Array, elapsed_s: float) -> None:
        """Each frame: gravity's estimated direction and the vehicle's position, both in `odom`."""
        distance_m = math.hypot(*position)
        if self._age_s < _AT_ONCE_S:
            self.down, self._age_s = estimated, self._age_s + elapsed_s
            return
        self._is_fixed |= distance_m > _NEAR_M
        if not self._is_fixed:
            turn = rotation_between(self.down, estimated) * -math.expm1(-elapsed_s / _TIME_CONSTANT_S)
            limit = min(_MAX_TURN, _MAX_SWING / max(distance_m, 1e-3)) * elapsed_s
            down = self.down + se3.skew(turn * limit / max(math.hypot(*turn), limit, 1e-12)) @ self.down
            self.down = down / math.hypot(*down)

    def tilt(self, estimated: Array, sigma_rad: float, position: Array) -> Pose:
        """The motion about `position` that levels poses in which gravity has the `estimated` direction."""
        turn = rotation_between(estimated, self.down) if self._is_fixed else np.zeros(3)
        tolerated = _TOLERATED_RAD + _TOLERATED_SIGMAS * sigma_rad
        T = se3.exp(np.r_[0, 0, 0, turn * (1 - tolerated / max(math.hypot(*turn), tolerated))])
        T[:3, 3] = position - T[:3, :3] @ position
        return T
