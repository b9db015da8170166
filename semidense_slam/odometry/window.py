"""The sliding window: the latest keyframes' body poses and the calibration, refined with their tracks.

`unknowns` lists what is estimated of the cameras; an IMU's unknowns follow. The error in focal length is
never applied: it is there so that it does not pass for a disparity bias. The oldest pose is held, which fixes
the gauge, and what leaves the window stays as a prior. See docs/estimator.md.
"""

from collections.abc import Iterator, Mapping, Sequence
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
from semidense_slam.odometry.equations import NormalEquations, inverse_of_definite
from semidense_slam.odometry.flex import MOUNT_SIGMAS, Flex
from semidense_slam.odometry.inertial_window import InertialWindow
from semidense_slam.odometry.kinematics import Shot
from semidense_slam.odometry.landmarks import Landmarks
from semidense_slam.odometry.self_calibration import SelfCalibration
from semidense_slam.odometry.unknowns import Unknowns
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
    mounts: Array  # T_body_cam, as refined
    mount_sigmas_rad: Array
    T_body_cams: Array  # in this keyframe, as each view took its images
    constraints: tuple[Constraint, ...]  # between the bodies of consecutive keyframes
    variance_inflation: float
    imu: ImuEstimate | None = None


@dataclass(eq=False)
class _State:
    stamp_ns: int
    T_world_body: Pose
    T_body_shots: dict[int, Pose]  # by pair
    deviation_variances: dict[int, Array]  # by pair
    sightings: list[Array]  # of each view, less those that the prior has taken over


class Window:
    """With a `size` under 2 it only finds pitch and roll, and passes the tracker's motions on."""

    def __init__(self, rig: Rig, config: Config, size: int) -> None:
        self._size, self._unknowns = size, Unknowns(rig)
        self._calibrations = [SelfCalibration(view.stereo, config) for view in rig.views]
        self._flex = {pair: Flex() for pair in self._unknowns.further_pairs}
        self._states: list[_State] = []
        self._values = np.zeros(self._unknowns.size)  # of the cameras' unknowns, but for the poses
        # All but the window's landmarks, linearised at its states.
        self._prior = NormalEquations.zeros(self._unknowns.size)
        self._inertial: InertialWindow | None = None
        for pair in self._flex:
            self._prior.add(self._unknowns.mount(pair), np.diag(MOUNT_SIGMAS**-2))
        for view, calibration in zip(rig.views, self._calibrations, strict=True):
            if view.id.part:
                self._prior.add(self._unknowns.periphery(view), np.diag(calibration.periphery_information()))

    @property
    def rig(self) -> Rig:
        return self._unknowns.rig

    def set_rig(self, rig: Rig) -> None:
        """With the same views."""
        if rig is not self.rig:
            self._unknowns.set_rig(rig)
        for calibration, view in zip(self._calibrations, rig.views, strict=True):
            calibration.rig = view.stereo

    def restart(
        self,
        stamp_ns: int,
        tracks: Sequence[Array],
        T_world_body: Pose,
        keystate: Keystate | None = None,
        shots: Mapping[int, Shot] | None = None,
    ) -> Estimate:
        """Begin a segment. Of the past, only the calibration stays."""
        self._drop_imu()
        self._append(stamp_ns, tracks, T_world_body, shots or {})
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
        shots: Mapping[int, Shot] | None = None,
    ) -> Estimate:
        """Add the keyframe that the tracker's `motion` leads to, with what each view sees in it.

        A motion that `is_bridged` comes from the IMU. `shots` are of the pairs with stamps of their own.
        """
        previous = self._states[-1]
        if keystate is None:
            self._drop_imu()
        T_world_body = se3.normalized(previous.T_world_body @ motion.T_from_to)
        state = self._append(motion.to_ns, tracks, T_world_body, shots or {})
        self._append_imu(keystate)
        shared = sum(map(landmarks.count_shared, previous.sightings, state.sightings))
        is_inertial = is_bridged and self._inertial and self._inertial.joins_newest
        weight = _TRACE if shared >= _MIN_SHARED_TRACKS or is_inertial else 1.0  # nothing may count twice
        J = _motion_jacobian(motion.T_from_to)
        poses = np.concatenate([self._unknowns.pose(-2), self._unknowns.pose(-1)])
        self._prior.add(poses, J.T @ motion.information @ J * (weight / self._inflation))
        estimate = self._optimise()
        if len(self._states) >= self._size:
            self._marginalise_oldest()
        return estimate

    @property
    def _inflation(self) -> float:
        """That of the best view. A blind one has not shown its lenses' errors."""
        inflations = [calibration.variance_inflation for calibration in self._calibrations]
        seeing = [own for own, seen in zip(inflations, self._states[-1].sightings, strict=True) if len(seen)]
        return min(seeing, default=max(inflations))

    @property
    def _poses(self) -> Array:
        return np.array([state.T_world_body for state in self._states])

    def _append(
        self, stamp_ns: int, tracks: Sequence[Array], T_world_body: Pose, shots: Mapping[int, Shot]
    ) -> _State:
        unknowns, previous = self._unknowns, self._states[-1] if self._states else None
        at, block = unknowns.keyframes * unknowns.block, unknowns.block
        start = self._values[at - block : at] if previous else np.zeros(block)
        self._values = np.concatenate([self._values[:at], start, self._values[at:]])
        self._prior = self._prior.extended(block, at)
        unknowns.keyframes += 1
        T_body_shots = {pair: shot.T_body_shot for pair, shot in shots.items()}
        self._states.append(state := _State(stamp_ns, T_world_body, T_body_shots, {}, []))
        for view, calibration, seen in zip(self.rig.views, self._calibrations, tracks, strict=True):
            (*_, own), J = unknowns.of_misalignment(view)
            rows = calibration.observe_rows(stamp_ns, seen, J @ self._values[own])
            self._prior.add(own, J.T @ rows.H @ J, rows.g @ J)
            state.sightings.append(
                landmarks.sightings(seen if self._size > 1 else seen[:0], calibration.design_effect)
            )
            if view.id.part:
                continue
            own = np.concatenate([own, unknowns.focal(-1, view.id.pair)])
            if previous:
                drift = calibration.drift_information((stamp_ns - previous.stamp_ns) * 1e-9)
                drift = np.diag(np.append(drift, _FOCAL_DRIFT**-2))
                self._prior.add(
                    np.concatenate([own - block, own]), np.block([[drift, -drift], [-drift, drift]])
                )
            else:
                self._prior.add(own, np.diag(np.append(calibration.prior_information(), _FOCAL_SIGMA**-2)))
        for pair, flex in self._flex.items():
            own = unknowns.deviation(-1, pair)
            variances = flex.deviation_variances + (shots[pair].variances if pair in shots else 0)
            self._values[own], state.deviation_variances[pair] = 0, variances
            self._prior.add(own, np.diag(1 / variances))
        return state

    def _append_imu(self, keystate: Keystate | None) -> None:
        if keystate is None or self._size < 2:
            return
        T_world_body, unknowns = self._states[-1].T_world_body, self._unknowns
        keystates: list[Keystate | None] = [keystate]
        if self._inertial is None:
            self._inertial = InertialWindow(keystate, T_world_body, unknowns.block, unknowns.shared)
            self._prior = self._prior.extended(imu.SIZE)
            first = self._inertial.first_equations(keystate.stated)
            self._prior.add(unknowns.size + np.arange(imu.SIZE), *first)
            keystates = [None] * (len(self._states) - 1) + [keystate._replace(interval=None)]
        for own in keystates:
            self._prior = self._prior.extended(3)
            self._prior.add(np.arange(-3, 0), self._inertial.append(own, T_world_body))

    def _drop_imu(self) -> None:
        if self._inertial:
            self._prior = self._prior.marginalised(np.arange(self._unknowns.size, len(self._prior.g)))
            self._inertial = None

    def _optimise(self) -> Estimate:
        states, unknowns = self._states, self._unknowns
        seen = [landmarks.gather(own) for own in zip(*(state.sightings for state in states), strict=True)]
        for _ in range(_MAX_ITERATIONS):
            H, g = self._linearise(seen)
            if self._inertial:
                self._inertial.add_factors(NormalEquations(H, g), self._poses)
            step, covariance = self._solve(H, g)
            self._prior = self._prior.moved(step)
            self._values = self._values + step[: unknowns.size]
            for state, own in zip(states, step[unknowns.pose(unknowns.every)], strict=True):
                state.T_world_body = state.T_world_body @ se3.exp(own)
            if self._inertial:
                self._inertial.retract(step)
            if step @ H @ step * self._inflation < _SETTLED_CHI_SQUARE:
                break
        for pair, flex in self._flex.items() if len(states) > 1 else ():
            own = unknowns.deviation(-1, pair)
            flex.learn(self._values[own], states[-1].deviation_variances[pair], covariance[own, own])
        misalignments, variances, mounts, sigmas_rad, T_body_cams = map(
            np.array, zip(*self._views(covariance), strict=True)
        )
        return Estimate(
            *(states[-1].T_world_body, misalignments, variances, mounts, sigmas_rad, T_body_cams),
            constraints=tuple(self._constraints(covariance)),
            variance_inflation=self._inflation,
            imu=self._inertial.conclude(covariance) if self._inertial else None,
        )

    def _views(self, covariance: Array) -> Iterator[tuple[Array, float, Pose, float, Pose]]:
        """Each one's part of the `Estimate`."""
        unknowns, mounts = self._unknowns, self._mounts()
        for view, calibration in zip(self.rig.views, self._calibrations, strict=True):
            (*_, own), J = unknowns.of_misalignment(view)
            by_own, mount, sigma_rad = calibration.by_mean_disparity @ J, view.T_body_cam, 0.0
            if view.id.pair in self._flex:
                correction = unknowns.mount(view.id.pair)
                mount = unknowns.T_body_cam(view, self._values[correction])
                sigma_rad = float(np.sqrt(covariance[correction, correction][3:].max()))
            variance = by_own @ _part(covariance, own) @ by_own
            yield J @ self._values[own], variance, mount, sigma_rad, unknowns.placed(view, mounts)[-1]

    def _mounts(self) -> dict[int, Array]:
        return self._unknowns.mounts(self._values, [state.T_body_shots for state in self._states])

    def _linearise(self, seen: Sequence[Landmarks]) -> NormalEquations:
        """The prior plus each view's landmarks, whose cameras move with the body by the mount's adjoint."""
        equations, unknowns = self._prior.extended(0), self._unknowns
        T_world_body, mounts = self._poses, self._mounts()
        for view, calibration, own in zip(self.rig.views, self._calibrations, seen, strict=True):
            if len(own.camera):
                T_body_cam = unknowns.placed(view, mounts)
                parts, by_parts = unknowns.of_misalignment(view)
                misalignments = self._values[parts] @ by_parts.T
                H, g = landmarks.equations(view.stereo, own, T_world_body @ T_body_cam, misalignments)
                cameras = NormalEquations(
                    H / calibration.variance_inflation, g / calibration.variance_inflation
                )
                equations.add_through(cameras, *unknowns.of_cameras(view, T_body_cam))
        return equations

    def _solve(self, H: Array, g: Array) -> tuple[Array, Array]:
        """The step and its covariance.

        Two beliefs are no Gaussians, so they act here and stay out of the prior, where new evidence could not
        undo them: that a rig is sound unless it is clearly knocked, and exact unless it is measurably not.
        """
        covariance = np.zeros_like(H)
        covariance[6:, 6:] = inverse_of_definite(H[6:, 6:])
        step, now, unknowns = -covariance @ g, self._values, self._unknowns
        applied, is_free = np.zeros(len(g)), np.arange(len(g)) >= 6
        for index, (view, calibration) in enumerate(zip(self.rig.views, self._calibrations, strict=True)):
            if view.id.part:
                every = newest = unknowns.periphery(view)
            else:
                every = unknowns.misalignment(unknowns.every, view.id.pair)
                newest, is_free[unknowns.focal(unknowns.every, view.id.pair)] = every[-1], False
                if not calibration.is_knocked(now[newest] + step[newest], _part(covariance, newest)):
                    yaw = newest[model.YAW]  # a Kalman update, with a measured yaw of 0
                    gain = covariance[yaw] / (covariance[yaw, yaw] + calibration.sound_yaw_variance)
                    step -= gain * (now[yaw] + step[yaw])
                    covariance -= np.outer(gain, covariance[yaw])
            sets_scale = self._inertial is not None and landmarks.are_far(self._states[-1].sightings[index])
            share = calibration.applied_share(
                now[newest] + step[newest], _part(covariance, newest), sets_scale
            )
            misalignments = (now[every] + step[every]) * share
            if (
                self._size < 2
            ):  # without motion, only a part of what shifts the disparities would be corrected
                misalignments[..., [model.YAW, model.TANGENTIAL]] = 0
            applied[every], is_free[every] = misalignments - now[every], False

        for pair in self._held_mounts():
            is_free[unknowns.mount(pair)] = False

        # The poses, the mounts and the IMU's unknowns that go with the applied misalignments.
        rows = H[is_free]
        applied[is_free] = -np.linalg.solve(rows[:, is_free], g[is_free] + rows @ applied)
        return applied, covariance

    def _held_mounts(self) -> set[int]:
        """A mount shows only against another pair. So of those that see, the first is held, as a gauge."""
        seeing = sorted(
            view.id.pair
            for index, view in enumerate(self.rig.views)
            if all(len(state.sightings[index]) for state in self._states[-2:])
        )
        return self._flex.keys() - {pair for pair in seeing if pair != seeing[0]}

    def _constraints(self, covariance: Array) -> list[Constraint]:
        """Their information is that of noise alone, as direct alignment's is: both share the lenses."""
        if len(self._states) < 2:
            return []
        steps = list(pairwise(self._states))
        motions = [se3.between(a.T_world_body, b.T_world_body) for a, b in steps]
        J, poses = np.array([*map(_motion_jacobian, motions)]), self._unknowns.pose(self._unknowns.every)
        both = np.hstack([poses[:-1], poses[1:]])
        informations = np.linalg.inv(J @ covariance[both[:, :, None], both[:, None]] @ J.swapaxes(1, 2))
        informations = (informations + informations.swapaxes(1, 2)) * (self._inflation / 2)
        return [
            Constraint(a.stamp_ns, b.stamp_ns, T_a_b, information)
            for (a, b), T_a_b, information in zip(steps, motions, informations, strict=True)
        ]

    def _marginalise_oldest(self) -> None:
        """With the landmarks that it sees."""
        seen, unknowns = [], self._unknowns
        for view in range(len(self.rig.views)):
            gone, staying = landmarks.split([state.sightings[view] for state in self._states])
            seen.append(landmarks.gather(gone))
            for state, own in zip(self._states, staying, strict=True):
                state.sightings[view] = own
        equations = self._linearise(seen)
        equations.add(unknowns.pose(0), _TRACE * np.eye(6))  # the last pose of a segment is tied to nothing
        leaving = np.arange(unknowns.block)
        drifts = [(unknowns.mount(pair), flex.drift_variances) for pair, flex in self._flex.items()]
        if self._inertial:
            self._inertial.add_factors(equations, self._poses, count=1)
            elapsed_s = (self._states[1].stamp_ns - self._states[0].stamp_ns) * 1e-9
            drifts.append((unknowns.size + np.arange(imu.SIZE), self._inertial.drop_oldest(elapsed_s)))
            leaving = np.concatenate([leaving, unknowns.size + imu.SIZE + np.arange(3)])
        if drifts:
            equations = equations.diffused(*map(np.concatenate, zip(*drifts, strict=True)))
        self._prior = equations.marginalised(leaving)
        self._values = self._values[unknowns.block :]
        unknowns.keyframes -= 1
        del self._states[0]


def _part(matrix: Array, unknowns: Array) -> Array:
    return matrix[unknowns[:, None], unknowns]


def _motion_jacobian(T_a_b: Pose) -> Array:
    """The derivative of the motion's twist by the steps of a and of b."""
    return np.hstack([-se3.adjoint(se3.inverse(T_a_b)), np.eye(6)])
