"""Dead reckoning with an IMU, which predicts each frame, tells the world's motion, and bridges the dark."""

import math
from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.inertial.navigator import Navigator
from semidense_slam.odometry.arbiter import Arbiter, Reference
from semidense_slam.odometry.egomotion import FAR_DISPARITY_PX, Prediction
from semidense_slam.odometry.estimators import AT_KEYFRAME, Step
from semidense_slam.odometry.matching import FeatureFrame
from semidense_slam.odometry.tracker import Tracker
from semidense_slam.values import KeyframeCandidate, StereoFrame, TrackedFrame

_FAR_PERIOD_NS = 390_000_000
_PITCH_YAW, _MAX_MISTAKEN_RAD = slice(3, 5), 0.05


class InertialTracker(Tracker):
    def __init__(self, rig: StereoRig, config: Config, navigator: Navigator) -> None:
        super().__init__(rig, config)
        self.navigator = navigator
        self._arbiter, self._min_inliers = Arbiter(), config.odometry.min_inliers
        self._now_ns = 0
        self.is_bridged = False  # the newest keyframe hangs on the one before by the IMU alone
        # Where the IMU had the newest frame, if it carried the one before and the cameras now know better.
        self.T_expected: Pose | None = None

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
            self._arbiter.accept()
            if self.is_bridged and candidate:
                candidate = replace(candidate, covariance=candidate.covariance + navigator.carried_covariance)
            navigator.observe(frame.T_odom_cam, self._measured.covariance, self._measured.step_covariance)
            if before and self.T_expected is not None:  # `odom` takes the IMU's step, and the rest gradually
                frame = replace(frame, covariance=before.covariance)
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

    def _measure(self, features: FeatureFrame, last: Step, elapsed_s: float) -> Step | None:
        """Before a far scene, the cameras take part of a sideways step for a turn. The gyroscope does not."""
        step, T_predicted = super()._measure(features, last, elapsed_s), self.navigator.T_predicted
        if (
            not step
            or T_predicted is None
            or step.disparity_px >= FAR_DISPARITY_PX
            or not self.navigator.knows_biases
        ):
            return step
        turn = se3.log(se3.between(self._T_reckoned_key @ step.T_key_cam, T_predicted))[_PITCH_YAW]
        if math.hypot(*turn) > _MAX_MISTAKEN_RAD:
            return step
        change = step.covariance[:, _PITCH_YAW] @ np.linalg.solve(
            step.covariance[_PITCH_YAW, _PITCH_YAW], turn
        )
        return replace(step, T_key_cam=step.T_key_cam @ se3.exp(change))

    def _predict(self, last: Step, elapsed_s: float) -> Prediction:
        navigator, steady = self.navigator, super()._predict(last, elapsed_s)
        follows_on = self._frame is not None and self._frame.stamp_ns == self._step_ns
        if navigator.T_predicted is None or not (navigator.can_carry or follows_on):
            return steady
        T_reckoned_last, is_recent = (
            self._T_reckoned_key @ last.T_key_cam,
            super()._holds_reference(self._now_ns),
        )
        reference = Reference(self._step_ns, T_reckoned_last, last.covariance, is_recent)
        return self._arbiter.prediction(navigator, self._now_ns, reference, steady.T_last_cam)

    def _after_failure(self, features: FeatureFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        if super()._holds_reference(self._now_ns) or not self.navigator.can_carry:
            return super()._after_failure(features)
        return self._start_over(features)

    def _start_over(self, features: FeatureFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        """Noise has chance matches too, and must not replace the last frame seen."""
        if self.navigator.can_carry and min(features.quality.alike, len(features.pairs)) < self._min_inliers:
            return self._coast(features.images)
        return super()._start_over(features)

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
