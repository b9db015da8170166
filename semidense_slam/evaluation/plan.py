"""The view from above of a map that knows no gravity."""

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.evaluation.metrics import AbsoluteError


def plan_axes(poses: Array, error: AbsoluteError | None = None) -> Array:
    """Rows: the page's right, the page's top and up, with the path's longest extent across the page."""
    # Cameras are seldom rolled, so up is square to their x axes. Their z axes decide on a straight path.
    x, y, z = poses[:, :3, :3].transpose(2, 0, 1)
    up = np.linalg.eigh(x.T @ x + 0.02 * z.T @ z)[1][:, 0]
    up *= -1 if up @ y.sum(axis=0) > 0 else 1
    if error is not None:  # one axis of the truth is vertical
        R_estimate_truth = error.estimate.poses[0, :3, :3] @ error.truth.poses[0, :3, :3].T
        cosines = up @ R_estimate_truth
        nearest = np.abs(cosines).argmax()
        up = R_estimate_truth[:, nearest] * np.sign(cosines[nearest])
    travel = (poses[:, :3, 3] - poses[0, :3, 3]) @ (np.eye(3) - np.outer(up, up))
    centred = travel - travel.mean(axis=0)
    right = np.linalg.eigh(centred.T @ centred - np.outer(up, up))[1][:, 2]
    right *= -1 if right @ travel.sum(axis=0) < 0 else 1
    return np.array([right, np.cross(up, right), up])


def rasterize(points: Array, low: Array, cell_m: float, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The count and the mean height of the points in each cell of a plan whose first row is at `low`."""
    columns, rows = np.floor((points[:, :2] - low) / cell_m).T
    inside = (columns >= 0) & (columns < shape[1]) & (rows >= 0) & (rows < shape[0])
    cells = (rows * shape[1] + columns)[inside].astype(np.intp)
    counts = np.bincount(cells, minlength=shape[0] * shape[1])
    heights = np.bincount(cells, points[inside, 2], len(counts)) / np.maximum(counts, 1)
    return counts.reshape(shape), heights.reshape(shape)
