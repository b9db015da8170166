"""The IMU's part of the window: a velocity for each keyframe, one `ImuModel`, and the factors between them.

Its unknowns follow the cameras': the model's first, then the velocities.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.inertial import factor
from semidense_slam.inertial import model as imu
from semidense_slam.inertial.factor import Interval, State
from semidense_slam.inertial.model import ImuEstimate, Noise
from semidense_slam.inertial.navigator import Keystate
from semidense_slam.odometry.equations import NormalEquations

_SPEED_SIGMA = 30.0  # m/s, for a keyframe that no factor reaches
_GRAVITY_SIGMA = 0.02  # of its length, from the equator to the poles
_ROBUST_CHI_SQUARE = 30.0
_LEAST_FACTORS = 3  # before the estimate is better than the filter's
_NOISE_MEMORY, _FIRST_REDUNDANCY = 0.97, 3.0
_MAX_SQUARE = 9.0  # of one residual, so that a knock does not pass for noise
_MAX_NOISE_GAIN = 30.0  # over the usual density
_SENSORS = slice(0, 3), slice(3, 9)  # the whitened residuals that each noise explains


class _Term(NamedTuple):
    unknowns: Array
    residual: Array  # whitened
    J: Array


class InertialWindow:
    def __init__(self, first: Keystate, T_world_body: Pose, block: int) -> None:
        """`block` is the number of a keyframe's other unknowns, of which the pose's come first."""
        start = first.estimate.turned(T_world_body[:3, :3])
        self._model, self._noise, self._least_noise = start.model, start.noise, first.least_noise
        self._block = block
        self._velocities: list[Array] = []
        self._intervals: list[Interval | None] = []  # that end at each keyframe
        self._terms: list[_Term] = []
        self._factors = 0
        self._redundancy = np.full(2, _FIRST_REDUNDANCY)

    def first_equations(self, stated: imu.ImuModel) -> NormalEquations:
        """Of the model. The filter's estimate is only where the search starts, or its frames would count twice."""
        H = np.diag(1 / imu.PRIOR_VARIANCES)
        return NormalEquations(H, H @ replace(stated, gravity=self._model.gravity).step_to(self._model))

    def append(self, keystate: Keystate | None, T_world_body: Pose) -> Array:
        """Gives the information of the new velocity."""
        self._velocities.append(T_world_body[:3, :3] @ keystate.velocity if keystate else np.zeros(3))
        self._intervals.append(keystate.interval if keystate and len(self._velocities) > 1 else None)
        self._factors += self.joins_newest
        return np.eye(3) / _SPEED_SIGMA**2

    @property
    def joins_newest(self) -> bool:
        return self._intervals[-1] is not None

    def add_factors(self, equations: NormalEquations, poses: Array, count: int | None = None) -> None:
        """All, or the oldest `count`."""
        first = len(poses) * self._block
        self._terms = [
            self._term(index, interval, poses)
            for index, interval in enumerate(self._intervals[1:][:count])
            if interval
        ]
        for unknowns, residual, J in self._terms:
            weighted = J.T * min(1.0, _ROBUST_CHI_SQUARE / max(residual @ residual, 1e-9)) ** 2
            equations.add(unknowns, weighted @ J, weighted @ residual)
        if count is None:  # it is not linear, so it stays out of the prior
            length = math.hypot(*self._model.gravity)
            J = self._model.gravity / (max(length, 1e-9) * _GRAVITY_SIGMA)
            gravity = first + np.r_[imu.GRAVITY_VECTOR]
            equations.add(gravity, np.outer(J, J), J * (length - imu.GRAVITY) / _GRAVITY_SIGMA)

    def retract(self, step: Array) -> None:
        self._model = self._model.retracted(step[: imu.SIZE])
        self._velocities = list(self._velocities + step[imu.SIZE :].reshape(-1, 3))

    def conclude(self, step: Array, covariance: Array) -> ImuEstimate | None:
        """After the last step, of all the window's unknowns."""
        if len(self._terms) > 1 and self.joins_newest:
            self._learn_noise(self._terms[-2], step, covariance)
        first = len(self._velocities) * self._block
        own = slice(first, first + imu.SIZE)
        estimate = ImuEstimate(self._model, covariance[own, own].copy(), self._noise)
        return estimate if self._factors >= _LEAST_FACTORS else None

    def drop_oldest(self, elapsed_s: float) -> Array:
        """Gives the variances by which the model drifts until the next keyframe."""
        variances = self._noise.drift_variances(elapsed_s)
        del self._velocities[0], self._intervals[0]
        return variances

    def _term(self, index: int, interval: Interval, poses: Array) -> _Term:
        """From keyframe `index` to the next."""
        motion = interval.integrated(self._model, self._noise)
        start, end = (State(poses[k], self._velocities[k]) for k in (index, index + 1))
        residual, J = factor.linearise(start, end, motion, interval.elapsed_s, self._model)
        whitening = np.linalg.inv(np.linalg.cholesky(motion.covariance))
        first = len(poses) * self._block
        pose, velocity = index * self._block + np.arange(6), first + imu.SIZE + 3 * index + np.arange(3)
        unknowns = pose, velocity, pose + self._block, velocity + 3, first + np.arange(imu.SIZE)
        return _Term(np.concatenate(unknowns), whitening @ residual, whitening @ J)

    def _learn_noise(self, term: _Term, step: Array, covariance: Array) -> None:
        """Variance component estimation: the residuals' squares, over the share that the fit leaves in them."""
        unknowns, residual, J = term
        squares = np.minimum((residual + J @ step[unknowns]) ** 2, _MAX_SQUARE)
        redundancies = 1 - np.einsum("ij,ij->i", J @ covariance[np.ix_(unknowns, unknowns)], J)
        densities = []
        for sensor, rows in enumerate(_SENSORS):
            known = self._redundancy[sensor] * _NOISE_MEMORY
            self._redundancy[sensor] = known + max(redundancies[rows].sum(), 0.1)
            density = self._noise[sensor] * math.sqrt(
                (known + squares[rows].sum()) / self._redundancy[sensor]
            )
            most = _MAX_NOISE_GAIN * self._least_noise.or_usual()[sensor]
            densities.append(min(max(density, self._least_noise[sensor]), most))
        self._noise = Noise(*densities, *self._noise[2:])
