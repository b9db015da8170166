"""Blob and corner features with Sobel descriptors, after Geiger et al. 2011."""

from typing import Any, NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel, simd

MARGIN = 9  # room for a descriptor and a patch
CLASSES = 4  # maxima and minima of the two filters
_RADIUS = 8  # of non-maximum suppression along a row
_BAND = 6  # rows that are suppressed together: an extremum beats its own band and the two beside it
_RING = 3 * _BAND  # rows of filter responses that are kept, so that they stay in the cache

# Where the descriptor samples the two Sobel responses, as (x, y).
_SAMPLES = [(x * a, y * b) for x, y in ((1, 1), (3, 1), (1, 4), (5, 3)) for a in (-1, 1) for b in (-1, 1)]
_SAMPLE_X, _SAMPLE_Y = np.array(_SAMPLES, np.int32).T.copy()
_DESCRIPTOR_SUM = 32 * 30
_U, _V, _CLASS, _STRENGTH = range(4)  # the columns of the extrema


class Features(NamedTuple):
    """Sorted by class, then row; those of class c from row v on start at `starts[c × height + v]`."""

    u: Array
    v: Array
    kind: Array
    strength: Array
    descriptors: Array  # uint8 (n, 32)
    starts: Array
    padded_u: Array  # `u` and 8 more, for vector loads


def detect(image: Image, valid: Image, min_response: int) -> Features:
    found = _extrema(image, valid, min_response)
    return Features(*_describe(image, found))


@inline
def _filter_row(image: Image, y: int, sums: Array, responses: Array) -> None:
    """Both 5 × 5 masks. The blob is -1, 1 and 8 from rim to centre; the corner is a checkerboard."""
    width, stride = image.shape[1], sums.shape[1]
    for start in range(0, width, 16):
        x = min(start, width - 16)
        at = y * width + x
        upper = simd.pixels(image, at - 2 * width), simd.pixels(image, at - width)
        lower = simd.pixels(image, at + width), simd.pixels(image, at + 2 * width)
        three = upper[1] + simd.pixels(image, at) + lower[0]
        simd.store(sums, x, three)
        simd.store(sums, stride + x, three + upper[0] + lower[1])
        simd.store(sums, 2 * stride + x, lower[0] + lower[1] - upper[0] - upper[1])
    for x in range(2, width - 2, 16):
        inner = simd.load(sums, x - 1, 16) + simd.load(sums, x, 16) + simd.load(sums, x + 1, 16)
        outer = simd.load(sums, stride + x - 2, 16)
        for k in range(-1, 3):
            outer += simd.load(sums, stride + x + k, 16)
        at = 2 * stride + x
        corner = simd.load(sums, at + 1, 16) + simd.load(sums, at + 2, 16)
        corner -= simd.load(sums, at - 1, 16) + simd.load(sums, at - 2, 16)
        blob = inner * 2 - outer + simd.pixels(image, y * width + x) * 7
        simd.store(responses, (y % _RING) * stride + x, blob)
        simd.store(responses, (_RING + y % _RING) * stride + x, corner)


@inline
def _peak(before: int, centre: int, after: int) -> float:
    curvature = 2 * centre - before - after
    return 0.5 * (after - before) / curvature if curvature else 0.0


@inline
def _bound_band(responses: Array, first_row: int, bounds: Array, at: int, width: int) -> None:
    """The largest and, a row further in `bounds`, the smallest response of each column of a band."""
    stride = responses.shape[1]
    for x in range(0, width, 16):
        high = low = simd.load(responses, first_row * stride + x, 16)
        for k in range(1, _BAND):
            other = simd.load(responses, (first_row + k) * stride + x, 16)
            high, low = simd.maximum(high, other), simd.minimum(low, other)
        simd.store(bounds, at + x, high)
        simd.store(bounds, at + stride + x, low)


@inline
def _bound_three_bands(bounds: Array, at: int, threshold: int, around: Array, width: int) -> None:
    """What an extremum must reach in each column: the bounds of three bands, and the threshold."""
    stride = around.shape[1]
    for x in range(0, width, 16):
        high, low = simd.splat(np.int16(threshold), 16), simd.splat(np.int16(-threshold), 16)
        for band in range(3):
            high = simd.maximum(high, simd.load(bounds, at + 2 * band * stride + x, 16))
            low = simd.minimum(low, simd.load(bounds, at + (2 * band + 1) * stride + x, 16))
        simd.store(around, x, high)
        simd.store(around, stride + x, low)


@inline
def _unsuppressed(bounds: Array, own: int, around: Array, is_minimum: int, x: int) -> int:
    """A bit for each of 16 columns whose `own` band has the extremum of all within the radius."""
    at = is_minimum * around.shape[1] + x
    high = low = simd.load(around, at, 16)
    for k in range(-_RADIUS, _RADIUS + 1):
        other = simd.load(around, at + k, 16)
        high, low = simd.maximum(high, other), simd.minimum(low, other)
    return simd.bits(simd.load(bounds, own + x, 16) == (low if is_minimum else high))


@inline
def _row_of(responses: Array, ring: int, top: int, u: Any, response: int) -> int:
    """Where, in the band from row `top`, column u has this response."""
    row = 0
    for k in range(1, _BAND):
        row = k if responses[np.uint32(ring + (top + k) % _RING), u] == response else row
    return top + row


@inline
def _subpixel(responses: Array, ring: int, u: Any, v: int) -> tuple[float, float]:
    """The peaks of the parabolas across and down."""
    row, above, below = ring + v % _RING, ring + (v - 1) % _RING, ring + (v + 1) % _RING
    across = _peak(responses[row, u - 1], responses[row, u], responses[row, u + 1])
    return u + across, v + 0.99 * _peak(responses[above, u], responses[row, u], responses[below, u])


@kernel
def _extrema(image: Image, valid: Image, threshold: int) -> Array:
    """Non-maximum suppression, a band behind the filters. Gives rows of u, v, class and strength."""
    height, width = image.shape
    stride = width + 32
    sums, responses = np.zeros((3, stride), np.int16), np.zeros((2 * _RING, stride), np.int16)
    bounds = np.zeros((2, 3, 2, stride), np.int16)  # by filter, band, and largest or smallest
    around, found = np.zeros((2, stride), np.int16), np.empty((image.size // 16 + 2 * width, 4), np.float32)
    count = 0
    for band in range(1, (height - 2) // _BAND):
        for y in range(band * _BAND, (band + 1) * _BAND):
            _filter_row(image, y, sums, responses)
        for is_corner in range(2):
            ring, at = is_corner * _RING, is_corner * 6 * stride
            _bound_band(responses, ring + band * _BAND % _RING, bounds, at + band % 3 * 2 * stride, width)
            if band < 3 or count > len(found) - 2 * width:
                continue
            _bound_three_bands(bounds, at, threshold, around, width)
            for is_minimum in range(2):
                own, last_u = at + ((band - 1) % 3 * 2 + is_minimum) * stride, 0
                for x in range(MARGIN, width - MARGIN, 16):
                    columns = _unsuppressed(bounds, own, around, is_minimum, x)
                    while columns:
                        u = np.uint32(x + simd.lowest_bit(columns))
                        columns &= columns - 1
                        response = around[is_minimum, u]
                        v = _row_of(responses, ring, (band - 1) * _BAND, u, response)
                        if u < width - MARGIN and u - last_u > _RADIUS and valid[v, u]:
                            found[count, _U], found[count, _V] = _subpixel(responses, ring, u, v)
                            found[count, _CLASS] = 2 * is_corner + is_minimum
                            found[count, _STRENGTH] = abs(response)
                            last_u, count = int(u) + 0, count + 1
    return found[:count]


@inline
def _sobel(image: Image, packed: Array) -> None:
    """The horizontal response in the low byte and the vertical one in the high byte, both signed."""
    width = image.shape[1]
    end = image.size - width - 17
    for start in range(width + 1, end + 16, 16):
        at = min(start, end)
        falling = simd.pixels(image, at + width + 1) - simd.pixels(image, at - width - 1)
        rising = simd.pixels(image, at - width + 1) - simd.pixels(image, at + width - 1)
        across = falling + rising + (simd.pixels(image, at + 1) - simd.pixels(image, at - 1)) * 2
        down = falling - rising + (simd.pixels(image, at + width) - simd.pixels(image, at - width)) * 2
        across = simd.minimum(simd.maximum(across >> 1, -127), 127)
        down = simd.minimum(simd.maximum(down >> 1, -127), 127)
        simd.store(packed, at, (across & 255) | (down << 8))


@kernel
def _describe(image: Image, found: Array) -> tuple:
    (height, width), count = image.shape, len(found)
    starts = np.zeros(CLASSES * height + 2, np.int32)
    for i in range(count):
        starts[int(found[i, _CLASS]) * height + int(found[i, _V] + 0.5) + 2] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    u, v, strength = np.zeros(count + 8, np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    kind, descriptors = np.empty(count, np.int32), np.empty((count, 32), np.uint8)
    sobel = np.empty(image.shape, np.int16)
    _sobel(image, sobel)
    offsets = simd.load(_SAMPLE_Y, 0, 16) * width + simd.load(_SAMPLE_X, 0, 16)
    for i in range(count):
        x, y = int(found[i, _U] + 0.5), int(found[i, _V] + 0.5)
        key = int(found[i, _CLASS]) * height + y + 1
        slot = starts[key]
        starts[key] += 1
        u[slot], v[slot], kind[slot], strength[slot] = (
            found[i, _U],
            found[i, _V],
            found[i, _CLASS],
            found[i, _STRENGTH],
        )
        both = simd.gather(sobel, offsets + (y * width + x), np.int16)
        across, down = (both << 8) >> 8, both >> 8
        contrast = simd.total(simd.maximum(across, 0 - across) + simd.maximum(down, 0 - down))
        scale = _DESCRIPTOR_SUM / (contrast + 16)  # the same for any exposure
        simd.store(descriptors, 32 * slot, _scaled_bytes(across, scale))
        simd.store(descriptors, 32 * slot + 16, _scaled_bytes(down, scale))
    return u[:count], v, kind, strength, descriptors, starts, u


@inline
def _scaled_bytes(values: Array, scale: float) -> Array:
    scaled = simd.minimum(simd.maximum(simd.convert(values, np.float32) * scale + 128, 0), 255)
    return simd.convert(simd.convert(scaled, np.int32), np.uint8)
