"""What the tracker has to say of each pair, gathered from its views."""

import math
from collections.abc import Mapping

from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Rig, ViewId
from semidense_slam.odometry.consensus import Consensus
from semidense_slam.odometry.view_tracker import ViewTracker
from semidense_slam.values import Condition, PairState, RigFrame

_SILENT_NS = 500_000_000
_TURNED_RAD, _TURNED_SIGMAS = math.radians(0.5), 3.0


class PairStates:
    rig: Rig

    def __init__(self, views: Mapping[ViewId, ViewTracker], consensus: Consensus) -> None:
        self._views, self._consensus = views, consensus
        self._now_ns = 0
        self._heard_ns: dict[int, int] = {}  # by pair

    def note(self, frame: RigFrame) -> None:
        self._now_ns = frame.stamp_ns
        for pair in self.rig.centres:
            if pair in frame.pairs or pair not in self._heard_ns:
                self._heard_ns[pair] = frame.stamp_ns

    def states(self) -> tuple[int, tuple[PairState, ...]]:
        """The conditions of all, and each pair's state if there are several."""
        if len(self.rig.centres) == 1:
            return self._conditions(0), ()
        states, conditions = [], 0
        for pair, stated in self.rig.centres.items():
            view, own = self._views[stated.id], self._conditions(pair)
            turn_rad = se3.angle_rad(se3.between(stated.T_body_cam, view.T_body_cam))
            if turn_rad > max(_TURNED_RAD, _TURNED_SIGMAS * view.mount_sigma_rad):
                own |= Condition.MOUNT_TURNED.value
            if self._consensus.distrusts(pair):
                own |= Condition.PAIR_OUTVOTED.value
            if self._now_ns - self._heard_ns[pair] > _SILENT_NS:
                own = Condition.PAIR_SILENT.value
            states.append(PairState(pair, own, view.front.matcher.misalignment, view.T_body_cam))
            conditions |= own
        if not all(
            state.conditions & Condition.TOO_FAR.value for state in states
        ):  # one near view gives scale
            conditions &= ~Condition.TOO_FAR.value
        return conditions, tuple(states)

    def _conditions(self, pair: int) -> int:
        """Those of its centre. The periphery is likelier to show the vehicle, and says only that."""
        conditions = 0
        for (number, part), view in self._views.items():
            if number == pair:
                conditions |= view.front.conditions & (Condition.FIXED_PART.value if part else -1)
        return conditions
