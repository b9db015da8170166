"""Semi-global matching (Hirschmüller 2008) along eight paths.

With a `shear`, the surface that costs no penalty is not upright, but comes that many pixels of disparity
nearer with each row, as a floor does. A floor's shear is the baseline over the camera's height.
"""

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.kernels import inline, kernel, simd
from semidense_slam.obstacles.costs import CELL, LABELS

NO_LABEL = -9  # no neighbour's label is within one of it, at any shear
_STEP_PENALTY = 10
# A jump is cheap across a pole and dear along it, so thin things survive. The eight paths' sum fits a byte.
_JUMP_ACROSS, _JUMP_DIAGONAL, _JUMP_DOWN = 22, 24, 56
_UNIQUENESS = 5  # by which the winner beats all labels that are not its neighbours
_OUTSIDE = 100  # the cost of labels that shear brings in from beyond the range


def best_labels(costs: Array, shear: int, scratch: Array) -> Array:
    """int8: each cell's whole disparity, or `NO_LABEL` if that is ambiguous or at the end of the range."""
    penalties, labels = scratch[: costs.size], np.empty(costs.shape[:2], np.int8)
    for direction in (1, -1):
        _sweep(costs, penalties, labels, direction, shear)
    return labels


@inline
def _inherited(previous: Array, jump: int) -> Array:
    """The penalty of each label, given the path's costs at the cell before."""
    previous = previous - simd.smallest(previous)
    neighbours = simd.minimum(simd.rotate(previous, 1), simd.rotate(previous, -1))
    return simd.minimum(simd.minimum(previous, neighbours + _STEP_PENALTY), jump)


@inline
def _winner(totals: Array) -> int:
    least = simd.smallest(totals)
    label = simd.lowest_bit(simd.bits(totals == least))
    neighbours = 0b11111 << (label - 2) if label >= 2 else 0b11111 >> (2 - label)
    rivals = simd.bits(totals < least + _UNIQUENESS) & ~neighbours
    return NO_LABEL if rivals or label >= LABELS - 2 else label


@kernel
def _sweep(costs: Array, penalties: Array, labels: Array, direction: int, shear: int) -> None:
    """Direction 1 sets `penalties`, of the paths from above and the left. -1 adds the rest, for `labels`."""
    rows, columns, _ = costs.shape
    slot = 2 * LABELS if shear else LABELS  # one path's costs at one cell, and room to read them sheared
    line = (columns + 2) * 3 * slot
    paths = np.full(2 * line + 2 * LABELS, _OUTSIDE, np.uint8)  # this row's and the last one's
    start = 2 * LABELS - np.int64(paths.ctypes.data) % LABELS  # on a cache line
    for count in range(rows):
        row = count if direction > 0 else rows - 1 - count
        written, read = start + count % 2 * line, start + (1 - count % 2) * line - direction * shear * CELL
        across = simd.splat(np.uint8(0), LABELS)
        for index in range(columns):
            column = index if direction > 0 else columns - 1 - index
            at = (row * columns + column) * LABELS
            cost = simd.load(costs, at, LABELS)
            total = _inherited(across, _JUMP_ACROSS)
            across = total + cost
            for path in range(3):
                previous = simd.load(paths, read + ((index + path) * 3 + path) * slot, LABELS)
                penalty = _inherited(previous, _JUMP_DOWN if path == 1 else _JUMP_DIAGONAL)
                simd.store(paths, written + ((index + 1) * 3 + path) * slot, penalty + cost)
                total += penalty
            if direction > 0:
                simd.store(penalties, at, total)
            else:  # a cell's own cost counts twice, not once a path
                total = ((total + simd.load(penalties, at, LABELS)) >> 1) + cost
                labels[np.uint32(row), np.uint32(column)] = _winner(total)
