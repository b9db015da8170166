"""Blob and corner features with Sobel descriptors, after Geiger et al. 2011."""

from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel, simd

MARGIN = 9  # room for a descriptor and a patch
CLASSES = 4  # maxima and minima of the two filters
_RADIUS = 3  # of non-maximum suppression
_RING = 8  # rows of filter responses that are kept, so that they stay in the first-level cache

# Where the descriptor samples the two Sobel responses, as (x, y).
_SAMPLES = np.array(
    [(x * a, y * b) for x, y in ((1, 1), (3, 1), (1, 4), (5, 3)) for a in (-1, 1) for b in (-1, 1)], np.int64
)


class Features(NamedTuple):
    """Sorted by class, then row; those of class c from row v on start at `starts[c × height + v]`."""

    u: Array
    v: Array
    kind: Array
    strength: Array
    descriptors: Array  # uint8 (n, 32)
    starts: Array


def detect(image: Image, valid: Image, min_response: int) -> Features:
    found = _extrema(image, valid, min_response)
    return Features(*_describe(image, found))


@inline
def _pixels(image: Image, at: int) -> Array:
    return simd.convert(simd.load(image, at, 16), np.int16)


@inline
def _filter_row(image: Image, y: int, sums: Array, responses: Array) -> None:
    """Both 5 × 5 masks, from column sums. The blob is -1, 1 and 8 from rim to centre; the corner a checker."""
    width, stride = image.shape[1], sums.shape[1]
    for start in range(0, width, 16):
        x = min(start, width - 16)
        at = y * width + x
        upper = _pixels(image, at - 2 * width), _pixels(image, at - width)
        lower = _pixels(image, at + width), _pixels(image, at + 2 * width)
        three = upper[1] + _pixels(image, at) + lower[0]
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
        blob = inner * 2 - outer + _pixels(image, y * width + x) * 7
        simd.store(responses, (y % _RING) * stride + x, blob)
        simd.store(responses, (_RING + y % _RING) * stride + x, corner)


@inline
def _peak(before: int, centre: int, after: int) -> float:
    curvature = 2 * centre - before - after
    return 0.5 * (after - before) / curvature if curvature else 0.0


@kernel
def _extrema(image: Image, valid: Image, threshold: int) -> Array:
    """Rows of u, v, class and strength, in row order."""
    height, width = image.shape
    stride = width + 32
    sums, responses = np.zeros((3, stride), np.int16), np.zeros((2 * _RING, stride), np.int16)
    bounds = np.zeros((2, stride), np.int16)
    found = np.empty((image.size // 16 + width, 4), np.float32)
    count = 0
    for y in range(MARGIN - 3 * _RADIUS + 2, height - MARGIN):
        _filter_row(image, y + _RADIUS, sums, responses)
        if y < MARGIN or count > len(found) - width:
            continue
        for mask in range(2):
            base = mask * _RING
            row = base + y % _RING
            for x in range(0, width, 16):
                high = low = simd.load(responses, row * stride + x, 16)
                for k in range(-_RADIUS, _RADIUS + 1):
                    other = simd.load(responses, (base + ((y + k) & (_RING - 1))) * stride + x, 16)
                    high, low = simd.maximum(high, other), simd.minimum(low, other)
                simd.store(bounds, x, high)
                simd.store(bounds, stride + x, low)
            last = -_RADIUS
            for x in range(MARGIN, width - MARGIN, 16):
                high, low = simd.splat(np.int16(threshold), 16), simd.splat(np.int16(-threshold), 16)
                for k in range(-_RADIUS, _RADIUS + 1):
                    high = simd.maximum(high, simd.load(bounds, x + k, 16))
                    low = simd.minimum(low, simd.load(bounds, stride + x + k, 16))
                centre = simd.load(responses, row * stride + x, 16)
                hits = simd.bits((centre == high) | (centre == low))
                while hits:
                    u = x + simd.lowest_bit(hits)
                    hits &= hits - 1
                    if u >= width - MARGIN or u - last < 2 or not valid[y, u]:
                        continue
                    last, value = u, responses[row, u]
                    above, below = responses[base + (y - 1) % _RING, u], responses[base + (y + 1) % _RING, u]
                    found[count, 0] = u + _peak(responses[row, u - 1], value, responses[row, u + 1])
                    found[count, 1] = y + 0.99 * _peak(above, value, below)
                    found[count, 2], found[count, 3] = 2 * mask + (value < 0), abs(value)
                    count += 1
    return found[:count]


@inline
def _sobel(image: Image) -> Array:
    """The horizontal response in the low byte, the vertical one in the high byte, each around 128."""
    width = image.shape[1]
    packed = np.empty(image.shape, np.int16)
    end = image.size - width - 17
    for start in range(width + 1, end + 16, 16):
        at = min(start, end)
        falling = _pixels(image, at + width + 1) - _pixels(image, at - width - 1)
        rising = _pixels(image, at - width + 1) - _pixels(image, at + width - 1)
        across = falling + rising + (_pixels(image, at + 1) - _pixels(image, at - 1)) * 2
        down = falling - rising + (_pixels(image, at + width) - _pixels(image, at - width)) * 2
        across = simd.minimum(simd.maximum((across >> 2) + 128, 0), 255)
        down = simd.minimum(simd.maximum((down >> 2) + 128, 0), 255)
        simd.store(packed, at, across | (down << 8))
    return packed


@kernel
def _describe(image: Image, found: Array) -> tuple:
    height, count = image.shape[0], len(found)
    starts = np.zeros(CLASSES * height + 2, np.int32)
    for i in range(count):
        starts[int(found[i, 2]) * height + int(found[i, 1] + 0.5) + 2] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    u, v, strength = np.empty(count, np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    kind, descriptors = np.empty(count, np.int32), np.empty((count, 16), np.int16)
    sobel = _sobel(image)
    for i in range(count):
        x, y = int(found[i, 0] + 0.5), int(found[i, 1] + 0.5)
        key = int(found[i, 2]) * height + y + 1
        slot = starts[key]
        starts[key] += 1
        u[slot], v[slot], kind[slot], strength[slot] = found[i, 0], found[i, 1], found[i, 2], found[i, 3]
        for k in range(16):
            descriptors[slot, k] = sobel[np.uint32(y + _SAMPLES[k, 1]), np.uint32(x + _SAMPLES[k, 0])]
    return u, v, kind, strength, descriptors.view(np.uint8), starts
