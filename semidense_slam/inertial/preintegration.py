"""Preintegration on the manifold (Forster et al. 2017): the motion between two instants, less gravity.

Errors are ordered rotation, velocity, position, and all lie in the IMU's frame at the start: the true
rotation is exp(error) @ `rotation`. White noise then needs no turning.
"""

import math
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.inertial.samples import ACCELEROMETER_EXCESS, GYROSCOPE_EXCESS
from semidense_slam.kernels import brief_kernel, inline

_SMOOTHING_S = 0.02  # of the readings at both ends, whose vibration says nothing of the time offset


class Preintegrated(NamedTuple):
    rotation: Array
    velocity: Array
    position: Array
    covariance: Array  # 9 × 9
    jacobian: Array  # 9 × 7: by the gyroscope's bias, the accelerometer's, and a shift of both instants
    angular_velocity: Array  # at the end


def preintegrate(
    samples: Array, start_s: float, end_s: float, biases: Array, densities: tuple[float, float]
) -> Preintegrated:
    """`samples` is an excerpt of a `SampleBuffer`, and is linear between its rows."""
    result = Preintegrated(
        np.eye(3), np.zeros(3), np.zeros(3), np.zeros((9, 9)), np.zeros((9, 7)), np.zeros(3)
    )
    _integrate(samples, start_s, end_s, biases, densities, result)
    return result


@inline
def _cross(a: tuple, b: tuple) -> tuple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _rotated(R: Array, v: tuple) -> tuple:
    return (
        R[0, 0] * v[0] + R[0, 1] * v[1] + R[0, 2] * v[2],
        R[1, 0] * v[0] + R[1, 1] * v[1] + R[1, 2] * v[2],
        R[2, 0] * v[0] + R[2, 1] * v[1] + R[2, 2] * v[2],
    )


@inline
def _turn(R: Array, rate: tuple, dt: float) -> None:
    """R ← R @ exp(rate · dt), by Rodrigues' formula on each row."""
    w = rate[0] * dt, rate[1] * dt, rate[2] * dt
    angle = max(math.sqrt(w[0] * w[0] + w[1] * w[1] + w[2] * w[2]), 1e-12)
    once, twice = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    for i in range(3):
        a = _cross((R[i, 0], R[i, 1], R[i, 2]), w)
        b = _cross(a, w)
        for k in range(3):
            R[i, k] += once * a[k] + twice * b[k]


@inline
def _carry(errors: Array, force: tuple, dt: float) -> None:
    """Move each column on by `dt`: an error in rotation turns the force, and one in velocity adds up."""
    for j in range(errors.shape[1]):
        push = _cross((errors[0, j], errors[1, j], errors[2, j]), force)
        for k in range(3):
            errors[6 + k, j] += (errors[3 + k, j] + push[k] * dt / 2) * dt
            errors[3 + k, j] += push[k] * dt


@inline
def _reading(samples: Array, i: int, share: float, biases: Array, first: int) -> tuple:
    """Of three channels from `first`, `share` of the way from row i − 1 to row i."""
    return (
        samples[i - 1, first + 1] * (1 - share) + samples[i, first + 1] * share - biases[first],
        samples[i - 1, first + 2] * (1 - share) + samples[i, first + 2] * share - biases[first + 1],
        samples[i - 1, first + 3] * (1 - share) + samples[i, first + 3] * share - biases[first + 2],
    )


@inline
def _smoothed(samples: Array, time_s: float, biases: Array, first: int) -> tuple:
    x = y = z = total = 0.0
    for i in range(1, len(samples)):
        low, high = max(samples[i - 1, 0], time_s - _SMOOTHING_S), min(samples[i, 0], time_s + _SMOOTHING_S)
        if high > low:
            share = ((low + high) / 2 - samples[i - 1, 0]) / (samples[i, 0] - samples[i - 1, 0])
            value, dt = _reading(samples, i, share, biases, first), high - low
            x, y, z, total = x + value[0] * dt, y + value[1] * dt, z + value[2] * dt, total + dt
    total = max(total, 1e-12)
    return x / total, y / total, z / total


@brief_kernel
def _integrate(
    samples: Array, start_s: float, end_s: float, biases: Array, densities: tuple, result: Preintegrated
) -> None:
    R, v, p, covariance, J, last_rate = result
    for i in range(1, len(samples)):
        low, high = max(samples[i - 1, 0], start_s), min(samples[i, 0], end_s)
        if high <= low:
            continue
        dt, span = high - low, samples[i, 0] - samples[i - 1, 0]
        share = ((low + high) / 2 - samples[i - 1, 0]) / span
        rate = _reading(samples, i, share, biases, 0)
        _turn(R, rate, dt / 2)  # the midpoint rule
        force = _rotated(R, _reading(samples, i, share, biases, 3))
        _carry(J, force, dt)
        _carry(covariance, force, dt)
        _carry(covariance.T, force, dt)
        gyroscope = densities[0] ** 2 + samples[i, GYROSCOPE_EXCESS]
        accelerometer = densities[1] ** 2 + samples[i, ACCELEROMETER_EXCESS]
        rate_at_end = _reading(samples, i, (high - samples[i - 1, 0]) / span, biases, 0)
        for k in range(3):
            p[k] += (v[k] + force[k] * dt / 2) * dt
            v[k] += force[k] * dt
            covariance[k, k] += gyroscope * dt
            covariance[3 + k, 3 + k] += accelerometer * dt
            covariance[6 + k, 6 + k] += accelerometer * dt**3 / 3
            covariance[3 + k, 6 + k] += accelerometer * dt**2 / 2
            covariance[6 + k, 3 + k] += accelerometer * dt**2 / 2
            push = _cross((R[0, k], R[1, k], R[2, k]), force)
            for m in range(3):
                J[m, k] -= R[m, k] * dt
                J[3 + m, k] -= push[m] * dt * dt / 2
                J[3 + m, 3 + k] -= R[m, k] * dt
                J[6 + m, 3 + k] -= R[m, k] * dt * dt / 2
            last_rate[k] = rate_at_end[k]
        _turn(R, rate, dt / 2)

    # A later interval loses its first instant, gains one at the end, and starts in a frame that has turned.
    rate, force = _smoothed(samples, start_s, biases, 0), _smoothed(samples, start_s, biases, 3)
    end_rate = _rotated(R, _smoothed(samples, end_s, biases, 0))
    end_force = _rotated(R, _smoothed(samples, end_s, biases, 3))
    swept_v, swept_p = _cross(rate, (v[0], v[1], v[2])), _cross(rate, (p[0], p[1], p[2]))
    for k in range(3):
        J[k, 6] = end_rate[k] - rate[k]
        J[3 + k, 6] = end_force[k] - force[k] - swept_v[k]
        J[6 + k, 6] = v[k] - force[k] * (end_s - start_s) - swept_p[k]
