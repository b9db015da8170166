"""15 × 15 SAD along the rows, and the sub-pixel fit that follows every search.

Disparity images are float32 and negative where unknown.
"""

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel, simd

RADIUS = 7
_WINDOW = 2 * RADIUS + 1
_WORST = 32767
_UNIQUENESS = 1.08  # the best cost beats every disparity but its neighbours by this factor
_FIT_LANES = np.array([0.5, 1, 1, 1, 1, 1, 0.5, 0], np.float32)  # tapers 8 lanes to a centred window
_FIT_FLOOR_PX = 0.08  # what lens models and interpolation leave


@inline
def _differences(value: int, mirrored: Image, offset: int) -> Array:
    others = simd.load(mirrored, offset, 32)
    return simd.maximum(others, value) - simd.minimum(others, value)


@inline
def _best_disparity(costs: Array, count: int, limit: int) -> tuple[float, int]:
    """The unique minimum among the first `limit` costs, or -1. Overwrites them."""
    for d in range(limit, count):
        costs[d] = _WORST
    least = simd.load(costs, 0, 16)
    for d in range(16, count, 16):
        least = simd.minimum(least, simd.load(costs, d, 16))
    cost = simd.smallest(least)
    rival = np.int16(cost * _UNIQUENESS + 8)
    best, first, last = 0, count, 0
    for d in range(0, count, 32):
        block = simd.load(costs, d, 32)
        close = simd.bits(block < rival)
        if close:
            equal = simd.bits(block == cost)
            if equal:
                best = d + simd.lowest_bit(equal)
            first = min(first, d + simd.lowest_bit(close))
            while close & (close - 1):
                close &= close - 1
            last = d + simd.lowest_bit(close)
    # Slanted surfaces have a wide minimum; only a second, separate one is ambiguous.
    if first < best - 2 or last > best + 2 or best >= limit - 1:
        return -1.0, cost
    if best == 0:
        return 0.0, cost
    before, after = costs[best - 1], costs[best + 1]
    return best + 0.5 * (before - after) / max(max(before, after) - cost, 1), cost


@inline
def keep_mutual(row: Array, costs: Array, owners: Array) -> None:
    """The left-right check: each right pixel belongs to its cheapest match, and others must agree with it."""
    for x in range(len(row)):
        owners[x] = -1
    for x in range(len(row)):
        if row[x] >= 0:
            target = int(x - row[x] + 0.5)
            if owners[target] < 0 or costs[x] < costs[owners[target]]:
                owners[target] = x
    for x in range(len(row)):
        if row[x] >= 0 and abs(owners[int(x - row[x] + 0.5)] - x) > 1:
            row[x] = -1


@kernel
def match_blocks(left: Image, mirrored: Image, wanted: Image, count: int, disparity: Array) -> None:
    """Search `count` disparities, a multiple of 32, at the wanted pixels.

    The images hold values up to 63. `mirrored` is the right one flipped, with `count` columns appended, so
    that a pixel's candidates are consecutive in memory. Running sums make the window's size free.
    """
    height, width = left.shape
    stride = mirrored.shape[1]
    columns = np.zeros((width + _WINDOW, count), np.int16)
    window, scratch = np.empty(count, np.int16), np.empty(count, np.int16)
    costs, owners = np.empty(width, np.int32), np.empty(width, np.int32)
    for y in range(height):
        old_y = max(y - _WINDOW, 0)
        keep_old = np.uint8(255 if y >= _WINDOW else 0)
        for d in range(count):
            window[d] = 0
        for x in range(width):
            new, old = left[y, x], left[old_y, x]
            new_at, old_at = y * stride + width - 1 - x, old_y * stride + width - 1 - x
            for d in range(0, count, 32):
                change = _differences(new, mirrored, new_at + d)
                change -= _differences(old, mirrored, old_at + d) & keep_old
                at = (x + _WINDOW) * count + d
                column = simd.load(columns, at, 32) + simd.convert(simd.convert(change, np.int8), np.int16)
                simd.store(columns, at, column)
                block = simd.load(window, d, 32) + column - simd.load(columns, x * count + d, 32)
                simd.store(window, d, block)
                simd.store(scratch, d, block)
            if y >= _WINDOW - 1 and x >= _WINDOW - 1 and wanted[y - RADIUS, x - RADIUS]:
                limit = min(count, x - 2 * RADIUS + 1)
                disparity[y - RADIUS, x - RADIUS], costs[x - RADIUS] = _best_disparity(scratch, count, limit)
        if y >= _WINDOW - 1:
            keep_mutual(disparity[y - RADIUS], costs, owners)


@inline
def _fit(left: Array, right: Array, at: int, width: int, whole: int) -> tuple[float, float, float]:
    """The fraction to add to a whole disparity, the unexplained share of the texture, and the variance.

    The residual is made orthogonal to the left gradient rather than least: interpolation smooths noise, so
    least squares would favour half pixels.
    """
    taper = simd.load(_FIT_LANES, 0, 8)
    ge = gs = ee = es = ss = ll = simd.splat(np.float32(0), 8)
    for row in range(-2, 3):
        start = at + row * width - 3
        own = simd.load(left, start, 8)
        gradient = simd.load(left, start - 1, 8) - simd.load(left, start + 1, 8)
        near = simd.load(right, start - whole, 8)
        error, slope = own - near, simd.load(right, start - whole - 1, 8) - near
        ge += gradient * error
        gs += gradient * slope
        ee += error * error
        es += error * slope
        ss += slope * slope
        ll += own * own
    strength = simd.total(gs * taper)
    if not strength > 1:
        return 0.0, np.inf, np.inf
    fraction = simd.total(ge * taper) / strength
    residual = simd.total((ee + (ss * fraction - es * 2) * fraction) * taper)
    return fraction, residual / (simd.total(ll * taper) + 60), (residual + 15) / (4 * strength)


@kernel
def refine(left: Array, right: Array, disparity: Array, variance: Array) -> None:
    """Fit each disparity on a 7 × 5 window of the high-passed images, and drop those that it contradicts.

    The small window follows slanted surfaces, and removes the rim that a 15 × 15 one adds to near objects.
    """
    height, width = left.shape
    for y in range(height):
        for x in range(width):
            found = disparity[y, x]
            if found < 0:
                continue
            disparity[y, x] = -1
            whole = int(found)
            if y < 2 or y >= height - 2 or x - whole < 8 or x >= width - 6:
                continue
            for _ in range(3):
                fraction, unexplained, spread = _fit(left, right, y * width + x, width, whole)
                if -0.2 <= fraction <= 1.2:
                    if unexplained < 0.4 and spread < 0.5 and whole + fraction > -0.5:
                        disparity[y, x] = max(whole + fraction, 0.01)
                        variance[y, x] = spread + _FIT_FLOOR_PX**2
                    break
                whole += 1 if fraction > 0 else -1
