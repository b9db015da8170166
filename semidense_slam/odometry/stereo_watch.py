"""Whether the two images of a frame are a stereo pair, and if not, why.

The measure is how many features find their like on the right row. When that falls, other ways to pair the
images are tried, and one that does clearly better names the cause.
"""

import math
from collections import deque
from itertools import islice

import cv2
import numpy as np

from semidense_slam.arrays import Image
from semidense_slam.config import Config
from semidense_slam.odometry.matching import FeatureFrame, Matcher
from semidense_slam.odometry.realignment import realign
from semidense_slam.values import Condition

_NONE = Condition(0)
_MAX_LAG_FRAMES = 3
_SUSPICIOUS_SHARE = 0.8  # of the usual matches
_ROUTINE_FRAMES = 16  # between looks for a lag that has crept in
_UNRIVALLED_SHARE = 0.7  # of the matches on their row, which no other pairing would clearly beat
_CLEARLY_MORE = 1.25, 12  # as a factor, and in matches
_LAG_MEMORY_NS = 2 * 10**9  # for which a lag is presumed while the images cannot tell
_BLIND_CONTRAST = 0.2  # of the other side's
_CHANCE_SHARE = 0.12  # of the textured buckets, which find a match by chance
_MIN_TEXTURED_BUCKETS = 60
_SOUND_SHARE = 0.6
_SCATTERED_SHARE = 0.45  # of the matches on their row; evenly scattered ones give a third
# Blur scatters matches too. It shows as fewer textured buckets than usual, or many matches for each.
_SHARP_SHARE, _FAINT_MATCHES = 0.7, 1.5


class StereoWatch:
    def __init__(self, matcher: Matcher, config: Config) -> None:
        self.matcher = matcher
        self.realignments = 0  # how often it has changed the matcher's misalignment
        self._self_calibrates, self._is_on = config.self_calibrates, config.odometry.watch_stereo
        self._history: deque[FeatureFrame] = deque(maxlen=_MAX_LAG_FRAMES + 1)  # the present frame first
        self._misalignments = deque([matcher.misalignment], maxlen=_MAX_LAG_FRAMES + 2)  # of sound frames
        self._usual_aligned, self._usual_share, self._usual_textured = math.inf, 0.0, 0.0
        self._frames = self._routine_frame = self._inspected_frame = 0
        self._lag_seen_ns: int | None = None
        self._lagging_frames, self._is_lagging = 0, False

    @property
    def suspects_lag(self) -> bool:
        """At its onset, any fault of one camera looks like a lag. Such frames are held back unnamed."""
        return self._is_on and self._lag_seen_ns is not None

    @property
    def is_wary(self) -> bool:
        """Whether every frame needs a look: a lag may be there from the start."""
        return self._frames <= _MAX_LAG_FRAMES + 1 or self.suspects_lag

    def inspect(self, features: FeatureFrame, is_pair: bool) -> tuple[FeatureFrame, Condition]:
        """The newest frame, paired anew if the cameras have turned or the scene has come near, and its fault.

        One that `is_pair` by other evidence can only have a lag that has crept in.
        """
        fault, (textured, alike, aligned) = _NONE, features.quality
        has_fallen = aligned < _SUSPICIOUS_SHARE * self._usual_aligned
        is_blank = max(textured, self._usual_aligned) < _CLEARLY_MORE[1]  # and was so before
        # A routine look needs the features of earlier frames, which a lone frame's pose should not wait for.
        has_time, self._inspected_frame = is_pair or self._frames - self._inspected_frame == 1, self._frames
        if has_fallen and not (is_pair or is_blank):
            features, fault = self._diagnose(features)
        elif self.is_wary or (has_time and self._frames >= self._routine_frame):
            self._routine_frame = self._frames + _ROUTINE_FRAMES
            if self.is_wary or (aligned < _UNRIVALLED_SHARE * alike and not is_blank):
                fault = self._lag(features)
        self._history[0] = features
        fault = fault if self._is_on else _NONE
        if not (fault or self.suspects_lag):
            aligned, alike = features.quality.aligned, max(features.quality.alike, 1)
            self._usual_aligned = aligned if has_fallen else 0.85 * self._usual_aligned + 0.15 * aligned
            self._usual_share = 0.85 * self._usual_share + 0.15 * aligned / alike
            self._usual_textured = 0.85 * self._usual_textured + 0.15 * features.quality.textured
            self._misalignments.append(self.matcher.misalignment)
        return features, fault

    def remember(self, features: FeatureFrame) -> None:
        self._frames += 1
        self._history.appendleft(features)

    def _diagnose(self, features: FeatureFrame) -> tuple[FeatureFrame, Condition]:
        matcher, images = self.matcher, features.images
        weaker, stronger = sorted(map(_contrast, (images.left, images.right)))
        if weaker < _BLIND_CONTRAST * stronger and stronger > 2:
            return features, Condition.ONE_SIDE_BLIND
        if _is_clearly_better(matcher.pair(images, features.right, features.left), features, factor=2):
            return features, Condition.SWAPPED
        if (fault := self._lag(features)) or self.suspects_lag:
            return features, fault
        nearer = matcher.pair(images, features.left, features.right, reach_px=matcher.widest_reach_px)
        if _is_clearly_better(nearer, features) and len(nearer.pairs):
            matcher.follow_nearness(float(np.percentile(nearer.points[:, 2], 75)))
            features = nearer
        turned = realign(matcher, features) if self._self_calibrates else None
        if turned and _is_clearly_better(turned[1], features):
            misalignment, features = turned
            matcher.recalibrate(misalignment)
            self.realignments += 1
        textured, alike, aligned = features.quality
        is_scattered = aligned < min(_SCATTERED_SHARE, 0.65 * self._usual_share) * alike
        is_scattered &= textured > max(_SHARP_SHARE * self._usual_textured, alike / _FAINT_MATCHES)
        is_off = textured >= _MIN_TEXTURED_BUCKETS and (aligned < _CHANCE_SHARE * textured or is_scattered)
        return features, Condition.ROWS_MISALIGNED if is_off else _NONE

    def _lag(self, features: FeatureFrame) -> Condition:
        """Whether one image fits the other side's of an earlier frame better than its own partner."""
        if len(self._history) < 2 or not self._is_on:
            return _NONE
        # A lag during a turn looks like a turned camera, so judge by the calibration from before.
        matcher, trusted, stamp_ns = self.matcher, self._misalignments[0], features.images.stamp_ns
        correction = matcher.correction_for(trusted)
        pairings = (
            (lag, matcher.pair(features.images, left, right, correction=correction))
            for lag, earlier in islice(enumerate(self._history), 1, None)
            for left, right in ((earlier.left, features.right), (features.left, earlier.right))
        )
        lag, best = max(pairings, key=lambda pairing: pairing[1].quality.aligned)
        is_sound = (
            best.quality.aligned > _SOUND_SHARE * best.quality.alike
            and best.quality.aligned > _CHANCE_SHARE * best.quality.textured
        )
        if is_sound and _is_clearly_better(best, features):
            self._lag_seen_ns, self._lagging_frames = stamp_ns, self._lagging_frames + 1
            self._is_lagging |= self._lagging_frames > lag
            if self._is_lagging and matcher.misalignment is not trusted:
                matcher.recalibrate(trusted)
                self._misalignments.extend([trusted] * _MAX_LAG_FRAMES * 2)
                self.realignments += 1
        elif not (
            self._is_lagging
            and is_sound
            and not _is_clearly_better(features, best)
            and stamp_ns - (self._lag_seen_ns or 0) < _LAG_MEMORY_NS
        ):
            self._lag_seen_ns, self._lagging_frames, self._is_lagging = None, 0, False
        return Condition.OUT_OF_STEP if self._is_lagging else _NONE


def _is_clearly_better(one: FeatureFrame, other: FeatureFrame, factor: float = _CLEARLY_MORE[0]) -> bool:
    chance = _CHANCE_SHARE * one.quality.textured
    return one.quality.aligned > max(factor * other.quality.aligned + _CLEARLY_MORE[1], 1.5 * chance)


def _contrast(image: Image) -> float:
    """Of what is larger than noise."""
    small = cv2.resize(image, None, fx=0.125, fy=0.125, interpolation=cv2.INTER_AREA)
    return float(cv2.mean(cv2.absdiff(small[1:, 1:], small[:-1, :-1]))[0])
