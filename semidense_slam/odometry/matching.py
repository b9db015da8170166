"""Stereo matching, bucketing and circular matching of features."""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry.misalignment import (
    SIZE,
    Correction,
    correction,
    ideal_pixel,
    ideal_pixels,
    real_pixel,
)
from semidense_slam.geometry.rig import Intrinsics, StereoRig
from semidense_slam.kernels import kernel, routine, simd
from semidense_slam.kernels.linalg import warp
from semidense_slam.odometry.config import OdometryConfig
from semidense_slam.odometry.detection import CLASSES, MARGIN, Features, detect
from semidense_slam.values import StereoFrame

# `+ 0` below widens a value to 64 bits, so that `_nearest` is compiled only once.
_ROW_TOLERANCE_PX = 1.5
_ALIGNED_PX = 0.6
_TRIES_PER_BUCKET = 4
_TEXTURED_STRENGTH = 150  # of a feature that noise does not make
# Sums of absolute differences between descriptors; unrelated ones are about 900 apart.
_MAX_DISTANCE = 700
_ALIKE_DISTANCE = 500
_RIVAL_RATIO, _RIVAL_MARGIN = (
    1.15,
    170,
)  # by which a stereo match must beat the next, or it may be a period off
_DISTANCE_PER_PX = 4.0  # from the prediction, which decides between repeats from one frame to the next
_PULL_REACH_PX = 30.0
_NEARNESS = 1.6  # the search reaches this far beyond the nearer features' disparity


class Quality(NamedTuple):
    """Counts of buckets."""

    textured: int
    alike: int  # with a feature whose like is near its row on the right
    aligned: int  # and right on it


class FeatureFrame:
    """A pair's features and stereo matches, each found when it is first needed. Most frames need none."""

    def __init__(
        self,
        matcher: "Matcher",
        images: StereoFrame,
        correction: Correction,
        reach_px: float,
        slack_px: float,
    ) -> None:
        self.images, self.correction = images, correction
        self._matcher, self._limits = matcher, (matcher.bucket_px, reach_px, float(slack_px))

    @cached_property
    def left(self) -> Features:
        return self._matcher.detect(self.images.left, 0)

    @cached_property
    def right(self) -> Features:
        return self._matcher.detect(self.images.right, 1)

    @cached_property
    def _matched(self) -> tuple[Array, tuple]:
        height, width = self.images.left.shape
        return _bucketed_pairs(self.left, self.right, self.correction, width, height, *self._limits)

    @property
    def pairs(self) -> Array:
        """(n, 2) indices of the bucketed stereo matches, into left and right."""
        return self._matched[0]

    @property
    def quality(self) -> Quality:
        return Quality(*self._matched[1])

    def recalibrated(self, correction: Correction) -> "FeatureFrame":
        other = copy.copy(self)
        other.correction = correction
        vars(other).pop("points", None)
        return other

    @property
    def pixels(self) -> Array:
        """Rows of each pair's left u and v, and right u and v, as measured."""
        left, right = self.pairs.T
        columns = self.left.u[left], self.left.v[left], self.right.u[right], self.right.v[right]
        return np.column_stack(columns).astype(np.float64)

    @cached_property
    def points(self) -> Array:
        """Rows of u, v and the corrected disparity."""
        u, v, *right = self.pixels.T
        return np.column_stack([u, v, u - ideal_pixels(self.correction, *right)[0]])


class Matcher:
    """Holds what stereo matching depends on: the masks, the misalignment and how near the scene is."""

    def __init__(self, rig: StereoRig, config: OdometryConfig) -> None:
        self._config = config
        self.bucket_px = math.sqrt(rig.width * rig.height / config.features)
        self.reach_px = float(config.max_disparity_px)
        self.widest_reach_px = max(0.6 * rig.width, self.reach_px)
        self.misalignment = np.zeros(SIZE)
        self.set_rig(rig)

    def set_rig(self, rig: StereoRig) -> None:
        self.rig = rig
        self.valid = rig.interior(rig.left_mask, MARGIN), rig.interior(rig.right_mask, MARGIN)
        self.recalibrate(self.misalignment)

    def recalibrate(self, misalignment: Array) -> None:
        self.misalignment, self.correction = misalignment, self.correction_for(misalignment)

    def correction_for(self, misalignment: Array) -> Correction:
        return correction(self.rig, misalignment)

    def follow_nearness(self, disparity_px: float) -> None:
        self.reach_px = min(
            max(_NEARNESS * disparity_px, float(self._config.max_disparity_px)), self.widest_reach_px
        )

    def extract(self, frame: StereoFrame) -> FeatureFrame:
        return FeatureFrame(self, frame, self.correction, self.reach_px, 0.0)

    def detect(self, image: Image, side: int) -> Features:
        return detect(image, self.valid[side], self._config.min_response)

    def pair(
        self,
        frame: StereoFrame,
        left: Features,
        right: Features,
        correction: Correction | None = None,
        reach_px: float | None = None,
        slack_px: float = 0.0,
    ) -> FeatureFrame:
        """Match left with right, at most `slack_px` further off the corrected rows than noise explains."""
        paired = FeatureFrame(self, frame, correction or self.correction, reach_px or self.reach_px, slack_px)
        paired.left, paired.right = left, right
        return paired

    def match(
        self, old: FeatureFrame, new: FeatureFrame, T_new_old: Pose, radius_px: float, stride: int = 1
    ) -> tuple[Array, Array]:
        """u, v and disparity in both frames, of the features whose circle over the four images closes."""
        four = old.left, old.right, new.right, new.left
        limits = float(radius_px), self.reach_px
        pairs = np.ascontiguousarray(old.pairs[::stride])
        return _circles(*four, pairs, self.rig.intrinsics, old.correction, new.correction, T_new_old, *limits)


class _Found(NamedTuple):
    feature: int  # -1 if there is none
    distance: int
    rival_distance: int  # of the second best


@routine
def _nearest(
    source: Features,
    index: int,
    target: Features,
    low_u: float,
    high_u: float,
    v: float,
    reach: float,
    pull: float,
) -> _Found:
    """The most alike feature of the same class in a box. Each pixel from the box's middle costs `pull`."""
    us, descriptors, starts = target.padded_u, target.descriptors, target.starts
    height = (len(starts) - 2) // CLASSES
    best = rival = (1 << 40) - 1
    if -reach < v < height + reach:
        first, middle = source.kind[index] * height, (low_u + high_u) / 2
        top, bottom = max(int(v - reach + 0.5), 0), min(int(v + reach + 1.5), height)
        wanted = simd.load(source.descriptors, 32 * index, 32)
        end = starts[first + bottom]
        for start in range(starts[first + top], end, 8):
            columns = simd.load(us, start, 8)
            todo = simd.bits((columns > low_u) & (columns < high_u)) & ((1 << min(end - start, 8)) - 1)
            while todo:
                other = start + simd.lowest_bit(todo)
                todo &= todo - 1
                distance = simd.sad(wanted, simd.load(descriptors, 32 * other, 32))
                distance += int(
                    pull * min(abs(us[other] - middle) + abs(target.v[other] - v), _PULL_REACH_PX)
                )
                ranked = (distance << 24) | other
                best, rival = min(best, ranked), min(rival, max(best, ranked))
    return _Found(best & 0xFFFFFF if best < (1 << 40) - 1 else -1, best >> 24, rival >> 24)


@kernel
def _bucketed_pairs(
    left: Features,
    right: Features,
    right_camera: Correction,
    width: int,
    height: int,
    bucket: float,
    reach: float,
    slack: float,
) -> tuple[Array, tuple]:
    """In each bucket, the strongest feature whose stereo match is unique and mutual; and `Quality`."""
    us, vs, strengths, rows = left.u, left.v, left.strength, _ROW_TOLERANCE_PX + slack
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
    textured = alike = aligned = 0
    for cell in range(len(strongest)):
        textured += strongest[cell, 0] >= 0 and strengths[strongest[cell, 0]] > _TEXTURED_STRENGTH
        is_rated = False
        for rank in range(_TRIES_PER_BUCKET):
            a = strongest[cell, rank] + 0
            if a < 0:
                break
            u, v = real_pixel(right_camera, us[a] + 0.0, vs[a] + 0.0)  # where it would lie if infinitely far
            there = _nearest(left, a, right, u - reach, u + 1.0 + slack, v, rows, 0.0)
            if there.distance > _MAX_DISTANCE:
                continue
            b = there.feature
            u, v = ideal_pixel(right_camera, right.u[b] + 0.0, right.v[b] + 0.0)
            if there.distance < _ALIKE_DISTANCE and not is_rated:
                is_rated, alike, aligned = True, alike + 1, aligned + (abs(v - vs[a]) < _ALIGNED_PX)
            back = _nearest(right, b, left, u - 1.0 - slack, u + reach, v, rows, 0.0)
            rival = min(there.rival_distance, back.rival_distance)
            if back.feature == a and rival > _RIVAL_RATIO * there.distance + _RIVAL_MARGIN:
                pairs[count, 0], pairs[count, 1] = a, b
                count += 1
                break
    return pairs[:count], (textured, alike, aligned)


@kernel
def _circles(
    old_left: Features,
    old_right: Features,
    new_right: Features,
    new_left: Features,
    pairs: Array,
    intrinsics: Intrinsics,
    old_camera: Correction,
    right_camera: Correction,
    T: Pose,
    radius: float,
    reach: float,
) -> tuple[Array, Array]:
    fx, fy, cx, cy, baseline = intrinsics
    pull = _DISTANCE_PER_PX + 0.0
    before, after, count = np.empty((len(pairs), 3)), np.empty((len(pairs), 3)), 0
    for i in range(len(pairs)):
        a, b = pairs[i, 0] + 0, pairs[i, 1] + 0
        u, v = old_left.u[a] + 0.0, old_left.v[a] + 0.0
        disparity = max(u - ideal_pixel(old_camera, old_right.u[b] + 0.0, old_right.v[b] + 0.0)[0], 0.0)
        x, y, rho, ratio = warp(T, (u - cx) / fx, (v - cy) / fy, disparity / (fx * baseline))
        if not ratio > 0:
            continue
        right_u, right_v = real_pixel(right_camera, fx * (x - baseline * rho) + cx, fy * y + cy)
        c = _nearest(
            old_right, b, new_right, right_u - radius, right_u + radius, right_v, radius, pull
        ).feature
        if c < 0:
            continue
        right_u, right_v = ideal_pixel(right_camera, new_right.u[c] + 0.0, new_right.v[c] + 0.0)
        d = _nearest(
            new_right, c, new_left, right_u - 1, right_u + reach, right_v, _ROW_TOLERANCE_PX, 0.0
        ).feature
        if d < 0:
            continue
        if _nearest(new_left, d, old_left, u - radius, u + radius, v, radius, pull).feature != a:
            continue
        before[count, 0], before[count, 1], before[count, 2] = u, v, disparity
        after[count, 0], after[count, 1] = new_left.u[d], new_left.v[d]
        after[count, 2] = new_left.u[d] - right_u
        count += 1
    return before[:count], after[:count]
