"""What is estimated of an IMU besides the motion, how well that is known at the start, and how it drifts."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu

GRAVITY = 9.81

# The unknowns of an `ImuModel`. The mount's is a rotation in the IMU's frame.
GYROSCOPE_BIAS, ACCELEROMETER_BIAS, BIASES = slice(0, 3), slice(3, 6), slice(0, 6)
TIME_OFFSET, MOUNT, GRAVITY_VECTOR = 6, slice(7, 10), slice(10, 13)
SIZE = 13

GROUPS = [3, 3, 1, 3, 3]
_GROUP_OF = np.repeat(np.arange(len(GROUPS)), GROUPS)
# Gravity starts as the accelerometer's reading, so it is as unknown as the vehicle's acceleration.
PRIOR_VARIANCES = np.repeat([0.05, 0.12, 0.015, math.radians(1.5), 5.0], GROUPS) ** 2
UNMODELLED_RATE, UNMODELLED_FORCE = 1e-3, 0.025  # rad/s and m/s²
_WHITE_S = 0.5
_CLOCK_WALK, _MOUNT_WALK, _GRAVITY_WALK = 3e-5, 5e-5, 3e-4  # s, rad and m/s², in a second


class Noise(NamedTuple):
    """Densities, as `Imu` has them. The defaults suit a cheap MEMS under propellers."""

    gyroscope: float = 1.5e-3
    accelerometer: float = 2e-2
    gyroscope_walk: float = 1e-4
    accelerometer_walk: float = 3e-3

    @classmethod
    def least_of(cls, imu: Imu) -> "Noise":
        """A calibration states what the IMU does at rest, which no flight beats."""
        usual = cls()
        return cls(
            imu.gyroscope_noise_density or usual.gyroscope / 5,
            imu.accelerometer_noise_density or usual.accelerometer / 5,
            imu.gyroscope_random_walk or usual.gyroscope_walk,
            imu.accelerometer_random_walk or usual.accelerometer_walk,
        )

    def or_usual(self) -> "Noise":
        """What to assume until the vehicle's vibration is measured."""
        gyroscope, accelerometer = map(max, self[:2], Noise()[:2])
        return self._replace(gyroscope=gyroscope, accelerometer=accelerometer)

    def over(self, elapsed_s: float) -> "Noise":
        """Across a long gap, errors of scale and alignment add up as a bias does, and outgrow white noise."""
        root_s = math.sqrt(max(elapsed_s - _WHITE_S, 0))
        return self._replace(
            gyroscope=math.hypot(self.gyroscope, UNMODELLED_RATE * root_s),
            accelerometer=math.hypot(self.accelerometer, UNMODELLED_FORCE * root_s),
        )

    def drift_variances(self, elapsed_s: float) -> Array:
        """Of an `ImuModel`."""
        walks = self.gyroscope_walk, self.accelerometer_walk, _CLOCK_WALK, _MOUNT_WALK, _GRAVITY_WALK
        return np.square(walks)[_GROUP_OF] * elapsed_s


@dataclass(frozen=True, eq=False)
class ImuModel:
    biases: Array  # the gyroscope's, then the accelerometer's
    time_offset_s: float  # as `Imu` has it
    T_body_imu: Pose
    gravity: Array  # m/s², in the frame of the poses. Its length is free, which keeps the start linear.

    @cached_property
    def T_imu_body(self) -> Pose:
        return se3.inverse(self.T_body_imu)

    @cached_property
    def into_imu(self) -> Array:
        """Turns a step of the body into the IMU's."""
        return se3.adjoint(self.T_imu_body)

    def retracted(self, step: Array) -> "ImuModel":
        return ImuModel(
            self.biases + step[BIASES],
            self.time_offset_s + float(step[TIME_OFFSET]),
            self.T_body_imu @ se3.exp(np.concatenate([np.zeros(3), step[MOUNT]])),
            self.gravity + step[GRAVITY_VECTOR],
        )

    def step_to(self, other: "ImuModel") -> Array:
        turn = se3.log(se3.between(self.T_body_imu, other.T_body_imu))[3:]
        offset_s = other.time_offset_s - self.time_offset_s
        return np.concatenate([other.biases - self.biases, [offset_s], turn, other.gravity - self.gravity])


@dataclass(frozen=True, eq=False)
class ImuEstimate:
    model: ImuModel
    covariance: Array
    noise: Noise

    @cached_property
    def down(self) -> Array:
        return self.model.gravity / max(math.hypot(*self.model.gravity), 1e-9)

    @property
    def tilt_sigma_rad(self) -> float:
        covariance = self.covariance[GRAVITY_VECTOR, GRAVITY_VECTOR]
        return math.sqrt(max(covariance.trace() - self.down @ covariance @ self.down, 0) / 2) / GRAVITY

    def turned(self, R_new_old: Array) -> "ImuEstimate":
        """For poses in another frame."""
        turn = np.eye(SIZE)
        turn[GRAVITY_VECTOR, GRAVITY_VECTOR] = R_new_old
        model = replace(self.model, gravity=R_new_old @ self.model.gravity)
        return ImuEstimate(model, turn @ self.covariance @ turn.T, self.noise)
