"""Small dense algebra inside kernels, where LAPACK's call overhead and allocations would dominate."""

import math
from typing import Any

from semidense_slam.arrays import Array, Pose
from semidense_slam.kernels import inline, routine

_Number = Any  # a float, or a vector of `simd`


@inline
def factorize(matrix: Array, size: int) -> bool:
    """Cholesky of the leading block's lower triangle, in place. False if it is not positive definite."""
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = value * matrix[j, j]
            elif value > 0:
                matrix[i, i] = 1 / math.sqrt(value)  # kept inverted: solving then only multiplies
            else:
                return False
    return True


@inline
def solve(factor: Array, vector: Array, size: int) -> None:
    """Solve in place with the result of `factorize`."""
    for i in range(size):
        value = vector[i]
        for k in range(i):
            value -= factor[i, k] * vector[k]
        vector[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        value = vector[i]
        for k in range(i + 1, size):
            value -= factor[k, i] * vector[k]
        vector[i] = value * factor[i, i]


@routine
def retract(T: Pose, step: Array) -> None:
    """T ← exp(step) @ T in place, exact to first order and always rigid."""
    x, y, z = step[3] / 2, step[4] / 2, step[5] / 2
    scale = 2 / (1 + x * x + y * y + z * z)
    for column in range(4):
        a, b, c = T[0, column], T[1, column], T[2, column]
        p, q, r = y * c - z * b, z * a - x * c, x * b - y * a
        T[0, column] = a + scale * (p + y * r - z * q)
        T[1, column] = b + scale * (q + z * p - x * r)
        T[2, column] = c + scale * (r + x * q - y * p)
    for row in range(3):
        T[row, 3] += step[row]


@inline
def warp(
    T: Pose, x: _Number, y: _Number, inverse_depth: _Number
) -> tuple[_Number, _Number, _Number, _Number]:
    """Move the point (x, y, 1) / inverse_depth, which may be at infinity.

    Gives the new x, y and inverse depth, and the old depth over the new, which is negative behind the camera.
    """
    ratio = 1 / (T[2, 0] * x + T[2, 1] * y + T[2, 2] + T[2, 3] * inverse_depth)
    return (
        (T[0, 0] * x + T[0, 1] * y + T[0, 2] + T[0, 3] * inverse_depth) * ratio,
        (T[1, 0] * x + T[1, 1] * y + T[1, 2] + T[1, 3] * inverse_depth) * ratio,
        inverse_depth * ratio,
        ratio,
    )


@inline
def pose_jacobian(
    x: _Number, y: _Number, inverse_depth: _Number, a: _Number, b: _Number, c: _Number
) -> tuple:
    """The derivative of a·x + b·y + c·inverse_depth of a warped point by the step of `retract`."""
    along = a * x + b * y + c * inverse_depth
    return (
        a * inverse_depth,
        b * inverse_depth,
        0 - along * inverse_depth,  # vectors have no unary minus
        0 - along * y - b,
        along * x + a,
        b * x - a * y,
    )
