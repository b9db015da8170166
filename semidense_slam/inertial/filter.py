"""The window's estimate, carried on to every frame: a Kalman filter on the tracker's poses.

It predicts the next frame, knows the velocity between keyframes, and finds gravity before the window has any.
"""

import math
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.inertial import factor
from semidense_slam.inertial import model as imu
from semidense_slam.inertial.factor import Interval, State
from semidense_slam.inertial.model import ImuEstimate
from semidense_slam.kernels import brief_kernel
from semidense_slam.kernels.linalg import factorize, solve

_POSE, _VELOCITY, _STATE, _MODEL = slice(0, 6), slice(6, 9), slice(0, 9), slice(9, 9 + imu.SIZE)
_GRAVITY = slice(9 + imu.GRAVITY_VECTOR.start, 9 + imu.GRAVITY_VECTOR.stop)
_UNKNOWN_SPEED = 10.0  # m/s
_LEAST_COVARIANCE = np.diag(np.repeat([4e-4, 3e-4], 3) ** 2)  # of a measured pose, in m and rad
_SCALE_CORRELATION_S = 1.0
_DRIFT_SHARE = 0.003  # of each step, by which the tracker's frame slips


class Innovation(NamedTuple):
    twist: Array  # from the predicted pose to the measured one
    covariance: Array

    def chi_square(self, part: slice) -> float:
        return float(self.twist[part] @ np.linalg.solve(self.covariance[part, part], self.twist[part]))


class InertialFilter:
    def __init__(self, T_world_body: Pose, estimate: ImuEstimate) -> None:
        self.state, self.model, self.noise = State(T_world_body, np.zeros(3)), estimate.model, estimate.noise
        self._P = np.zeros((_MODEL.stop, _MODEL.stop))
        self._P[_MODEL, _MODEL] = estimate.covariance
        self._P[_VELOCITY, _VELOCITY] = _UNKNOWN_SPEED**2 * np.eye(3)

    @property
    def estimate(self) -> ImuEstimate:
        return ImuEstimate(self.model, self._P[_MODEL, _MODEL].copy(), self.noise)

    @property
    def velocity_covariance(self) -> Array:
        return self._P[_VELOCITY, _VELOCITY]

    def predict(self, interval: Interval, unmeasured_s: float, scale_sigma: float) -> Array:
        """Gives the IMU's angular velocity at the end.

        `unmeasured_s` have passed since the last update. `scale_sigma` is the tracker's, and relative.
        """
        motion = interval.integrated(self.model, self.noise.over(2 * unmeasured_s))
        dt, start = interval.elapsed_s, self.state
        self.state = factor.propagate(start, motion, dt, self.model)
        J = factor.jacobian(start, motion, dt, self.model)
        step = se3.between(start.T_world_body, self.state.T_world_body)
        slip = _DRIFT_SHARE * se3.distance_m(step), _DRIFT_SHARE * se3.angle_rad(step)
        travel = step[:3, 3] @ step[:3, :3] * (scale_sigma * math.sqrt(_SCALE_CORRELATION_S / dt))
        _predict_covariance(self._P, J, motion.covariance, slip, travel, self.noise.drift_variances(dt))
        return motion.angular_velocity

    def innovation(self, T_world_body: Pose, covariance: Array) -> Innovation:
        twist = se3.log(se3.between(self.state.T_world_body, T_world_body))
        return Innovation(twist, self._P[_POSE, _POSE] + covariance + _LEAST_COVARIANCE)

    def update(self, innovation: Innovation) -> None:
        step = _update_covariance(self._P, innovation.covariance, innovation.twist)
        T_world_body, velocity = self.state.retracted(step[_STATE])
        self.state = State(se3.normalized(T_world_body), velocity)
        self.model = self.model.retracted(step[_MODEL])

    def reset_pose(self, T_world_body: Pose, speed_sigma: float) -> None:
        """Take a pose that contradicts the prediction, and learn nothing from it."""
        self.state = self.state._replace(T_world_body=T_world_body)
        self._P[_POSE] = self._P[:, _POSE] = 0
        self._P[_VELOCITY, _VELOCITY] += speed_sigma**2 * np.eye(3)

    def anchor(self) -> None:
        """The tracker starts from the predicted pose, whose error thereby becomes one of the whole frame."""
        F, R = np.eye(len(self._P)), self.state.T_world_body[:3, :3]
        F[_POSE] = 0
        F[_VELOCITY, 3:6], F[_GRAVITY, 3:6] = (
            se3.skew(self.state.velocity) @ R,
            se3.skew(self.model.gravity) @ R,
        )
        self._P = F @ self._P @ F.T

    def adopt(self, estimate: ImuEstimate) -> None:
        """Take a better estimate of the model. The state follows as far as it depends on that."""
        P = self._P
        gain = np.linalg.solve(P[_MODEL, _MODEL], P[_MODEL, _STATE]).T
        self.state = self.state.retracted(gain @ self.model.step_to(estimate.model))
        self.model, self.noise = estimate.model, estimate.noise
        follows = np.vstack([gain, np.eye(imu.SIZE)])
        self._P = P + follows @ (estimate.covariance - P[_MODEL, _MODEL]) @ follows.T


@brief_kernel
def _predict_covariance(P: Array, J: Array, Q: Array, slip: tuple, travel: Array, drifts: Array) -> None:
    """P ← F·P·Fᵀ + G·Q·Gᵀ. The IMU's residual stays 0, so G = J_end⁻¹ and F = −G·[J_start, J_model].

    The tracker's frame adds a `slip` in metres and radians, and its scale an error along the `travel`.
    """
    size, end = len(P), factor.STATE_SIZE
    normal, G, F = np.zeros((end, end)), np.empty((end, end)), np.zeros((end, size))
    for i in range(end):
        for j in range(end):
            G[i, j] = J[i, end + j]
            for k in range(end):
                normal[i, j] += J[k, end + i] * J[k, end + j]
    factorize(normal, end)
    for k in range(end):
        solve(normal, G[k], end)  # G is kept transposed
        for i in range(end):
            for j in range(size):
                F[i, j] -= G[k, i] * J[k, j if j < end else j + end]
    FP, GQ = np.zeros((end, size)), np.zeros((end, end))
    for i in range(end):
        for k in range(size):
            for j in range(size):
                FP[i, j] += F[i, k] * P[k, j]
        for k in range(end):
            for j in range(end):
                GQ[i, j] += G[k, i] * Q[k, j]
    for i in range(end):
        for j in range(end, size):
            P[i, j] = P[j, i] = FP[i, j]
        for j in range(i + 1):
            total = travel[i] * travel[j] if i < 3 else 0.0
            for k in range(size):
                total += FP[i, k] * F[j, k]
            for k in range(end):
                total += GQ[i, k] * G[k, j]
            P[i, j] = P[j, i] = total
    for i in range(6):
        P[i, i] += slip[i // 3] ** 2
    for i in range(len(drifts)):
        P[end + i, end + i] += drifts[i]


@brief_kernel
def _update_covariance(P: Array, S: Array, innovation: Array) -> Array:
    """P ← P − K·S·Kᵀ for a measured pose, with the gain K = P·Hᵀ·S⁻¹. Gives the step K·innovation."""
    size, cholesky = len(P), S.copy()
    K, HP, step = np.empty((size, 6)), P[:6].copy(), np.zeros(size)
    if not factorize(cholesky, 6):
        return step
    for i in range(size):
        for k in range(6):
            K[i, k] = HP[k, i]
        solve(cholesky, K[i], 6)
        for k in range(6):
            step[i] += K[i, k] * innovation[k]
        for j in range(i + 1):
            for k in range(6):
                P[i, j] -= K[i, k] * HP[k, j]
            P[j, i] = P[i, j]
    return step
