"""The body's motion over a fraction of a frame: what relates pairs whose stamps differ."""

import math
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3

_MAX_DIFFERENCED_S = 0.25  # between two velocities that give an acceleration
_SMOOTHING_S = 0.03
_ACCELERATION_SIGMA = 0.3  # m/s² and rad/s²: the error of that
_VELOCITY_AGE_S = 0.03


class Shot(NamedTuple):
    """The body as a pair took its images, in the body at the frame's stamp."""

    T_body_shot: Pose
    variances: Array  # of a twist


class Kinematics:
    def __init__(self) -> None:
        self.velocity: Array = np.zeros(6)  # a twist a second
        self._acceleration: Array = np.zeros(6)
        self._valid_ns: int | None = None  # the instant of a measured velocity

    @property
    def is_measured(self) -> bool:
        return self._valid_ns is not None

    def measure(self, velocity: Array, valid_ns: int) -> None:
        elapsed_s = math.inf if self._valid_ns is None else (valid_ns - self._valid_ns) * 1e-9
        if elapsed_s > _MAX_DIFFERENCED_S:
            self._acceleration = np.zeros(6)
        elif elapsed_s > 0:
            surprise = velocity - self.velocity - self._acceleration * elapsed_s
            self._acceleration = self._acceleration + surprise / (elapsed_s + _SMOOTHING_S / 2)
        self.velocity, self._valid_ns = velocity, valid_ns

    def assume(self, velocity: Array) -> None:
        self.velocity, self._acceleration, self._valid_ns = velocity, np.zeros(6), None

    def change(self, elapsed_s: float | Array) -> Array:
        """Of the velocity."""
        return self._acceleration * elapsed_s

    def motion(self, from_ns: int, to_ns: int) -> Shot:
        elapsed_s = (to_ns - from_ns) * 1e-9
        ahead_s = 0.0 if self._valid_ns is None else (from_ns - self._valid_ns) * 1e-9 + elapsed_s / 2
        sigma = _ACCELERATION_SIGMA * abs(elapsed_s) * max(abs(ahead_s), _VELOCITY_AGE_S)
        return Shot(se3.exp((self.velocity + self.change(ahead_s)) * elapsed_s), np.full(6, sigma**2))
