"""Who is right when the cameras and the IMU disagree about a step."""

import math
from typing import NamedTuple

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.inertial.navigator import ROTATION, TRANSLATION, Navigator
from semidense_slam.odometry.egomotion import Prediction

_TRUSTED_S = 1.0  # of agreement, before the IMU has a say
_MAX_OVERRULING_NS = 2 * 10**9
_SMOOTHER = 2.0  # how much more the cameras' velocity must have jumped than the IMU's
_STEADY_OFFSET = 0.3  # the relative change of an offset that stays


class Reference(NamedTuple):
    """The frame that a step is measured against."""

    stamp_ns: int
    T_reckoned_cam: Pose
    covariance: Array
    is_recent: bool


class _Overruling(NamedTuple):
    """The first in a row of refuted steps."""

    stamp_ns: int
    reference_ns: int
    offset: Array  # from the prediction


class Arbiter:
    def __init__(self) -> None:
        self._first: _Overruling | None = None

    def accept(self) -> None:
        """A frame has been tracked."""
        self._first = None

    def prediction(
        self, navigator: Navigator, stamp_ns: int, last: Reference, T_last_steady: Pose
    ) -> Prediction:
        """`T_last_steady` is the motion at an unchanged velocity."""
        assert navigator.T_predicted is not None
        T_last_cam = se3.normalized(se3.between(last.T_reckoned_cam, navigator.T_predicted))

        def contradicts(T_last_seen: Pose, covariance: Array, *parts: slice) -> bool:
            return navigator.contradicts(
                last.T_reckoned_cam @ T_last_seen, last.covariance + covariance, *parts
            )

        def is_plausible(T_last_seen: Pose, covariance: Array) -> bool:
            return not contradicts(T_last_seen, covariance, TRANSLATION, ROTATION)

        def is_refuted(T_last_seen: Pose, covariance: Array) -> bool:
            if not (
                last.is_recent or self._first
            ):  # after the dark, a wrong match is likelier than a wrong IMU
                return not is_plausible(T_last_seen, covariance)
            translations = (T[:3, 3] for T in (T_last_seen, T_last_cam, T_last_steady))
            return contradicts(T_last_seen, covariance, TRANSLATION) and self._overrules(
                stamp_ns, last.stamp_ns, *translations
            )

        untested = Prediction(T_last_cam, knows_turn=navigator.knows_biases)
        if navigator.agreed_s < _TRUSTED_S:
            return untested
        return untested._replace(is_plausible=is_plausible, is_refuted=is_refuted)

    def _overrules(
        self, stamp_ns: int, reference_ns: int, seen: Array, predicted: Array, steady: Array
    ) -> bool:
        """Of two translations that disagree, the wrong one is that whose velocity has jumped.

        Something that fills the view takes the cameras ever further off. An offset that stays is none such.
        """
        offset, first = seen - predicted, self._first
        stays = first is not None and (
            first.reference_ns == reference_ns
            and math.dist(offset, first.offset) < _STEADY_OFFSET * math.hypot(*first.offset)
        )
        if stays or math.dist(seen, steady) < _SMOOTHER * math.dist(predicted, steady):
            return False
        self._first = first = first or _Overruling(stamp_ns, reference_ns, offset)
        return stamp_ns - first.stamp_ns < _MAX_OVERRULING_NS
