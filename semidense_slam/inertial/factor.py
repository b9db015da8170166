"""The IMU's measurement of the motion from one state to the next, as the window and the filter use it."""

from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.inertial import model as imu
from semidense_slam.inertial.model import ImuModel, Noise
from semidense_slam.inertial.preintegration import Preintegrated, preintegrate
from semidense_slam.kernels import brief_kernel

# The columns of the Jacobian. A state has a step T_world_body @ exp(step), and then the velocity.
STATE_SIZE = 9
START, END, MODEL = slice(0, 9), slice(9, 18), slice(18, 18 + imu.SIZE)
_TURN, _START_VELOCITY, _END_VELOCITY = 3, 6, END.start + 6
_BIASES, _MOUNT, _GRAVITY = (MODEL.start + part.start for part in (imu.BIASES, imu.MOUNT, imu.GRAVITY_VECTOR))
_R, _V, _P = 0, 3, 6  # the first rows of the residuals in rotation, velocity and position


class State(NamedTuple):
    T_world_body: Pose
    velocity: Array  # of the IMU, along the world's axes

    def retracted(self, step: Array) -> "State":
        return State(self.T_world_body @ se3.exp(step[:6]), self.velocity + step[6:])


class Interval(NamedTuple):
    """From one frame to a later one, on the camera's clock. `samples` reach beyond both."""

    samples: Array
    start_s: float
    end_s: float

    @property
    def elapsed_s(self) -> float:
        return self.end_s - self.start_s

    def integrated(self, model: ImuModel, noise: Noise) -> Preintegrated:
        shift_s = model.time_offset_s
        return preintegrate(
            self.samples, self.start_s + shift_s, self.end_s + shift_s, model.biases, noise[:2]
        )


def propagate(start: State, motion: Preintegrated, dt: float, model: ImuModel) -> State:
    """The state that leaves no residual."""
    T_world_imu = start.T_world_body @ model.T_body_imu
    R, fallen = T_world_imu[:3, :3], model.gravity * dt
    position = T_world_imu[:3, 3] + (start.velocity + fallen / 2) * dt + R @ motion.position
    T_world_body = se3.from_parts(R @ motion.rotation, position) @ model.T_imu_body
    return State(T_world_body, start.velocity + fallen + R @ motion.velocity)


def body_twist(state: State, angular_velocity: Array, model: ImuModel) -> Array:
    """Of the body in its own frame, from the IMU's angular velocity."""
    rate = model.T_body_imu[:3, :3] @ angular_velocity
    linear = state.velocity @ state.T_world_body[:3, :3] + se3.skew(model.T_body_imu[:3, 3]) @ rate
    return np.concatenate([linear, rate])


def linearise(
    start: State, end: State, motion: Preintegrated, dt: float, model: ImuModel
) -> tuple[Array, Array]:
    """The residual, which has `motion`'s covariance, and its Jacobian. With R and p of the IMU:

    log(Rₐᵀ·R_b·ΔRᵀ),   Rₐᵀ·(v_b − vₐ − g·dt) − Δv,   Rₐᵀ·(p_b − pₐ − vₐ·dt − ½·g·dt²) − Δp
    """
    T_imu_world = se3.inverse(start.T_world_body @ model.T_body_imu)
    T_start_end = T_imu_world @ end.T_world_body @ model.T_body_imu
    R_imu_world, rotation, fallen = T_imu_world[:3, :3], T_start_end[:3, :3].copy(), model.gravity * dt
    velocity = R_imu_world @ (end.velocity - start.velocity - fallen)
    position = T_start_end[:3, 3] - R_imu_world @ (start.velocity + fallen / 2) * dt
    turn = se3.log(se3.from_parts(rotation @ motion.rotation.T, position))[3:]
    residual = np.concatenate([turn, velocity - motion.velocity, position - motion.position])
    seen = motion._replace(rotation=rotation, velocity=velocity, position=position)
    return residual, jacobian(start, seen, dt, model)


def jacobian(start: State, motion: Preintegrated, dt: float, model: ImuModel) -> Array:
    """That of `linearise`, between states that have moved by exactly `motion`."""
    J = np.zeros((9, MODEL.stop))
    _fill_jacobian(J, start.T_world_body @ model.T_body_imu, motion, dt, model.into_imu)
    return J


@brief_kernel
def _fill_jacobian(J: Array, T_world_imu: Pose, motion: Preintegrated, dt: float, into_imu: Array) -> None:
    """The rotation's residual is small, so the derivative of its logarithm is left out."""
    by_start, by_end = np.zeros((9, 6)), np.zeros((9, 6))  # by steps of the IMU's own two poses
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        by_start[_R + i, _TURN + i] = by_start[_P + i, i] = -1
        by_start[_V + k, _TURN + j], by_start[_V + j, _TURN + k] = motion.velocity[i], -motion.velocity[i]
        by_start[_P + k, _TURN + j], by_start[_P + j, _TURN + k] = motion.position[i], -motion.position[i]
        for j in range(3):
            by_end[_R + i, _TURN + j] = by_end[_P + i, j] = motion.rotation[i, j]
            into_start = T_world_imu[j, i]
            J[_V + i, _START_VELOCITY + j], J[_P + i, _START_VELOCITY + j] = -into_start, -dt * into_start
            J[_V + i, _END_VELOCITY + j] = into_start
            J[_V + i, _GRAVITY + j], J[_P + i, _GRAVITY + j] = -dt * into_start, -dt * dt / 2 * into_start
    for row in range(9):
        for j in range(motion.jacobian.shape[1]):
            J[row, _BIASES + j] = -motion.jacobian[row, j]
        for j in range(3):
            J[row, _MOUNT + j] = by_start[row, _TURN + j] + by_end[row, _TURN + j]
        for j in range(6):
            for k in range(6):
                J[row, j] += by_start[row, k] * into_imu[k, j]
                J[row, STATE_SIZE + j] += by_end[row, k] * into_imu[k, j]
