"""Dead reckoning: a pose for every frame, the choice of keyframes, and recovery when tracking fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Rig, StereoRig, View, ViewId
from semidense_slam.odometry.consensus import PERIPHERY_WEIGHT, Consensus, Fused, bears_out
from semidense_slam.odometry.egomotion import Prediction
from semidense_slam.odometry.kinematics import Kinematics, Shot
from semidense_slam.odometry.pair_states import PairStates
from semidense_slam.odometry.view_tracker import Measurement, ViewTracker
from semidense_slam.values import KeyframeCandidate, RigFrame, StereoFrame, TrackedFrame

_LOST_COVARIANCE = 1e4 * np.eye(6)
_FIRST_COVARIANCE = 1e-12 * np.eye(6)
_PATIENCE_NS = 350_000_000  # for which the last good frame stays the reference
_HANDOVER_NS = 120_000_000  # for which the pose is carried on, until another pair has two frames
_TOGETHER_NS = 200_000  # between stamps that need no velocity to relate them
_ACCELERATION = 0.8  # m/s² and rad/s²: what a vehicle may have done unseen
_POSTPONED_FLOW = 1.7  # of `keyframe_flow_px`: about where tracks run out anyway
_COASTING_S = 3.0  # time constant with which a lost camera is assumed to slow down


class Promotion(NamedTuple):
    """A frame that is to be a keyframe. Its pose does not wait for the features that this takes."""

    frame: TrackedFrame
    # To be run once, before the tracker is next used. It also gives the pairs' shots.
    make: Callable[[], tuple[KeyframeCandidate, dict[int, Shot]]]

    def made(self) -> "Promotion":
        """The same, with the work done now."""
        result = self.make()
        return Promotion(self.frame, lambda: result)


class Tracker:
    def __init__(self, rig: Rig | StereoRig, config: Config) -> None:
        self._config = config
        self._period_ns = round(config.odometry.keyframe_period_s * 1e9) or math.inf
        self._kinematics = Kinematics()
        self._consensus = Consensus(self._kinematics)
        self.views: dict[ViewId, ViewTracker] = {}
        self._pairs = PairStates(self.views, self._consensus)
        self.set_rig(Rig.of(rig))
        self._frame: TrackedFrame | None = None  # the last one given out
        self._fused: Fused | None = None  # of the last one that was tracked
        self._covariance = np.zeros((6, 6))  # of the last frame's pose, since the keyframe
        self._now_ns = self._reference_ns = self._tracked_ns = self._keyframe_ns = 0
        self._segment = 0
        self._ever_keyed: set[ViewId] = set()
        self.disparity_px = 0.0  # of the last step, as the first view would have it
        self.is_behind = False  # its cameras, so that a keyframe had better wait

    def set_rig(self, rig: Rig) -> None:
        """Views may come and go."""
        known, self._rig = dict(self.views), rig
        self.views.clear()
        for view in rig.views:
            if (own := known.get(view.id)) and own.front.matcher.rig.shape == view.stereo.shape:
                own.front.set_rig(view.stereo)
            else:
                own = ViewTracker(view, _config_for(view, rig, self._config))
            self.views[view.id] = own
        self._pairs.rig = rig

    def track(self, images: RigFrame | StereoFrame) -> tuple[TrackedFrame, Promotion | None]:
        images, before = RigFrame.of(images), self._frame
        self._now_ns = images.stamp_ns
        self._pairs.note(images)
        resting = [view for view in self.views.values() if view.id.part]
        seeing, measurements = self._measure(images, [self.views[ViewId(pair)] for pair in self._rig.centres])
        if not any(own.view.is_healthy for own in measurements):  # else the periphery waits for a keyframe
            (seen, measured), resting = self._measure(images, resting), []
            seeing, measurements = seeing + seen, measurements + measured
        trusted = [own for own in measurements if not own.view.is_adrift]
        fused, promotion = self._consensus.fuse(self._now_ns, trusted or measurements), None
        if fused:
            self._frame = self._accept(fused)
        else:
            self._frame, promotion = self._coast()
        agreed = [own.view for own in fused.agreed] if fused else []
        is_due = bool(agreed) and self._is_keyframe_due(agreed)
        for own in measurements:
            own.view.step = own.view.step if own.view in agreed else None
        failed = [view for view in seeing if view not in agreed and (is_due or not (fused and view.id.part))]
        restarted = self._restart(self._frame, failed, is_first=before is None)
        if before is None and restarted:
            inliers = sum(self.views[own.view].feature_count for own in restarted)
            self._frame = self._tracked(np.eye(4), _FIRST_COVARIANCE, _LOST_COVARIANCE, inliers)
            self._tracked_ns, is_due = self._now_ns, True
        if not is_due:
            return self._frame, promotion
        frame = self._frame
        return frame, self._promotion(frame, agreed, lambda: restarted + self._wake(frame, images, resting))

    def _measure(
        self, images: RigFrame, views: Sequence[ViewTracker]
    ) -> tuple[list[ViewTracker], list[Measurement]]:
        """The views that have sound images, and what those measure."""
        seeing: list[ViewTracker] = []
        measurements: list[Measurement] = []
        last_agreed = [own.view for own in self._fused.agreed] if self._fused and self._follows_on else []
        for view in views:
            if own := self._images_of(view, images):
                prediction = self._predict(view, own.stamp_ns) if self._holds_reference(view) else None
                is_alone = not (measurements or view.id.part) and all(other is view for other in last_agreed)
                if measurement := view.measure(own, self._kinematics.velocity, prediction, is_alone):
                    measurements.append(measurement)
                if not view.front.is_faulty:
                    seeing.append(view)
        return seeing, measurements

    def _images_of(self, view: ViewTracker, images: RigFrame) -> StereoFrame | None:
        own = images.pairs.get(view.id.pair)
        if not own or (view.step and own.stamp_ns <= view.images.stamp_ns):
            return None
        return (
            None
            if view.id.part and self.views[ViewId(view.id.pair)].front.is_faulty
            else own.view(view.id.part)
        )

    def _wake(
        self, frame: TrackedFrame, images: RigFrame, views: Sequence[ViewTracker]
    ) -> list[KeyframeCandidate]:
        """Bring views that have rested to a keyframe whose pose is known."""
        woken, failed = [], []
        for view in views:
            if own := self._images_of(view, images):
                T_reckoned_body = self._at_shot(frame.T_odom_cam, own)
                known = Prediction(se3.between(view.T_reckoned_last, T_reckoned_body))
                measured = view.measure(own, frame.velocity, known if self._is_recent(view) else None, False)
                if measured and not view.is_adrift and bears_out(measured, T_reckoned_body):
                    view.accept(frame.stamp_ns, T_reckoned_body, self._covariance)
                    woken.append(view.make_keyframe())
                else:
                    view.step = None
                    failed.append(view)
        return woken + self._restart(frame, failed, is_first=False)

    @property
    def _follows_on(self) -> bool:
        """Whether some view holds the last frame that was given out."""
        return self._frame is None or self._frame.stamp_ns == self._reference_ns

    def _is_recent(self, view: ViewTracker) -> bool:
        if view.step is None or self._frame is None:
            return False
        has_rested = view.id.part and view.frame_ns >= self._keyframe_ns and not view.is_adrift
        held_ns = self._tracked_ns if has_rested else view.frame_ns
        return (
            held_ns == self._frame.stamp_ns or 0 <= self._now_ns - max(held_ns, view.frame_ns) <= _PATIENCE_NS
        )

    def _holds_reference(self, view: ViewTracker) -> bool:
        return self._is_recent(view)

    def _predict(self, view: ViewTracker, shot_ns: int) -> Prediction:
        """The body's motion from the view's last images to these."""
        velocity, before = self._kinematics.velocity, self._frame
        if before and before.tracked and view.frame_ns < before.stamp_ns:  # other views have tracked since
            T_last_before = se3.between(view.T_reckoned_last, before.T_odom_cam)
            return Prediction(T_last_before @ se3.exp(velocity * (shot_ns - before.stamp_ns) * 1e-9))
        return Prediction(se3.exp(velocity * min((shot_ns - view.images.stamp_ns) * 1e-9, 1.0)))

    def _accept(self, fused: Fused) -> TrackedFrame:
        before, velocity, T_reckoned_body = self._frame, self._kinematics.velocity, fused.T_reckoned_body
        covariance, velocity_covariance = fused.step_covariance, fused.velocity_covariance
        if before and not self._follows_on:
            # The velocity is the mean over the gap, and the pose makes up for what coasting got wrong.
            step_s, gap_s = ((self._now_ns - then) * 1e-9 for then in (before.stamp_ns, self._reference_ns))
            jump = se3.log(se3.between(before.T_odom_cam, T_reckoned_body)) - velocity * step_s
            change = np.hypot(velocity - before.velocity, _ACCELERATION * gap_s / 2)
            velocity_covariance = velocity_covariance + np.diag(change**2)
            covariance = covariance + np.diag(jump**2 + (change * step_s) ** 2)
        self._segment += fused.agreed[0].view.is_adrift
        self._fused, self._covariance = fused, fused.covariance
        self._reference_ns = self._tracked_ns = self._now_ns
        inliers, inverse_depth = 0, 0.0
        for view in (own.view for own in fused.agreed):
            view.accept(self._now_ns, self._at_shot(T_reckoned_body, view.features.images), fused.covariance)
            assert view.step
            inliers += view.step.inliers
            inverse_depth = max(inverse_depth, view.step.disparity_px / view.front.matcher.rig.focal_baseline)
        self.disparity_px = inverse_depth * self._rig.first.focal_baseline
        return self._tracked(T_reckoned_body, covariance, velocity_covariance, inliers)

    def _at_shot(self, T_reckoned_body: Pose, images: StereoFrame) -> Pose:
        if images.stamp_ns == self._now_ns:
            return T_reckoned_body
        return T_reckoned_body @ self._kinematics.motion(self._now_ns, images.stamp_ns).T_body_shot

    def _is_keyframe_due(self, agreed: Sequence[ViewTracker]) -> bool:
        weights = [PERIPHERY_WEIGHT if view.id.part else 1.0 for view in agreed]
        most_flow_px = self._config.odometry.keyframe_flow_px * (_POSTPONED_FLOW if self.is_behind else 1)

        def mean(values: Sequence[float]) -> float:
            return sum(weight * value for weight, value in zip(weights, values, strict=True)) / sum(weights)

        return (
            not any(view.is_keyed for view in agreed)
            or any(view.is_outdated or view.id not in self._ever_keyed for view in agreed if not view.id.part)
            or mean([bool(view.step and view.step.needs_keyframe) for view in agreed]) >= 0.5
            or self._now_ns - self._keyframe_ns >= self._keyframe_period_ns()
            or mean([view.flow_px for view in agreed]) > most_flow_px
        )

    def _keyframe_period_ns(self) -> float:
        return self._period_ns

    def _restart(
        self, frame: TrackedFrame, views: Sequence[ViewTracker], is_first: bool
    ) -> list[KeyframeCandidate]:
        """Give views that measured nothing a new reference. After a loss that counts only once the next frame
        is tracked, or noise makes maps.
        """
        restarted: list[KeyframeCandidate] = []
        for view in views:
            if not (frame.tracked or self._gives_up(view)) or (frame.has_pose and view.is_noise):
                continue
            knows_motion = self._kinematics.is_measured or frame.carried
            if (
                restarted
                and not knows_motion
                and abs(view.features.images.stamp_ns - restarted[0].stamp_ns) > _TOGETHER_NS
            ):
                continue
            T_reckoned_body = self._at_shot(frame.T_odom_cam, view.features.images)
            covariance = self._covariance if frame.has_pose else np.zeros((6, 6))
            if own := view.restart(
                self._now_ns, T_reckoned_body, covariance, not (frame.has_pose or is_first)
            ):
                restarted.append(own)
                self._reference_ns = self._now_ns
        return restarted

    def _gives_up(self, view: ViewTracker) -> bool:
        """Whether a view that has failed has no reference worth keeping."""
        return view.is_resuming or not self._holds_reference(view)

    def _promotion(
        self,
        frame: TrackedFrame,
        views: Sequence[ViewTracker],
        others: Callable[[], list[KeyframeCandidate]] = list,
    ) -> Promotion:
        """Of a frame that `views` have measured. `others` gives the views that join them."""

        def make() -> tuple[KeyframeCandidate, dict[int, Shot]]:
            placed, shots = [], {}
            for own in sorted([view.make_keyframe() for view in views] + others(), key=lambda own: own.view):
                self.views[own.view].mark_keyed()
                self._ever_keyed.add(own.view)
                if own.stamp_ns != frame.stamp_ns:
                    variances = self._kinematics.motion(frame.stamp_ns, own.stamp_ns).variances
                    shots[own.view.pair] = Shot(se3.between(frame.T_odom_cam, own.T_reckoned_cam), variances)
                own = replace(
                    own, stamp_ns=frame.stamp_ns, segment=frame.segment, T_reckoned_cam=frame.T_odom_cam
                )
                placed.append(own)
            covariance, self._covariance, self._keyframe_ns = (
                self._covariance,
                np.zeros((6, 6)),
                frame.stamp_ns,
            )
            return replace(placed[0], covariance=covariance, further_views=tuple(placed[1:])), shots

        return Promotion(frame, make)

    def _tracked(
        self, T_reckoned_cam: Pose, covariance: Array, velocity_covariance: Array, inliers: int
    ) -> TrackedFrame:
        """Its `odom` is `reckoned`: the window's corrections come later."""
        conditions, pairs = self._pairs.states()
        return TrackedFrame(
            *(self._now_ns, T_reckoned_cam, covariance, inliers > 0, self._segment, inliers),
            velocity=self._kinematics.velocity,
            velocity_covariance=velocity_covariance,
            misalignment=self.views[ViewId()].front.matcher.misalignment,
            conditions=conditions,
            pairs=pairs,
        )

    def _coast(self) -> tuple[TrackedFrame, Promotion | None]:
        """The frame that no view has measured, and perhaps a keyframe of the one before."""
        before, kinematics = self._frame, self._kinematics
        if before is None:
            return self._tracked(np.eye(4), _LOST_COVARIANCE, _LOST_COVARIANCE, 0), None
        unseen_ns = self._now_ns - self._tracked_ns
        if len(self._rig.centres) > 1 and kinematics.is_measured and unseen_ns <= _HANDOVER_NS:
            T_before_body = kinematics.motion(before.stamp_ns, self._now_ns).T_body_shot
            speed_variance = (_ACCELERATION * unseen_ns * 1e-9) ** 2 * np.eye(6)
            covariance = speed_variance * ((self._now_ns - before.stamp_ns) * 1e-9) ** 2
            self._covariance = se3.chain_covariance(self._covariance, T_before_body, covariance)
            carried = self._tracked(before.T_odom_cam @ T_before_body, covariance, speed_variance, 0)
            return replace(carried, carried=True), None
        kept = math.exp(-max(self._now_ns - before.stamp_ns, 0) * 1e-9 / _COASTING_S)
        T_reckoned_cam = before.T_odom_cam @ se3.exp(kinematics.velocity * _COASTING_S * (1 - kept))
        kinematics.assume(kinematics.velocity * kept)
        return self._tracked(T_reckoned_cam, _LOST_COVARIANCE, _LOST_COVARIANCE, 0), None


def _config_for(view: View, rig: Rig, config: Config) -> Config:
    """Several pairs need fewer features each. The periphery has fewer pixels, and no watch of its own."""
    share = math.prod(view.stereo.shape) / math.prod(rig.centres[view.id.pair].stereo.shape)
    features = max(round(share * config.odometry.features / math.sqrt(len(rig.centres))), 50)
    watches = config.odometry.watch_stereo and not view.id.part
    return config.updated({"odometry.features": features, "odometry.watch_stereo": watches})
