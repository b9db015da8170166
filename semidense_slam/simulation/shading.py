"""Kernels that colour a batch of pixels on one face, with anisotropic trilinear filtering.

Each loop does one thing to whole rows of scratch memory, so that it vectorises.
"""

from typing import Any

import numpy as np
from numpy import float32, int32

from semidense_slam.arrays import Array
from semidense_slam.kernels import inline, kernel
from semidense_slam.simulation.textures import LEVELS, SIZE, STRIDE

_MAX_PROBES = 4
_SHARPNESS = 0.8  # of the filter's width to the pixel's; the mip levels are already smooth

# Rows of the scratch memory.
_X, _Y, _ALONG_X, _ALONG_Y, _WIDTH, _LENGTH, _RIGHT, _DOWN, _WEIGHT, INVERSE_RANGE, RADIANCE = range(11)
SCRATCH_ROWS = 11


@inline
def dot(form: tuple, rays: Array, row: int, index: int) -> Any:
    return form[0] * rays[row, index] + form[1] * rays[row + 1, index] + form[2] * rays[row + 2, index]


@inline
def triple(rows: Array, row: int) -> tuple:
    """Values in a tuple stay in registers."""
    return rows[row, 0], rows[row, 1], rows[row, 2]


@kernel
def _footprints(forms: Array, rays: Array, count: int, scratch: Array) -> None:
    """Where each pixel meets the face, and the ellipse that it covers there, in metres."""
    plane, form_x, form_y = triple(forms, 0), triple(forms, 1), triple(forms, 2)
    for i in range(count):
        inverse_range = max(dot(plane, rays, 0, i), float32(1e-5))
        distance = float32(1) / inverse_range
        x, y = dot(form_x, rays, 0, i) * distance, dot(form_y, rays, 0, i) * distance
        w_u, w_v = dot(plane, rays, 3, i), dot(plane, rays, 6, i)
        x_u, x_v = dot(form_x, rays, 3, i) - x * w_u, dot(form_x, rays, 6, i) - x * w_v
        y_u, y_v = dot(form_y, rays, 3, i) - y * w_u, dot(form_y, rays, 6, i) - y * w_v
        xx, xy, yy = x_u * x_u + x_v * x_v, x_u * y_u + x_v * y_v, y_u * y_u + y_v * y_v
        gap = np.sqrt((xx - yy) * (xx - yy) + float32(4) * xy * xy)
        major = float32(0.5) * (xx + yy + gap)
        minor = max(major - gap, major * float32(_MAX_PROBES**-2))
        # The probes spread along the major axis, over the length that one probe's width leaves uncovered.
        share = (major - minor) / (gap + float32(1e-20))
        scratch[_X, i], scratch[_Y, i], scratch[INVERSE_RANGE, i] = x, y, inverse_range
        scratch[_ALONG_X, i] = distance * np.sqrt(share * max(major - yy, float32(0)))
        scratch[_ALONG_Y, i] = distance * np.copysign(np.sqrt(share * max(major - xx, float32(0))), xy)
        scratch[_WIDTH, i], scratch[_LENGTH, i] = distance * np.sqrt(minor), distance * np.sqrt(major)


@kernel
def _probe(
    atlas: Array,
    layer: Array,
    along: float32,
    coarser: int,
    gain: float32,
    count: int,
    scratch: Array,
    taps: Array,
) -> None:
    """Add one bilinear tap a pixel, `along` its ellipse, from the finer or the coarser of its two levels."""
    start, real, imaginary, s, t = int32(layer[0]) * STRIDE, layer[2], layer[3], layer[4], layer[5]
    texels_per_m = np.sqrt(real * real + imaginary * imaginary) * float32(_SHARPNESS)
    for i in range(count):
        # The exponent of a float is the level, and its mantissa the share of the next.
        bits = float32(min(max(scratch[_WIDTH, i] * texels_per_m, float32(1)), float32(SIZE - 1))).view(int32)
        level = int32((bits >> 23) - 127 + coarser)
        blend = float32(int32(bits & 0x7FFFFF)) * float32(2.0**-23)
        shrink = int32((127 - level) << 23).view(float32)
        x, y = scratch[_X, i] + along * scratch[_ALONG_X, i], scratch[_Y, i] + along * scratch[_ALONG_Y, i]
        column = (real * x - imaginary * y + s) * shrink - float32(0.5)
        row = (imaginary * x + real * y + t) * shrink - float32(0.5)
        scratch[_RIGHT, i], scratch[_DOWN, i] = column - np.floor(column), row - np.floor(row)
        scratch[_WEIGHT, i] = gain * (blend if coarser else float32(1) - blend)
        side = int32(float32(SIZE) * shrink)
        smaller_levels = int32(side * side - 1) & (4**LEVELS // 3)
        inside = (int32(np.floor(row)) & (side - 1)) * side + (int32(np.floor(column)) & (side - 1))
        taps[i] = start + smaller_levels + inside
    for i in range(count):
        taps[i] = atlas[np.uint32(taps[i])]
    for i in range(count):
        a, b = float32(int32(taps[i] & 255)), float32(int32(taps[i] >> 8 & 255))
        c, d = float32(int32(taps[i] >> 16 & 255)), float32(int32(taps[i] >> 24 & 255))
        upper, lower = a + scratch[_RIGHT, i] * (b - a), c + scratch[_RIGHT, i] * (d - c)
        value = upper + scratch[_DOWN, i] * (lower - upper)
        scratch[RADIANCE, i] += scratch[_WEIGHT, i] * (value - float32(128))


@kernel
def shade(
    atlas: Array,
    forms: Array,
    albedo: float,
    layers: Array,
    rays: Array,
    count: Any,
    scratch: Array,
    taps: Array,
) -> None:
    """Fill the rows RADIANCE and INVERSE_RANGE. `rays` has 9 rows: direction, change along u and along v."""
    _footprints(forms, rays, count, scratch)
    for i in range(count):
        scratch[RADIANCE, i] = albedo
    for index in range(len(layers)):
        layer = layers[index]
        texel_m = float32(1) / np.sqrt(layer[2] * layer[2] + layer[3] * layer[3])
        elongation, widest = float32(0), float32(0)
        for i in (0, count // 2, count - 1):
            elongation = max(elongation, scratch[_LENGTH, i] / max(scratch[_WIDTH, i], texel_m))
            widest = max(widest, scratch[_WIDTH, i])
        probes = min(max(int(elongation + 0.5), 1), _MAX_PROBES)
        gain = float32(albedo * layer[1] / (128 * probes))
        for probe in range(probes):
            for coarser in range(2 if widest > 0.8 * texel_m else 1):
                _probe(
                    atlas, layer, float32((probe + 0.5) / probes - 0.5), coarser, gain, count, scratch, taps
                )
