"""Patches followed over many frames.

A track is aligned with the patch from where it began, not from the previous frame, so its errors do not add
up. Its depth is held in the current keyframe, and each frame is measured against that.
"""

from collections.abc import Callable

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry.misalignment import Correction, ideal_pixels
from semidense_slam.odometry import egomotion, world
from semidense_slam.odometry.egomotion import Matches, Motion
from semidense_slam.odometry.matching import FeatureFrame, Matcher
from semidense_slam.odometry.patches import (
    TEMPLATE_FLOATS,
)
from semidense_slam.odometry.track_kernels import (
    ROUGH_SAMPLES,
    STATE_DTYPE,
    Pair,
    advance_tracks,
    align_tracks,
    search_sample,
    seed_tracks,
    seen_points,
    stereo_share,
)
from semidense_slam.values import TRACK_DTYPE, StereoFrame

_HEALTHY_COUNT, FOUND_SHARE, _FADING, _AGREED_SHARE = 30, 0.6, 0.8, 0.85
_AMPLE_COUNT = 150
_UNDIMINISHED = 0.9  # of the share that was found in the frame before
_DRAWS = 20  # for the rough motion
_STEREO_SHARE = 0.6


class Tracks:
    def __init__(self, capacity: int) -> None:
        self._state = np.zeros(capacity, STATE_DTYPE)
        self._templates = np.zeros((capacity + 1, TEMPLATE_FLOATS), np.float32)  # the last is scratch
        self._next_id = 0
        self._at_keyframe = np.zeros(0, bool)  # which were alive
        self._stride = 1  # of the slots that were sought in the latest frame
        self.found_share = 1.0  # of those that were sought in the latest frame
        self.are_healthy = False  # enough were found, and all but a few moved as one

    def clear(self) -> None:
        self._state["alive"] = self._state["seen"] = self.are_healthy = False
        self._stride = 1

    @property
    def surviving_share(self) -> float:
        return np.count_nonzero(self._state["seen"]) / max(
            int(np.count_nonzero(self._at_keyframe[:: self._stride])), 1
        )

    def seen_points(self) -> Array:
        """Rows of u and v in the latest frame, and of the disparity in the keyframe."""
        return seen_points(self._state)

    def follow(
        self,
        matcher: Matcher,
        image: Image,
        T_cam_key: Pose,
        votes: Callable[[Array], Array],
        stride: int = 1,
    ) -> Motion | None:
        """Find the patches where `T_cam_key` expects them, and give the world's motion since the keyframe."""
        state, rig, self._stride = self._state, matcher.rig.intrinsics, stride
        searched, seen, *matched = align_tracks(
            state, self._templates, image, matcher.valid[0], rig, T_cam_key, (0, stride)
        )
        matches = Matches(*matched, rig)  # type: ignore[call-arg]
        motion = world.follow(matches, T_cam_key, votes(matches.new))
        state["seen"][seen] = False if motion is None else motion.inliers
        inliers = int(np.count_nonzero(motion.inliers)) if motion else 0
        # Tracks fade one by one. Many that go at once may be the world, leaving a part of the vehicle behind.
        least_share = min(FOUND_SHARE, _FADING * self.found_share)
        self.found_share = inliers / max(searched, 1)
        fitting = inliers + motion.held_back if motion else 0
        self.are_healthy = inliers >= _HEALTHY_COUNT and fitting >= max(
            least_share * searched, _AGREED_SHARE * len(seen)
        )
        return motion

    def follow_alone(
        self,
        matcher: Matcher,
        last: Image,
        frame: StereoFrame,
        T_cam_key: Pose,
        votes: Callable[[Array], Array],
        is_expected: Callable[[Motion], bool],
        is_close: bool = False,
    ) -> Motion | None:
        """As `follow`, but from a mere prediction. Nothing changes unless both images bear it out.

        One that `is_close`, as an IMU's, may need no search. Of many tracks, every other one gives as good a
        pose. The rest wait for the next keyframe.
        """
        rig, stride, found_share = matcher.rig.intrinsics, self._stride, self.found_share
        saved = self._state.view(np.uint8).copy()
        skip = 2 if np.count_nonzero(self._state["seen"]) * stride >= _AMPLE_COUNT else 1

        def attempt(T_start: Pose, least_share: float = 0.0) -> tuple[Motion | None, bool]:
            motion = self.follow(matcher, frame.left, T_start, votes, skip)
            if motion and self.are_healthy and self.found_share >= least_share and is_expected(motion):
                pair = Pair(frame.left, frame.right, matcher.valid[1], matcher.correction)
                if stereo_share(self._state, self._templates, pair, rig, motion.T_new_old) >= _STEREO_SHARE:
                    return motion, True
            self._state, self._stride, self.found_share = saved.copy().view(STATE_DTYPE), stride, found_share
            return motion, False

        motion, holds = attempt(T_cam_key, _UNDIMINISHED * found_share) if is_close else (None, False)
        if not holds:
            rough = Matches(*search_sample(self._state, last, frame.left, rig, T_cam_key), rig)  # type: ignore[call-arg]
            start = egomotion.estimate(rough, np.ones(len(rough.old)), T_cam_key, _DRAWS, ROUGH_SAMPLES // 3)
            motion, holds = attempt(start.T_new_old) if start else (None, False)
        if motion and not holds:  # the few blocks may have put the start too far off for many patches
            motion, holds = attempt(motion.T_new_old)
        return motion if holds else None

    def advance(self, matcher: Matcher, frame: FeatureFrame, T_cam_key: Pose) -> Array:
        """Make the latest frame the keyframe, start tracks where there are none, and give what it sees."""
        state = self._state
        if self._stride > 1:
            self._catch_up(matcher, frame.images.left, T_cam_key)
        pair = Pair(frame.images.left, frame.images.right, matcher.valid[1], matcher.correction)
        advance_tracks(state, self._templates, pair, matcher.rig.intrinsics, T_cam_key)
        self._next_id = seed_tracks(
            state, self._templates, pair, frame.points, matcher.bucket_px, self._next_id
        )
        alive = state[state["alive"]]
        self._at_keyframe, self._stride, self.found_share = state["alive"].copy(), 1, 1.0
        columns = alive["id"], *alive["latest"].T, *alive["weights"].T, *alive["vertical"].T
        return np.asarray(np.rec.fromarrays(columns, TRACK_DTYPE)).view(TRACK_DTYPE)

    def _catch_up(self, matcher: Matcher, image: Image, T_cam_key: Pose) -> None:
        """Find the tracks that have waited. The others have settled which motion is the world's."""
        rig, state = matcher.rig.intrinsics, self._state
        was_seen, odd = state["seen"].copy(), (1, 2)
        _, seen, *matched = align_tracks(state, self._templates, image, matcher.valid[0], rig, T_cam_key, odd)
        motion = egomotion.refine(Matches(*matched, rig), T_cam_key)  # type: ignore[call-arg]
        state["seen"][seen] = False if motion is None else motion.inliers
        state["seen"] |= was_seen

    def recalibrate(self, old: Correction, new: Correction) -> None:
        """Shift the disparities that were corrected by `old` as `new` would have."""
        u, v, disparity = self._state["point"].T
        disparity += ideal_pixels(old, u - disparity, v)[0] - ideal_pixels(new, u - disparity, v)[0]
