"""Stereo matching, bucketing and circular matching of features."""

import math
from dataclasses import dataclass

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import kernel, routine, simd
from semidense_slam.kernels.linalg import warp
from semidense_slam.odometry.config import OdometryConfig
from semidense_slam.odometry.detection import CLASSES, MARGIN, Features, detect
from semidense_slam.values import StereoFrame

# `+ 0` below widens a value to 64 bits, so that `_nearest` is compiled only once.
_ROW_TOLERANCE_PX = 1.5
_TRIES_PER_BUCKET = 4


@dataclass(frozen=True, eq=False)
class FeatureFrame:
    images: StereoFrame
    left: Features
    right: Features
    pairs: Array  # (n, 2) indices of the bucketed stereo matches, into left and right

    @property
    def points(self) -> Array:
        """u, v and disparity of each pair."""
        left, right = self.pairs.T
        u = self.left.u[left]
        return np.column_stack([u, self.left.v[left], u - self.right.u[right]]).astype(np.float64)


class Matcher:
    def __init__(self, rig: StereoRig, config: OdometryConfig) -> None:
        self._rig, self._config = rig, config
        self.valid = rig.interior(rig.left_mask, MARGIN), rig.interior(rig.right_mask, MARGIN)
        self.bucket_px = math.sqrt(rig.width * rig.height / config.features)

    def extract(self, frame: StereoFrame) -> FeatureFrame:
        left = detect(frame.left, self.valid[0], self._config.min_response)
        right = detect(frame.right, self.valid[1], self._config.min_response)
        limits = self._rig.width, self._rig.height, self.bucket_px, float(self._config.max_disparity_px)
        return FeatureFrame(frame, left, right, _bucketed_pairs(tuple(left), tuple(right), *limits))

    def match(
        self, old: FeatureFrame, new: FeatureFrame, T_new_old: Pose, radius_px: float, stride: int = 1
    ) -> tuple[Array, Array]:
        """u, v and disparity in both frames, of the features whose circle over the four images closes."""
        four = tuple(old.left), tuple(old.right), tuple(new.right), tuple(new.left)
        limits = float(radius_px), float(self._config.max_disparity_px)
        pairs = np.ascontiguousarray(old.pairs[::stride])
        return _circles(*four, pairs, self._rig.intrinsics, T_new_old, *limits)


@routine
def _nearest(
    source: tuple, index: int, target: tuple, low_u: float, high_u: float, v: float, reach: float
) -> int:
    """The most alike feature of the same class in a box, or -1."""
    us, _, _, _, descriptors, starts = target
    height = (len(starts) - 2) // CLASSES
    if not -reach < v < height + reach:
        return -1
    first = source[2][index] * height
    top, bottom = max(int(v - reach + 0.5), 0), min(int(v + reach + 1.5), height)
    wanted = simd.load(source[4], 32 * index, 32)
    best = (1 << 40) - 1
    end = starts[first + bottom]
    for start in range(starts[first + top], end, 8):
        columns = simd.load(us, start, 8)
        todo = simd.bits((columns > low_u) & (columns < high_u)) & ((1 << min(end - start, 8)) - 1)
        while todo:
            other = start + simd.lowest_bit(todo)
            todo &= todo - 1
            best = min(best, (simd.sad(wanted, simd.load(descriptors, 32 * other, 32)) << 24) | other)
    return best & 0xFFFFFF if best < (1 << 40) - 1 else -1


@kernel
def _bucketed_pairs(left: tuple, right: tuple, width: int, height: int, bucket: float, reach: float) -> Array:
    """In each bucket, the strongest feature whose stereo match chooses it back."""
    us, vs, strengths = left[0], left[1], left[3]
    columns = int(width / bucket) + 1
    strongest = np.full((columns * (int(height / bucket) + 1), _TRIES_PER_BUCKET), -1, np.int32)
    for feature in range(len(us)):
        cell, held = int(vs[feature] / bucket) * columns + int(us[feature] / bucket), feature
        for rank in range(_TRIES_PER_BUCKET):
            other = strongest[cell, rank]
            if other < 0 or strengths[held] > strengths[other]:
                strongest[cell, rank], held = held, other
                if held < 0:
                    break
    pairs, count = np.empty((len(strongest), 2), np.int32), 0
    for cell in range(len(strongest)):
        for rank in range(_TRIES_PER_BUCKET):
            a = strongest[cell, rank] + 0
            if a < 0:
                break
            b = _nearest(left, a, right, us[a] - reach, us[a] + 1.0, float(vs[a]) + 0.0, _ROW_TOLERANCE_PX)
            if b < 0:
                continue
            u = right[0][b]
            if _nearest(right, b, left, u - 1.0, u + reach, right[1][b] + 0.0, _ROW_TOLERANCE_PX) == a:
                pairs[count, 0], pairs[count, 1] = a, b
                count += 1
                break
    return pairs[:count]


@kernel
def _circles(
    old_left: tuple,
    old_right: tuple,
    new_right: tuple,
    new_left: tuple,
    pairs: Array,
    intrinsics: tuple,
    T: Pose,
    radius: float,
    reach: float,
) -> tuple[Array, Array]:
    fx, fy, cx, cy, baseline = intrinsics
    before, after, count = np.empty((len(pairs), 3)), np.empty((len(pairs), 3)), 0
    for i in range(len(pairs)):
        a, b = pairs[i, 0] + 0, pairs[i, 1] + 0
        u, v = old_left[0][a] + 0.0, old_left[1][a] + 0.0
        disparity = max(u - old_right[0][b], 0.0)
        x, y, rho, ratio = warp(T, (u - cx) / fx, (v - cy) / fy, disparity / (fx * baseline))
        expected = fx * (x - baseline * rho) + cx
        if not ratio > 0:
            continue
        c = _nearest(old_right, b, new_right, expected - radius, expected + radius, fy * y + cy, radius)
        if c < 0:
            continue
        right_u = new_right[0][c] + 0.0
        d = _nearest(
            new_right, c, new_left, right_u - 1, right_u + reach, new_right[1][c] + 0.0, _ROW_TOLERANCE_PX
        )
        if d < 0 or _nearest(new_left, d, old_left, u - radius, u + radius, v, radius) != a:
            continue
        before[count, 0], before[count, 1], before[count, 2] = u, v, disparity
        after[count, 0], after[count, 1] = new_left[0][d], new_left[1][d]
        after[count, 2] = new_left[0][d] - right_u
        count += 1
    return before[:count], after[:count]
