"""Whether an IMU measures the motion that the cameras saw, and if not, which mistake explains it."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.inertial.model import ImuModel
from semidense_slam.inertial.samples import ACCELEROMETER, GYROSCOPE, GYROSCOPE_EXCESS, TIME
from semidense_slam.values import Condition

NAMING_S = 2.0  # less motion than this fits many a wrong explanation

_SPAN_S = 0.15  # over which rates are averaged
_LEAST_MISFIT, _MISFIT_SHARE = 0.025, 0.12  # rad/s, and of the rate: what noise and a rough mount explain
_MAX_BIAS = 0.3  # rad/s
_EXCITED = 0.08  # rad/s
_CLEARLY_BETTER = 0.35
_PLAIN_PREFERRED = 1.6  # a flipped axis or a shift, over a fitted mount
_SHIFTS_S = np.arange(-1, 1, 0.01)
_LEAST_DRIFT_M = 0.008
_BIAS_PER_DRIFT = 0.2 / 0.005  # the accelerometer's usual bias, over the noise of a position
_FLIPS = np.array(list(itertools.product((1.0, -1.0), repeat=3)))  # the first flips none


class Sighting(NamedTuple):
    """A step that the cameras measured."""

    start_s: float
    end_s: float
    turn: Array  # the rotation vector, in the body's frame
    turn_variance: float
    T_world_body: Array  # at the end


class Diagnosis(NamedTuple):
    fits: bool
    is_telling: bool  # the motion was enough to show a mistake
    cause: Condition = Condition(0)


def diagnose(steps: list[Sighting], samples: Array, model: ImuModel) -> Diagnosis:
    """`steps` are consecutive, and `samples` an excerpt that covers them."""
    times_s = np.array([steps[0].start_s, *(step.end_s for step in steps)])
    stride = min(max(round(_SPAN_S * len(steps) / (times_s[-1] - times_s[0])), 1), len(steps))
    spans_s = (times_s[stride:] - times_s[:-stride])[:, None]
    turned = np.cumsum([np.zeros(3), *(step.turn for step in steps)], axis=0) @ model.T_body_imu[:3, :3]
    seen = (turned[stride:] - turned[:-stride]) / spans_s
    integral = _integral(samples, GYROSCOPE)

    def measured(shift_s: float) -> Array:
        angles = _interpolated(times_s + model.time_offset_s + shift_s, samples[:, TIME], integral)
        return (angles[stride:] - angles[:-stride]) / spans_s

    inside = samples[(samples[:, TIME] > times_s[0] - _SPAN_S) & (samples[:, TIME] < times_s[-1])]
    unmeasured = inside[1:, GYROSCOPE_EXCESS] @ np.diff(inside[:, TIME]) / len(steps)
    variance = np.median([step.turn_variance for step in steps]) + unmeasured
    noise = 3 * math.sqrt(variance * stride) / spans_s.mean()
    allowed = _LEAST_MISFIT + noise + _MISFIT_SHARE * _rms(seen - seen.mean(axis=0))
    is_telling, rates = _rms(seen - seen.mean(axis=0)) > _EXCITED + 3 * noise, measured(0)
    misfit = _misfit(rates, seen)
    if misfit < allowed or any(
        _misfit(measured(shift_s), seen) < allowed for shift_s in (-0.03, -0.015, 0.015, 0.03)
    ):
        if times_s[-1] - times_s[0] >= NAMING_S and _is_accelerometer_mirrored(steps, samples, model):
            return Diagnosis(False, True, Condition.IMU_MIRRORED)
        return Diagnosis(True, is_telling)
    if _misfit(np.radians(rates), seen) < min(2 * allowed, misfit / 10):
        return Diagnosis(False, True, Condition.IMU_IN_DEGREES)
    if times_s[-1] - times_s[0] < NAMING_S or not is_telling:
        return Diagnosis(False, is_telling)
    explanations = [(min(_misfit(measured(shift_s), seen) for shift_s in _SHIFTS_S), Condition.IMU_CLOCK)]
    explanations += [(_misfit(rates * flip, seen), _of_handedness(flip.prod())) for flip in _FLIPS[1:]]
    left, _, right = np.linalg.svd((rates - rates.mean(axis=0)).T @ seen)
    for handedness, handicap in ((1, _PLAIN_PREFERRED), (-1, _PLAIN_PREFERRED**2)):
        mount = left * (1, 1, handedness * np.linalg.det(left @ right)) @ right
        explanations.append((handicap * _misfit(rates @ mount, seen), _of_handedness(handedness)))
    best, cause = min(explanations, key=lambda explanation: explanation[0])
    if best > max(_CLEARLY_BETTER * misfit, allowed / 2):
        # Both show motion of the same vigour, but not the same motion.
        vigour = _rms(rates - rates.mean(axis=0)) / _rms(seen - seen.mean(axis=0))
        is_unrelated = 0.3 < vigour < 3 and best > 0.4 * _rms(seen - seen.mean(axis=0))
        cause = Condition.IMU_CLOCK if is_unrelated else Condition.IMU_INCONSISTENT
    return Diagnosis(False, True, cause)


def _of_handedness(determinant: float) -> Condition:
    return Condition.IMU_MOUNT if determinant > 0 else Condition.IMU_MIRRORED


def _rms(vectors: Array) -> float:
    return math.sqrt(np.vdot(vectors, vectors) / len(vectors))


def _misfit(measured: Array, seen: Array) -> float:
    """What no plausible bias explains."""
    errors = measured - seen
    return _rms(errors - errors.mean(axis=0).clip(-_MAX_BIAS, _MAX_BIAS))


def _integral(samples: Array, sensor: slice) -> Array:
    areas = (samples[1:, sensor] + samples[:-1, sensor]) * np.diff(samples[:, TIME])[:, None] / 2
    return np.vstack([np.zeros(3), np.cumsum(areas, axis=0)])


def _interpolated(times_s: Array, known_s: Array, values: Array) -> Array:
    return np.column_stack([np.interp(times_s, known_s, column) for column in values.T])


def _is_accelerometer_mirrored(steps: list[Sighting], samples: Array, model: ImuModel) -> bool:
    """Whether the path follows from the accelerations only with some axis flipped."""
    times_s, poses = np.array([step.end_s for step in steps]), np.array([step.T_world_body for step in steps])
    poses, dt = poses @ model.T_body_imu, np.diff(times_s)[:, None, None]
    gained = _interpolated(times_s + model.time_offset_s, samples[:, TIME], _integral(samples, ACCELEROMETER))
    R = (poses[1:, :3, :3] + poses[:-1, :3, :3]) / 2

    def travelled(velocity_steps: Array) -> Array:
        """Rows of all positions but the first, with a column for each of the IMU's axes."""
        return np.cumsum((np.cumsum(velocity_steps, axis=0) - velocity_steps / 2) * dt, axis=0).reshape(-1, 3)

    # Unknown are the first position and velocity, gravity, and a bias that is held small.
    polynomial = np.kron(np.vander(times_s[1:] - times_s[0], 3), np.eye(3))
    A = np.block([[polynomial, travelled(R * dt)], [np.zeros((3, 9)), np.eye(3) / _BIAS_PER_DRIFT]])
    drifts = poses[1:, :3, 3].reshape(-1, 1) - travelled(R * np.diff(gained, axis=0)[:, None]) @ _FLIPS.T
    drifts = np.vstack([drifts, np.zeros((3, len(_FLIPS)))])
    left_m = np.linalg.norm(drifts - A @ np.linalg.lstsq(A, drifts, rcond=None)[0], axis=0) / len(dt) ** 0.5
    return bool(left_m[0] > _LEAST_DRIFT_M and left_m.min() < 0.25 * left_m[0])
