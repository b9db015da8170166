"""A rectified pair as a depth camera, whose image has half its width and height."""

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import kernel
from semidense_slam.obstacles.coarse_to_fine import CoarseToFine
from semidense_slam.obstacles.too_near import too_near
from semidense_slam.obstacles.validation import drop_hidden

_MIN_DISPARITY_PX = 1.0
_BLOCK = 4  # depth pixels, each way, that share a point of the cloud
_RANK = 4  # it is their fourth nearest: a line across the block counts, but no stray pixel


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
        camera.points(camera.depth(image, image), 1.0)

    def depth(self, left: Image, right: Image) -> Array:
        """float32 metres, as REP-117 has them: -inf is too near, inf too far, and NaN unknown or masked."""
        rig = self.stereo_rig
        disparity, coarsest = self._matcher.match(rig.checked(left), rig.checked(right))
        explained = drop_hidden(disparity) | (disparity >= 0) | self._left_masked | self._right_masked
        depth = np.float32(rig.focal_baseline) / cv2.max(disparity, _MIN_DISPARITY_PX)
        depth[disparity < _MIN_DISPARITY_PX] = np.inf
        depth[disparity < 0] = np.nan
        depth[too_near(explained, coarsest) | (depth < self.min_depth_m)] = -np.inf
        depth[self._left_masked] = np.nan
        return depth

    def points(self, depth: Array, max_range_m: float) -> Array:
        """Thinned points (n, 3) in the rectified left camera. What is too near lies at `min_depth_m`."""
        u, v, z = _nearest_of_blocks(depth, self.min_depth_m).T
        points = self.rig.unproject(u, v, 1 / z)
        return points[np.einsum("ij,ij->i", points, points) <= max_range_m**2]


@kernel
def _nearest_of_blocks(depth: Array, min_depth_m: float) -> Array:
    """Rows of u, v and depth."""
    height, width = depth.shape
    chosen, count = np.empty(((height // _BLOCK + 1) * (width // _BLOCK + 1), 3), np.float32), 0
    values, places = np.empty(_RANK + 1, np.float32), np.empty(_RANK + 1, np.int64)
    for top in range(0, height, _BLOCK):
        for left in range(0, width, _BLOCK):
            for rank in range(_RANK):
                values[rank] = np.inf
            for v in range(top, min(top + _BLOCK, height)):
                for u in range(left, min(left + _BLOCK, width)):
                    rank = _RANK
                    while rank > 0 and depth[v, u] < values[rank - 1]:
                        values[rank], places[rank] = values[rank - 1], places[rank - 1]
                        rank -= 1
                    values[rank], places[rank] = depth[v, u], v * width + u
            if values[_RANK - 1] < np.inf:
                chosen[count, 1], chosen[count, 0] = divmod(places[_RANK - 1], width)
                chosen[count, 2] = max(values[_RANK - 1], min_depth_m)
                count += 1
    return chosen[:count]
