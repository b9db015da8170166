"""The IMU's measurement of the motion from one state to the next, as the window and the filter use it."""

from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.inertial import model as imu
from semidense_slam.inertial.model import ImuModel, Noise
from semidense_slam.inertial.preintegration import Preintegrated, preintegrate

# The columns of the Jacobian. A state has a step T_world_body @ exp(step), and then the velocity.
STATE_SIZE = 9
START, END, MODEL = slice(0, 9), slice(9, 18), slice(18, 18 + imu.SIZE)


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
    T_world_body = se3.from_parts(R @ motion.rotation, position) @ se3.inverse(model.T_body_imu)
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
    R_imu_world, rotation, fallen = T_imu_world[:3, :3], T_start_end[:3, :3], model.gravity * dt
    velocity = R_imu_world @ (end.velocity - start.velocity - fallen)
    position = T_start_end[:3, 3] - R_imu_world @ (start.velocity + fallen / 2) * dt
    turn = se3.log(se3.from_parts(rotation @ motion.rotation.T, position))[3:]
    residual = np.concatenate([turn, velocity - motion.velocity, position - motion.position])

    # First by steps of the IMU's two poses. The rotation's residual is small, so its Jacobian is left out.
    J = np.zeros((9, MODEL.stop))
    by_start, by_end, by_model = J[:, START], J[:, END], J[:, MODEL]
    by_start[:3, 3:6] = by_start[6:, :3] = -np.eye(3)
    by_start[3:6, 3:6], by_start[6:, 3:6] = se3.skew(velocity), se3.skew(position)
    by_start[3:6, 6:], by_start[6:, 6:] = -R_imu_world, -dt * R_imu_world
    by_end[:3, 3:6] = by_end[6:, :3] = rotation
    by_end[3:6, 6:] = R_imu_world
    by_model[:, : imu.TIME_OFFSET + 1] = -motion.jacobian
    by_model[:, imu.MOUNT] = by_start[:, 3:6] + by_end[:, 3:6]
    by_model[3:, imu.GRAVITY_VECTOR] = np.concatenate([-dt * R_imu_world, -dt * dt / 2 * R_imu_world])
    into_imu = se3.adjoint(se3.inverse(model.T_body_imu))
    by_start[:, :6], by_end[:, :6] = by_start[:, :6] @ into_imu, by_end[:, :6] @ into_imu
    return residual, J
