"""A three-dimensional obstacle map, ray-cast from the keyframes' clouds."""

from dataclasses import dataclass

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.graph.occupancy import FREE, MARGIN_CELLS, MARGIN_SHARE, OCCUPIED, PASSES_PER_HIT, UNKNOWN

BLOCK_SIDE = 16  # voxels; only blocks that a ray has entered take memory

_MAX_RANGE_VOXELS = 400  # a keyframe is cast in one dense array
_STEP_VOXELS = 0.5
_UNSEEN = np.iinfo(np.int16).min


@dataclass(frozen=True, eq=False)
class VoxelMap:
    blocks: dict[tuple[int, ...], Array]  # by lowest voxel; int8 [x, y, z]: UNKNOWN, FREE or OCCUPIED
    resolution_m: float


def cast_voxels(graph: KeyframeGraph, T_level_map: Pose, resolution_m: float, max_range_m: float) -> VoxelMap:
    """Each keyframe has one vote on a voxel, as on a cell of the occupancy grid."""
    if not 0 < max_range_m <= _MAX_RANGE_VOXELS * resolution_m:
        raise SlamError(
            f"The voxels have resolution {resolution_m} m and range {max_range_m} m. Make both positive, "
            f"and the range at most {_MAX_RANGE_VOXELS} voxels."
        )
    votes: dict[tuple[int, ...], Array] = {}
    for vertex, T_map_cam in graph.mapped_keyframes().items():
        T_level_cam = T_level_map @ T_map_cam
        rays = graph.keyframe_points(vertex) @ T_level_cam[:3, :3].T / resolution_m
        if len(rays):
            _add_votes(votes, *_cast(T_level_cam[:3, 3] / resolution_m, rays, max_range_m / resolution_m))
    blocks = {}
    while votes:
        corner, sums = votes.popitem()
        blocks[corner] = np.select([sums == _UNSEEN, sums > 0], [UNKNOWN, OCCUPIED], FREE).astype(np.int8)
    return VoxelMap(blocks, resolution_m)


def _cast(camera: Array, rays: Array, max_range: float) -> tuple[Array, Array]:
    """The lowest voxel of a box of whole blocks, and one keyframe's votes in it. Lengths are in voxels."""
    ranges = np.linalg.norm(rays, axis=1)
    directions = rays / ranges[:, None]
    ends = camera + directions * np.minimum(ranges, max_range)[:, None]
    low = (np.minimum(ends.min(axis=0), camera) // BLOCK_SIDE).astype(int) * BLOCK_SIDE
    high = (np.maximum(ends.max(axis=0), camera) // BLOCK_SIDE + 1).astype(int) * BLOCK_SIDE
    votes = np.zeros(high - low, np.int8)

    def flat(points: Array) -> Array:
        return np.ravel_multi_index(tuple((points - low).astype(np.intp).T), votes.shape, mode="clip")

    end_voxels = flat(ends)
    _, chosen = np.unique(end_voxels, return_index=True)  # one ray to each is enough
    reaches = np.minimum(ranges[chosen] * (1 - MARGIN_SHARE) - MARGIN_CELLS, max_range)
    directions = directions[chosen]
    for along in np.arange(0, reaches.max(), _STEP_VOXELS):
        votes.ravel()[flat(camera + along * directions[reaches > along])] = -1
    votes.ravel()[end_voxels[ranges <= max_range]] = PASSES_PER_HIT
    return low, votes


def _add_votes(sums: dict[tuple[int, ...], Array], low: Array, votes: Array) -> None:
    nx, ny, nz = np.array(votes.shape) // BLOCK_SIDE
    blocks = votes.reshape(nx, BLOCK_SIDE, ny, BLOCK_SIDE, nz, BLOCK_SIDE).transpose(0, 2, 4, 1, 3, 5)
    for index in np.argwhere(blocks.any(axis=(3, 4, 5))):
        new, corner = blocks[tuple(index)], tuple((low + BLOCK_SIDE * index).tolist())
        block = sums.setdefault(corner, np.full(new.shape, _UNSEEN, np.int16))
        block[(new != 0) & (block == _UNSEEN)] = 0
        block += new
