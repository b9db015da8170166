"""Dead reckoning: a pose for every frame, the choice of keyframes, and recovery when tracking fails."""

import math

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Intrinsics, StereoRig
from semidense_slam.kernels import kernel
from semidense_slam.kernels.linalg import warp
from semidense_slam.odometry.egomotion import Prediction, upper_quartile
from semidense_slam.odometry.estimators import AT_KEYFRAME, DirectEstimator, Estimator, FeatureEstimator, Step
from semidense_slam.odometry.front_end import FrontEnd
from semidense_slam.odometry.matching import FeatureFrame
from semidense_slam.values import KeyframeCandidate, StereoFrame, TrackedFrame

_LOST_COVARIANCE = 1e4 * np.eye(6)
_FIRST_COVARIANCE = 1e-12 * np.eye(6)
_PATIENCE_S = 0.35  # for which the last good frame stays the reference
_ACCELERATION = 0.8  # m/s² and rad/s²: what a vehicle may have done unseen
_COASTING_S = 3.0  # time constant with which a lost camera is assumed to slow down


class Tracker:
    _images: StereoFrame  # of the last frame that was measured

    def __init__(self, rig: StereoRig, config: Config) -> None:
        rig.require_size(64)
        self._flow_limit_px = config.odometry.keyframe_flow_px
        self._period_ns = round(config.odometry.keyframe_period_s * 1e9) or math.inf
        self._keyframe_ns = 0
        self.front = FrontEnd(rig, config)
        kind = DirectEstimator if config.mode == "direct" else FeatureEstimator
        self._estimator: Estimator = kind(self.front.matcher, config)
        self._frame: TrackedFrame | None = None  # the last one given out
        self._step: Step | None = None  # of the last frame that the estimator holds
        self._step_ns = 0
        self._measured: Step | None = None  # the same, even once it has become the keyframe
        self._T_reckoned_key = np.eye(4)
        self._flow_points = np.zeros((0, 3))
        self._velocity = np.zeros(6)  # a second
        self._segment = 0
        self.disparity_px = 0.0  # of the last step
        self._resuming = False  # the estimator holds the frame that a new segment may start from

    def recalibrate(self, misalignment: Array) -> None:
        matcher = self.front.matcher
        old = matcher.correction
        matcher.recalibrate(misalignment)
        self._estimator.recalibrate(old, matcher.correction)

    def track(self, pair: StereoFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        revision = self.front.revision
        features = self.front.extract(pair, self._velocity)
        if self.front.is_faulty:
            return self._coast(features.images)
        frame = features.images
        elapsed_s = (frame.stamp_ns - self._step_ns) * 1e-9
        missed_one = self._frame is not None and self._frame.stamp_ns != self._step_ns
        if self._step is None or not self._holds_reference(frame.stamp_ns):
            return self._start_over(features)
        step = self._measure(features, self._step, elapsed_s)
        if step is None:
            return self._after_failure(features)
        T_reckoned_cam = self._T_reckoned_key @ step.T_key_cam
        covariance, velocity_covariance = step.step_covariance, step.step_covariance / elapsed_s**2
        self._velocity = se3.log(se3.between(self._step.T_key_cam, step.T_key_cam)) / elapsed_s
        if missed_one:
            assert self._frame
            # The velocity is the mean over the gap, and the pose makes up for what coasting got wrong.
            step_s = (frame.stamp_ns - self._frame.stamp_ns) * 1e-9
            jump = se3.log(se3.between(self._frame.T_odom_cam, T_reckoned_cam)) - self._velocity * step_s
            change = np.hypot(self._velocity - self._frame.velocity, _ACCELERATION * elapsed_s / 2)
            velocity_covariance = velocity_covariance + np.diag(change**2)
            covariance = covariance + np.diag(jump**2 + (change * step_s) ** 2)
        self._step, self._step_ns, self.disparity_px = step, frame.stamp_ns, step.disparity_px
        self._measured, self._images = step, frame
        self._segment += self._resuming and not (self._frame and self._frame.carried)
        self.front.learn(features, T_reckoned_cam, step.disparity_px)
        self._frame = self._tracked(frame, T_reckoned_cam, covariance, velocity_covariance, step.inliers)
        is_due = self._resuming or step.needs_keyframe or self.front.revision != revision
        is_due |= frame.stamp_ns - self._keyframe_ns >= self._keyframe_period_ns()
        if is_due or self._flow_px(step.T_key_cam) > self._flow_limit_px:
            self._resuming = False
            return self._frame, self._make_keyframe(frame, T_reckoned_cam, step)
        return self._frame, None

    def _keyframe_period_ns(self) -> float:
        return self._period_ns

    def _holds_reference(self, stamp_ns: int) -> bool:
        """Whether the frame that the estimator holds is recent enough to measure against."""
        is_newest = self._frame is None or self._frame.stamp_ns == self._step_ns
        return is_newest or 0 <= stamp_ns - self._step_ns <= _PATIENCE_S * 1e9

    def _measure(self, features: FeatureFrame, last: Step, elapsed_s: float) -> Step | None:
        return self._estimator.follow(features, last, self._predict(last, elapsed_s))

    def _predict(self, last: Step, elapsed_s: float) -> Prediction:
        return Prediction(se3.exp(self._velocity * min(elapsed_s, 1.0)))

    def _after_failure(self, features: FeatureFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        return self._start_over(features) if self._resuming else self._coast(features.images)

    def _flow_px(self, T_key_cam: Pose) -> float:
        """How far the keyframe's features have moved, on average. A camera that only trembles adds none."""
        if not len(self._flow_points):
            return math.inf
        rig = self.front.matcher.rig
        return _mean_flow(self._flow_points, rig.intrinsics, se3.inverse(T_key_cam), rig.width / 4)

    def _make_keyframe(self, frame: StereoFrame, T_reckoned_cam: Pose, step: Step) -> KeyframeCandidate:
        tracks, points = self._estimator.make_keyframe(step.T_key_cam)
        self._flow_points = points = np.ascontiguousarray(points, float)
        self._T_reckoned_key, self._keyframe_ns = se3.normalized(T_reckoned_cam), frame.stamp_ns
        self._step, self._step_ns = AT_KEYFRAME, frame.stamp_ns
        images = frame.left, frame.right
        disparity_px = step.disparity_px or (upper_quartile(points[:, 2]) if len(points) else 0.0)
        return KeyframeCandidate(
            frame.stamp_ns,
            self._segment,
            *images,
            T_reckoned_cam,
            step.covariance,
            tracks,
            disparity_px=disparity_px,
            rig=self.front.matcher.rig,
        )

    def _tracked(
        self,
        frame: StereoFrame,
        T_reckoned_cam: Pose,
        covariance: Array,
        velocity_covariance: Array,
        inliers: int,
    ) -> TrackedFrame:
        """Its `odom` is `reckoned`: the window's corrections come later."""
        return TrackedFrame(
            *(frame.stamp_ns, T_reckoned_cam, covariance, inliers > 0, self._segment, inliers),
            velocity=self._velocity,
            velocity_covariance=velocity_covariance,
            misalignment=self.front.matcher.misalignment,
            conditions=int(self.front.conditions),
        )

    def _coast(self, frame: StereoFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        T_reckoned_cam: Array = np.eye(4)
        if self._frame:
            elapsed_s = max(frame.stamp_ns - self._frame.stamp_ns, 0) * 1e-9
            kept = math.exp(-elapsed_s / _COASTING_S)
            T_reckoned_cam = self._frame.T_odom_cam @ se3.exp(self._velocity * _COASTING_S * (1 - kept))
            self._velocity = self._velocity * kept
        self._frame = self._tracked(frame, T_reckoned_cam, _LOST_COVARIANCE, _LOST_COVARIANCE, 0)
        return self._frame, None

    def _start_over(self, features: FeatureFrame) -> tuple[TrackedFrame, KeyframeCandidate | None]:
        """Begin here. After a loss that counts only once the next frame is tracked, or noise makes maps."""
        is_first, frame = self._frame is None, features.images
        self.front.forget_motion()
        lost, promoted = self._coast(frame)
        self._step, self._resuming = None, False
        if not self._estimator.restart(features):
            return lost, promoted
        candidate = self._make_keyframe(frame, lost.T_odom_cam, AT_KEYFRAME)
        if not is_first:
            self._resuming = True
            return lost, promoted
        self._measured, self._images = AT_KEYFRAME, frame
        inliers = len(self._flow_points)
        self._frame = self._tracked(frame, lost.T_odom_cam, _FIRST_COVARIANCE, _LOST_COVARIANCE, inliers)
        return self._frame, candidate


@kernel
def _mean_flow(points: Array, rig: Intrinsics, T: Pose, most_px: float) -> float:
    total = 0.0
    for i in range(len(points)):
        x, y = (points[i, 0] - rig.cx) / rig.fx, (points[i, 1] - rig.cy) / rig.fy
        new_x, new_y, _, _ = warp(T, x, y, max(points[i, 2], 0.0) / (rig.fx * rig.baseline_m))
        total += min(math.hypot((new_x - x) * rig.fx, (new_y - y) * rig.fy), most_px)
    return total / len(points)
