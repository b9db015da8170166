"""Rigid motions as 4 × 4 matrices.

A twist is (translation, rotation). Covariances and information matrices describe a twist applied on the
right, T @ exp(twist), that is in the child frame.
"""

import math

import numpy as np

from semidense_slam.arrays import Array, Pose


def skew(vector: Array) -> Array:
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def from_parts(rotation: Array, translation: Array) -> Pose:
    T = np.eye(4)
    T[:3, :3] = rotation
    T[:3, 3] = translation
    return T


def inverse(T: Pose) -> Pose:
    return from_parts(T[:3, :3].T, -T[:3, :3].T @ T[:3, 3])


def between(T_world_a: Pose, T_world_b: Pose) -> Pose:
    """T_a_b."""
    return inverse(T_world_a) @ T_world_b


def transform(T: Pose, points: Array) -> Array:
    return points @ T[:3, :3].T + T[:3, 3]


def _rotation_and_jacobian(rotation_vector: Array) -> tuple[Array, Array]:
    angle = math.hypot(*rotation_vector)
    if angle < 1e-4:
        a, b, c = 1 - angle**2 / 6, 0.5 - angle**2 / 24, 1 / 6
    else:
        a = math.sin(angle) / angle
        b = 2 * (math.sin(angle / 2) / angle) ** 2
        c = (1 - a) / angle**2
    K = skew(rotation_vector)
    KK = K @ K
    return np.eye(3) + a * K + b * KK, np.eye(3) + b * K + c * KK


def exp(twist: Array) -> Pose:
    rotation, jacobian = _rotation_and_jacobian(twist[3:])
    return from_parts(rotation, jacobian @ twist[:3])


def log(T: Pose) -> Array:
    quaternion = to_quaternion(T)
    sine = math.hypot(*quaternion[:3])
    rotation_vector = quaternion[:3] * (2 * math.atan2(sine, quaternion[3]) / sine if sine > 1e-12 else 2.0)
    _, jacobian = _rotation_and_jacobian(rotation_vector)
    return np.concatenate([np.linalg.solve(jacobian, T[:3, 3]), rotation_vector])


def to_quaternion(T: Pose) -> Array:
    """(x, y, z, w) with w ≥ 0. SciPy's Rotation takes ten times as long for a single pose."""
    (a, b, c), (d, e, f), (g, h, i) = T[:3, :3].tolist()
    candidates = (
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    best = candidates[max(range(4), key=lambda row: candidates[row][row])]
    return np.array(best) / math.copysign(math.hypot(*best), best[3])


def from_quaternion(quaternion_xyzw: Array, translation: Array) -> Pose:
    unit = np.asarray(quaternion_xyzw, float) / math.hypot(*quaternion_xyzw)
    K = skew(unit[:3])
    return from_parts(np.eye(3) + 2 * unit[3] * K + 2 * K @ K, translation)


def normalized(T: Pose) -> Pose:
    """Remove the rounding error that long products of poses collect."""
    return from_quaternion(to_quaternion(T), T[:3, 3])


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
    return math.hypot(*T[:3, 3])


def angle_rad(T: Pose) -> float:
    quaternion = to_quaternion(T)
    return 2 * math.atan2(math.hypot(*quaternion[:3]), quaternion[3])
