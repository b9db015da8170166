"""Which measured loops may change the map.

Two places can look the same. So a loop that would move the map needs a second one that confirms it, and must
ask for no more correction than odometry could have drifted along the shortest path between its ends.
One loop is enough to join two segments: that bends nothing, and more loops can undo it.
"""

import heapq
import math
from collections.abc import Container
from dataclasses import replace

from semidense_slam.arrays import Pose
from semidense_slam.geometry import se3
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.pose_graph import Pair, PoseGraph

SAME_POSE = 0.03  # the `PoseGraph.discrepancy` up to which two estimates mean the same place


class LoopVerifier:
    def __init__(self, graph: PoseGraph, max_drift: float, reach: int) -> None:
        self._reach = reach  # keyframes for which a loop may await a second one
        self._graph, self._max_drift = graph, max_drift
        self._pending: list[Edge] = []
        self.overruled = 0  # loop edges that were removed in favour of more others

    def awaits_confirmation(self, vertex: int) -> bool:
        return bool(self._pending) and self._pending[0].target == self._pending[-1].target >= vertex - 2

    def admit(self, edges: list[Edge]) -> list[Edge]:
        """Add what these loops of the newest vertex prove to the graph, and return the edges added."""
        clear = [edge for edge in edges if not any(self._is_ambiguous(edge, other) for other in edges)]
        return [added for edge in clear for added in self._admit(edge)]

    def _is_ambiguous(self, edge: Edge, other: Edge) -> bool:
        """Whether a camera that could be anywhere in a segment matches two places of it."""
        is_tied = self._graph.is_tied
        return not is_tied(*edge.pair) and is_tied(edge.source, other.source) and not self._agree(edge, other)

    def _admit(self, edge: Edge) -> list[Edge]:
        graph = self._graph
        self._pending = [other for other in self._pending if edge.target - other.target < self._reach]
        if not graph.is_tied(*edge.pair):
            graph.merge(edge)
        if graph.discrepancy(edge) <= SAME_POSE:
            graph.add_edge(edge)
            return [edge]
        group = [*(other for other in self._pending if self._agree(edge, other)), edge]
        if group[0].target == edge.target or not self._make_way(edge, len(group)):
            self._pending.append(edge)
            return []
        self._pending.clear()
        if not graph.is_tied(*edge.pair):  # the loops that made way had joined two segments wrongly
            graph.merge(edge)
        for member in group:
            # These must pull the whole loop shut, which the robust kernel would not let them.
            graph.add_edge(replace(member, robust=False))
        return group

    def _agree(self, edge: Edge, other: Edge) -> bool:
        """Whether both put the target of `edge` in the same place."""
        graph = self._graph
        if not (graph.is_tied(edge.source, other.source) and graph.is_tied(edge.target, other.target)):
            return False
        motion = graph.between(edge.source, other.source) @ other.T_source_target
        return graph.discrepancy(edge, motion @ graph.between(other.target, edge.target)) <= SAME_POSE

    def _make_way(self, edge: Edge, votes: int) -> bool:
        """Whether drift can explain the edge, if need be after removing fewer loops than it has votes."""
        graph = self._graph
        depth_m = float(graph.rows["depth_m"][edge.target])
        correction = se3.between(graph.between(*edge.pair), edge.T_source_target)
        needed_m = (_length_m(correction, depth_m) - SAME_POSE * depth_m) / max(self._max_drift, 1e-9)
        cut: dict[Pair, Edge] = {}
        while path := self._path(edge, needed_m, cut, depth_m):
            loops = [step for step in path if step.is_loop]
            if not loops or len(cut) + 1 >= votes:
                return False
            newest = max(loops, key=lambda step: step.target)
            cut[newest.pair] = newest
        if cut:
            graph.cut(list(cut.values()))
            self.overruled += len(cut)
        return True

    def _path(self, edge: Edge, limit_m: float, cut: Container[Pair], depth_m: float) -> list[Edge]:
        """The shortest path between the edge's ends, if one is shorter than the limit (Dijkstra)."""
        reached = {edge.target: (0.0, edge)}
        queue = [(0.0, edge.target)]
        while queue:
            length_m, vertex = heapq.heappop(queue)
            if vertex == edge.source:
                path = []
                while vertex != edge.target:
                    path.append(step := reached[vertex][1])
                    vertex = sum(step.pair) - vertex
                return path
            for neighbour, step in self._graph.neighbours[vertex].items():
                total_m = length_m + _length_m(step.T_source_target, depth_m)
                if step.pair not in cut and total_m < reached.get(neighbour, (limit_m,))[0]:
                    reached[neighbour] = total_m, step
                    heapq.heappush(queue, (total_m, neighbour))
        return []


def _length_m(motion: Pose, depth_m: float) -> float:
    """A turn counts as the way that it sweeps at the scene's depth, since turning drifts too."""
    return math.hypot(se3.distance_m(motion), se3.angle_rad(motion) * depth_m)
