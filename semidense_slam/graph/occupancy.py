"""A two-dimensional obstacle map, ray-cast from the keyframes' clouds."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.graph.keyframe_graph import KeyframeGraph

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
MAX_CELLS = 16_000_000  # a larger area gets coarser cells

_AROUND = [(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)]
_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
_BEARINGS = 360
_MIN_POINTS = 3  # fewer in a cell are stray matches
_MAX_POINTS = 20_000  # of a keyframe
PASSES_PER_HIT = 3  # keyframes that must see through a cell to outvote one that saw an obstacle in it
MARGIN_CELLS = 1.0  # free space ends this far before an obstacle,
MARGIN_SHARE = 0.02  # and earlier by this share of its range, for the error of depth


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    cells: Array  # int8 [y, x]: UNKNOWN, FREE or OCCUPIED
    resolution_m: float
    origin_m: tuple[float, float]  # the outer corner of cell (0, 0)


@dataclass(frozen=True, eq=False)
class _Scan:
    """What one keyframe saw in a square of cells around it."""

    T_level_cam: Pose
    corner: Array  # the cell (x, y) where the square begins
    free: Array  # packed bits, by bearing and range
    hits: Array  # flat indices into the square


class OccupancyMapper:
    """Counts the keyframes that hit and passed each cell, and casts again those that have moved.

    `level` is a frame whose z axis points up. Obstacles are the points with z between the two heights.
    """

    def __init__(
        self,
        T_level_map: Pose,
        resolution_m: float = 0.05,
        min_height_m: float = -0.5,
        max_height_m: float = 0.5,
        max_range_m: float = 8.0,
    ) -> None:
        if not (resolution_m > 0 and max_range_m > 0 and min_height_m < max_height_m):
            raise SlamError(
                f"The occupancy grid has resolution {resolution_m} m, range {max_range_m} m and heights from "
                f"{min_height_m} m to {max_height_m} m. Make the first two positive and the heights rise."
            )
        self._T_level_map = T_level_map
        self._band_m = np.array([min_height_m, max_height_m], np.float32)
        self._max_range_m = max_range_m
        self._start(max(resolution_m, 2 * max_range_m / math.sqrt(MAX_CELLS)))

    def update(self, graph: KeyframeGraph) -> OccupancyGrid | None:
        poses = {vertex: self._T_level_map @ pose for vertex, pose in graph.mapped_keyframes().items()}
        if not poses:
            return None
        positions = np.array([pose[:3, 3] for pose in poses.values()])
        area_m2 = np.prod(np.ptp(positions[:, :2], axis=0) + 2 * self._max_range_m)
        while area_m2 > MAX_CELLS * self._resolution_m**2:
            self._start(2 * self._resolution_m)
        for vertex, scan in list(self._scans.items()):
            if vertex not in poses or self._has_moved(scan.T_level_cam, poses[vertex]):
                self._count(self._scans.pop(vertex), -1)
        new = {v: self._cast(graph.keyframe_points(v), T) for v, T in poses.items() if v not in self._scans}
        self._scans |= new
        self._fit(np.array([scan.corner for scan in self._scans.values()]))
        for scan in new.values():
            self._count(scan, 1)
        passes, hits = self._counts
        # A cell at the rim of what was seen free may be partly taken.
        cells = cv2.erode((passes > 0).view(np.uint8), _CROSS).view(np.int8) - np.int8(1)
        self._clear_track(cells, positions)  # all that a loaded map knows of earlier tracks
        if graph.localized:
            trajectory = graph.trajectory()
            track = trajectory.poses[trajectory.tracked, :3, 3]
            self._clear_track(cells, se3.transform(self._T_level_map, track))
        cells[hits > passes // PASSES_PER_HIT] = OCCUPIED
        x, y = (self._corner * self._resolution_m).tolist()
        return OccupancyGrid(cells, self._resolution_m, (x, y))

    def _start(self, resolution_m: float) -> None:
        self._resolution_m = resolution_m
        self._radius = math.ceil(self._max_range_m / resolution_m)
        offsets = np.arange(-self._radius, self._radius + 1, dtype=np.float32)
        bearings, ranges = _polar(offsets[None, :], offsets[:, None])
        self._polar_cells = bearings * (self._radius + 1) + np.minimum(ranges, self._radius).astype(np.intp)
        self._scans: dict[int, _Scan] = {}
        self._counts = np.zeros((2, 0, 0), np.int16)  # passes and hits
        self._corner = np.zeros(2, int)

    def _clear_track(self, cells: Array, positions: Array) -> None:
        """The camera need not see where it is, but a planner must start from there."""
        positions = positions[(positions[:, 2] >= self._band_m[0]) & (positions[:, 2] <= self._band_m[1])]
        track = np.floor(positions[:, :2] / self._resolution_m).astype(int) - self._corner
        track = (track[:, None] + _AROUND).reshape(-1, 2)
        x, y = track[((track >= 0) & (track < cells.shape[::-1])).all(axis=1)].T
        cells[y, x] = FREE

    def _has_moved(self, T_old: Pose, T_new: Pose) -> bool:
        change = np.abs(T_new - T_old)
        return change[:3, 3].max() + change[:3, :3].max() * self._max_range_m / 2 > self._resolution_m / 2

    def _cast(self, points: Array, T_level_cam: Pose) -> _Scan:
        radius, side = self._radius, 2 * self._radius + 1
        centre = np.floor(T_level_cam[:2, 3] / self._resolution_m).astype(int)
        T_centre_cam = T_level_cam.copy()
        T_centre_cam[:2, 3] -= (centre + 0.5) * self._resolution_m
        points = se3.transform(T_centre_cam.astype(np.float32), points[:: len(points) // _MAX_POINTS + 1])
        x, y, z = points[:, 0] / self._resolution_m, points[:, 1] / self._resolution_m, points[:, 2]
        bearings, ranges = _polar(x, y)

        # Stereo misses blank things, so a ray that passes high up proves nothing. Space is free where rays
        # ran both above and below the bottom of the band, which whatever stands on the ground must cross…
        height, (low, high) = np.float32(T_level_cam[2, 3]), self._band_m
        reach = np.clip(ranges * (1 - MARGIN_SHARE) - MARGIN_CELLS, 0, radius).astype(np.intp)
        slopes, steps = (z - height) / np.maximum(ranges, 1), np.arange(radius + 1, dtype=np.float32)
        free = np.ones((_BEARINGS, radius + 1), bool)
        for sign in (1, -1):
            extreme = np.full(free.size, np.inf, np.float32)
            np.minimum.at(extreme, bearings * (radius + 1) + reach, sign * slopes)
            extreme = np.minimum.accumulate(extreme.reshape(free.shape)[:, ::-1], axis=1)[:, ::-1]
            free &= extreme * (steps + 0.5) <= sign * (low - height)

        # …up to the first obstacle.
        inside = (z >= low) & (z <= high) & (ranges < radius)
        columns, rows = (np.rint(values[inside]).astype(int) + radius for values in (x, y))
        cells, which, counts = np.unique(rows * side + columns, return_inverse=True, return_counts=True)
        solid = np.flatnonzero(inside)[counts[which] >= _MIN_POINTS]
        ends = np.full(_BEARINGS, radius)
        for shift in (-1, 0, 1):
            np.minimum.at(ends, (bearings[solid] + shift) % _BEARINGS, reach[solid])
        free &= steps < ends[:, None]
        hits = cells[counts >= _MIN_POINTS].astype(np.int32)
        return _Scan(T_level_cam, centre - radius, np.packbits(free), hits)

    def _count(self, scan: _Scan, sign: int) -> None:
        side = 2 * self._radius + 1
        x, y = scan.corner - self._corner
        passes, hits = self._counts[:, y : y + side, x : x + side]
        passes += np.unpackbits(scan.free).take(self._polar_cells) * np.int16(sign)
        hits[np.divmod(scan.hits, side)] += sign

    def _fit(self, corners: Array) -> None:
        """Make the counts cover the squares that begin at these corners, and no more."""
        low, high = corners.min(axis=0), corners.max(axis=0) + 2 * self._radius + 1
        old_low, old_high = self._corner, self._corner + self._counts.shape[:0:-1]
        if np.array_equal(low, old_low) and np.array_equal(high, old_high):
            return
        counts = np.zeros((2, *(high - low)[::-1]), np.int16)
        start = np.maximum(low, old_low)
        width, height = np.maximum(np.minimum(high, old_high) - start, 0)
        (x, y), (old_x, old_y) = start - low, start - old_low
        common = self._counts[:, old_y : old_y + height, old_x : old_x + width]
        counts[:, y : y + height, x : x + width] = common
        self._counts, self._corner = counts, low


def _polar(x: Array, y: Array) -> tuple[Array, Array]:
    bearings = ((np.arctan2(y, x) + np.pi) * (_BEARINGS / (2 * np.pi))).astype(np.intp) % _BEARINGS
    return bearings, np.sqrt(x * x + y * y)
