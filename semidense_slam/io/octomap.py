"""OctoMap's binary tree, `.bt`: for each inner node, depth first, two bits on each of its eight children."""

import math
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.graph.occupancy import OCCUPIED, UNKNOWN
from semidense_slam.graph.voxels import BLOCK_SIDE, VoxelMap
from semidense_slam.io import atomic

_DEPTH = 16
_BLOCK_DEPTH = round(math.log2(BLOCK_SIDE))
_ORIGIN_KEY = 1 << (_DEPTH - 1)
_FREE_LEAF, _OCCUPIED_LEAF, _INNER = 1, 2, 3
_EACH_CHILD = 0x5555
_HEADER = "# Octomap OcTree binary file\nid OcTree\nsize {size}\nres {resolution_m!r}\ndata\n"


def write_octomap(path: Path | str, voxels: VoxelMap) -> None:
    if not voxels.blocks:
        raise SlamError(f"{path} is not written: the map's keyframes hold no points.")
    keys = np.array(list(voxels.blocks)) + _ORIGIN_KEY
    if keys.min() < 0 or keys.max() >= 2 * _ORIGIN_KEY:
        raise SlamError(
            f"At {voxels.resolution_m} m an OctoMap reaches {_ORIGIN_KEY * voxels.resolution_m:.0f} m from "
            "its origin, and this map goes further. Choose a coarser resolution."
        )
    inside = _morton_codes(np.indices((BLOCK_SIDE,) * 3).reshape(3, -1).T)
    order, codes, blocks = np.argsort(inside), _morton_codes(keys), list(voxels.blocks.values())
    inner: list[Array] = []
    kinds = []
    for index in np.argsort(codes):  # block by block, so that the unpruned leaves are never all in memory
        states = blocks[index].ravel()[order]
        known = np.flatnonzero(states != UNKNOWN)
        leaves = np.where(states[known] == OCCUPIED, _OCCUPIED_LEAF, _FREE_LEAF)
        kinds.append(_merge(codes[index] + known, leaves, range(_BLOCK_DEPTH), inner))
    _merge(np.sort(codes), np.concatenate(kinds), range(_BLOCK_DEPTH, _DEPTH), inner)

    first_leaves, levels, children = np.concatenate(inner, axis=1)
    words = children[np.lexsort((-levels, first_leaves))].astype("<u2")
    size = 1 + sum(np.count_nonzero(words >> shift & 3) for shift in range(0, 16, 2))
    header = _HEADER.format(size=size, resolution_m=voxels.resolution_m)
    atomic.write_bytes(path, header.encode(), words.tobytes())


def _morton_codes(keys: Array) -> Array:
    """Three bits a level, which number the child: x is the lowest. In their order, leaves are depth first."""
    bits = np.arange(_DEPTH)[:, None]
    return ((keys[:, None] >> bits & 1) << (3 * bits + np.arange(3))).sum(axis=(1, 2))


def _merge(codes: Array, kinds: Array, levels: range, inner: list[Array]) -> Array:
    """Joins sorted nodes into their parents, level by level, and returns the kinds of the last ones.

    A node's code is that of its first leaf. A parent of eight equal leaves is a leaf; others go to `inner`.
    """
    for level in levels:
        parent_bits = 3 * (level + 1)
        bits = kinds << 2 * (codes >> 3 * level & 7)
        codes, starts = np.unique(codes >> parent_bits << parent_bits, return_index=True)
        children = np.add.reduceat(bits, starts)
        kinds = np.full(len(codes), _INNER)
        for leaf in (_FREE_LEAF, _OCCUPIED_LEAF):
            kinds[children == leaf * _EACH_CHILD] = leaf
        inner.append(np.stack([codes, np.full(len(codes), level), children])[:, kinds == _INNER])
    return kinds
