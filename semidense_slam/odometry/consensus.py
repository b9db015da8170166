"""One pose from the measurements of several views, less those that the others contradict."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.odometry.kinematics import Kinematics, Shot
from semidense_slam.odometry.view_tracker import Measurement

PERIPHERY_WEIGHT = 0.45  # of a view's vote, against a centre's
_FIRST_PAIR_WEIGHT = 1.01  # the mounts of the others are given relative to it
_SMOOTH_WEIGHT, _SMOOTHER = 1.2, 3.0  # for a view whose velocity has jumped so many times less than another's
_AGREEMENT_CHI_SQUARE = 25.0
# What real lenses make of one motion in different views: a floor, in m and rad, and a share of it.
_LEAST_SIGMA, _MOTION_SHARE = 1e-3, 0.02
_TELLING_MOTION = 0.015  # m or rad, in which a wrong mount would show
_DISTRUSTED, _MAX_DISTRUST = 15, 30  # frames in which a pair was outvoted, less those in which it agreed


class Fused(NamedTuple):
    """The body at the frame's stamp."""

    T_reckoned_body: Pose
    covariance: Array  # since the keyframe
    step_covariance: Array
    velocity_covariance: Array
    agreed: Sequence[Measurement]


class Consensus:
    def __init__(self, kinematics: Kinematics) -> None:
        self._kinematics = kinematics
        self._distrust: dict[int, int] = defaultdict(int)  # by pair

    def distrusts(self, pair: int) -> bool:
        return self._distrust[pair] >= _DISTRUSTED

    def fuse(self, stamp_ns: int, measurements: Sequence[Measurement]) -> Fused | None:
        """Also gives the kinematics the velocity."""
        agreed = self._agreed(stamp_ns, measurements) if len(measurements) > 1 else measurements
        agreed = [own for own in agreed if not self.distrusts(own.view.id.pair)]
        if not agreed:
            return None
        if len(agreed) == 1 and _shot_ns(only := agreed[0]) == stamp_ns:
            self._kinematics.measure(only.velocity, stamp_ns - round(only.elapsed_s * 5e8))
            velocity_covariance = only.step_covariance / only.elapsed_s**2
            return Fused(
                only.T_reckoned_body, only.covariance, only.step_covariance, velocity_covariance, agreed
            )
        velocity_covariance = self._fuse_velocity(stamp_ns, agreed)
        T_first, twists, timing = self._at_stamp(stamp_ns, agreed)
        variances = timing + _mount_variances(agreed)
        covariances = np.array([own.covariance for own in agreed]) + variances[:, None] * np.eye(6)
        twist, covariance = _mean(twists, covariances)
        step_covariances = np.array([own.step_covariance for own in agreed]) + timing[:, None] * np.eye(6)
        step_covariance = _mean(twists, step_covariances)[1]
        return Fused(T_first @ se3.exp(twist), covariance, step_covariance, velocity_covariance, agreed)

    def _fuse_velocity(self, stamp_ns: int, agreed: Sequence[Measurement]) -> Array:
        shortest_s = min(own.elapsed_s for own in agreed)
        agreed = [own for own in agreed if own.elapsed_s < 1.5 * shortest_s]
        elapsed_s = np.array([own.elapsed_s for own in agreed])
        middles_s = np.array([_shot_ns(own) - stamp_ns for own in agreed]) * 1e-9 - elapsed_s / 2
        covariances = np.array([own.step_covariance for own in agreed]) / elapsed_s[:, None, None] ** 2
        middle_s = float(np.average(middles_s, weights=1 / np.trace(covariances, axis1=1, axis2=2)))
        velocities = [own.velocity for own in agreed] + self._kinematics.change(middle_s - middles_s[:, None])
        velocity, covariance = _mean(velocities, covariances)
        self._kinematics.measure(velocity, stamp_ns + round(middle_s * 1e9))
        return covariance

    def _at_stamp(self, stamp_ns: int, measurements: Sequence[Measurement]) -> tuple[Pose, Array, Array]:
        """The first one's pose, each one's twist from that, and the variances of carrying it to the stamp."""
        stamps = [*map(_shot_ns, measurements)]
        carried: dict[int, Shot] = {own: self._kinematics.motion(own, stamp_ns) for own in set(stamps)}
        poses = [
            own.T_reckoned_body @ carried[t].T_body_shot for own, t in zip(measurements, stamps, strict=True)
        ]
        twists = [np.zeros(6), *map(se3.log, se3.inverse(poses[0]) @ np.array(poses)[1:])]
        return poses[0], np.array(twists), np.array([carried[own].variances for own in stamps])

    def _agreed(self, stamp_ns: int, measurements: Sequence[Measurement]) -> Sequence[Measurement]:
        """The views that agree with the one that has the most weight behind it."""
        _, twists, timing = self._at_stamp(stamp_ns, measurements)
        if not self._kinematics.is_measured:  # so it cannot carry them to one stamp
            delays_s = np.array([_shot_ns(own) - stamp_ns for own in measurements])[:, None] * 1e-9
            timing = (delays_s * [own.velocity for own in measurements]) ** 2
        variances = _tolerated_variances(measurements) + 4 * timing
        chi_squares = ((twists - twists[:, None]) ** 2 / (variances + variances[:, None])).sum(axis=2)
        agreements = chi_squares < _AGREEMENT_CHI_SQUARE
        is_agreed = (
            agreements[0]
            if agreements.all()
            else agreements[np.argmax(agreements @ self._weights(measurements))]
        )
        centres = [index for index, own in enumerate(measurements) if not own.view.id.part]
        for index in centres if len(centres) > 1 else ():
            pair = measurements[index].view.id.pair
            change = -int(max(measurements[index].motion) > _TELLING_MOTION) if is_agreed[index] else 1
            self._distrust[pair] = min(max(self._distrust[pair] + change, 0), _MAX_DISTRUST)
        return [own for own, agrees in zip(measurements, is_agreed, strict=True) if agrees]

    def _weights(self, measurements: Sequence[Measurement]) -> Array:
        ids = [own.view.id for own in measurements]
        weights = np.array([PERIPHERY_WEIGHT if part else 1.0 for _, part in ids])
        weights *= [0.01 if self.distrusts(pair) else 1 if pair else _FIRST_PAIR_WEIGHT for pair, _ in ids]
        jumps = np.linalg.norm([own.velocity for own in measurements] - self._kinematics.velocity, axis=1)
        return weights * np.where(_SMOOTHER * jumps < jumps.max(), _SMOOTH_WEIGHT, 1)


def bears_out(measurement: Measurement, T_reckoned_body: Pose) -> bool:
    twist = se3.log(se3.between(measurement.T_reckoned_body, T_reckoned_body))
    return bool(np.sum(twist**2 / (2 * _tolerated_variances([measurement]))) < _AGREEMENT_CHI_SQUARE)


def _tolerated_variances(measurements: Sequence[Measurement]) -> Array:
    by_lenses = (_LEAST_SIGMA + _MOTION_SHARE * _motions(measurements)) ** 2
    return [own.covariance.diagonal() for own in measurements] + _mount_variances(measurements) + by_lenses


def _shot_ns(measurement: Measurement) -> int:
    return measurement.view.features.images.stamp_ns


def _motions(measurements: Sequence[Measurement]) -> Array:
    """As rows of a twist."""
    return np.array([own.motion for own in measurements]).repeat(3, axis=1)


def _mount_variances(measurements: Sequence[Measurement]) -> Array:
    """A mount that is turned turns the motion."""
    return (
        np.array([own.view.mount_sigma_rad for own in measurements])[:, None] * _motions(measurements)
    ) ** 2


def _mean(values: Array, covariances: Array) -> tuple[Array, Array]:
    informations = np.linalg.inv(covariances)
    covariance = np.linalg.inv(informations.sum(axis=0))
    return covariance @ np.einsum("nij,nj->i", informations, values), covariance
