"""The sliding window: the latest keyframes' body poses and misalignments, refined jointly with their tracks.

A keyframe's unknowns are a step T_world_body @ exp(step), each view's misalignment, and each view's error in
focal length. That is never applied: it is there so that it does not pass for a disparity bias. The oldest
pose is held, which fixes the gauge, and what leaves the window stays as a prior. An IMU's unknowns follow
those of all keyframes. See docs/estimator.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Rig
from semidense_slam.inertial import model as imu
from semidense_slam.inertial.model import ImuEstimate
from semidense_slam.inertial.navigator import Keystate
from semidense_slam.odometry import landmarks
from semidense_slam.odometry.bundle import BLOCK, FOCAL
from semidense_slam.odometry.equations import NormalEquations
from semidense_slam.odometry.inertial_window import InertialWindow
from semidense_slam.odometry.landmarks import Landmarks
from semidense_slam.odometry.self_calibration import SelfCalibration
from semidense_slam.values import Constraint

_MAX_ITERATIONS = 5
_SETTLED_CHI_SQUARE = 300.0  # of a step, below which the next keyframe finishes the job
_MIN_SHARED_TRACKS = 15
_FOCAL_SIGMA, _FOCAL_DRIFT = 0.01, 1e-5  # relative; the drift is that of a keyframe
_TRACE = 1e-6  # the weight of a measurement that is there only to keep the equations regular


@dataclass(frozen=True, eq=False)
class Estimate:
    """The newest keyframe's state. Arrays have a row for each view."""

    T_world_body: Pose
    misalignments: Array
    disparity_variances: Array  # px², that the misalignment leaves on all of a view's disparities
    constraints: tuple[Constraint, ...]  # between the bodies of consecutive keyframes
    variance_inflation: float
    imu: ImuEstimate | None = None


@dataclass(eq=False)
class _State:
    stamp_ns: int
    T_world_body: Pose
    misalignments: Array
    sightings: list[Array]  # of each view, less those that the prior has taken over


class Window:
    """With a `size` under 2 it only finds pitch and roll, and passes the tracker's motions on."""

    def __init__(self, rig: Rig, config: Config, size: int) -> None:
        self._rig, self._size = rig, size
        self._calibrations = [SelfCalibration(view.stereo, config) for view in rig.views]
        self._block = 6 + (model.SIZE + 1) * len(rig.views)
        self._states: list[_State] = []
        self._prior = NormalEquations.zeros(0)  # all but the window's landmarks, linearised at its states
        self._inertial: InertialWindow | None = None

    def set_rig(self, rig: Rig) -> None:
        self._rig = rig
        for calibration, view in zip(self._calibrations, rig.views, strict=True):
            calibration.rig = view.stereo

    def restart(
        self, stamp_ns: int, tracks: Sequence[Array], T_world_body: Pose, keystate: Keystate | None = None
    ) -> Estimate:
        """Begin a segment. Of the past, only the calibration stays."""
        self._drop_imu()
        self._append(stamp_ns, tracks, T_world_body)
        while len(self._states) > 1:
            self._marginalise_oldest()
        self._append_imu(keystate)
        return self._optimise()

    def add(
        self,
        motion: Constraint,
        tracks: Sequence[Array],
        keystate: Keystate | None = None,
        is_bridged: bool = False,
    ) -> Estimate:
        """Add the keyframe that the tracker's `motion` leads to, with what each view sees in it.

        A motion that `is_bridged` comes from the IMU.
        """
        previous = self._states[-1]
        if keystate is None:
            self._drop_imu()
        state = self._append(motion.to_ns, tracks, se3.normalized(previous.T_world_body @ motion.T_from_to))
        self._append_imu(keystate)
        shared = sum(map(landmarks.count_shared, previous.sightings, state.sightings))
        is_inertial = is_bridged and self._inertial and self._inertial.joins_newest
        weight = _TRACE if shared >= _MIN_SHARED_TRACKS or is_inertial else 1.0  # nothing may count twice
        J = _motion_jacobian(motion.T_from_to)
        poses = np.r_[self._pose(-2), self._pose(-1)]
        self._prior.add(poses, J.T @ motion.information @ J * (weight / self._inflation))
        estimate = self._optimise()
        if len(self._states) >= self._size:
            self._marginalise_oldest()
        return estimate

    @property
    def _inflation(self) -> float:
        return min(calibration.variance_inflation for calibration in self._calibrations)

    @property
    def _camera_unknowns(self) -> int:
        return len(self._states) * self._block

    @property
    def _poses(self) -> Array:
        return np.array([state.T_world_body for state in self._states])

    def _pose(self, keyframe: int) -> Array:
        """The indices of its unknowns."""
        return keyframe % len(self._states) * self._block + np.arange(6)

    def _misalignment(self, keyframe: int, view: int) -> Array:
        return self._pose(keyframe)[0] + 6 + view * model.SIZE + np.arange(model.SIZE)

    def _focal(self, keyframe: int, view: int) -> Array:
        return self._pose(keyframe)[:1] + self._block - len(self._rig.views) + view

    def _append(self, stamp_ns: int, tracks: Sequence[Array], T_world_body: Pose) -> _State:
        previous = self._states[-1] if self._states else None
        start = previous.misalignments if previous else np.zeros((len(tracks), model.SIZE))
        self._states.append(state := _State(stamp_ns, T_world_body, start, []))
        self._prior = self._prior.extended(self._block, at=self._camera_unknowns - self._block)
        for view, calibration in enumerate(self._calibrations):
            own = self._misalignment(-1, view)
            self._prior.add(own, *calibration.observe_rows(stamp_ns, tracks[view], start[view]))
            used = tracks[view] if self._size > 1 else tracks[view][:0]
            state.sightings.append(landmarks.sightings(used, calibration.design_effect))
            own = np.r_[own, self._focal(-1, view)]
            if previous:
                drift = calibration.drift_information((stamp_ns - previous.stamp_ns) * 1e-9)
                drift = np.diag(np.r_[drift, _FOCAL_DRIFT**-2])
                self._prior.add(np.r_[own - self._block, own], np.kron([[1, -1], [-1, 1]], drift))
            else:
                self._prior.add(own, np.diag(np.r_[calibration.prior_information(), _FOCAL_SIGMA**-2]))
        return state

    def _append_imu(self, keystate: Keystate | None) -> None:
        if keystate is None or self._size < 2:
            return
        T_world_body = self._states[-1].T_world_body
        keystates: list[Keystate | None] = [keystate]
        if self._inertial is None:
            self._inertial = InertialWindow(keystate, T_world_body, self._block)
            self._prior = self._prior.extended(imu.SIZE)
            self._prior.add(
                self._camera_unknowns + np.arange(imu.SIZE), *self._inertial.first_equations(keystate.stated)
            )
            keystates = [None] * (len(self._states) - 1) + [keystate._replace(interval=None)]
        for own in keystates:
            self._prior = self._prior.extended(3)
            self._prior.add(np.arange(-3, 0), self._inertial.append(own, T_world_body))

    def _drop_imu(self) -> None:
        if self._inertial:
            self._prior = self._prior.marginalised(np.arange(self._camera_unknowns, len(self._prior.g)))
            self._inertial = None

    def _optimise(self) -> Estimate:
        states = self._states
        seen = [landmarks.gather(own) for own in zip(*(state.sightings for state in states), strict=True)]
        for _ in range(_MAX_ITERATIONS):
            H, g = self._linearise(seen)
            if self._inertial:
                self._inertial.add_factors(NormalEquations(H, g), self._poses)
            step, covariance = self._solve(H, g)
            self._prior = self._prior.moved(step)
            for state, own in zip(
                states, step[: self._camera_unknowns].reshape(len(states), -1), strict=True
            ):
                state.T_world_body = state.T_world_body @ se3.exp(own[:6])
                state.misalignments = state.misalignments + own[6 : -len(seen)].reshape(-1, model.SIZE)
            if self._inertial:
                self._inertial.retract(step)
            if step @ H @ step * self._inflation < _SETTLED_CHI_SQUARE:
                break
        variances = [
            calibration.by_mean_disparity
            @ _part(covariance, self._misalignment(-1, view))
            @ calibration.by_mean_disparity
            for view, calibration in enumerate(self._calibrations)
        ]
        constraints = tuple(self._constraints(covariance))
        return Estimate(
            states[-1].T_world_body,
            states[-1].misalignments,
            np.array(variances),
            constraints,
            self._inflation,
            self._inertial.conclude(covariance) if self._inertial else None,
        )

    def _linearise(self, seen: Sequence[Landmarks]) -> NormalEquations:
        """The prior plus each view's landmarks, whose cameras move with the body by the mount's adjoint."""
        H, g = self._prior.extended(0)
        count, size, T_world_body = len(self._states), self._camera_unknowns, self._poses
        misalignments = np.array([state.misalignments for state in self._states])
        for index, (view, own) in enumerate(zip(self._rig.views, seen, strict=True)):
            if not len(own.camera):
                continue
            cameras = landmarks.equations(
                view.stereo, own, T_world_body @ view.T_body_cam, misalignments[:, index]
            )
            by_state = np.zeros((BLOCK, self._block))
            by_state[:6, :6] = -se3.adjoint(se3.inverse(view.T_body_cam))
            by_state[np.arange(6, FOCAL), self._misalignment(0, index)[: model.IN_DISPARITY]] = 1
            by_state[FOCAL, self._focal(0, index)] = 1
            weighted = by_state / self._calibrations[index].variance_inflation
            by_cameras = (cameras.H.reshape(-1, BLOCK) @ weighted).reshape(count, BLOCK, -1)
            H[:size, :size] += (by_state.T @ by_cameras).reshape(size, size)
            g[:size] += (cameras.g.reshape(count, BLOCK) @ weighted).ravel()
        return NormalEquations(H, g)

    def _solve(self, H: Array, g: Array) -> tuple[Array, Array]:
        """The step and its covariance.

        Two beliefs are no Gaussians, so they act here and stay out of the prior, where new evidence could not
        undo them: that a rig is sound unless it is clearly knocked, and exact unless it is measurably not.
        """
        covariance = np.zeros_like(H)
        covariance[6:, 6:] = np.linalg.inv(H[6:, 6:])
        step = -covariance @ g
        now = np.array([state.misalignments for state in self._states])
        shares = []
        for view, calibration in enumerate(self._calibrations):
            own = self._misalignment(-1, view)
            if not calibration.is_knocked(now[-1, view] + step[own], _part(covariance, own)):
                yaw = own[model.YAW]  # a Kalman update, with a measured yaw of 0
                gain = covariance[yaw] / (covariance[yaw, yaw] + calibration.sound_yaw_variance)
                step -= gain * (now[-1, view, model.YAW] + step[yaw])
                covariance -= np.outer(gain, covariance[yaw])
            sets_scale = self._inertial is not None and landmarks.are_far(self._states[-1].sightings[view])
            shares.append(
                calibration.applied_share(now[-1, view] + step[own], _part(covariance, own), sets_scale)
            )

        # The poses, and the IMU's unknowns, that go with the applied misalignments.
        within = np.arange(len(g)) % self._block * (np.arange(len(g)) < self._camera_unknowns)
        is_focal, is_free_pose = within >= self._block - len(shares), (within < 6) & (np.arange(len(g)) >= 6)
        is_misalignment = (within >= 6) & ~is_focal
        applied = (now + step[is_misalignment].reshape(now.shape)) * np.array(shares)[:, None]
        if self._size < 2:  # without motion, only a part of what shifts the disparities would be corrected
            applied[..., [model.YAW, model.TANGENTIAL]] = 0
        step[is_misalignment], step[is_focal] = (applied - now).ravel(), 0
        rows = H[is_free_pose]
        pull = g[is_free_pose] + rows[:, is_misalignment] @ step[is_misalignment]
        step[is_free_pose] = -np.linalg.solve(rows[:, is_free_pose], pull)
        return step, covariance

    def _constraints(self, covariance: Array) -> list[Constraint]:
        """Their information is that of noise alone, as direct alignment's is: both share the lenses."""
        constraints = []
        for index, (a, b) in enumerate(pairwise(self._states)):
            T_a_b = se3.between(a.T_world_body, b.T_world_body)
            J = _motion_jacobian(T_a_b)
            both = _part(covariance, np.r_[self._pose(index), self._pose(index + 1)])
            information = np.linalg.inv(J @ both @ J.T) * self._inflation
            constraints.append(Constraint(a.stamp_ns, b.stamp_ns, T_a_b, (information + information.T) / 2))
        return constraints

    def _marginalise_oldest(self) -> None:
        """With the landmarks that it sees."""
        seen = []
        for view in range(len(self._rig.views)):
            gone, staying = landmarks.split([state.sightings[view] for state in self._states])
            seen.append(landmarks.gather(gone))
            for state, own in zip(self._states, staying, strict=True):
                state.sightings[view] = own
        equations = self._linearise(seen)
        equations.add(self._pose(0), _TRACE * np.eye(6))  # the last pose of a segment is tied to nothing
        leaving = np.arange(self._block)
        if self._inertial:
            self._inertial.add_factors(equations, self._poses, count=1)
            model_unknowns = self._camera_unknowns + np.arange(imu.SIZE)
            elapsed_s = (self._states[1].stamp_ns - self._states[0].stamp_ns) * 1e-9
            equations = equations.diffused(model_unknowns, self._inertial.drop_oldest(elapsed_s))
            leaving = np.r_[leaving, model_unknowns[-1] + 1 + np.arange(3)]
        self._prior = equations.marginalised(leaving)
        del self._states[0]


def _part(matrix: Array, unknowns: Array) -> Array:
    return matrix[unknowns[:, None], unknowns]


def _motion_jacobian(T_a_b: Pose) -> Array:
    """The derivative of the motion's twist by the steps of a and of b."""
    return np.hstack([-se3.adjoint(se3.inverse(T_a_b)), np.eye(6)])
