"""The true surfaces, against which clouds and occupancy grids are measured."""

import numpy as np

from semidense_slam.arrays import Array

_CHUNK = 256


def distance(faces: Array, points: Array) -> Array:
    """From each point to the nearest face."""
    points = np.asarray(points, float)
    corners = _corners(faces)
    low, high = corners.min(axis=1), corners.max(axis=1)
    result = np.empty(len(points))
    # Neighbouring points go together, so that only the few faces near them need an exact test.
    order = np.lexsort(np.floor(points / 2).T)
    for start in range(0, len(points), _CHUNK):
        chosen = order[start : start + _CHUNK]
        chunk, best = points[chosen], np.full(len(chosen), np.inf)
        gaps = np.linalg.norm(np.maximum(low - chunk.max(axis=0), chunk.min(axis=0) - high).clip(0), axis=1)
        for nearest in np.array_split(np.argsort(gaps), max(len(faces) // 8, 1)):
            if gaps[nearest[0]] >= best.max():
                break
            best = np.minimum(best, _to_polygons(corners[nearest], chunk).min(axis=1))
        result[chosen] = best
    return result


def sample(faces: Array, spacing_m: float, heights_m: tuple[float, float]) -> Array:
    """Points at most `spacing_m` apart along the edges of each face, within a band of z."""
    heights = _corners(faces)[..., 2]
    parts = [np.empty((0, 3))]
    for face in faces[(heights.max(axis=1) >= heights_m[0]) & (heights.min(axis=1) <= heights_m[1])]:
        steps = (np.linspace(0, 1, int(np.linalg.norm(edge) / spacing_m) + 2) for edge in face["edges"])
        grid = np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 2)
        points = face["origin"] + grid[grid.sum(axis=1) <= (1 if face["triangle"] else 2)] @ face["edges"]
        parts.append(points[(points[:, 2] >= heights_m[0]) & (points[:, 2] <= heights_m[1])])
    return np.concatenate(parts)


def _corners(faces: Array) -> Array:
    """(n, 4, 3), anticlockwise. A triangle's third corner lies in the middle of its long side."""
    first, second = faces["edges"][:, 0], faces["edges"][:, 1]
    far = (first + second) * np.where(faces["triangle"], 0.5, 1)[:, None]
    return faces["origin"][:, None] + np.stack([0 * first, first, far, second], axis=1)


def _to_polygons(corners: Array, points: Array) -> Array:
    """Distances (points, faces)."""
    sides = np.roll(corners, -1, axis=1) - corners
    normals = np.cross(sides[:, 0], -sides[:, 3])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    lengths = np.linalg.norm(sides, axis=2)
    tangents = sides / lengths[..., None]

    def along(directions: Array) -> Array:
        return np.tensordot(points, directions, (1, 2)) - (corners * directions).sum(axis=2)

    inwards, onwards = along(np.cross(normals[:, None], tangents)), along(tangents)
    to_outline = np.hypot(inwards, onwards - onwards.clip(0, lengths)).min(axis=2)
    height = points @ normals.T - (corners[:, 0] * normals).sum(axis=1)
    return np.hypot(height, np.where((inwards >= 0).all(axis=2), 0, to_outline))
