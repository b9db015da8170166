"""The motion between consecutive frames, in the manner of LIBVISO2."""

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.odometry import egomotion
from semidense_slam.odometry.config import OdometryConfig
from semidense_slam.odometry.matching import FeatureFrame, Matcher
from semidense_slam.odometry.patches import refine_matches

_NARROW_SEARCH_PX = 24
_ROUGH_CIRCLES = 160  # enough for the motion that the patch tracks start from
_FEATURE_NOISE_PX = 0.6
_REFINED_NOISE_PX = 0.3
_UNPROVEN_VOTE = 0.05
_SURPRISE = 2.5  # how much more support a motion far from the prediction needs than one that confirms it


class FrameToFrame:
    """Regions that moved with the world last time outvote the rest, so a passing lorry cannot take over."""

    def __init__(self, rig: StereoRig, matcher: Matcher, config: OdometryConfig) -> None:
        self._rig, self._matcher, self._config = rig, matcher, config
        self._region_px = 1.5 * matcher.bucket_px
        self._votes = np.ones([int(size / self._region_px) + 2 for size in rig.shape])

    def measure(self, old: FeatureFrame, new: FeatureFrame, T_guess: Pose) -> egomotion.Motion | None:
        """The wide search runs only where the narrow one, around `T_guess`, finds little."""
        sparse = max(len(old.pairs) // _ROUGH_CIRCLES, 1) if self._config.patch_tracks else 1
        best, best_support, proven = None, 0.0, np.zeros((0, 3))
        searches = (_NARROW_SEARCH_PX, sparse), (_NARROW_SEARCH_PX, 1), (self._config.search_radius_px, 1)
        for radius_px, stride in dict.fromkeys(searches):
            before, after, noise_px = self._matches(old, new, T_guess, radius_px, stride)
            votes = self._votes[self._regions(before)]
            motion = egomotion.estimate(self._rig, before, after, votes, noise_px, T_guess)
            contested = radius_px > _NARROW_SEARCH_PX and len(proven) >= self._config.min_inliers
            if motion and votes[motion.inliers].sum() > best_support * (_SURPRISE if contested else 1):
                best, best_support, proven = motion, votes[motion.inliers].sum(), after[motion.inliers]
            if len(proven) >= max(len(old.pairs) / 12, 2 * self._config.min_inliers):
                break
        if len(proven) >= self._config.min_inliers:
            self._votes.fill(_UNPROVEN_VOTE)
            self._votes[self._regions(proven)] = 1
        return best

    def _regions(self, points: Array) -> tuple[Array, Array]:
        column, row = (points[:, :2].T / self._region_px).astype(int)
        return row, column

    def _matches(
        self, old: FeatureFrame, new: FeatureFrame, T_guess: Pose, radius_px: int, stride: int
    ) -> tuple[Array, Array, float]:
        before, after = self._matcher.match(old, new, T_guess, radius_px, stride)
        if self._config.patch_tracks:  # they give the precision, so the detector's own sub-pixel fit will do
            return before, after, _FEATURE_NOISE_PX
        images = old.images.left, old.images.right, new.images.left, new.images.right
        good = refine_matches(images, before, after)
        return before[good], after[good], _REFINED_NOISE_PX
