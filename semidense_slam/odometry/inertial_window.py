"""The IMU's part of the window: a velocity for each keyframe, one `ImuModel`, and the factors between them.

Its unknowns follow the cameras': the model's first, then the velocities.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.inertial import factor
from semidense_slam.inertial import model as imu
from semidense_slam.inertial.factor import Interval, State
from semidense_slam.inertial.model import ImuEstimate
from semidense_slam.inertial.navigator import Keystate
from semidense_slam.odometry.equations import NormalEquations

_SPEED_SIGMA = 30.0  # m/s, for a keyframe that no factor reaches
_GRAVITY_SIGMA = 0.02  # of its length, from the equator to the poles
_HUBER_WIDTH = 5.0  # in standard deviations, of nine residuals together
_LEAST_FACTORS = 3  # before the estimate is better than the filter's
_NOISE_MEMORY, _FIRST_REDUNDANCY = 0.97, 3.0
_MAX_SQUARE = 9.0  # of one residual, so that a knock does not pass for noise
_MAX_NOISE_GAIN = 30.0  # over the usual density
_LINEAR_RANGE = np.repeat([1e-3, 0.05, 5e-4, 2e-3, 0.1], imu.GROUPS)  # of the model's unknowns
_SENSORS = slice(0, 3), slice(3, 9)  # the whitened residuals that each noise explains


@dataclass(eq=False)
class _Factor:
    """From a keyframe to the next. It is all but linear, until the model has moved far."""

    interval: Interval
    residual: Array | None = None  # whitened
    J: Array = field(default_factory=lambda: np.zeros(0))


class InertialWindow:
    def __init__(self, first: Keystate, T_world_body: Pose, block: int, shared: int) -> None:
        """The cameras have `block` unknowns in each keyframe, the pose's first, and `shared` after those."""
        start = first.estimate.turned(T_world_body[:3, :3])
        self._model, self._noise, self._least_noise = start.model, start.noise, first.least_noise
        self._block, self._shared = block, shared
        self._velocities: list[Array] = []
        self._factors: list[_Factor | None] = []  # that start at each keyframe but the newest
        self._factors_ever = 0
        self._unlinearised = np.zeros(imu.SIZE)  # the model's steps since all were linearised
        self._redundancy = np.full(2, _FIRST_REDUNDANCY)

    def first_equations(self, stated: imu.ImuModel) -> NormalEquations:
        """Of the model. The search only starts at the filter's estimate, or frames would count twice."""
        H = np.diag(1 / imu.PRIOR_VARIANCES)
        return NormalEquations(H, H @ replace(stated, gravity=self._model.gravity).step_to(self._model))

    def append(self, keystate: Keystate | None, T_world_body: Pose) -> Array:
        """Gives the information of the new velocity."""
        if self._velocities:
            self._factors.append(_Factor(keystate.interval) if keystate and keystate.interval else None)
            self._factors_ever += self.joins_newest
        self._velocities.append(T_world_body[:3, :3] @ keystate.velocity if keystate else np.zeros(3))
        return np.eye(3) / _SPEED_SIGMA**2

    @property
    def joins_newest(self) -> bool:
        return bool(self._factors and self._factors[-1])

    def add_factors(self, equations: NormalEquations, poses: Array, count: int | None = None) -> None:
        """All, or the oldest `count`."""
        for index, own in enumerate(self._factors[:count]):
            if own is None:
                continue
            is_new = not own.J.size  # its residual is only that of the first guess
            if own.residual is None:
                own.residual, own.J = self._linearise(index, own.interval, poses)
            weight = 1.0 if is_new else _HUBER_WIDTH / max(math.hypot(*own.residual), _HUBER_WIDTH)
            weighted = own.J.T * weight
            equations.add(self._unknowns(index), weighted @ own.J, weighted @ own.residual)
        if count is None:  # it is not linear, so it stays out of the prior
            length = math.hypot(*self._model.gravity)
            J = self._model.gravity / (max(length, 1e-9) * _GRAVITY_SIGMA)
            gravity = self._first + np.arange(imu.SIZE)[imu.GRAVITY_VECTOR]
            equations.add(gravity, np.outer(J, J), J * (length - imu.GRAVITY) / _GRAVITY_SIGMA)

    def retract(self, step: Array) -> None:
        """`step` is of all the window's unknowns."""
        model_step, velocity_steps = np.split(step[self._first :], [imu.SIZE])
        self._model = self._model.retracted(model_step)
        self._velocities = list(self._velocities + velocity_steps.reshape(-1, 3))
        self._unlinearised += model_step
        is_linear = bool(np.all(np.abs(self._unlinearised) < _LINEAR_RANGE))
        self._unlinearised *= is_linear
        for index, own in enumerate(self._factors):
            if own and own.residual is not None:
                own.residual = own.residual + own.J @ step[self._unknowns(index)] if is_linear else None

    def conclude(self, covariance: Array) -> ImuEstimate | None:
        """After the last step."""
        if (
            len(self._factors) > 1
            and self.joins_newest
            and (own := self._factors[-2])
            and own.residual is not None
        ):
            unknowns = self._unknowns(len(self._factors) - 2)
            self._learn_noise(own.residual, own.J @ covariance[unknowns[:, None], unknowns] @ own.J.T)
        own_unknowns = slice(self._first, self._first + imu.SIZE)
        estimate = ImuEstimate(self._model, covariance[own_unknowns, own_unknowns].copy(), self._noise)
        return estimate if self._factors_ever >= _LEAST_FACTORS else None

    def drop_oldest(self, elapsed_s: float) -> Array:
        """Gives the variances by which the model drifts until the next keyframe."""
        variances = self._noise.drift_variances(elapsed_s)
        del self._velocities[0], self._factors[0]
        return variances

    @property
    def _first(self) -> int:
        """The index of its first unknown."""
        return len(self._velocities) * self._block + self._shared

    def _unknowns(self, index: int) -> Array:
        return _factor_unknowns(index, self._block, self._first)

    def _linearise(self, index: int, interval: Interval, poses: Array) -> tuple[Array, Array]:
        motion = interval.integrated(self._model, self._noise.over(interval.elapsed_s))
        start, end = (State(poses[k], self._velocities[k]) for k in (index, index + 1))
        residual, J = factor.linearise(start, end, motion, interval.elapsed_s, self._model)
        whitening = np.linalg.inv(np.linalg.cholesky(motion.covariance))
        return whitening @ residual, whitening @ J

    def _learn_noise(self, residual: Array, fitted_covariance: Array) -> None:
        """Variance component estimation: the residuals' chi-square, over their redundancy."""
        chi_squares, redundancies = np.minimum(residual**2, _MAX_SQUARE), 1 - fitted_covariance.diagonal()
        densities = []
        for sensor, rows in enumerate(_SENSORS):
            known = self._redundancy[sensor] * _NOISE_MEMORY
            self._redundancy[sensor] = known + max(redundancies[rows].sum(), 0.1)
            density = self._noise[sensor] * math.sqrt(
                (known + chi_squares[rows].sum()) / self._redundancy[sensor]
            )
            most = _MAX_NOISE_GAIN * self._least_noise.or_usual()[sensor]
            densities.append(min(max(density, self._least_noise[sensor]), most))
        self._noise = self._noise._replace(gyroscope=densities[0], accelerometer=densities[1])


@cache
def _factor_unknowns(index: int, block: int, first: int) -> Array:
    """In the order of `factor`'s columns."""
    pose, velocity = index * block + np.arange(6), first + imu.SIZE + 3 * index + np.arange(3)
    return np.concatenate([pose, velocity, pose + block, velocity + 3, first + np.arange(imu.SIZE)])
