"""The IMU's side of tracking: it predicts each frame, takes in what was measured, or carries the pose."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu
from semidense_slam.inertial import factor
from semidense_slam.inertial import model as unknowns
from semidense_slam.inertial.diagnosis import Sighting
from semidense_slam.inertial.extrapolation import MAX_CARRY_S, Departure
from semidense_slam.inertial.factor import Interval
from semidense_slam.inertial.filter import InertialFilter, Innovation
from semidense_slam.inertial.model import ImuEstimate, ImuModel, Noise
from semidense_slam.inertial.samples import ACCELEROMETER, SampleBuffer
from semidense_slam.inertial.watch import ImuWatch

TRANSLATION, ROTATION = slice(0, 3), slice(3, 6)
_GROSS_CHI_SQUARE = 100.0
_GROSS_M, _GROSS_RAD = 0.01, 0.015  # less than this is no contradiction, however sure both sides are
_DISPARITY_SIGMA_PX = 0.1  # that all features share
_ADOPTED_S = 1.0
_SETTLING_S = 0.3  # of measured poses, before the velocity is known
_MAX_CARRY_SIGMA_M = 2.0
_MAX_CONTRADICTIONS = 5  # contradictions within a second, after which the IMU carries nothing
_SAMPLE_S = 0.005  # over which a reading of the gyroscope is a mean, for its variance
_CALIBRATED_S, _CALIBRATED_RAD = 0.002, math.radians(0.5)  # standard deviations


class Keystate(NamedTuple):
    """What the window needs of a keyframe. Vectors are in its body's frame."""

    interval: Interval | None  # since the keyframe before, if the IMU was sound throughout
    velocity: Array
    estimate: ImuEstimate
    stated: ImuModel  # by the calibration
    least_noise: Noise


class Navigator:
    """Poses are T_reckoned_cam, and the body is `cam`."""

    def __init__(self, imu: Imu, T_cam_imu: Pose) -> None:
        self._least_noise = Noise.least_of(imu)
        self._stated = ImuModel(np.zeros(6), imu.time_offset_s or 0.0, T_cam_imu, np.zeros(3))
        self._mounted = self._timed = self._stated
        self._buffer = SampleBuffer()
        self.watch = ImuWatch(self._buffer, self._stated)
        self._filter: InertialFilter | None = None
        self._now_s = self._before_s = self._measured_s = self._contradicted_s = self._started_s = -math.inf
        self._contradictions_s = deque([-math.inf] * _MAX_CONTRADICTIONS, _MAX_CONTRADICTIONS)
        self._adopted_s, self._T_measured = -math.inf, np.eye(4)
        self._angular_velocity = np.zeros(3)
        self._carried_sigmas = np.zeros(2)  # of the position and the attitude, since the last measured pose
        self._offset_s = self._stated.time_offset_s

    def add_sample(self, stamp_ns: int, readings: Sequence[float]) -> None:
        self._buffer.add(stamp_ns, readings)

    @property
    def estimate(self) -> ImuEstimate | None:
        return self._filter.estimate if self._filter else None

    @property
    def T_predicted(self) -> Pose | None:
        """Of the newest frame, once the velocity is known."""
        is_settled = self._filter and self._measured_s - self._started_s >= _SETTLING_S
        return self._filter.state.T_world_body if self._filter and is_settled else None

    @property
    def can_carry(self) -> bool:
        return (
            self.T_predicted is not None
            and self._measured_s - self._contradictions_s[0] > 1
            and self._now_s - self._measured_s <= MAX_CARRY_S
            and self._carried_sigmas[0] < _MAX_CARRY_SIGMA_M
        )

    @property
    def agreed_s(self) -> float:
        """For how long the cameras have borne it out."""
        return self._measured_s - max(self._contradicted_s, self._started_s) if self._filter else 0.0

    @property
    def knows_velocity(self) -> bool:
        return self.agreed_s >= _SETTLING_S

    @property
    def knows_biases(self) -> bool:
        """From the window, and lately."""
        return self._now_s - self._adopted_s < _ADOPTED_S

    def advance(self, stamp_ns: int, disparity_px: float) -> None:
        """Predict the next frame. `disparity_px` is that of the features which give the tracker its scale."""
        self._before_s, self._now_s = self._now_s, self._buffer.seconds(stamp_ns)
        start_s = self._now_s - 0.05 if math.isinf(self._before_s) else self._before_s
        self.watch.check_stream(start_s + self._offset_s, self._now_s + self._offset_s)
        if not self.watch.is_usable:
            self._filter = None
        if self._filter:
            self._offset_s = self._filter.model.time_offset_s
            is_measuring = self._measured_s == self._before_s and disparity_px > 0
            scale_sigma = _DISPARITY_SIGMA_PX / max(disparity_px, 0.3) if is_measuring else 0.0
            self._angular_velocity = self._filter.predict(
                self._interval(start_s, self._now_s), self._now_s - self._measured_s, scale_sigma
            )

    def contradicts(self, T_reckoned_cam: Pose, covariance: Array, *parts: slice) -> bool:
        if self._filter is None:
            return False
        innovation = self._filter.innovation(T_reckoned_cam, covariance)
        return any(_is_gross(innovation, part) for part in parts)

    def observe(self, T_reckoned_cam: Pose, covariance: Array, step_covariance: Array) -> None:
        """The cameras have measured the newest frame."""
        contradicts = False
        if self._filter:
            innovation = self._filter.innovation(T_reckoned_cam, covariance)
            if contradicts := _is_gross(innovation, TRANSLATION) or _is_gross(innovation, ROTATION):
                speed = math.hypot(*innovation.twist[TRANSLATION]) / (self._now_s - self._measured_s)
                self._filter.reset_pose(T_reckoned_cam, 2 * speed)
                self._contradicted_s = self._now_s
                self._contradictions_s.append(self._now_s)
            else:
                self._filter.update(innovation)
        if self._measured_s == self._before_s > -math.inf:
            turn = se3.log(se3.between(self._T_measured, T_reckoned_cam))[ROTATION]
            variance = step_covariance[ROTATION, ROTATION].trace()
            step = Sighting(self._before_s, self._now_s, turn, variance, T_reckoned_cam)
            self.watch.add(step, contradicts, self._filter.model if self._filter else None)
        self._measured_s, self._T_measured, self._carried_sigmas = self._now_s, T_reckoned_cam, np.zeros(2)
        if not self.watch.is_usable:
            self._filter = None
        elif self._filter is None:
            self._start(T_reckoned_cam)

    def carry(self) -> Array:
        """Nothing has measured the newest frame. Gives the variances that its step adds to the pose's.

        An error in the velocity or the bias lasts, so standard deviations add up, and not variances.
        """
        assert self._filter
        dt, before = self._now_s - self._before_s, self._carried_sigmas
        bias_variances = self._filter.estimate.covariance.diagonal()[unknowns.GYROSCOPE_BIAS]
        rates = np.sqrt([self._filter.velocity_covariance.diagonal().max(), bias_variances.max()])
        variances = (before + rates * dt) ** 2 + (0, self._filter.noise.gyroscope**2 * dt)
        self._carried_sigmas = np.sqrt(variances)
        return np.repeat(variances - before**2, 3)

    @property
    def carried_covariance(self) -> Array:
        return np.diag(np.repeat(self._carried_sigmas**2, 3))

    def anchor(self, T_reckoned_cam: Pose, is_carried: bool) -> None:
        """The tracker starts anew, from this pose of the newest frame."""
        if self._filter:
            self._filter.anchor()
            if not is_carried:
                self._filter.reset_pose(T_reckoned_cam, 10.0)
                self._started_s = self._now_s

    def adopt(self, estimate: ImuEstimate, stamp_ns: int) -> None:
        """The window's, as of this keyframe."""
        if self._filter and self._buffer.seconds(stamp_ns) > self._started_s:
            self._filter.adopt(estimate)
            self._adopted_s = self._now_s

    def keystate(self, previous_ns: int | None, stamp_ns: int, T_reckoned_cam: Pose) -> Keystate | None:
        if not self._filter:
            return None
        interval, R_cam_reckoned = None, T_reckoned_cam[:3, :3].T
        if previous_ns is not None:
            start_s, end_s = map(self._buffer.seconds, (previous_ns, stamp_ns))
            if start_s >= max(self._started_s, self._contradicted_s, end_s - 1.2 * MAX_CARRY_S):
                interval = self._interval(start_s, end_s)
        velocity = R_cam_reckoned @ self._filter.state.velocity
        return Keystate(
            interval, velocity, self._filter.estimate.turned(R_cam_reckoned), self._stated, self._least_noise
        )

    def twist(self) -> tuple[Array, Array]:
        """The newest frame's velocity and its covariance, in `cam`."""
        assert self._filter
        state, covariance = self._filter.state, np.zeros((6, 6))
        R = state.T_world_body[:3, :3]
        covariance[TRANSLATION, TRANSLATION] = R.T @ self._filter.velocity_covariance @ R
        covariance[ROTATION, ROTATION] = self._filter.noise.gyroscope**2 / _SAMPLE_S * np.eye(3)
        return factor.body_twist(state, self._angular_velocity, self._filter.model), covariance

    def departure(self, T_odom_cam: Pose) -> Departure | None:
        if self._filter is None or self.T_predicted is None:
            return None
        (T_reckoned_cam, velocity), model = self._filter.state, self._filter.model
        R_odom_reckoned = T_odom_cam[:3, :3] @ T_reckoned_cam[:3, :3].T
        state = factor.State(T_odom_cam, R_odom_reckoned @ velocity)
        return Departure(state, replace(model, gravity=R_odom_reckoned @ model.gravity), self._filter.noise)

    def calibration(self) -> tuple[Pose, float]:
        """T_cam_imu and the time offset: each as stated, until the motion has shown better."""
        if self.watch.is_refuted:
            self._mounted = self._timed = self._stated
        elif self._filter and self.watch.is_confirmed:
            model, variances = self._filter.model, self._filter.estimate.covariance.diagonal()
            self._mounted = model if variances[unknowns.MOUNT].max() < _CALIBRATED_RAD**2 else self._mounted
            self._timed = model if variances[unknowns.TIME_OFFSET] < _CALIBRATED_S**2 else self._timed
        return self._mounted.T_body_imu, self._timed.time_offset_s

    def _interval(self, start_s: float, end_s: float) -> Interval:
        return Interval(
            self._buffer.excerpt(start_s + self._offset_s, end_s + self._offset_s), start_s, end_s
        )

    def _start(self, T_reckoned_cam: Pose) -> None:
        now_s = self._now_s + self._offset_s
        force = self._buffer.excerpt(now_s, now_s)[:, ACCELEROMETER].mean(axis=0)
        T_cam_imu, offset_s = self.calibration()
        model = ImuModel(np.zeros(6), offset_s, T_cam_imu, -(T_reckoned_cam @ T_cam_imu)[:3, :3] @ force)
        estimate = ImuEstimate(model, np.diag(unknowns.PRIOR_VARIANCES), self._least_noise.or_usual())
        self._filter, self._started_s = InertialFilter(T_reckoned_cam, estimate), self._now_s
        self._offset_s = model.time_offset_s


def _is_gross(innovation: Innovation, part: slice) -> bool:
    least = _GROSS_M if part == TRANSLATION else _GROSS_RAD
    return math.hypot(*innovation.twist[part]) > least and innovation.chi_square(part) > _GROSS_CHI_SQUARE
