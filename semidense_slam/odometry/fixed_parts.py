"""What stays fixed in the left image while the world moves: a part of the vehicle, or dirt on the lens."""

from collections import deque
from typing import NamedTuple

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig

_REDUCTION = 4  # coarse enough for a part that trembles
_CELL = 4  # pixels of the reduced image; each cell is judged with its neighbours
_BLUR_PX = 16  # by which the reduction and the high-pass widen an edge
_INTERVAL_NS = 290_000_000
_LOOKS = 2  # earlier ones that a cell must agree with: a car ahead keeps its place for a moment too
_MOVED_PX = 6.0  # that the world would have moved in a cell, for its standing still to mean anything
_UNCHANGED_CORRELATION = 0.9
_MIN_CORNERNESS = 3.0  # grey levels² a pixel², in the weaker direction: an edge may slide along itself
_MIN_PROVEN_SHARE = 0.004  # of the image, in one piece
_MIN_PROVEN_CELLS = 6
_MEMORY_LOOKS = 4  # after which a cell that no longer stands still is free again


class _Look(NamedTuple):
    T_reckoned_cam: Pose
    detail: Array
    energy: Array  # of each cell


class FixedParts:
    def __init__(self, rig: StereoRig) -> None:
        self._rig = rig
        self._cells = tuple(max(side // (_REDUCTION * _CELL), 1) for side in (rig.width, rig.height))
        self._cell_px = np.divide((rig.width, rig.height), self._cells)
        v, u = np.indices(self._cells[::-1])
        self._centres = (np.stack([u, v], axis=-1) + 0.5) * self._cell_px
        self._rays = rig.unproject(self._centres[..., 0], self._centres[..., 1], np.ones(u.shape))
        self._is_clear = np.ones(u.shape, bool)  # of the given mask, whose black rim stands still too
        if rig.left_mask is not None:
            near_rim = cv2.dilate(
                (rig.left_mask == 0).view(np.uint8), np.ones((2 * _BLUR_PX + 1,) * 2, np.uint8)
            )
            self._is_clear = self._mean(near_rim.astype(np.float32)) == 0
        self._memory = np.zeros(u.shape, np.int8)
        self._fixed = np.zeros(u.shape, bool)
        self._looks: deque[_Look] = deque(maxlen=_LOOKS)  # oldest first
        self._due_ns = 0
        self.mask: Image | None = None  # 0 on the parts

    def forget_motion(self) -> None:
        self._looks.clear()

    def is_due(self, stamp_ns: int) -> bool:
        return not self._looks or stamp_ns >= self._due_ns

    def observe(self, stamp_ns: int, image: Image, T_reckoned_cam: Pose, points: Array) -> bool:
        """Whether `mask` has changed. `points` are rows of u, v and disparity in this image."""
        self._due_ns, looks = stamp_ns + _INTERVAL_NS, list(self._looks)
        if looks and np.mean(self._flow_px(looks[-1], T_reckoned_cam, points) > _MOVED_PX / 2) < 0.15:
            return False
        size = tuple(_CELL * count for count in self._cells)
        small = cv2.resize(cv2.pyrDown(cv2.pyrDown(image)), size).astype(np.float32)
        detail = small - cv2.blur(small, (5, 5))
        energy = self._mean(detail * detail)
        self._looks.append(_Look(T_reckoned_cam, detail, energy))
        if len(looks) < _LOOKS:
            return False
        unchanged = self._is_clear.copy()
        for look in looks:
            least = _UNCHANGED_CORRELATION * np.sqrt(energy * look.energy + 0.25)
            unchanged &= self._mean(detail * look.detail) > least
        parts = self._proven_parts(small, unchanged, looks[0], T_reckoned_cam, points)
        self._memory = np.where(parts, _MEMORY_LOOKS, np.maximum(self._memory - 1, 0))
        # A cell at a part's rim flickers, so the mask shrinks only once a good share has gone.
        fixed = self._memory > 0
        return self._update(fixed if fixed.sum() < 0.8 * self._fixed.sum() else fixed | self._fixed)

    def _mean(self, values: Array) -> Array:
        cells = cv2.resize(values, self._cells, interpolation=cv2.INTER_AREA)
        return cv2.GaussianBlur(cells, (3, 3), 0.6)

    def _flow_px(self, before: _Look, T_reckoned_cam: Pose, points: Array) -> Array:
        """Of each cell, if it were the world. Without a depth it counts as infinitely far."""
        inverse_depth = np.zeros(self._fixed.shape, np.float32)
        column, row = (points[:, :2] / self._cell_px).astype(int).T
        inverse_depth[row, column] = np.maximum(points[:, 2] - 1, 0) / self._rig.focal_baseline
        T_before_now = se3.between(before.T_reckoned_cam, T_reckoned_cam)
        moved = self._rays @ T_before_now[:3, :3].T + inverse_depth[..., None] * T_before_now[:3, 3]
        moved[..., 2] = np.maximum(moved[..., 2], 1e-3)
        return np.linalg.norm(self._rig.project(moved) - self._centres, axis=-1)

    def _proven_parts(
        self, small: Array, unchanged: Array, before: _Look, T_reckoned_cam: Pose, points: Array
    ) -> Array:
        """The unchanged regions that hold enough corners which the world's motion would have carried off."""
        least = max(_MIN_PROVEN_SHARE * unchanged.size, _MIN_PROVEN_CELLS)
        if unchanged.sum() < least:
            return np.zeros_like(unchanged)
        proven = unchanged & (self._fixed | (self._flow_px(before, T_reckoned_cam, points) > 2 * _MOVED_PX))
        down, across = np.gradient(small)
        xx, xy, yy = (self._mean(product) for product in (across * across, across * down, down * down))
        weaker = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
        proven &= (weaker > _MIN_CORNERNESS) & (weaker > 0.08 * (xx + yy))
        count, labels = cv2.connectedComponents(unchanged.astype(np.uint8))
        is_part = np.bincount(labels[proven], minlength=count) >= least
        return is_part.take(np.asarray(labels, int)) & unchanged

    def _update(self, fixed: Array) -> bool:
        if np.array_equal(fixed, self._fixed):
            return False
        self._fixed, self.mask = fixed, None
        if fixed.any():  # a part's blank areas and its rim go with it
            cells = cv2.morphologyEx(fixed.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
            cells = cv2.dilate(cells, np.ones((3, 3), np.uint8))
            self.mask = cv2.resize(1 - cells, self._rig.shape[::-1], interpolation=cv2.INTER_NEAREST)
        return True
