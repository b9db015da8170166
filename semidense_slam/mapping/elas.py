"""Dense disparity after ELAS (Geiger et al. 2010): support points, a triangulated prior, guided search."""

import math

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel, simd
from semidense_slam.mapping.block_matching import keep_mutual

_SUPPORT_STEP = 10
_BLOCK = 2  # pixels that are searched as one: the result is worth about a pixel of disparity
_PRIOR_WEIGHT = 15.0  # in units of the SAD
_MAX_COST = 220
_LANES = np.array([255] * 7 + [0], np.uint8)


def densify(left: Image, right: Image, disparity: Array, variance: Array) -> Array:
    """Disparity at every pixel between the surest of the given matches, from the prefiltered images."""
    from scipy.spatial import Delaunay, QhullError  # slow to import, and not needed for the first pose

    support = _support_points(disparity, variance)
    if len(support) < 3:
        return np.full_like(disparity, -1)
    try:
        triangles = support[Delaunay(support[:, :2]).simplices]
    except QhullError:  # all on one line
        return np.full_like(disparity, -1)
    blocks = _guided_search(left, right, triangles)
    return blocks.repeat(_BLOCK, axis=0).repeat(_BLOCK, axis=1)[: left.shape[0], : left.shape[1]].copy()


def _support_points(disparity: Array, variance: Array) -> Array:
    """(x, y, disparity) of the surest match in each cell of a grid."""
    step = _SUPPORT_STEP
    rows, columns = (size // step for size in disparity.shape)
    variances = np.where(variance > 0, variance, np.inf)[: rows * step, : columns * step]
    cells = variances.reshape(rows, step, columns, step).swapaxes(1, 2).reshape(rows, columns, -1)
    row, column = np.nonzero(cells.min(axis=2) < 0.06)
    inner_y, inner_x = np.divmod(cells[row, column].argmin(axis=1), step)
    y, x = row * step + inner_y, column * step + inner_x
    return np.column_stack([x, y, disparity[y, x]]).astype(np.float64)


@inline
def _cost(left: Image, right: Image, at: int, width: int, disparity: int) -> int:
    lanes = simd.load(_LANES, 0, 8)
    cost = 0
    for row in range(-2, 3):
        start = at + row * width - 3
        cost += simd.sad(simd.load(left, start, 8) & lanes, simd.load(right, start - disparity, 8) & lanes)
    return cost


@kernel
def _guided_search(left: Image, right: Image, triangles: Array) -> Array:
    """Each block tries the disparities near its triangle's plane, and its corners' for depth edges."""
    height, width = left.shape
    shape = -(-height // _BLOCK), -(-width // _BLOCK)
    disparity, costs = np.full(shape, -1, np.float32), np.empty(shape, np.int32)
    for t in triangles:
        x0, y0 = t[0, 0], t[0, 1]
        x1, y1, x2, y2 = t[1, 0] - x0, t[1, 1] - y0, t[2, 0] - x0, t[2, 1] - y0
        area = x1 * y2 - x2 * y1
        top, first = int(y0 + min(0, y1, y2)), int(x0 + min(0, x1, x2))
        for y in range(top + -top % _BLOCK, int(y0 + max(0, y1, y2)) + 1, _BLOCK):
            for x in range(first + -first % _BLOCK, int(x0 + max(0, x1, x2)) + 1, _BLOCK):
                a = ((x - x0) * y2 - (y - y0) * x2) / area
                b = ((y - y0) * x1 - (x - x0) * y1) / area
                if not (a >= -1e-9 and b >= -1e-9 and a + b <= 1 + 1e-9):
                    continue
                plane = t[0, 2] + a * (t[1, 2] - t[0, 2]) + b * (t[2, 2] - t[0, 2])
                least = float(_MAX_COST)
                for k in range(8):
                    candidate = plane + k - 2 if k < 5 else t[k - 5, 2]
                    whole = math.floor(candidate + 0.5)
                    if whole < 0 or x - whole < 4 or (k >= 5 and abs(candidate - plane) < 2):
                        continue
                    cost = _cost(left, right, y * width + x, width, whole)
                    energy = cost + _PRIOR_WEIGHT * min((candidate - plane) ** 2, 3.0)
                    if energy < least:
                        least, block = energy, (y // _BLOCK, x // _BLOCK)
                        costs[block], disparity[block] = cost, max(candidate, 0.0)
    owners = np.empty(width, np.int32)
    for y in range(len(disparity)):
        keep_mutual(disparity[y], _BLOCK, costs[y], owners)
    return disparity
