"""Keeping the map level between loops. Where gravity does not contradict the graph, nothing moves."""

import numpy as np

from semidense_slam.geometry import se3
from semidense_slam.geometry.gravity import rotation_between
from semidense_slam.graph import gravity
from semidense_slam.graph.edges import usual_error
from semidense_slam.graph.pose_graph import PoseGraph

_SIGNIFICANT = 1.0  # chi-square of a tilt
_PERIOD = 10  # keyframes between two optimisations, at least
_REACH = 400  # keyframes that may bend; newer readings say little about older ones


class Leveller:
    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._first = self._levelled = graph.size

    def level_if_due(self) -> None:
        if self._graph.size - self._levelled >= _PERIOD:
            self._straighten()
        self._turn_upright(self._graph.size - 1)

    def finish(self) -> bool:
        """Whether anything has moved."""
        rows = self._graph.rows[self._first :]
        _, members = np.unique(rows["segment"][::-1], return_index=True)
        newest = self._graph.size - 1
        return any([self._straighten(), *(self._turn_upright(newest - back) for back in members.tolist())])

    def _straighten(self) -> bool:
        """Take the tilt that the chain has gathered out of its end."""
        graph, newest = self._graph, self._graph.size - 1
        recent = graph.rows[max(self._levelled, graph.size - _REACH) :]
        if not recent["gravity"].any():
            return False
        readings = gravity.in_map(recent[recent["segment"] == recent["segment"][-1]])
        down = graph.segment_gravity(newest)
        if down is None or gravity.tilt_chi_square(readings, down) < _SIGNIFICANT:
            return False
        graph.optimize(newest, usual_error(graph.loop_errors()[1]), graph.size - _REACH)
        self._levelled = graph.size
        return True

    def _turn_upright(self, member: int) -> bool:
        """A segment that began where odometry coasted to is turned as a whole, until it is level."""
        graph, rows = self._graph, self._graph.rows
        segment, part = rows["segment"][member], rows["part"][member]
        if segment == part or segment < graph.first_free or (down := graph.part_gravity(part)) is None:
            return False
        members = np.flatnonzero(rows["segment"] == segment)
        own = gravity.combined(gravity.in_map(rows[members]))
        if not own.any():
            return False
        turn = rotation_between(own, down)
        if turn @ turn * np.linalg.norm(own) < _SIGNIFICANT:
            return False
        T_new_old = se3.exp(np.r_[0, 0, 0, turn])
        pivot = graph.poses[members[0], :3, 3]
        T_new_old[:3, 3] = pivot - T_new_old[:3, :3] @ pivot
        graph.move(members, T_new_old)
        return True
