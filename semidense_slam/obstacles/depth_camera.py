"""A rectified pair as a depth camera, whose image has half its width and height."""

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.misalignment import SIZE, Correction, correction, ideal_pixel
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import kernel
from semidense_slam.mapping.row_alignment import align_rows
from semidense_slam.obstacles.coarse_to_fine import CoarseToFine
from semidense_slam.obstacles.costs import CELL
from semidense_slam.obstacles.too_near import too_near
from semidense_slam.obstacles.validation import drop_hidden

_MIN_DISPARITY_PX = 1.0
_BLOCK = 4  # depth pixels, each way, that share a point of the cloud
_RANK = 4  # it is their fourth nearest: a line across the block counts, but no stray pixel

_NEIGHBOURS, _THIN = np.ones((3, 3), np.uint8), np.ones((5, 5), np.uint8)


class DepthCamera:
    """No pair affects the next, but one thread must make all calls. `rig` is that of the depth image."""

    def __init__(self, rig: StereoRig) -> None:
        rig.require_size(32)
        self.stereo_rig, self.rig = rig, rig.halved
        self._matcher = CoarseToFine(rig)
        self.min_depth_m = rig.focal_baseline / self._matcher.max_disparity_px
        self._left_masked, self._right_masked = (
            np.zeros(self.rig.shape, bool) if mask is None else mask == 0
            for mask in (self.rig.left_mask, self.rig.right_mask)
        )

    @classmethod
    def warm_up(cls) -> None:
        """Compile or load the kernels."""
        camera, image = cls(StereoRig(100, 100, 32, 24, 0.1, 64, 48)), np.zeros((48, 64), np.uint8)
        camera.points(camera.depth(image, image, np.full(SIZE, 0.01)), 1.0)

    def depth(self, left: Image, right: Image, misalignment: Array | None = None) -> Array:
        """float32 metres, as REP-117 has them: -inf is too near, inf too far, and NaN unknown or masked."""
        rig = self.stereo_rig
        right_camera = correction(rig, misalignment)
        right, shift_px = align_rows(rig.checked(right), right_camera)
        disparity, coarsest = self._matcher.match(rig.checked(left), right)
        explained = drop_hidden(disparity) | (disparity >= 0) | self._left_masked | self._right_masked
        if misalignment is not None:
            _correct(disparity, right_camera, shift_px)
        depth = np.float32(rig.focal_baseline) / cv2.max(disparity, _MIN_DISPARITY_PX)
        depth[disparity < _MIN_DISPARITY_PX] = np.inf
        depth[disparity < 0] = np.nan
        depth[too_near(explained, coarsest) | (depth < self.min_depth_m)] = -np.inf
        depth[self._left_masked] = np.nan
        return depth

    def points(self, depth: Array, max_range_m: float) -> Array:
        """Thinned points (n, 3) in the rectified left camera. What is too near lies at `min_depth_m`."""
        inverse_depth = cv2.patchNaNs(1 / np.maximum(depth, np.float32(self.min_depth_m)), 0)
        points = self.rig.unproject(*_nearest_of_blocks(_without_rims(inverse_depth)).T)
        return points[np.einsum("ij,ij->i", points, points) <= max_range_m**2]


@kernel
def _correct(disparity: Array, right_camera: Correction, shift_px: int) -> None:
    """To the disparities of an ideal pair, from those against a right image that `align_rows` has made."""
    for row in range(disparity.shape[0]):
        for column in range(disparity.shape[1]):
            if disparity[row, column] >= 0:
                u, v = column * CELL + 0.5, row * CELL + 0.5
                ideal_u, _ = ideal_pixel(right_camera, u - disparity[row, column] + shift_px, v)
                disparity[row, column] = max(u - ideal_u, 0)


def _without_rims(inverse_depth: Array) -> Array:
    """Matching widens a near object by about a pixel. Take that off, but not off thin ones."""
    is_thin = cv2.morphologyEx(inverse_depth, cv2.MORPH_OPEN, _THIN) < 0.9 * inverse_depth
    farthest = cv2.erode(inverse_depth, _NEIGHBOURS)
    return np.where(is_thin | (farthest > 0.9 * inverse_depth), inverse_depth, farthest)


@kernel
def _nearest_of_blocks(inverse_depth: Array) -> Array:
    """Rows of u, v and inverse depth, which is 0 where there is none."""
    height, width = inverse_depth.shape
    chosen, count = np.empty(((height // _BLOCK + 1) * (width // _BLOCK + 1), 3), np.float32), 0
    values, places = np.empty(_RANK + 1, np.float32), np.empty(_RANK + 1, np.int64)
    for top in range(0, height, _BLOCK):
        for left in range(0, width, _BLOCK):
            for rank in range(_RANK):
                values[rank] = 0
            for v in range(top, min(top + _BLOCK, height)):
                for u in range(left, min(left + _BLOCK, width)):
                    rank = _RANK
                    while rank > 0 and inverse_depth[v, u] > values[rank - 1]:
                        values[rank], places[rank] = values[rank - 1], places[rank - 1]
                        rank -= 1
                    values[rank], places[rank] = inverse_depth[v, u], v * width + u
            if values[_RANK - 1] > 0:
                chosen[count, 1], chosen[count, 0] = divmod(places[_RANK - 1], width)
                chosen[count, 2] = values[_RANK - 1]
                count += 1
    return chosen[:count]
