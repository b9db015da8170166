"""Disparities over most of the image's width, for the price of `LABELS` of them.

Every level of a pyramid searches the same number of its own pixels. What is near is also large, so a coarse
level loses little of it; what is thin and far is found at full size, where no coarse guess can hide it.
"""

from typing import NamedTuple

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.obstacles.costs import LABELS, cost_volume, gradients, volume_memory
from semidense_slam.obstacles.semi_global import best_labels
from semidense_slam.obstacles.validation import validated

MAX_DISPARITY_OF_WIDTH = 0.6
_REACH = LABELS - 4  # the largest disparity that a level is trusted to find
_MIN_SIDE_PX = 20
_MAX_SHEAR = 2  # a level tries shears up to its number: a steeper floor is nearer
_CONTRAST, _MAX_GAIN = 12.0, 2.0  # what each image is scaled to, and how far at most
_WHITE, _MIN_WHITE = 252, 160  # grey levels: what counts as saturated, and the lowest to clip at
_MIN_COARSE_PX = 8  # smaller disparities from the level above are too rough to fill gaps with
_RIM = np.ones((5, 5), np.uint8)  # what the level above adds around a near object


class Matches(NamedTuple):
    disparity: Array  # float32, in the level's pixels, of each cell of its left image
    costs: Array  # of the upright search; only those of the coarsest level last


class CoarseToFine:
    def __init__(self, rig: StereoRig) -> None:
        rigs = [rig]
        while rigs[-1].width * MAX_DISPARITY_OF_WIDTH > _REACH and min(rigs[-1].shape) >= 2 * _MIN_SIDE_PX:
            rigs.append(rigs[-1].halved)
        self._valid = [(each.interior(each.left_mask, 2), each.interior(each.right_mask, 2)) for each in rigs]
        self._costs, self._penalties = volume_memory(*rig.shape), volume_memory(*rig.shape)
        self.max_disparity_px = min(rig.width * MAX_DISPARITY_OF_WIDTH, _REACH << len(rigs) - 1)

    def match(self, left: Image, right: Image) -> tuple[Array, Matches]:
        """The disparities at full size, and what the coarsest level saw."""
        pairs = [_equally_saturated(left, right)]
        for _ in self._valid[1:]:
            pairs.append((_halved(pairs[-1][0]), _halved(pairs[-1][1])))
        coarsest = self._match_level(len(pairs) - 1, *pairs[-1])
        disparity = coarsest.disparity
        for level in reversed(range(len(pairs) - 1)):
            disparity = _merged(self._match_level(level, *pairs[level]).disparity, disparity, level)
        return disparity, coarsest

    def _match_level(self, level: int, left: Image, right: Image) -> Matches:
        left_valid, right_valid = self._valid[level]
        left_contrast, right_contrast = _contrast(left, left_valid), _contrast(right, right_valid)
        contrast = min(_CONTRAST, _MAX_GAIN * (left_contrast * right_contrast) ** 0.5)
        left_gradients = gradients(left, left_valid, contrast / left_contrast, 0)

        def search(shear: int) -> Matches:
            right_gradients = gradients(right, right_valid, contrast / right_contrast, shear)
            costs = cost_volume(left_gradients, right_gradients, shear, self._costs)
            labels = best_labels(costs, shear, self._penalties)
            return Matches(validated(costs, labels, left_valid, right_valid, shear), costs)

        upright = search(0)
        if level == len(self._valid) - 1:
            upright = upright._replace(costs=upright.costs.copy())  # the next search overwrites them
        for shear in range(1, min(level, _MAX_SHEAR) + 1):
            np.copyto(upright.disparity, search(shear).disparity, where=upright.disparity < 0)
        return upright


def _equally_saturated(left: Image, right: Image) -> tuple[Image, Image]:
    """Clip the darker image as the sensor did the brighter one. Otherwise their blurred edges differ."""
    histograms = (cv2.calcHist([image[::4]], [0], None, [256], [0, 256]).ravel() for image in (left, right))
    at_least = [np.cumsum(histogram[::-1])[::-1] for histogram in histograms]
    saturated = max(counts[_WHITE] for counts in at_least)
    left_white, right_white = (max(int(np.sum(counts >= saturated)) - 1, _MIN_WHITE) for counts in at_least)
    return np.minimum(left, np.uint8(left_white)), np.minimum(right, np.uint8(right_white))


def _contrast(image: Image, valid: Image) -> float:
    """Stands for the camera's gain: the two expose independently."""
    return float(cv2.mean(cv2.absdiff(image[::4, 2:], image[::4, :-2]), valid[::4, 1:-1])[0]) + 0.1


def _halved(image: Image) -> Image:
    height, width = image.shape[0] // 2, image.shape[1] // 2
    return cv2.resize(image[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)


def _merged(fine: Array, coarse: Array, level: int) -> Array:
    """Where the coarse level sees something beyond the fine one's reach, any fine match is a wrong one."""
    coarse = cv2.resize(coarse * 2, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    missing_rows, missing_columns = fine.shape[0] - coarse.shape[0], fine.shape[1] - coarse.shape[1]
    coarse = cv2.copyMakeBorder(coarse, 0, missing_rows, 0, missing_columns, cv2.BORDER_REPLICATE)
    inner, gaps = cv2.erode(coarse, _RIM), fine < 0
    np.copyto(fine, inner, where=gaps & (inner > _MIN_COARSE_PX))
    # What is too near for full size keeps its rim: trimming would thin a net, and push a steep floor away.
    np.copyto(fine, coarse, where=(inner > _REACH) | (gaps & (coarse > _REACH / 2**level)))
    return fine
