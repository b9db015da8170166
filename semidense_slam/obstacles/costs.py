"""The matching cost of each cell of 2 × 2 pixels, at each of `LABELS` disparities."""

import math

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel, simd

CELL = 2
LABELS = 64
_MAX_COST = 120
_FLAT = 14  # stands for no gradient; the eight differences of a cell fit a byte


@inline
def _compressed(gradient: Array, scale: np.int16) -> Array:
    """Steep for faint texture and level for strong edges, so that neither exposure nor one edge decides."""
    scaled = simd.minimum(simd.maximum(gradient, -255), 255) * scale
    faint = simd.minimum(simd.maximum((scaled + 32) >> 6, -7), 7)
    strong = simd.minimum(simd.maximum((scaled + 128) >> 8, -7), 7)
    return faint + strong


@kernel
def gradients(image: Image, valid: Image, gain: float, shear: int) -> Image:
    """Sobel responses (2, rows, columns), across and down, in a window that leans `shear` pixels a row."""
    height, width = image.shape
    result = np.full((2, height, width), _FLAT, np.uint8)
    scale, down = np.int16(min(16 * gain + 0.5, 120.0)), width - shear
    for y in range(1, height - 1):
        for start in range(3, width - 3, 16):
            at = y * width + min(start, width - 19)
            falling = simd.pixels(image, at + down + 1) - simd.pixels(image, at - down - 1)
            rising = simd.pixels(image, at - down + 1) - simd.pixels(image, at + down - 1)
            across = (simd.pixels(image, at + 1) - simd.pixels(image, at - 1)) * 2 + falling + rising
            below = (simd.pixels(image, at + down) - simd.pixels(image, at - down)) * 2 + falling - rising
            kept = simd.pixels(valid, at)
            simd.store(result, at, simd.convert(_compressed(across, scale) * kept + _FLAT, np.uint8))
            below = _compressed(below, scale >> 1) * kept + _FLAT
            simd.store(result, image.size + at, simd.convert(below, np.uint8))
    return result


def volume_memory(height: int, width: int) -> Array:
    """Room for an image's volume, from a cache line on. Fresh memory for each pair costs page faults."""
    memory = np.empty(((height // CELL) * (width // CELL) + 1) * LABELS, np.uint8)
    return memory[-memory.ctypes.data % LABELS :]


def cost_volume(left: Image, right: Image, shear: int, memory: Array) -> Array:
    """uint8 (rows, columns, LABELS), from `gradients`. A cell's lower row is `shear` pixels nearer.

    What lies outside the right image is flat, and so costs more than a match but less than a mismatch.
    """
    rows = cv2.flip(right.reshape(-1, right.shape[2]), 1)
    mirrored = cv2.copyMakeBorder(rows, 0, 0, 0, LABELS + shear, cv2.BORDER_CONSTANT, value=(_FLAT,))
    shape = left.shape[1] // CELL, left.shape[2] // CELL, LABELS
    costs = memory[: math.prod(shape)].reshape(shape)
    _fill_costs(costs, left, mirrored, shear)
    return costs


@inline
def _two_differences(left: Image, left_at: int, mirrored: Image, at: int) -> Array:
    own = simd.load(left, left_at, 2)
    first, second = simd.lane(own, 0), simd.lane(own, 1)
    a, b = simd.load(mirrored, at, LABELS), simd.load(mirrored, at - 1, LABELS)
    return simd.maximum(a, first) + simd.maximum(b, second) - simd.minimum(a, first) - simd.minimum(b, second)


@kernel
def _fill_costs(costs: Array, left: Image, mirrored: Image, shear: int) -> None:
    """The right image is mirrored, so that a pixel's candidates are consecutive in memory."""
    _, height, width = left.shape
    rows, columns, stride = height // CELL, width // CELL, mirrored.shape[1]
    for row in range(rows):
        for column in range(columns):
            cost = simd.splat(np.uint8(0), LABELS)
            for channel in range(2):
                y, x = channel * height + row * CELL, column * CELL
                left_at, at = y * width + x, y * stride + width - 1 - x
                cost += _two_differences(left, left_at, mirrored, at)
                cost += _two_differences(left, left_at + width, mirrored, at + stride + shear)
            simd.store(costs, (row * columns + column) * LABELS, simd.minimum(cost, _MAX_COST))
