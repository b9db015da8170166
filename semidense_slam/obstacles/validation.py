"""Sub-pixel disparities, and the tests that keep smoothness from inventing a surface.

A match's contrast is the share of the cost that it saves against its shifts by one or two pixels. It is
near 0 on a blank wall, along a horizontal edge, and for most wrong matches.
"""

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel, simd
from semidense_slam.mapping.block_matching import keep_mutual
from semidense_slam.obstacles.costs import CELL, LABELS

UNKNOWN = -1.0  # disparity
_MIN_AGREEING = 3  # cells of 3 × 3: a line
_NOISE_COST = 14  # that a window may save by chance
# A weak match can be a pixel off. That is little of a large disparity, so the least contrast falls with it.
_CONTRAST_TIMES_LABEL, _CONTRAST_OF_FAR, _CONTRAST_OF_NEAR = 6.0, 0.36, 0.03
_SURFACE_STEP_PX = 1.5
_MIN_EVIDENCE, _MIN_SHEARED_EVIDENCE = 6.0, 9.0  # of a surface; a sharp match gives about 0.5
_HIDDEN_REACH = 3  # cells, for the rim that matching adds to a near object


def validated(costs: Array, labels: Array, left_valid: Image, right_valid: Image, shear: int) -> Array:
    """float32 disparities of the cells, or `UNKNOWN`."""
    disparity, evidence = _refine(costs, labels, left_valid, right_valid, shear)
    _drop_weak_surfaces(disparity, evidence, shear)
    return disparity


@inline
def _window_costs(costs: Array, labels: Array, cell: int, label: int, shear: int) -> tuple[Array, int]:
    """The costs from `label` - 2 on, summed over those of 3 × 3 cells that agree, and their number."""
    window, count = simd.splat(np.int16(0), 8), 0
    for down in range(-1, 2):
        first, expected = cell + down * labels.shape[1] - 1, label + down * shear * CELL
        offsets = simd.load(labels, first, 4) - expected
        agreeing = simd.bits((offsets > -2) & (offsets < 2)) & 0b111
        count += simd.count_bits(agreeing)
        for k in range(3):
            own = simd.convert(simd.load(costs, (first + k) * LABELS + expected - 2, 8), np.int16)
            window += own & -(agreeing >> k & 1)
    return window, count


@kernel
def _refine(
    costs: Array, labels: Array, left_valid: Image, right_valid: Image, shear: int
) -> tuple[Array, Array]:
    rows, columns, _ = costs.shape
    disparity, evidence = np.full((rows, columns), UNKNOWN, np.float32), np.zeros((rows, columns), np.float32)
    weakness, owners = np.empty(columns, np.float32), np.empty(columns, np.int32)
    for row in range(1, rows - 1):
        for column in range(2, columns - 2):
            label, y, x = labels[row, column], np.uint32(row * CELL), column * CELL
            if not (
                0 <= label < x - 1 and left_valid[y, np.uint32(x)] and right_valid[y, np.uint32(x - label)]
            ):
                continue
            window, count = _window_costs(costs, labels, row * columns + column, label, shear)
            before, cost, after = simd.lane(window, 1), simd.lane(window, 2), simd.lane(window, 3)
            shifted = max(after, simd.lane(window, 4))
            if label > 1:
                shifted = min(shifted, max(before, simd.lane(window, 0)))
            elif label == 0:
                before = after
            contrast = np.float32(shifted - min(cost, before, after) - _NOISE_COST) / np.float32(shifted + 1)
            needed = min(max(_CONTRAST_TIMES_LABEL / (label + 1), _CONTRAST_OF_NEAR), _CONTRAST_OF_FAR)
            if count < _MIN_AGREEING or contrast < needed:
                continue
            offset = np.float32(before - after) / np.float32(2 * max(max(before, after) - cost, 1))
            disparity[row, column] = max(label + min(max(offset, -0.75), 0.75) + shear / 2, 0)
            evidence[row, column], weakness[column] = contrast * (contrast + 0.2), -contrast
        keep_mutual(disparity[row], CELL, weakness, owners)
    return disparity, evidence


@inline
def _root(parents: Array, cell: int) -> np.uint32:
    at = np.uint32(cell)
    while parents[at] != at:
        parents[at] = parents[parents[at]]
        at = parents[at]
    return at


@kernel
def _drop_weak_surfaces(disparity: Array, evidence: Array, shear: int) -> None:
    """Keep the connected surfaces whose evidence adds up: a sharp cable or a faint wall, but no speckle.

    The cells at the border must be unknown.
    """
    columns, values, totals = disparity.shape[1], disparity.ravel(), evidence.ravel()
    parents = np.empty(len(values), np.uint32)
    for cell in range(len(values)):
        parents[cell] = root = np.uint32(cell)
        if values[cell] < 0:
            continue
        for other in (cell - 1, cell - columns, cell - columns - 1, cell - columns + 1):
            value, rise = values[np.uint32(other)], (other != cell - 1) * shear * CELL
            if value >= 0 and abs(values[cell] - value - rise) < _SURFACE_STEP_PX:
                joined = _root(parents, other)
                if joined != root:
                    root, later = min(root, joined), max(root, joined)
                    parents[later] = root
                    totals[root] += totals[later]
    least = _MIN_SHEARED_EVIDENCE if shear else _MIN_EVIDENCE
    for cell in range(len(values)):
        if totals[_root(parents, cell)] < least:
            values[cell] = UNKNOWN


@kernel
def drop_hidden(disparity: Array) -> Image:
    """Forget matches that a much nearer one hides from the right camera. Gives its matched cells."""
    rows, columns = disparity.shape
    matched, nearest = (
        np.zeros((rows, columns), np.uint8),
        np.empty(columns + 2 * _HIDDEN_REACH + 1, np.float32),
    )
    for row in range(rows):
        for column in range(len(nearest)):
            nearest[column] = UNKNOWN
        for column in range(columns):
            value = disparity[row, column]
            if value > column * CELL:  # a coarse cell that reaches past the right image
                disparity[row, column] = UNKNOWN
            elif value >= 0:
                target = np.uint32(column - value / CELL)
                matched[row, target] = 1
                for at in (target + _HIDDEN_REACH, target + _HIDDEN_REACH + 1):
                    nearest[at] = max(nearest[at], value)
        for column in range(columns):
            value = disparity[row, column]
            if value >= 0:
                at = np.uint32(column - value / CELL)
                if (
                    min(nearest[at], nearest[at + _HIDDEN_REACH], nearest[at + 2 * _HIDDEN_REACH])
                    > 1.3 * value + 8
                ):
                    disparity[row, column] = UNKNOWN
    return matched
