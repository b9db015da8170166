"""The motion between consecutive frames, in the manner of LIBVISO2."""

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.kernels import brief_kernel
from semidense_slam.odometry import egomotion, world
from semidense_slam.odometry.config import OdometryConfig
from semidense_slam.odometry.egomotion import Matches, Motion, Prediction
from semidense_slam.odometry.matching import FeatureFrame, Matcher
from semidense_slam.odometry.patches import refine_matches

_NARROW_SEARCH_PX = 24
_ROUGH_CIRCLES = 120  # enough for the motion that the patch tracks start from
_FEATURE_NOISE_PX = 0.5
_REFINED_NOISE_PX = 0.3
_UNPROVEN_VOTE = 0.05
_REGAIN = 3.0
_SURPRISE = 1.5  # how much stronger a claim a motion far from the prediction needs than one that confirms it
_IMPLAUSIBLE = 1e-3  # the share of its claim that a motion keeps against the IMU
_MIN_EXTENT = 0.55  # of the inliers, against all that was searched for: else the world may be elsewhere


class FrameToFrame:
    """Regions that moved with the world last time outvote the rest, so a passing lorry cannot take over."""

    def __init__(self, matcher: Matcher, config: OdometryConfig) -> None:
        self._matcher, self._config = matcher, config
        self._region_px = 1.5 * matcher.bucket_px
        self._proven = np.zeros((0, 3))
        self._votes = np.ones([int(size / self._region_px) + 2 for size in matcher.rig.shape])

    def measure(self, old: FeatureFrame, new: FeatureFrame, prediction: Prediction) -> Motion | None:
        """The wide search runs only where the narrow one, around the prediction, finds little or a part."""
        least, T_guess = self._config.min_inliers, se3.inverse(prediction.T_last_cam)
        sparse = max(len(old.pairs) // _ROUGH_CIRCLES, 1) if self._config.patch_tracks else 1
        best, best_claim, proven = None, 0.0, np.zeros((0, 3))
        searches = (_NARROW_SEARCH_PX, sparse), (_NARROW_SEARCH_PX, 1), (self._config.search_radius_px, 1)
        for radius_px, stride in dict.fromkeys(searches):
            matches = self._matches(old, new, T_guess, radius_px, stride)
            votes = self.votes(matches.old)
            motion = egomotion.estimate(matches, votes, T_guess)
            if motion is None:
                continue
            motion, is_admitted = world.by_prediction(matches, motion, votes, prediction)
            inliers = matches.new[motion.inliers]
            claim = world.claim(matches.old, motion.inliers, votes) * min(len(inliers) / least, 1) ** 4
            claim *= 1 if is_admitted else _IMPLAUSIBLE
            contested = len(proven) >= least and radius_px > _NARROW_SEARCH_PX
            if claim > best_claim * (_SURPRISE if contested else 1):
                best, best_claim, proven = motion, claim, inliers
            is_enough = is_admitted and len(proven) >= max(len(old.pairs) / 12, 2 * least)
            if is_enough and _extent(proven) > _MIN_EXTENT * _extent(old.points):
                break
        if best and len(proven) >= least:
            self._proven = proven
        return best

    def confirm(self, points: Array | None) -> None:
        """Count the frame's vote: these points or else the features' inliers moved with the world.

        A region regains its vote over a few frames, as a slow mover passes for the world in any one.
        """
        _count_votes(self._votes, self._proven if points is None else points, self._region_px)

    def votes(self, points: Array) -> Array:
        return _votes_at(self._votes, points, self._region_px)

    def _matches(
        self, old: FeatureFrame, new: FeatureFrame, T_guess: Pose, radius_px: int, stride: int
    ) -> Matches:
        before, after = self._matcher.match(old, new, T_guess, radius_px, stride)
        rig = self._matcher.rig
        if self._config.patch_tracks:  # they give the precision, so the detector's own sub-pixel fit will do
            matches = Matches.alike(rig, before, after, _FEATURE_NOISE_PX)
            if (
                old.correction != new.correction
            ):  # a knock, whose yaw is still unknown, has shifted the disparities
                matches.information[:, 3] = 0
            return matches
        images = old.images.left, old.images.right, new.images.left, new.images.right
        good = refine_matches(images, before, after)
        return Matches.alike(rig, before[good], after[good], _REFINED_NOISE_PX)


@brief_kernel
def _votes_at(votes: Array, points: Array, region_px: float) -> Array:
    own = np.empty(len(points))
    for i in range(len(points)):
        own[i] = votes[int(points[i, 1] / region_px), int(points[i, 0] / region_px)]
    return own


@brief_kernel
def _count_votes(votes: Array, points: Array, region_px: float) -> None:
    before = _votes_at(votes, points, region_px)
    votes.fill(_UNPROVEN_VOTE)
    for i in range(len(points)):
        votes[int(points[i, 1] / region_px), int(points[i, 0] / region_px)] = min(before[i] * _REGAIN, 1.0)


def _extent(points: Array) -> float:
    return world.extent(points, np.ones(len(points), bool))
