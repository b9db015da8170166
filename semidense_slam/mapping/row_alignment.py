"""Bring a misaligned right image onto the left one's rows, for stereo that searches along them.

Pixels move sideways by whole steps only. Interpolating along a row would bias the sub-pixel disparities, so
the rest of the correction is added to those afterwards.
"""

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.misalignment import Correction, real_pixel
from semidense_slam.kernels import kernel, simd

_NEGLIGIBLE_PX = 0.1
_RUN = 16  # pixels of a row that share one vertical offset


def align_rows(right: Image, correction: Correction) -> tuple[Image, int]:
    """The image, and by how many pixels it was moved to the left, so that no disparity is negative."""
    height, width = right.shape
    shift, worst_px = _extremes(correction, width, height)
    if worst_px < _NEGLIGIBLE_PX and not shift:
        return right, 0
    return _resample(right, correction, shift), shift


@kernel
def _extremes(correction: Correction, width: int, height: int) -> tuple[int, float]:
    """How far to the right the farthest points can lie, and the largest vertical offset."""
    rightmost, worst = -np.inf, 0.0
    for row in range(3):
        for column in range(3):
            u, v = width * (0.1 + 0.4 * column), height * (0.1 + 0.4 * row)
            real_u, real_v = real_pixel(correction, u, v)
            rightmost, worst = max(rightmost, real_u - u), max(worst, abs(real_v - v))
    return min(max(round(rightmost), -(width // 4)), width // 4), worst


@kernel
def _resample(right: Image, correction: Correction, shift: int) -> Array:
    """Cubic interpolation down the columns."""
    height, width = right.shape
    aligned = np.zeros((height, width), np.uint8)
    first, end = max(-shift, 0), min(width - shift, width)
    for y in range(height):
        for start in range(first, end, _RUN):
            x = min(start, end - _RUN)
            _, v = real_pixel(correction, x + (_RUN - 1) / 2, float(y))
            v = min(max(v, 0.0), height - 1.0)
            t = v - int(v)
            weights = (
                ((2 - t) * t - 1) * t,
                (3 * t - 5) * t * t + 2,
                ((4 - 3 * t) * t + 1) * t,
                (t - 1) * t * t,
            )
            value = simd.splat(np.float32(0.5), _RUN)
            for k in range(4):
                row = min(max(int(v) + k - 1, 0), height - 1)
                value += simd.convert(simd.load(right, row * width + x + shift, _RUN), np.float32) * (
                    weights[k] / 2
                )
            value = simd.minimum(simd.maximum(value, 0.0), 255.0)
            simd.store(aligned, y * width + x, simd.convert(simd.convert(value, np.int32), np.uint8))
    return aligned
