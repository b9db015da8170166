"""Instant stereo: a depth map from one rectified pair."""

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import kernel
from semidense_slam.mapping import block_matching, elas
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.values import DepthMap

_SPECKLE_PIXELS = 24
_UNFITTED_VARIANCE_PX2 = 1.0  # of a dense disparity that only the prior supports
_EDGE_CLIP = 31


class StereoMatcher:
    def __init__(self, rig: StereoRig, config: MappingConfig) -> None:
        self._rig, self._config = rig, config
        self._left_valid = rig.interior(rig.left_mask, block_matching.RADIUS)
        self._right_valid = rig.interior(rig.right_mask, block_matching.RADIUS)

    def gradient_pixels(self, image: Image) -> Image:
        """Non-zero where a semi-dense map should have depth."""
        return _strong_gradient(image, self._left_valid, self._config.min_gradient)

    def match(self, left: Image, right: Image, dense: bool = False) -> DepthMap:
        """Depth at the gradient pixels or, if `dense`, also between them."""
        gain = _contrast(left) / _contrast(right)
        edges = _edges(left, 1.0), _edges(right, gain)
        details = _details(left, 1.0), _details(right, gain)
        count = -(-self._config.max_disparity_px // 32) * 32
        mirrored = cv2.copyMakeBorder(cv2.flip(edges[1], 1), 0, 0, 0, count, cv2.BORDER_CONSTANT)
        disparity = np.full(left.shape, -1, np.float32)
        variance = np.zeros(left.shape, np.float32)
        block_matching.match_blocks(edges[0], mirrored, self.gradient_pixels(left), count, disparity)
        block_matching.refine(*details, disparity, variance)
        _remove_speckles(disparity)
        if dense:
            filled = elas.densify(*edges, disparity, variance)
            _remove_speckles(filled)
            gaps = (disparity < 0) & (self._left_valid > 0)
            np.copyto(disparity, filled, where=gaps)
            np.copyto(variance, _UNFITTED_VARIANCE_PX2, where=gaps)
        radial_gain = self._config.radial_variance_gain
        _to_inverse_depth(disparity, variance, self._right_valid, self._rig.intrinsics, radial_gain)
        return DepthMap(disparity, variance)


def _contrast(image: Image) -> float:
    """Stands for the camera's gain: the two expose independently."""
    return float(cv2.mean(cv2.absdiff(image[::4, 2:], image[::4, :-2]))[0]) + 0.1


def _edges(image: Image, gain: float) -> Image:
    """The horizontal gradient, clipped so that no single strong edge decides a window."""
    gradient = cv2.Sobel(image, cv2.CV_16S, 1, 0)
    shifted = cv2.addWeighted(gradient, 0.5 * gain, gradient, 0, _EDGE_CLIP, dtype=cv2.CV_8U)
    return cv2.threshold(shifted, 2 * _EDGE_CLIP, 0, cv2.THRESH_TRUNC)[1]


def _details(image: Image, gain: float) -> Array:
    return cv2.addWeighted(image, gain, cv2.blur(image, (7, 7)), -gain, 0, dtype=cv2.CV_32F)


def _remove_speckles(disparity: Array) -> None:
    sixteenths = (disparity * 16).astype(np.int16)
    cv2.filterSpeckles(sixteenths, -16, _SPECKLE_PIXELS, 16)
    np.copyto(disparity, -1, where=sixteenths < 0)


@kernel
def _strong_gradient(image: Image, valid: Image, threshold: float) -> Image:
    height, width = image.shape
    strong = np.zeros((height, width), np.uint8)
    limit = np.int32(4 * threshold * threshold)
    for y in range(1, height - 1):
        above, row, below, inside, out = image[y - 1], image[y], image[y + 1], valid[y], strong[y]
        for x in range(width - 2):
            across = np.int32(np.int32(row[x + 2]) - np.int32(row[x]))
            down = np.int32(np.int32(below[x + 1]) - np.int32(above[x + 1]))
            out[x + 1] = (np.int32(across * across + down * down) >= limit) & (inside[x + 1] != 0)
    return strong


@kernel
def _to_inverse_depth(values: Array, variance: Array, right_valid: Image, rig: tuple, radial: float) -> None:
    fx, fy, cx, cy, baseline = rig
    scale = 1 / (fx * baseline)
    for y in range(values.shape[0]):
        for x in range(values.shape[1]):
            if values[y, x] > 0 and right_valid[y, int(x - values[y, x])]:
                values[y, x] *= scale
                variance[y, x] *= scale * scale * (1 + radial * (((x - cx) / fx) ** 2 + ((y - cy) / fy) ** 2))
            else:
                values[y, x] = variance[y, x] = 0
