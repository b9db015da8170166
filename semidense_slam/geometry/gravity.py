"""Levelling a frame by the direction of gravity in it."""

import math

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3

_DOWN = np.array([0.0, 0.0, -1.0])


def rotation_between(a: Array, b: Array) -> Array:
    """The shortest rotation vector that turns the direction of `a` into that of `b`."""
    axis = se3.skew(a) @ b
    sine, cosine = math.hypot(*axis), float(a @ b)
    if sine < 1e-9 * -cosine:  # opposite: any axis across them will do
        axis = se3.skew(a)[:, np.argmin(np.abs(a))]
        return math.pi * axis / math.hypot(*axis)
    return axis * math.atan2(sine, cosine) / max(sine, 1e-300)


def levelled(T_base_start: Pose, gravity: Array | None) -> Pose:
    """T_level_start. `level` is `base`, tilted about its origin until `gravity`, given in `start`, is −z.

    Without gravity, None or 0, it is `base` itself.
    """
    if gravity is None or not gravity.any():
        return T_base_start
    turn = rotation_between(T_base_start[:3, :3] @ gravity, _DOWN)
    return se3.exp(np.array([0.0, 0.0, 0.0, *turn.tolist()])) @ T_base_start
