"""Dead reckoning with an IMU, which predicts each frame, tells the world's motion, and bridges the dark."""

from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Rig
from semidense_slam.inertial.navigator import Navigator
from semidense_slam.odometry.arbiter import Arbiter, Reference
from semidense_slam.odometry.consensus import Fused
from semidense_slam.odometry.egomotion import FAR_DISPARITY_PX, Prediction
from semidense_slam.odometry.estimators import AT_KEYFRAME
from semidense_slam.odometry.tracker import Promotion, Tracker
from semidense_slam.odometry.view_tracker import ViewTracker
from semidense_slam.values import RigFrame, StereoFrame, TrackedFrame

_FAR_PERIOD_NS = 390_000_000
_EXACT = np.zeros((6, 6))


class InertialTracker(Tracker):
    def __init__(self, rig: Rig, config: Config, navigator: Navigator) -> None:
        super().__init__(rig, config)
        self.navigator = navigator
        self._arbiter = Arbiter()
        self.is_bridged = False  # the newest keyframe hangs on the one before by the IMU alone
        # Where the IMU had the newest frame, if it carried the one before and the cameras now know better.
        self.T_expected: Pose | None = None

    def track(self, images: RigFrame | StereoFrame) -> tuple[TrackedFrame, Promotion | None]:
        navigator, before = self.navigator, self._frame
        navigator.advance(int(images.stamp_ns), self.disparity_px)
        T_predicted, self.is_bridged = navigator.T_predicted, False
        frame, promotion = super().track(images)
        self.T_expected = T_predicted if before and before.carried and frame.tracked else None
        if frame.tracked:
            self._arbiter.accept()
            if self.is_bridged:
                self._covariance = self._covariance + navigator.carried_covariance
            measured = (
                (self._fused.covariance, self._fused.step_covariance) if self._fused else (_EXACT, _EXACT)
            )
            navigator.observe(frame.T_odom_cam, *measured)
            if before and self.T_expected is not None:  # `odom` takes the IMU's step, and the rest gradually
                frame = replace(frame, covariance=before.covariance)
        elif self._reference_ns == self._now_ns:
            navigator.anchor(frame.T_odom_cam, frame.carried)
        velocity, velocity_covariance = frame.velocity, frame.velocity_covariance
        if frame.tracked and navigator.knows_velocity:
            velocity, velocity_covariance = navigator.twist()
        conditions = frame.conditions | navigator.watch.conditions
        self._frame = replace(
            frame, velocity=velocity, velocity_covariance=velocity_covariance, conditions=conditions
        )
        return self._frame, promotion

    def _accept(self, fused: Fused) -> TrackedFrame:
        was_carried = self._frame is not None and self._frame.carried
        self.is_bridged = was_carried and all(own.view.is_resuming for own in fused.agreed)
        return super()._accept(fused)

    def _keyframe_period_ns(self) -> float:
        """A far scene hardly flows, but the IMU gives its scale best over short spans."""
        is_scaling = self.disparity_px < FAR_DISPARITY_PX and self.navigator.T_predicted is not None
        return min(self._period_ns, _FAR_PERIOD_NS) if is_scaling else self._period_ns

    def _holds_reference(self, view: ViewTracker) -> bool:
        """The last frame before the dark may come into view again."""
        is_last_seen = view.step is not None and view.frame_ns >= self._tracked_ns
        return (is_last_seen and self.navigator.can_carry) or self._is_recent(view)

    def _gives_up(self, view: ViewTracker) -> bool:
        return view.is_resuming or not self._is_recent(view)

    def _predict(self, view: ViewTracker, shot_ns: int) -> Prediction:
        navigator, steady = self.navigator, super()._predict(view, shot_ns)
        follows_on = self._frame is not None and self._frame.stamp_ns == view.frame_ns
        if navigator.T_predicted is None or not (navigator.can_carry or follows_on):
            return steady
        reference = Reference(
            view.frame_ns, view.T_reckoned_last, view.last_covariance, self._is_recent(view)
        )
        if shot_ns == self._now_ns:
            return self._arbiter.prediction(navigator, self._now_ns, reference, steady.T_last_cam)
        T_body_shot = se3.exp(navigator.twist()[0] * (shot_ns - self._now_ns) * 1e-9)
        T_shot_body = se3.inverse(T_body_shot)
        at_stamp = self._arbiter.prediction(
            navigator, self._now_ns, reference, steady.T_last_cam @ T_shot_body
        )
        return at_stamp.seen_through(lambda T, C: (T @ T_shot_body, C), at_stamp.T_last_cam @ T_body_shot)

    def _coast(self) -> tuple[TrackedFrame, Promotion | None]:
        navigator, before = self.navigator, self._frame
        if not (navigator.can_carry and before and before.has_pose):
            lost, _ = super()._coast()
            if navigator.T_predicted is not None:  # the gyroscope outlasts the accelerometer
                T_reckoned_cam = se3.from_parts(navigator.T_predicted[:3, :3], lost.T_odom_cam[:3, 3])
                lost = replace(lost, T_odom_cam=T_reckoned_cam)
            return lost, None
        promotion = None
        last_seen = [view for view in self.views.values() if view.step and view.frame_ns == before.stamp_ns]
        if before.tracked and (unkeyed := [view for view in last_seen if view.step is not AT_KEYFRAME]):
            # The window bridges from its newest keyframe, so that must be the last frame seen.
            promotion = self._promotion(before, unkeyed).made()
        assert navigator.T_predicted is not None
        velocity, velocity_covariance = navigator.twist()
        self._kinematics.assume(velocity)
        carried = self._tracked(navigator.T_predicted, np.diag(navigator.carry()), velocity_covariance, 0)
        return replace(carried, carried=True), promotion
