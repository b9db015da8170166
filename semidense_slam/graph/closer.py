"""Loop closing: when to search, and when to optimise."""

from collections.abc import Sequence

import numpy as np

from semidense_slam.graph.chain import refined_keyframes
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.consistency import LoopVerifier
from semidense_slam.graph.edges import Edge, usual_error
from semidense_slam.graph.loops import LoopSearch
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.graph.query import Query
from semidense_slam.graph.store import Store
from semidense_slam.graph.views import View
from semidense_slam.values import Keyframe

_SIGHT = 1.0  # the separation at which the camera has left a keyframe
_TRAIL = 15  # kept keyframes
_EAGER_KEYFRAMES = 10  # each of a new segment's first keyframes looks for the map
_RETRY_NS = 10**9  # later ones this often, even if the camera stands still
_KNOWN_PLACE_SEARCHES = 3  # without a loop, after which the camera counts as exploring
_URGENT_DISCREPANCY = 0.005
_VERTICES_PER_KEYFRAME = 20  # that optimisation may cost on average while no loop is urgent
_OUTLIER_RATIO = 10.0  # to the usual error
_MAX_REMOVALS = 5  # in one optimisation


class LoopCloser:
    """Its schedule counts keyframes and stamps, so the result does not depend on the machine."""

    def __init__(self, graph: PoseGraph, store: Store, config: GraphConfig, window_keyframes: int) -> None:
        self._graph, self._config = graph, config
        self._tied = window_keyframes - 1  # vertices that the window has already tied to the newest
        self._search = LoopSearch(graph, store, config)
        self._verifier = LoopVerifier(graph, config.max_drift, refined_keyframes(window_keyframes))
        self._first = self._optimized = graph.size
        self._searched: int | None = None
        self._searched_ns = 0
        self._misses = _KNOWN_PLACE_SEARCHES
        self._unoptimized: set[int] = set()  # vertices with new loops
        self._is_urgent = False
        self._balance = 0
        self._in_sight: set[int] = set()  # kept vertices that the camera has not left since
        for vertex in np.flatnonzero(graph.rows["kept"]).tolist():
            self.remember(vertex, store.views(vertex))

    @property
    def loop_closures(self) -> int:
        return max(self._balance - self._verifier.overruled, 0)

    @property
    def is_in_known_place(self) -> bool:
        return self._misses < _KNOWN_PLACE_SEARCHES

    @property
    def first_unoptimized(self) -> int:
        return min(self._unoptimized, default=self._graph.size)

    def remember(self, vertex: int, views: Sequence[View], keyframe: Keyframe | None = None) -> None:
        self._search.remember(vertex, views, keyframe)
        if vertex >= self._first:
            self._in_sight.add(vertex)

    def search(self, query: Query) -> int:
        """Add the loops of the newest keyframe to the graph, and return their number."""
        if not self._is_search_due(query.vertex, query.keyframe.stamp_ns):
            return 0
        self._searched, self._searched_ns = query.vertex, query.keyframe.stamp_ns
        self._in_sight = {v for v in self._in_sight if self._graph.separation(query.vertex, v) < _SIGHT}
        added = self._verifier.admit(self._measure(query))
        self._misses = 0 if added else self._misses + 1
        self._balance += sum(edge.source not in self._in_sight for edge in added)
        self._unoptimized.update(edge.target for edge in added)
        self._is_urgent |= any(self._graph.discrepancy(edge) > _URGENT_DISCREPANCY for edge in added)
        return len(added)

    def optimize_if_due(self) -> None:
        graph = self._graph
        free = len(graph.neighbours) if graph.first_free == 0 else 0
        if self._is_urgent or (graph.size - self._optimized) * _VERTICES_PER_KEYFRAME >= free:
            self.optimize()

    def optimize(self) -> bool:
        """Optimise where there are new loops, and remove those that contradict the rest. False if none."""
        graph = self._graph
        members = {graph.rows["segment"][vertex]: vertex for vertex in sorted(self._unoptimized)}
        for member in members.values():
            graph.optimize(member, usual_error(graph.loop_errors()[1]))
            for _ in range(_MAX_REMOVALS):
                loops, errors = graph.loop_errors()
                robust_errors = errors * [edge.robust for edge in loops]
                if not np.any(robust_errors > _OUTLIER_RATIO * usual_error(errors)):
                    break
                outlier = loops[robust_errors.argmax()]
                graph.cut([outlier])
                self._balance -= 1
                graph.optimize(outlier.target, usual_error(errors))
            self._optimized = graph.size
        self._unoptimized.clear()
        self._is_urgent = False
        return bool(members)

    def _is_search_due(self, vertex: int, stamp_ns: int) -> bool:
        graph = self._graph
        segment = graph.rows["segment"][vertex]
        is_lost = segment >= max(self._first, 1)
        return (
            self._searched is None
            or graph.separation(vertex, self._searched) >= self._config.keyframe_spacing
            or self._verifier.awaits_confirmation(vertex)
            or (
                is_lost and (vertex - segment < _EAGER_KEYFRAMES or stamp_ns - self._searched_ns >= _RETRY_NS)
            )
        )

    def _measure(self, query: Query) -> list[Edge]:
        graph, vertex, rows = self._graph, query.vertex, self._graph.rows
        eligible = rows["kept"].copy()
        for recent in range(vertex - 1, max(vertex - self._tied, self._first) - 1, -1):
            if (recent, recent + 1) not in graph.edges:  # tracking was lost here
                break
            eligible[recent] = False
        nearest = self._search.nearest(query, eligible)
        edges = self._search.by_distance(query, nearest, self._misses == 0)
        if edges or (nearest and self.is_in_known_place):
            eligible &= rows["segment"] != rows["segment"][vertex]  # other segments remain to be found
        else:  # what the camera has just passed looks alike too, but cannot have drifted out of reach
            trail = graph.kept_with(vertex)[-_TRAIL:]
            eligible[trail[trail >= max(self._first, vertex - _TRAIL * self._tied)]] = False
        if self._config.place_recognition and eligible.any():
            edges += self._search.by_appearance(query, eligible)
        return edges
