"""Where something is so near that the two cameras see different things.

In one direction, then, neither image has a match. That tells it from an occlusion and from the strip at the
image's edge, where the other camera's view is matched, and the high costs tell it from a blank wall.
"""

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.obstacles.coarse_to_fine import Matches
from semidense_slam.obstacles.costs import CELL

_WINDOW = (5, 5)  # cells of the coarsest level, each about a fortieth of the image's width
_MAX_MATCHED = 0.15  # share of a window
_MIN_COST = 22.0  # a cell's mean, at the best disparity
_SEED = np.ones((3, 7), np.uint8)  # so many windows must agree,
_EDGE_COLUMNS = 3  # clear of the sides, where one camera has no matches anyway


def too_near(explained: Image, coarsest: Matches) -> Array:
    """bool, as large as `explained`, which is 1 at the cells that either image has matched or masked."""
    rows, columns, labels = coarsest.costs.shape
    matched = cv2.resize(explained * np.uint8(255), (columns, rows), interpolation=cv2.INTER_AREA)
    matched[coarsest.disparity >= 0] = 255  # also what is too blurred or too far to count in the result
    suspects = (cv2.blur(matched, _WINDOW) < 255 * _MAX_MATCHED).astype(np.uint8)
    seeds = _seeds(suspects)
    if seeds.any():
        outside = np.arange(labels) > CELL * np.arange(columns)[:, None]
        least_costs = np.where(outside, 255, cv2.blur(coarsest.costs, _WINDOW)).min(axis=2)
        seeds = _seeds(suspects & (least_costs > _MIN_COST))
    if not seeds.any():
        return np.zeros(explained.shape, bool)
    # The blank parts of the same thing belong to it.
    _, regions = cv2.connectedComponents(suspects)
    patches = cv2.dilate(np.isin(regions, regions[seeds]).astype(np.uint8), np.ones(_WINDOW, np.uint8))
    return cv2.resize(patches, explained.shape[::-1], interpolation=cv2.INTER_NEAREST) > 0


def _seeds(suspects: Image) -> Array:
    inner = suspects.copy()
    inner[:, :_EDGE_COLUMNS] = inner[:, -_EDGE_COLUMNS:] = 0
    return cv2.erode(inner, _SEED, borderValue=(0,)) > 0
