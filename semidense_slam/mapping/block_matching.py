"""15 × 15 SAD along the rows.

Windows one pixel apart give the same whole disparity, so the search runs once for each cell of 3 × 3 pixels,
and a window is 5 × 5 cells. `subpixel` then fits every pixel on its own.
"""

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel, simd

CELL = 3
RADIUS = 7
MAX_VALUE = 28  # of the images, so that a cell's SAD fits a byte
_SPAN = 5
_LANES = np.arange(16, dtype=np.int16)
_UNIQUENESS = 1.08  # the best cost beats every disparity but its neighbours by this factor


@inline
def _best_disparity(costs: Array, count: int, limit: int) -> tuple[float, int]:
    """The unique minimum among the first `limit` costs, or -1, and its cost. Overwrites the others."""
    for d in range(limit, count, 16):
        simd.store(costs, d, simd.splat(np.int16(32767), 16))
    least = simd.load(costs, 0, 16)
    for d in range(16, count, 16):
        least = simd.minimum(least, simd.load(costs, d, 16))
    cost = simd.smallest(least)
    rival = np.int16(cost * _UNIQUENESS + 8)
    places, counts = simd.splat(np.int16(count), 16), simd.splat(np.int16(0), 16)
    for d in range(0, count, 16):  # in lanes, since NEON is slow to turn a comparison into bits
        block = simd.load(costs, d, 16)
        places = simd.minimum(places, simd.where(block == cost, simd.load(_LANES, 0, 16) + d, count))
        counts += simd.convert(block < rival, np.int16)
    best, rivals = int(simd.smallest(places)) + 0, int(simd.total(counts)) + 0
    # Slanted surfaces have a wide minimum; only a second, separate one is ambiguous.
    for d in range(best - 2, best + 3):
        rivals -= (d >= 0) & (d < count) & (costs[np.uint32(max(d, 0))] < rival)
    if rivals or best >= limit - 1:
        return -1.0, cost
    if best == 0:
        return 0.0, cost
    before, after = costs[best - 1], costs[best + 1]
    return best + 0.5 * (before - after) / max(max(before, after) - cost, 1), cost


@inline
def keep_mutual(row: Array, step: int, costs: Array, owners: Array) -> None:
    """The left-right check on disparities `step` pixels apart.

    Each place in the right image belongs to its cheapest match, and the others must be that one's neighbours.
    """
    for x in range(len(row)):
        owners[x] = -1
    for x in range(len(row)):
        if row[x] >= 0:
            target = int(x - row[x] / step + 0.5)
            if owners[target] < 0 or costs[x] < costs[owners[target]]:
                owners[target] = x
    for x in range(len(row)):
        if row[x] >= 0 and abs(owners[int(x - row[x] / step + 0.5)] - x) > 1:
            row[x] = -1


@inline
def _three_differences(values: tuple, mirrored: Image, at: int) -> Array:
    a, b, c = simd.load(mirrored, at, 32), simd.load(mirrored, at - 1, 32), simd.load(mirrored, at - 2, 32)
    larger = simd.maximum(a, values[0]) + simd.maximum(b, values[1]) + simd.maximum(c, values[2])
    return larger - simd.minimum(a, values[0]) - simd.minimum(b, values[1]) - simd.minimum(c, values[2])


@inline
def _three_pixels(image: Image, y: int, x: int) -> tuple:
    row, column = np.uint32(y), np.uint32(x)
    return image[row, column], image[row, column + np.uint32(1)], image[row, column + np.uint32(2)]


@kernel
def match_cells(left: Image, mirrored: Image, wanted: Image, count: int) -> Array:
    """The disparity of each cell with a wanted pixel, or -1. It tries `count`, a multiple of 32.

    `mirrored` is the right image flipped, with `count` columns appended, so that a pixel's candidates are
    consecutive in memory. Running sums make the window's size free.
    """
    width, stride = left.shape[1], mirrored.shape[1]
    rows, columns = left.shape[0] // CELL, width // CELL
    disparity = np.full((rows, columns), -1, np.float32)
    cells = np.zeros((_SPAN, columns, count), np.uint8)
    sums = np.zeros((columns + _SPAN, count), np.int16)
    window, scratch = np.empty(count, np.int16), np.empty(count + 16, np.int16)
    costs, owners = np.empty(columns, np.int32), np.empty(columns, np.int32)
    for row in range(rows):
        y = row * CELL
        for d in range(count):
            window[d] = 0
        for column in range(columns):
            x = column * CELL
            pixels = _three_pixels(left, y, x), _three_pixels(left, y + 1, x), _three_pixels(left, y + 2, x)
            at, cell_at = y * stride + width - 1 - x, (row % _SPAN * columns + column) * count
            for d in range(0, count, 32):
                cell = _three_differences(pixels[0], mirrored, at + d)
                cell += _three_differences(pixels[1], mirrored, at + stride + d)
                cell += _three_differences(pixels[2], mirrored, at + 2 * stride + d)
                change = simd.convert(cell, np.int16) - simd.convert(
                    simd.load(cells, cell_at + d, 32), np.int16
                )
                simd.store(cells, cell_at + d, cell)
                tall = simd.load(sums, (column + _SPAN) * count + d, 32) + change
                simd.store(sums, (column + _SPAN) * count + d, tall)
                block = simd.load(window, d, 32) + tall - simd.load(sums, column * count + d, 32)
                simd.store(window, d, block)
                simd.store(scratch, d, block)
            if row >= _SPAN - 1 and column >= _SPAN - 1 and _any_in_cell(wanted, y - 2 * CELL, x - 2 * CELL):
                limit = min(count, x - 4 * CELL + 1)
                disparity[row - 2, column - 2], costs[column - 2] = _best_disparity(scratch, count, limit)
        if row >= _SPAN - 1:
            keep_mutual(disparity[row - 2], CELL, costs, owners)
    return disparity


@inline
def _any_in_cell(mask: Image, y: int, x: int) -> bool:
    at, width = y * mask.shape[1] + x, mask.shape[1]
    rows = simd.load(mask, at, 4) | simd.load(mask, at + width, 4) | simd.load(mask, at + 2 * width, 4)
    return simd.bits(rows > 0) & 7 != 0
