"""The sub-pixel disparity of each pixel and its variance, from a 5 × 5 window around it.

The small window follows slanted surfaces, and removes the rim that a 15 × 15 one adds to near objects.
"""

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.misalignment import Correction, ideal_pixel
from semidense_slam.kernels import inline, kernel, simd
from semidense_slam.mapping.block_matching import CELL

_BLOCK_VARIANCE_PX2 = 0.45**2  # of the 15 × 15 match, which weak texture leans on
_FLOOR_PX2 = 0.08**2  # what lens models and interpolation leave
_NOISE_SSD = 25.0 * 49**2  # the least residual of a window
_MAX_UNEXPLAINED = 0.5  # share of the window's texture


@inline
def _floats(image: Array, at: int) -> Array:
    return simd.convert(simd.load(image, at, 8), np.float32)


@inline
def _products(left: Array, right: Array, gain: float, at: int, whole: int) -> tuple:
    own, near = _floats(left, at), _floats(right, at - whole) * gain
    gradient = _floats(left, at - 1) - _floats(left, at + 1)
    error, slope = own - near, _floats(right, at - whole - 1) * gain - near
    return gradient * error, gradient * slope, error * error, error * slope, slope * slope, own * own


@inline
def _plus(a: tuple, b: tuple, factor: float) -> tuple:
    return (
        a[0] + b[0] * factor,
        a[1] + b[1] * factor,
        a[2] + b[2] * factor,
        a[3] + b[3] * factor,
        a[4] + b[4] * factor,
        a[5] + b[5] * factor,
    )


@inline
def _five(values: Array) -> Array:
    pairs = values + simd.rotate(values, 1)
    return pairs + simd.rotate(pairs, 2) + simd.rotate(values, 4)


@inline
def _fit(sums: tuple, block: float) -> tuple:
    """The fraction to add to the whole disparity, its variance, and which lanes are sound.

    The residual is made orthogonal to the left gradient rather than least: interpolation smooths noise, so
    least squares would favour half pixels.
    """
    strength = simd.maximum(_five(sums[1]), 1.0)
    fraction = simd.minimum(simd.maximum(_five(sums[0]) / strength, -1.0), 2.0)
    residual = _five(sums[2]) + (_five(sums[4]) * fraction - _five(sums[3]) * 2) * fraction
    fit_variance = (residual + _NOISE_SSD) / (strength * 4)
    fit_weight = _BLOCK_VARIANCE_PX2 / (fit_variance + _BLOCK_VARIANCE_PX2)
    fraction = (fraction - block) * fit_weight + block
    explained = residual < (_five(sums[5]) + 2 * _NOISE_SSD) * _MAX_UNEXPLAINED
    sound = explained & (fraction > -0.6) & (fraction < 1.6) & (fit_weight > 0.3)
    return fraction, fit_variance * fit_weight + _FLOOR_PX2, sound


@kernel
def fit_pixels(
    left: Array, right: Array, gain: float, cells: Array, wanted: Image, correction: Correction, shift: int
) -> tuple[Array, Array]:
    """Disparity and variance at the wanted pixels of the matched cells, else 0.

    The images are high-passed, in 1/49 grey levels, and `gain` scales the right one to the left. That one
    was moved `shift` pixels to the left, and `correction` is of where it lay before.
    """
    width = left.shape[1]
    disparity, variance = np.zeros(left.shape, np.float32), np.zeros(left.shape, np.float32)
    for row in range(2, cells.shape[0] - 2):
        for column in range(2, cells.shape[1] - 2):
            block = cells[row, column]
            if block < 0:
                continue
            whole, at = int(block), row * CELL * width + column * CELL
            right_u = column * CELL + 1.0 - block
            offset = right_u - ideal_pixel(correction, right_u + shift, row * CELL + 1.0)[0]
            start = at - 2 * width - 2
            sums = _products(left, right, gain, start, whole)
            for k in range(1, 5):
                sums = _plus(sums, _products(left, right, gain, start + k * width, whole), 1.0)
            for k in range(CELL):
                if k:
                    sums = _plus(sums, _products(left, right, gain, start + (k + 4) * width, whole), 1.0)
                    sums = _plus(sums, _products(left, right, gain, start + (k - 1) * width, whole), -1.0)
                fraction, fit_variance, sound = _fit(sums, block - whole)
                kept = simd.convert(sound & (simd.load(wanted, at + k * width, 8) > 0), np.float32)
                kept *= simd.pack((1, 1, 1, 0, 0, 0, 0, 0))  # the rest blank cells that are yet to come
                simd.store(disparity, at + k * width, simd.maximum(fraction + (whole + offset), 0.01) * kept)
                simd.store(variance, at + k * width, fit_variance * kept)
    return disparity, variance
