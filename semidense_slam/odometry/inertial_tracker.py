"""Dead reckoning with an IMU, which predicts each frame, tells the world's motion, and bridges what is unseen."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.inertial.navigator import ROTATION, TRANSLATION, Navigator
from semidense_slam.odometry.egomotion import FAR_DISPARITY_PX, Prediction
from semidense_slam.odometry.estimators import AT_KEYFRAME, Step
from semidense_slam.odometry.matching import FeatureFrame
from semidense_slam.odometry.tracker import Tracker
from semidense_slam.values import KeyframeCandidate, StereoFrame, TrackedFrame

_TRUSTED_S = 1.0  # of agreement, before the IMU may overrule the cameras
_MAX_OVERRULING_NS = 2 * 10**9
_SMOOTHER = 2.0  # how much more the cameras' velocity must have jumped than the IMU's
_STEADY_OFFSET = 0.3
_FAR_PERIOD_NS = 390_000_000


class _Overruling(NamedTuple):
    """The first frame in a row whose measured motion was refuted."""

    stamp_ns: int
    reference_ns: int  # of the frame that it was measured against
    offset: Array  # from the prediction


class InertialTracker(Tracker):
    def __init__(self, rig: StereoRig, config: Config, navigator: Navigator) -> None:
        super().__init__(rig, config)
        self.navigator = navigator
        self._overruled: _Overruling | None = None
        self._now_ns = 0
        self.is_bridged = False  # the newest keyframe hangs on the one before by the IMU alone
        self.T_expected: Pose | None = (
            None  # where the IMU had the newest frame, if the cameras now know better
        )

    def track(self, pair: StereoFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        navigator, before, self._now_ns = self.navigator, self._frame, int(pair.stamp_ns)
        navigator.advance(self._now_ns, self.disparity_px)
        was_resuming, T_predicted = self._resuming, navigator.T_predicted
        frame, candidate = super().track(pair)
        was_carried = before is not None and before.carried
        self.T_expected = T_predicted if was_carried and frame.tracked else None
        self.is_bridged = was_carried and was_resuming and frame.tracked
        if frame.tracked:
            assert self._measured
            self._overruled = None
            if self.is_bridged and candidate:
                candidate = replace(candidate, covariance=candidate.covariance + navigator.carried_covariance)
            navigator.observe(frame.T_odom_cam, self._measured.covariance, self._measured.step_covariance)
            if self.T_expected is not None:
                frame = replace(frame, covariance=before.covariance if before else frame.covariance)
        elif self._resuming and self._step_ns == self._now_ns:
            navigator.anchor(frame.T_odom_cam, frame.carried)
        if frame.tracked and navigator.knows_velocity:
            velocity, velocity_covariance = navigator.twist()
            frame = replace(frame, velocity=velocity, velocity_covariance=velocity_covariance)
        self._frame = replace(frame, conditions=frame.conditions | navigator.watch.conditions)
        return self._frame, candidate

    def _keyframe_period_ns(self) -> float:
        """A far scene hardly flows, but the IMU gives its scale best over short spans."""
        is_scaling = self.disparity_px < FAR_DISPARITY_PX and self.navigator.T_predicted is not None
        return min(self._period_ns, _FAR_PERIOD_NS) if is_scaling else self._period_ns

    def _holds_reference(self, stamp_ns: int) -> bool:
        """The last frame before the dark may come into view again."""
        return (self._step is not None and self.navigator.can_carry) or super()._holds_reference(stamp_ns)

    def _predict(self, last: Step, elapsed_s: float) -> Prediction:
        navigator, steady = self.navigator, super()._predict(last, elapsed_s)
        if navigator.T_predicted is None or not (navigator.can_carry or self._step_ns == self._frame_ns):
            return steady
        T_reckoned_last = self._T_reckoned_key @ last.T_key_cam
        T_last_cam = se3.normalized(se3.between(T_reckoned_last, navigator.T_predicted))
        if navigator.agreed_s < _TRUSTED_S:
            return Prediction(T_last_cam)

        is_recent = super()._holds_reference(self._now_ns) or self._overruled is not None

        def is_plausible(T_last_seen: Pose, covariance: Array) -> bool:
            seen = T_reckoned_last @ T_last_seen, last.covariance + covariance
            return not navigator.contradicts(*seen, TRANSLATION, ROTATION)

        def is_refuted(T_last_seen: Pose, covariance: Array) -> bool:
            seen = T_reckoned_last @ T_last_seen, last.covariance + covariance
            if not is_recent:  # after the dark, a wrong match is likelier than a wrong IMU
                return not is_plausible(T_last_seen, covariance)
            if not navigator.contradicts(*seen, TRANSLATION):
                return False
            return self._overrules(T_last_seen[:3, 3], T_last_cam[:3, 3], steady.T_last_cam[:3, 3])

        return Prediction(T_last_cam, is_plausible, is_refuted)

    def _overrules(self, seen: Array, predicted: Array, steady: Array) -> bool:
        """Of two translations that disagree, the wrong one is that whose velocity has jumped.

        Something that fills the view takes the cameras ever further off. An offset that stays is none such.
        """
        offset, since = seen - predicted, self._overruled
        is_comparable = since and since.reference_ns == self._step_ns and since.stamp_ns != self._now_ns
        if (
            since
            and is_comparable
            and math.dist(offset, since.offset) < _STEADY_OFFSET * math.hypot(*since.offset)
        ):
            return False
        if math.dist(seen, steady) < _SMOOTHER * math.dist(predicted, steady):
            return False
        self._overruled = since = since or _Overruling(self._now_ns, self._step_ns, offset)
        return self._now_ns - since.stamp_ns < _MAX_OVERRULING_NS

    @property
    def _frame_ns(self) -> int | None:
        return self._frame.stamp_ns if self._frame else None

    def _after_failure(self, features: FeatureFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        if super()._holds_reference(self._now_ns) or not self.navigator.can_carry:
            return super()._after_failure(features)
        held = self._step
        result = self._start_over(features)
        self._step = self._step or held
        return result

    def _coast(self, frame: StereoFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        navigator, before = self.navigator, self._frame
        if not (navigator.can_carry and before and (before.tracked or before.carried)):
            lost, _ = super()._coast(frame)
            if navigator.T_predicted is not None:  # the gyroscope outlasts the accelerometer
                T_reckoned_cam = se3.from_parts(navigator.T_predicted[:3, :3], lost.T_odom_cam[:3, 3])
                self._frame = lost = replace(lost, T_odom_cam=T_reckoned_cam)
            return lost, None
        candidate = None
        if before.tracked and self._step and self._step is not AT_KEYFRAME:
            # The window bridges from its newest keyframe, so that must be the last frame seen.
            candidate = self._make_keyframe(self._images, before.T_odom_cam, self._step)
        assert navigator.T_predicted is not None
        self._velocity, velocity_covariance = navigator.twist()
        carried = self._tracked(
            frame, navigator.T_predicted, np.diag(navigator.carry()), velocity_covariance, 0
        )
        self._frame = replace(carried, carried=True)
        return self._frame, candidate
