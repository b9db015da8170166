"""All views of a keyframe in one picture."""

from itertools import groupby

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.values import Keyframe


def mosaic(keyframe: Keyframe) -> tuple[Image, Array]:
    """The image and the inverse depth. The pairs stand side by side, with their periphery above and below."""
    if not keyframe.further_views:
        return keyframe.image, keyframe.depth.inverse_depth
    columns = [
        sorted(views, key=_downwardness) for _, views in groupby(keyframe.views, lambda own: own.view.pair)
    ]
    height = max(sum(len(view.image) for view in column) for column in columns)
    widths = [max(view.image.shape[1] for view in column) for column in columns]
    image, inverse_depth = (
        np.zeros((height, sum(widths)), np.uint8),
        np.zeros((height, sum(widths)), np.float32),
    )
    for index, column in enumerate(columns):
        top = 0
        for view in column:
            rows, width = view.image.shape
            left = sum(widths[:index]) + (widths[index] - width) // 2
            place, top = np.s_[top : top + rows, left : left + width], top + rows
            image[place], inverse_depth[place] = view.image, view.depth.inverse_depth
    return image, inverse_depth


def _downwardness(view: Keyframe) -> float:
    return float(view.rig.R_optical_rect[1, 2]) if view.rig else 0.0
