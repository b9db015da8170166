"""Rigid motions as 4 × 4 matrices.

A twist is (translation, rotation). Covariances and information matrices describe a twist applied on the
right, T @ exp(twist), that is in the child frame. Single poses are worked in Python floats, which beat
NumPy at this size.
"""

import math
from collections.abc import Sequence

import numpy as np

from semidense_slam.arrays import Array, Pose

_IDENTITY = np.eye(4)


def is_rigid(T: Array) -> bool:
    """Whether this is a pose, to within the rounding of a calibration file."""
    return T.shape == (4, 4) and bool(np.isfinite(T).all()) and np.allclose(normalized(T), T, atol=0.01)


def skew(vector: Array) -> Array:
    x, y, z = np.asarray(vector).tolist()
    return np.array((0.0, -z, y, z, 0.0, -x, -y, x, 0.0)).reshape(3, 3)


def from_parts(rotation: Array, translation: Array) -> Pose:
    T = _IDENTITY.copy()
    T[:3, :3] = rotation
    T[:3, 3] = translation
    return T


def inverse(T: Pose) -> Pose:
    (a, b, c, x), (d, e, f, y), (g, h, i, z), _ = T.tolist()
    u, v, w = a * x + d * y + g * z, b * x + e * y + h * z, c * x + f * y + i * z
    return np.array((a, d, g, -u, b, e, h, -v, c, f, i, -w, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def between(T_world_a: Pose, T_world_b: Pose) -> Pose:
    """T_a_b."""
    return inverse(T_world_a) @ T_world_b


def transform(T: Pose, points: Array) -> Array:
    return points @ T[:3, :3].T + T[:3, 3]


def _turned(axis: Sequence[float], vector: Sequence[float], once: float, twice: float) -> list[float]:
    """vector + once × (axis × vector) + twice × (axis × (axis × vector))."""
    (x, y, z), (a, b, c) = axis, vector
    p, q, r = y * c - z * b, z * a - x * c, x * b - y * a
    return [
        a + once * p + twice * (y * r - z * q),
        b + once * q + twice * (z * p - x * r),
        c + once * r + twice * (x * q - y * p),
    ]


def exp(twist: Array) -> Pose:
    *travel, x, y, z = np.asarray(twist, float).tolist()
    angle = math.hypot(x, y, z) or 1e-12
    half = math.sin(angle / 2) / angle
    twice = (1 - math.sin(angle) / angle) / angle**2 if angle > 1e-4 else 1 / 6
    translation = _turned((x, y, z), travel, 2 * half * half, twice)
    return _pose(half * x, half * y, half * z, math.cos(angle / 2), translation)


def log(T: Pose) -> Array:
    rows = T.tolist()
    x, y, z, cosine = _quaternion(rows)
    sine = math.hypot(x, y, z) or 1e-12
    angle = 2 * math.atan2(sine, cosine)
    turn = [x * angle / sine, y * angle / sine, z * angle / sine]
    twice = (1 - angle / 2 * cosine / sine) / angle**2 if angle > 1e-4 else 1 / 12
    return np.array(_turned(turn, (rows[0][3], rows[1][3], rows[2][3]), -0.5, twice) + turn)


def to_quaternion(T: Pose) -> Array:
    """(x, y, z, w) with w ≥ 0. SciPy's Rotation takes ten times as long for a single pose."""
    return np.array(_quaternion(T.tolist()))


def _quaternion(rows: list[list[float]]) -> tuple[float, float, float, float]:
    """From whichever of its four components is the largest."""
    (a, b, c), (d, e, f), (g, h, i) = rows[0][:3], rows[1][:3], rows[2][:3]
    if a + e + i >= max(a, e, i):
        x, y, z, w = h - f, c - g, d - b, 1 + a + e + i
    elif a >= max(e, i):
        x, y, z, w = 1 + a - e - i, b + d, c + g, h - f
    elif e >= i:
        x, y, z, w = b + d, 1 - a + e - i, f + h, c - g
    else:
        x, y, z, w = c + g, f + h, 1 - a - e + i, d - b
    length = math.copysign(math.hypot(x, y, z, w), w)
    return x / length, y / length, z / length, w / length


def from_quaternion(quaternion_xyzw: Array | Sequence[float], translation: Array | Sequence[float]) -> Pose:
    x, y, z, w = map(float, quaternion_xyzw)
    return _pose(x, y, z, w, translation)


def _pose(x: float, y: float, z: float, w: float, translation: Array | Sequence[float]) -> Pose:
    s = 2 / (x * x + y * y + z * z + w * w)
    return np.array(
        (
            *(1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w), translation[0]),
            *(s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w), translation[1]),
            *(s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y), translation[2]),
            *(0.0, 0.0, 0.0, 1.0),
        )
    ).reshape(4, 4)


def normalized(T: Pose) -> Pose:
    """Remove the rounding error that long products of poses collect."""
    rows = T.tolist()
    return _pose(*_quaternion(rows), (rows[0][3], rows[1][3], rows[2][3]))


def adjoint(T: Pose) -> Array:
    """T @ exp(twist) = exp(adjoint(T) @ twist) @ T."""
    result = np.zeros((6, 6))
    result[:3, :3] = result[3:, 3:] = T[:3, :3]
    result[:3, 3:] = skew(T[:3, 3]) @ T[:3, :3]
    return result


def chain_covariance(covariance_a_b: Array, T_b_c: Pose, covariance_b_c: Array) -> Array:
    """The covariance of T_a_b @ T_b_c, for independent factors."""
    carry = adjoint(inverse(T_b_c))
    return carry @ covariance_a_b @ carry.T + covariance_b_c


def interpolate(T_start: Pose, T_end: Pose, fraction: float) -> Pose:
    return T_start @ exp(fraction * log(between(T_start, T_end)))


def distance_m(T: Pose) -> float:
    return math.hypot(*T[:3, 3].tolist())


def angle_rad(T: Pose) -> float:
    quaternion = _quaternion(T.tolist())
    return 2 * math.atan2(math.hypot(*quaternion[:3]), quaternion[3])
