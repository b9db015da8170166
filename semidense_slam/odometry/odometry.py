"""The odometry stage: the tracker measures every frame, and the window refines its keyframes beside it."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu
from semidense_slam.geometry.rig import Rig, StereoRig
from semidense_slam.inertial.extrapolation import Departure
from semidense_slam.inertial.navigator import Keystate, Navigator
from semidense_slam.odometry.inertial_tracker import InertialTracker
from semidense_slam.odometry.live_pose import LivePose
from semidense_slam.odometry.tracker import Tracker
from semidense_slam.odometry.window import Estimate, Window
from semidense_slam.values import Constraint, KeyframeCandidate, StereoFrame, TrackedFrame

# Starts a job, after those before it, and gives the function that waits for its result.
Schedule = Callable[[Callable[[], Any]], Callable[[], Any]]
PendingCandidate = Callable[[], KeyframeCandidate]

# The window's result counts from the first frame whose stamp is this much later. It is ready long before, so
# no frame waits for it, and the same input gives the same poses on any machine.
_DELAY_NS = 60_000_000


def at_once(job: Callable[[], Any]) -> Callable[[], Any]:
    result = job()
    return lambda: result


class _Refinement(NamedTuple):
    candidate: KeyframeCandidate  # as the tracker gave it
    realignments: int  # of the tracker, at that time
    estimate: Callable[[], Estimate]


class Odometry:
    def __init__(self, rig: StereoRig, config: Config, imu: Imu | None = None) -> None:
        self._navigator = _navigator(rig, imu) if imu and config.odometry.use_imu else None
        self._tracker = (
            InertialTracker(rig, config, self._navigator) if self._navigator else Tracker(rig, config)
        )
        self._live = LivePose(rig, config)
        self._keyframe_ns: int | None = None
        self._frame: TrackedFrame | None = None
        refines = config.mode in ("slam", "odometry") and config.odometry.patch_tracks
        self._rig = Rig.of(rig)
        self._window = Window(self._rig, config, config.mapping.window_keyframes if refines else 0)
        self._under_way: deque[_Refinement] = deque()
        self._previous: KeyframeCandidate | None = None  # the window's newest; only its jobs touch these two
        self.tracking_ms = 0.0  # of the last frame, without the window

    @property
    def masked_rig(self) -> StereoRig:
        return self._tracker.front.matcher.rig

    def set_rig(self, rig: StereoRig) -> None:
        self._tracker.front.set_rig(rig)
        self._rig = Rig.of(rig)

    def track(
        self, pair: StereoFrame, schedule: Schedule = at_once
    ) -> tuple[TrackedFrame, PendingCandidate | None]:
        due = []
        while self._under_way and pair.stamp_ns - self._under_way[0].candidate.stamp_ns >= _DELAY_NS:
            refinement = self._under_way.popleft()
            due.append((refinement, refinement.estimate()))
        started = time.perf_counter()
        for refinement, estimate in due:
            self._take_in(refinement, estimate)
        reckoned, candidate = self._tracker.track(pair)
        if self._navigator:
            reckoned = self._with_imu(self._navigator, reckoned, bool(due))
        self._frame = frame = self._live.follow(reckoned, self._tracker.disparity_px)
        self.tracking_ms = (time.perf_counter() - started) * 1e3
        if candidate is None:
            return frame, None
        keystate, is_bridged = None, isinstance(self._tracker, InertialTracker) and self._tracker.is_bridged
        if self._navigator:
            keystate = self._navigator.keystate(
                self._keyframe_ns, candidate.stamp_ns, candidate.T_reckoned_cam
            )
        self._keyframe_ns = candidate.stamp_ns
        pending = schedule(
            partial(self._refine, self._rig, candidate, frame.T_odom_cam, keystate, is_bridged)
        )
        self._under_way.append(_Refinement(candidate, self._tracker.front.realignments, pending))
        is_level = self._navigator is not None and self._navigator.watch.is_confirmed
        return frame, lambda: _refined(candidate, pending(), is_level)

    def add_imu(self, stamp_ns: int, readings: Sequence[float]) -> None:
        if self._navigator:
            self._navigator.add_sample(stamp_ns, readings)

    def set_imu(self, imu: Imu) -> None:
        """In place of the one given at the start, before the first sample."""
        if isinstance(self._tracker, InertialTracker):
            self._navigator = self._tracker.navigator = _navigator(self._rig.views[0].stereo, imu)

    def departure(self) -> Departure | None:
        """The newest frame's state in `odom`, while the IMU knows the motion."""
        frame = self._frame
        return (
            self._navigator.departure(frame.T_odom_cam)
            if self._navigator and frame and frame.has_pose
            else None
        )

    def _with_imu(self, navigator: Navigator, reckoned: TrackedFrame, has_news: bool) -> TrackedFrame:
        assert isinstance(self._tracker, InertialTracker)
        if self._tracker.T_expected is not None:
            self._live.absorb(self._tracker.T_expected, reckoned.T_odom_cam)
        if navigator.watch.is_refuted:
            self._live.levelling.forget()
        elif estimate := navigator.estimate:
            self._live.level(estimate, reckoned.T_odom_cam, reckoned.stamp_ns, has_news)
        T_cam_imu, time_offset_s = navigator.calibration()
        return replace(reckoned, T_cam_imu=T_cam_imu, imu_time_offset_s=time_offset_s)

    def _refine(
        self,
        rig: Rig,
        candidate: KeyframeCandidate,
        T_odom_cam: Pose,
        keystate: Keystate | None,
        is_bridged: bool,
    ) -> Estimate:
        previous, self._previous = self._previous, candidate
        self._window.set_rig(rig)
        if previous is None or previous.segment != candidate.segment:
            return self._window.restart(candidate.stamp_ns, [candidate.tracks], T_odom_cam, keystate)
        T_previous_cam = se3.between(previous.T_reckoned_cam, candidate.T_reckoned_cam)
        information = np.linalg.inv(candidate.covariance + 1e-12 * np.eye(6))
        motion = Constraint(previous.stamp_ns, candidate.stamp_ns, T_previous_cam, information)
        return self._window.add(motion, [candidate.tracks], keystate, is_bridged)

    def _take_in(self, refinement: _Refinement, estimate: Estimate) -> None:
        if refinement.realignments == self._tracker.front.realignments:  # else the rig has turned since
            self._tracker.recalibrate(estimate.misalignments[0])
        T_world_reckoned = estimate.T_world_body @ se3.inverse(refinement.candidate.T_reckoned_cam)
        self._live.aim(refinement.candidate.segment, T_world_reckoned, estimate.disparity_variances[0])
        if self._navigator and estimate.imu:
            self._navigator.adopt(
                estimate.imu.turned(T_world_reckoned[:3, :3].T), refinement.candidate.stamp_ns
            )


def _navigator(rig: StereoRig, imu: Imu) -> Navigator:
    T_left_imu = np.asarray(imu.T_left_imu, float)
    is_pose = T_left_imu.shape == (4, 4) and np.isfinite(T_left_imu).all()
    if not (is_pose and np.allclose(se3.normalized(T_left_imu), T_left_imu, atol=0.01)):
        raise SlamError("The IMU's T_left_imu is no rigid motion. Give a right-handed 4 × 4 pose, in metres.")
    return Navigator(imu, se3.from_parts(rig.R_optical_rect.T, np.zeros(3)) @ T_left_imu)


def _refined(candidate: KeyframeCandidate, estimate: Estimate, is_level: bool) -> KeyframeCandidate:
    """The map takes gravity only from an IMU that `is_level`: at rest a wrong mount does not show."""
    if is_level and estimate.imu:
        gravity = estimate.imu.down @ estimate.T_world_body[:3, :3]
        candidate = replace(candidate, gravity=gravity, gravity_sigma_rad=estimate.imu.tilt_sigma_rad)
    return replace(
        candidate,
        constraints=estimate.constraints,
        misalignment=estimate.misalignments[0],
        variance_inflation=estimate.variance_inflation,
    )
