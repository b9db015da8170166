"""The odometry stage: the tracker measures every frame, and the window refines its keyframes beside it."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu
from semidense_slam.geometry.rig import Rig, StereoRig, ViewId
from semidense_slam.inertial.extrapolation import Departure
from semidense_slam.inertial.navigator import Keystate, Navigator
from semidense_slam.odometry.inertial_tracker import InertialTracker
from semidense_slam.odometry.kinematics import Shot
from semidense_slam.odometry.live_pose import LivePose
from semidense_slam.odometry.tracker import Promotion, Tracker
from semidense_slam.odometry.view_tracker import ViewTracker
from semidense_slam.odometry.window import Estimate, Window
from semidense_slam.values import Constraint, KeyframeCandidate, RigFrame, StereoFrame, TrackedFrame

# Starts a job, no sooner than those before it, and gives the function that waits for its result.
Schedule = Callable[[Callable[[], Any]], Callable[[], Any]]
PendingCandidate = Callable[[], KeyframeCandidate]

# The window's result counts from the first frame whose stamp is this much later. It is ready
# before, so no frame waits for it, and the same input gives the same poses on any machine.
_DELAY_NS = 60_000_000


def at_once(job: Callable[[], Any]) -> Callable[[], Any]:
    result = job()
    return lambda: result


class _Keyframe(NamedTuple):
    """What the window takes."""

    rig: Rig
    candidate: KeyframeCandidate  # as the tracker gave it
    shots: Mapping[int, Shot]
    realignments: Mapping[ViewTracker, int]  # of each of the rig's views, at that time
    T_odom_cam: Pose
    keystate: Keystate | None
    is_bridged: bool

    def tracks(self, rig: Rig) -> list[Array]:
        seen = {own.view: own.tracks for own in self.candidate.views}
        return [seen.get(view.id, self.candidate.tracks[:0]) for view in rig.views]


class _Refinement(NamedTuple):
    stamp_ns: int
    keyframe: Callable[[], _Keyframe]
    estimate: Callable[[], Estimate]


class Odometry:
    def __init__(self, rig: Rig | StereoRig, config: Config, imu: Imu | None = None) -> None:
        self._rig = rig = Rig.of(rig)
        self._config = config
        self._navigator = _navigator(rig.first, imu) if imu and config.odometry.use_imu else None
        self._tracker = (
            InertialTracker(rig, config, self._navigator) if self._navigator else Tracker(rig, config)
        )
        self._live = LivePose(rig.first, config)
        self._keyframe_ns: int | None = None
        self._frame: TrackedFrame | None = None
        self._under_way: deque[_Refinement] = deque()
        # Only the window's jobs touch these two.
        self._window = self._new_window(rig)
        self._newest: _Keyframe | None = None
        self.tracking_ms = 0.0  # of the last frame, until its pose was known

    def masked_rig(self, pair: int = 0) -> StereoRig:
        return self._tracker.views[ViewId(pair)].front.matcher.rig

    def set_rig(self, rig: Rig) -> None:
        self._wait_for_tracker()
        self._tracker.set_rig(rig)
        self._rig = rig

    def postpone_keyframes(self, is_behind: bool) -> None:
        """While the caller is behind its cameras, keyframes lie further apart, so that it can catch up."""
        self._tracker.is_behind = is_behind

    def track(
        self, images: RigFrame | StereoFrame, schedule: Schedule = at_once
    ) -> tuple[TrackedFrame, PendingCandidate | None]:
        self._wait_for_tracker()
        due = []
        while self._under_way and images.stamp_ns - self._under_way[0].stamp_ns >= self._delay_ns:
            refinement = self._under_way.popleft()
            due.append((refinement.keyframe(), refinement.estimate()))
        started = time.perf_counter()
        for keyframe, estimate in due:
            self._take_in(keyframe, estimate)
        reckoned, promotion = self._tracker.track(images)
        if self._navigator:
            reckoned = self._with_imu(self._navigator, reckoned, bool(due))
        self._frame = frame = self._live.follow(reckoned, self._tracker.disparity_px)
        self.tracking_ms = (time.perf_counter() - started) * 1e3
        return frame, promotion and self._promote(promotion, frame.T_odom_cam, schedule)

    def _promote(self, promotion: Promotion, T_odom_cam: Pose, schedule: Schedule) -> PendingCandidate:
        """Two jobs: the keyframe's features, which the next frame needs, and then the window."""
        tracker, rig, stamp_ns, keystate = self._tracker, self._rig, promotion.frame.stamp_ns, None
        is_bridged = isinstance(tracker, InertialTracker) and tracker.is_bridged
        if self._navigator:
            keystate = self._navigator.keystate(self._keyframe_ns, stamp_ns, promotion.frame.T_odom_cam)
        self._keyframe_ns = stamp_ns

        def make() -> _Keyframe:
            candidate, shots = promotion.make()
            realignments = {view: view.front.realignments for view in tracker.views.values()}
            return _Keyframe(rig, candidate, shots, realignments, T_odom_cam, keystate, is_bridged)

        earlier = [refinement.estimate for refinement in self._under_way]

        def refine() -> Estimate:
            while earlier:  # emptied, or each keyframe would hold on to all before it
                earlier.pop()()
            return self._refine(keyframe())

        keyframe = schedule(make)
        estimate = schedule(refine)
        self._under_way.append(_Refinement(stamp_ns, keyframe, estimate))
        is_level = self._navigator is not None and self._navigator.watch.is_confirmed
        return lambda: _refined(keyframe(), estimate(), is_level)

    def _wait_for_tracker(self) -> None:
        if self._under_way:
            self._under_way[-1].keyframe()

    @property
    def _delay_ns(self) -> int:
        return round(_DELAY_NS * len(self._rig.centres) ** 1.5)  # the work grows faster than the pairs

    def add_imu(self, stamp_ns: int, readings: Sequence[float]) -> None:
        if self._navigator:
            self._navigator.add_sample(stamp_ns, readings)

    def set_imu(self, imu: Imu) -> None:
        """In place of the one given at the start, before the first sample."""
        if isinstance(self._tracker, InertialTracker):
            self._navigator = self._tracker.navigator = _navigator(self._rig.first, imu)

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

    def _new_window(self, rig: Rig) -> Window:
        config = self._config
        refines = config.mode in ("slam", "odometry") and config.odometry.patch_tracks
        size = config.mapping.window_keyframes if refines else 0
        # Each pair brings unknowns of its own, and the work grows with the cube of their number.
        return Window(rig, config, max(round(size / math.sqrt(len(rig.centres))), min(size, 2)))

    def _refine(self, keyframe: _Keyframe) -> Estimate:
        rig, candidate, shots, _, T_odom_cam, keystate, is_bridged = keyframe
        previous = self._newest
        if _layout(rig) != _layout(self._window.rig):
            self._window = self._new_window(rig)  # which goes on from the old one's last keyframe
            if previous:
                start = previous.candidate.stamp_ns, previous.tracks(rig), previous.T_odom_cam
                self._window.restart(*start, previous.keystate, previous.shots)
        self._window.set_rig(rig)
        if previous is None or previous.candidate.segment != candidate.segment:
            estimate = self._window.restart(
                candidate.stamp_ns, keyframe.tracks(rig), T_odom_cam, keystate, shots
            )
        else:
            T_previous_cam = se3.between(previous.candidate.T_reckoned_cam, candidate.T_reckoned_cam)
            information = np.linalg.inv(candidate.covariance + 1e-12 * np.eye(6))
            motion = Constraint(previous.candidate.stamp_ns, candidate.stamp_ns, T_previous_cam, information)
            estimate = self._window.add(motion, keyframe.tracks(rig), keystate, is_bridged, shots)
        self._newest = keyframe._replace(T_odom_cam=estimate.T_world_body)
        return estimate

    def _take_in(self, keyframe: _Keyframe, estimate: Estimate) -> None:
        candidate = keyframe.candidate
        for index, (view, realignments) in enumerate(keyframe.realignments.items()):
            if realignments == view.front.realignments:  # else the rig has turned since
                view.recalibrate(estimate.misalignments[index])
            if index:
                view.set_mount(estimate.mounts[index], estimate.mount_sigmas_rad[index])
        T_world_reckoned = estimate.T_world_body @ se3.inverse(candidate.T_reckoned_cam)
        self._live.aim(candidate.segment, T_world_reckoned, estimate.disparity_variances.min())
        if self._navigator and estimate.imu:
            self._navigator.adopt(estimate.imu.turned(T_world_reckoned[:3, :3].T), candidate.stamp_ns)


def _layout(rig: Rig) -> list[tuple[ViewId, tuple[int, int]]]:
    return [(view.id, view.stereo.shape) for view in rig.views]


def _navigator(rig: StereoRig, imu: Imu) -> Navigator:
    T_left_imu = np.asarray(imu.T_left_imu, float)
    if not se3.is_rigid(T_left_imu):
        raise SlamError("The IMU's T_left_imu is no rigid motion. Give a right-handed 4 × 4 pose, in metres.")
    return Navigator(imu, rig.T_optical_rect.T @ T_left_imu)


def _refined(keyframe: _Keyframe, estimate: Estimate, is_level: bool) -> KeyframeCandidate:
    """The map takes gravity only from an IMU that `is_level`: at rest a wrong mount does not show."""
    rows = {view.id: index for index, view in enumerate(keyframe.rig.views)}
    first, *further = (
        replace(
            own,
            misalignment=estimate.misalignments[rows[own.view]],
            T_body_cam=estimate.T_body_cams[rows[own.view]],
            mount_sigma_rad=float(estimate.mount_sigmas_rad[rows[own.view]]),
            variance_inflation=estimate.variance_inflation,
        )
        for own in keyframe.candidate.views
    )
    if is_level and estimate.imu:
        gravity = estimate.imu.down @ estimate.T_world_body[:3, :3]
        first = replace(first, gravity=gravity, gravity_sigma_rad=estimate.imu.tilt_sigma_rad)
    return replace(first, constraints=estimate.constraints, further_views=tuple(further))
