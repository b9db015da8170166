"""The search for constraints: by distance, as in the paper, and by appearance."""

from functools import cached_property

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.features import detect_features, feature_pose
from semidense_slam.graph.places import PlaceIndex, nearest_two
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.graph.store import Store
from semidense_slam.graph.views import FEATURE_DTYPE
from semidense_slam.mapping.alignment import Alignment, align
from semidense_slam.mapping.pyramid import Pyramid, build_pyramid
from semidense_slam.values import Keyframe

_PLACES_TRIED = 3
_MIN_VOTES = 3.0
_MIN_OVERLAP = 0.3
_MIN_CORRELATION = 0.8
_MIN_DEPTH_AGREEMENT = 0.7
_MAX_DISAGREEMENT = 0.005  # between the two directions, as a `PoseGraph.discrepancy`
_CACHED_PYRAMIDS = 2
_WEIGHT = 0.5


class Query:
    """The newest keyframe, with what the search derives from it when needed."""

    def __init__(self, rig: StereoRig, vertex: int, keyframe: Keyframe) -> None:
        self.rig, self.vertex, self.keyframe = rig, vertex, keyframe

    @cached_property
    def pyramid(self) -> Pyramid:
        return build_pyramid(self.rig, self.keyframe.image, self.keyframe.depth)

    @cached_property
    def features(self) -> Array:
        return detect_features(self.rig, self.keyframe.image, self.keyframe.depth)


class LoopSearch:
    """Measures loops from kept vertices to a query. `eligible` says by vertex which may be tried."""

    def __init__(self, graph: PoseGraph, store: Store, config: GraphConfig) -> None:
        self._graph, self._store, self._config = graph, store, config
        self._pyramids: dict[int, Pyramid] = {}
        self.places = PlaceIndex()
        nothing = np.zeros(0, FEATURE_DTYPE)  # load the kernels now, not at the first loop
        self.places.query(nothing, np.zeros(0, bool))
        nearest_two(nothing, nothing)

    def by_distance(self, query: Query, eligible: Array) -> list[Edge]:
        graph, config = self._graph, self._config
        others = graph.kept_with(query.vertex)
        distances, angles = graph.offsets(query.vertex, others)
        near = (distances <= config.search_distance) & (np.degrees(angles) <= config.search_angle_deg)
        near &= eligible[others]
        order = np.argsort(np.hypot(distances, angles)[near], kind="stable")
        nearest = others[near][order[: config.nearest_keyframes]].tolist()
        edges = (self._measure(other, query, graph.between(other, query.vertex)) for other in nearest)
        return list(filter(None, edges))

    def by_appearance(self, query: Query, eligible: Array) -> list[Edge]:
        """One loop for each place that looks and measures like the query. More than one is ambiguous."""
        graph = self._graph
        votes, _ = self.places.query(query.features, eligible)
        likely = np.flatnonzero(votes >= max(_MIN_VOTES, votes.max() / 2))
        edges: list[Edge] = []
        for other in likely[np.argsort(-votes[likely], kind="stable")[:_PLACES_TRIED]].tolist():
            if any(graph.separation(other, edge.source) < 1 for edge in edges):
                continue
            prior = feature_pose(query.rig, self._store.features(other), query.features)
            if prior is not None and (edge := self._measure(other, query, prior)):
                edges.append(edge)
        return edges

    def _measure(self, other: int, query: Query, T_other_query: Pose) -> Edge | None:
        """Align both ways from the same start; the loop is the mean, if the two agree."""
        pyramid = self._pyramid(query.rig, other)
        directions = []
        for source, target, prior in (
            ((other, pyramid), (query.vertex, query.pyramid), T_other_query),
            ((query.vertex, query.pyramid), (other, pyramid), np.linalg.inv(T_other_query)),
        ):
            result = align(source[1], target[1], prior)
            if not _is_good(result):
                return None
            edge = Edge(source[0], target[0], result.T_source_target, result.information, True, True)
            directions.append(edge.towards(query.vertex))
        forward, backward = directions
        if self._graph.discrepancy(forward, backward.T_source_target) > _MAX_DISAGREEMENT:
            return None
        return forward.fused(backward).weighted(_WEIGHT)

    def _pyramid(self, rig: StereoRig, vertex: int) -> Pyramid:
        pyramid = self._pyramids.pop(vertex, None) or build_pyramid(rig, *self._store.view(vertex).unpack())
        self._pyramids = dict([*self._pyramids.items(), (vertex, pyramid)][-_CACHED_PYRAMIDS:])
        return pyramid


def _is_good(result: Alignment) -> bool:
    return (
        result.converged
        and result.overlap >= _MIN_OVERLAP
        and result.correlation >= _MIN_CORRELATION
        and result.depth_agreement >= _MIN_DEPTH_AGREEMENT
    )
