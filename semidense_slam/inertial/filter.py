"""The window's estimate, carried on to every frame: a Kalman filter on the tracker's poses.

It predicts the next frame, knows the velocity between keyframes, and finds gravity before the window has any.
"""

from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.inertial import factor
from semidense_slam.inertial import model as imu
from semidense_slam.inertial.factor import Interval, State
from semidense_slam.inertial.model import ImuEstimate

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
        _, J = factor.linearise(start, self.state, motion, dt, self.model)
        by_residual = np.linalg.inv(
            J[:, factor.END]
        )  # the residual stays 0, which gives the new state's error
        F = np.eye(len(self._P))
        F[_STATE] = -by_residual @ np.hstack([J[:, factor.START], J[:, factor.MODEL]])
        self._P = F @ self._P @ F.T
        self._P[_STATE, _STATE] += by_residual @ motion.covariance @ by_residual.T
        step = se3.between(start.T_world_body, self.state.T_world_body)
        slip = np.repeat([se3.distance_m(step), se3.angle_rad(step)], 3) * _DRIFT_SHARE
        travel = step[:3, 3] @ step[:3, :3] * scale_sigma
        self._P[:3, :3] += np.outer(travel, travel) * (_SCALE_CORRELATION_S / dt)
        self._P += np.diag(np.concatenate([slip**2, np.zeros(3), self.noise.drift_variances(dt)]))
        return motion.angular_velocity

    def innovation(self, T_world_body: Pose, covariance: Array) -> Innovation:
        twist = se3.log(se3.between(self.state.T_world_body, T_world_body))
        return Innovation(twist, self._P[_POSE, _POSE] + covariance + _LEAST_COVARIANCE)

    def update(self, innovation: Innovation) -> None:
        gain = np.linalg.solve(innovation.covariance, self._P[_POSE]).T
        step = gain @ innovation.twist
        state = self.state.retracted(step[_STATE])
        self.state = state._replace(T_world_body=se3.normalized(state.T_world_body))
        self.model = self.model.retracted(step[_MODEL])
        P = self._P - gain @ self._P[_POSE]
        self._P = (P + P.T) / 2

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
