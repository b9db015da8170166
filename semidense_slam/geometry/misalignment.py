"""How a rectified pair departs from the ideal one: the right camera's rotation, and what the lenses leave.

A misalignment is a vector of `SIZE` numbers, all 0 for an exact calibration. The left camera defines the
frame, so only right pixels are corrected. With x and y the right ray's coordinates at depth 1:

    (x, y, 1) ← R(pitch, yaw, roll) · (x, y, 1)
    disparity += b₀ + b₁·x + t·y²
    row       += r₀ + r₁·y + t·x·y

b is the disparity bias and r the row bias, from errors in the principal point and the focal lengths. t is
what an error in tangential distortion leaves once the calibration has traded it against yaw. All are in
pixels. A bias that slopes down the image is left out: on a ground plane it cannot be told from scale.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import inline
from semidense_slam.values import MISALIGNMENT_SIZE

MAX_ANGLE_RAD = math.radians(2)  # beyond which a rig needs a new calibration

PITCH, YAW, ROLL = range(3)  # about x, y and z, in radians
ROTATION = slice(0, 3)
DISPARITY_BIAS = slice(3, 5)
TANGENTIAL = 5
ROW_BIAS = slice(6, 8)
SIZE = MISALIGNMENT_SIZE
IN_DISPARITY = 6  # the leading entries, which are all that a disparity depends on


class Correction(NamedTuple):
    """A misalignment as kernels take it."""

    fx: float
    fy: float
    cx: float
    cy: float
    rotation: tuple[float, ...]  # row by row
    disparity_bias: tuple[float, ...]
    row_bias: tuple[float, ...]
    tangential: float


def correction(rig: StereoRig, misalignment: Array | None = None) -> Correction:
    values = np.zeros(SIZE) if misalignment is None else misalignment
    R_ideal_right = se3.exp(np.concatenate([np.zeros(3), values[ROTATION]]))[:3, :3]
    parts = R_ideal_right.ravel(), values[DISPARITY_BIAS], values[ROW_BIAS]
    rotation, disparity_bias, row_bias = (tuple(part.tolist()) for part in parts)
    return Correction(*rig.intrinsics[:4], rotation, disparity_bias, row_bias, float(values[TANGENTIAL]))


def ideal_pixels(right: Correction, u: Any, v: Any) -> tuple[Any, Any]:
    """Where an ideal right camera would show what the real one shows at (u, v)."""
    R, b, r, t = right.rotation, right.disparity_bias, right.row_bias, right.tangential
    x, y = (u - right.cx) / right.fx, (v - right.cy) / right.fy
    z = R[6] * x + R[7] * y + R[8]
    x, y = (R[0] * x + R[1] * y + R[2]) / z, (R[3] * x + R[4] * y + R[5]) / z
    return (
        right.fx * x + right.cx - (b[0] + b[1] * x + t * y * y),
        right.fy * y + right.cy + (r[0] + (r[1] + t * x) * y),
    )


ideal_pixel = inline(ideal_pixels)  # for one pixel, in kernels


@inline
def real_pixel(right: Correction, u: float, v: float) -> tuple[float, float]:
    """The inverse of `ideal_pixel`, to a few hundredths of a pixel at 1°: where a search starts."""
    real_u, real_v = u, v
    for _ in range(2):
        ideal_u, ideal_v = ideal_pixel(right, real_u, real_v)
        real_u, real_v = real_u + u - ideal_u, real_v + v - ideal_v
    return real_u, real_v


def _derivatives(camera: Any, u: Any, v: Any) -> tuple[tuple, tuple]:
    """Of the corrected disparity and of the corrected row, by each entry of a misalignment."""
    x, y = (u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy
    return (
        (camera.fx * x * y, -camera.fx * (1 + x * x), camera.fx * y, 1.0, x, y * y, 0.0, 0.0),
        (-camera.fy * (1 + y * y), camera.fy * x * y, camera.fy * x, 0.0, 0.0, x * y, 1.0, y),
    )


derivatives = inline(_derivatives)  # at one right pixel, in kernels


def jacobians(rig: StereoRig, u: Array, v: Array) -> tuple[Array, Array]:
    """The `derivatives` as two arrays (n, SIZE)."""
    disparity, row = np.empty((2, SIZE, len(u)))
    for entry, columns in enumerate(zip(*_derivatives(rig, u, v), strict=True)):
        disparity[entry], row[entry] = columns
    return disparity.T, row.T


def largest_shift_px(rig: StereoRig, misalignment: Array) -> float:
    """How far the rotation moves the image's middle or its sides."""
    pitch, yaw, roll = misalignment[ROTATION].tolist()
    return max(abs(pitch) * rig.fy, abs(yaw) * rig.fx, abs(roll) * rig.width / 2)


def pixel_grid(rig: StereoRig, side: int = 7) -> tuple[Array, Array]:
    """u and v of pixels that are spread evenly over the image."""
    u, v = np.meshgrid(*((np.arange(side) + 0.5) * length / side for length in (rig.width, rig.height)))
    return u.ravel(), v.ravel()


def halved(misalignment: Array) -> Array:
    """For `StereoRig.halved`."""
    return np.concatenate([misalignment[ROTATION], misalignment[ROTATION.stop :] / 2])
