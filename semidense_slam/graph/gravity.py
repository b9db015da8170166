"""What keyframes measure of gravity, and what that is worth beside the edges.

A `reading` is the unit vector down, times its information in 1/rad². Readings in one frame add up.
"""

import math
from collections.abc import Sequence

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.graph.edges import Edge
from semidense_slam.values import Keyframe

HUBER_WIDTH_RAD = math.radians(1.0)  # a reading that is further off pulls no harder

_CORRELATION_S = 10.0  # the error is mostly the accelerometer's bias: so long a stretch counts as one reading
_FIRST_PERIOD_S = 0.2
_LEAST_SIGMA_RAD = 1e-3
# The tilt that a keyframe adds on real cameras (EuRoC, KITTI), where its edge claims about an eighth of it.
_TILT_STEP_RAD = 3e-4
_SAMPLED_EDGES = 20


def reading(keyframe: Keyframe, previous: Keyframe | None) -> Array:
    """In the keyframe's camera; 0 if it has no usable gravity."""
    length = math.hypot(*keyframe.gravity)
    if not (0 < length < math.inf and keyframe.gravity_sigma_rad >= 0):
        return np.zeros(3)
    period_s = (keyframe.stamp_ns - previous.stamp_ns) / 1e9 if previous else _FIRST_PERIOD_S
    share = min(period_s / _CORRELATION_S, 1.0)
    return keyframe.gravity * (share / length / max(keyframe.gravity_sigma_rad, _LEAST_SIGMA_RAD) ** 2)


def in_map(rows: Array) -> Array:
    """The readings of these vertices."""
    return np.einsum("nij,nj->ni", rows["pose"][:, :3, :3], rows["gravity"])


def carried(readings: Array) -> Array:
    """What a reading still says about a neighbouring keyframe."""
    return readings / (1 + np.linalg.norm(readings, axis=-1, keepdims=True) * _TILT_STEP_RAD**2)


def combined(readings: Array) -> Array:
    """Their sum, under the Huber kernel."""
    total = readings.sum(axis=0)
    for _ in range(3):
        if not total.any():
            break
        total = _robust(readings, direction(total)).sum(axis=0)
    return total


def direction(reading: Array) -> Array:
    return reading / math.hypot(*reading)


def tilt_chi_square(readings: Array, down: Array) -> float:
    """The strongest evidence that the last readings, however many, point elsewhere than `down`."""
    sums = np.cumsum(_robust(readings, down)[::-1], axis=0)
    across = sums - np.outer(sums @ down, down)
    chi_squares = np.square(across).sum(axis=1) / np.maximum(np.linalg.norm(sums, axis=1), 1e-12)
    return float(chi_squares.max(initial=0))


def overconfidence(edges: Sequence[Edge]) -> float:
    """By what factor a chain tilts more than its edges claim, at least."""
    steps = [edge.information for edge in edges if edge.target == edge.source + 1][-_SAMPLED_EDGES:]
    if not steps:
        return 1.0
    variances = np.linalg.inv(steps).diagonal(axis1=1, axis2=2)[:, 3:]
    return _TILT_STEP_RAD / math.sqrt(np.median(variances))


def _robust(readings: Array, down: Array) -> Array:
    weights = np.maximum(np.linalg.norm(readings, axis=1, keepdims=True), 1e-12)
    angles = np.linalg.norm(readings / weights - down, axis=1, keepdims=True)
    return readings * (HUBER_WIDTH_RAD / np.maximum(angles, HUBER_WIDTH_RAD))
