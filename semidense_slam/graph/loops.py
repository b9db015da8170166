"""The search for constraints: by distance, as in the paper, and by appearance."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph.compression import ReceivedKeyframe, compress, decode_image
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.features import detect_features, enlargement, feature_pose, working_focal_px
from semidense_slam.graph.pixels import PIXEL_DTYPE, depth_map
from semidense_slam.graph.places import PlaceIndex, nearest_two
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.graph.store import Store
from semidense_slam.graph.views import FEATURE_DTYPE, View, cloud_bits
from semidense_slam.mapping.alignment import Alignment, align
from semidense_slam.mapping.pyramid import Level, Pyramid, build_pyramid
from semidense_slam.values import DepthMap, Keyframe

_PLACES_TRIED = 3
_MIN_VOTES = 3.0
_SURE_VOTES = 12.0  # chance alone gives fewer
_MAX_PLACE_DISTANCE = 0.7  # in scene depths; direct alignment is unreliable from further away
_MAX_PLACE_ANGLE_RAD = 0.8
_MIN_OVERLAP = 0.15
_MIN_CORRELATION = 0.7
_MIN_DEPTH_AGREEMENT = 0.75
_MAX_DISAGREEMENT = 0.02  # between the two directions, as a `PoseGraph.discrepancy`
_USUAL_DISAGREEMENT = 0.002
_HIDDEN_RATIO = 1.25  # a point is hidden if it is this many times as far as the surface before it
_CLOSE_START_LEVEL = 1  # the coarsest pyramid level needed while loops keep the pose within a pixel or two
_FEATURE_START_LEVEL = 3
_CACHED_PYRAMIDS = 2


class Query:
    """The newest keyframe as the map would keep it, with what the search derives from that when needed."""

    def __init__(self, rig: StereoRig, vertex: int, keyframe: Keyframe) -> None:
        self.rig, self.vertex, self.keyframe = rig, vertex, keyframe
        self._features: dict[int, Array] = {}

    @cached_property
    def _compressed(self) -> tuple[bytes, bytes, DepthMap]:
        return compress(self.rig, self.keyframe)

    @cached_property
    def decoded(self) -> tuple[Image, DepthMap]:
        if isinstance(self.keyframe, ReceivedKeyframe):
            return self.keyframe.image, self.keyframe.depth
        jpeg, _, depth = self._compressed
        return decode_image(self.rig, jpeg), depth

    @cached_property
    def pyramid(self) -> Pyramid:
        return build_pyramid(self.rig, *self.decoded)

    def features(self, steps: int = 0) -> Array:
        if steps not in self._features:
            self._features[steps] = detect_features(self.rig, *self.decoded, steps)
        return self._features[steps]

    def view(self, cloud: Array) -> View:
        """`cloud` lists the pixels that are good enough for it."""
        jpeg, coded_depth, depth = self._compressed
        return View(Camera(self.rig), jpeg, coded_depth, cloud_bits(depth, cloud), self.features())


class LoopSearch:
    """Measures loops from kept vertices to a query. `eligible` says by vertex which may be tried."""

    def __init__(self, graph: PoseGraph, store: Store, config: GraphConfig) -> None:
        self._graph, self._store, self._config = graph, store, config
        self._pyramids: dict[tuple[int, int], Pyramid] = {}  # by vertex and view
        self._places = PlaceIndex()
        self._by_focal: dict[float, list[int]] = defaultdict(list)  # vertices by `working_focal_px`
        nothing = np.zeros(0, FEATURE_DTYPE)  # load the kernels now, not at the first loop
        self._places.query(nothing, np.zeros(0, bool))
        nearest_two(nothing, nothing)
        depth_map((1, 1), np.zeros(0, PIXEL_DTYPE))

    def remember(self, vertex: int, views: Sequence[View]) -> None:
        for view in views:
            self._places.add(vertex, view.features)
            self._by_focal[working_focal_px(view.camera.stereo)].append(vertex)

    def nearest(self, vertex: int, eligible: Array) -> list[int]:
        graph, config = self._graph, self._config
        others = graph.kept_with(vertex)
        distances, angles = graph.offsets(vertex, others)
        near = (distances <= config.search_distance) & (np.degrees(angles) <= config.search_angle_deg)
        near &= eligible[others]
        order = np.argsort(np.hypot(distances, angles)[near], kind="stable")
        return others[near][order[: config.nearest_keyframes]].tolist()

    def by_distance(self, query: Query, others: list[int], is_close: bool) -> list[Edge]:
        """`is_close` promises that the graph's poses have hardly drifted."""
        level = _CLOSE_START_LEVEL if is_close else None
        edges = (
            self._measure(other, query, self._graph.between(other, query.vertex), level) for other in others
        )
        return list(filter(None, edges))

    def by_appearance(self, query: Query, eligible: Array) -> list[Edge]:
        """One loop for each place that looks and measures like the query. More than one is ambiguous."""
        graph = self._graph
        votes = self._votes(query, eligible)
        likely = np.flatnonzero(votes >= max(_MIN_VOTES, votes.max() / 2))
        edges: list[Edge] = []
        for rank, other in enumerate(
            likely[np.argsort(-votes[likely], kind="stable")[:_PLACES_TRIED]].tolist()
        ):
            # A camera that knows where it is can wait for a clearer view.
            if rank and votes[other] < _SURE_VOTES and graph.is_tied(other, query.vertex):
                continue
            if any(graph.separation(other, edge.source) < 1 for edge in edges):
                continue
            if edge := self._recognise(other, query):
                edges.append(edge)
        return edges

    def _votes(self, query: Query, eligible: Array) -> Array:
        """Keyframes of another camera are asked with features of their own scale."""
        groups: dict[int, Array] = defaultdict(lambda: np.zeros_like(eligible))
        for focal_px, vertices in self._by_focal.items():
            groups[enlargement(query.rig, focal_px)][vertices] = eligible[vertices]
        votes = [
            self._places.query(query.features(steps), group)[0]
            for steps, group in groups.items()
            if group.any()
        ]
        return np.max([np.zeros(len(eligible)), *votes], axis=0)

    def _recognise(self, other: int, query: Query) -> Edge | None:
        depth_m = self._graph.rows["depth_m"][query.vertex]
        for view in self._store.views(other):
            rig = view.camera.stereo
            features = query.features(enlargement(query.rig, working_focal_px(rig)))
            prior = feature_pose(rig, view.features, query.rig, features)
            if (
                prior is not None
                and se3.distance_m(prior) <= _MAX_PLACE_DISTANCE * depth_m
                and prior[2, 2] >= np.cos(_MAX_PLACE_ANGLE_RAD)
            ):
                return self._measure(other, query, view.camera.T_body_cam @ prior, _FEATURE_START_LEVEL)
        return None

    def _measure(self, other: int, query: Query, T_other_query: Pose, level: int | None) -> Edge | None:
        """Align there and back with the view that looks most nearly the same way; the loop is the mean."""
        views = self._store.views(other)
        number = int(np.argmax([view.camera.T_body_cam[:3, 2] @ T_other_query[:3, 2] for view in views]))
        T_other_cam = views[number].camera.T_body_cam
        saved, own = self._pyramid(query.rig, (other, number), views[number]), query.pyramid
        there = _aligned(saved, own, se3.between(T_other_cam, T_other_query), level)
        # From a coarse level again, so that it leaves a false minimum that the first may have found.
        back = there and _aligned(own, saved, se3.inverse(there.T_source_target), level)
        if not (there and back):
            return None
        forward = Edge(other, query.vertex, there.T_source_target, there.information, True, True)
        backward = Edge(query.vertex, other, back.T_source_target, back.information, True, True)
        backward = backward.towards(query.vertex)
        disagreement = self._graph.discrepancy(forward, backward.T_source_target)
        if disagreement > _MAX_DISAGREEMENT:
            return None
        # Against rendered truth, the sum of both then overstates its error as much as the mapper's edges do.
        doubt = max(there.error, back.error, 1) * max(disagreement / _USUAL_DISAGREEMENT, 1)
        edge = forward.fused(backward).weighted(doubt**-2)
        return replace(edge, T_source_target=T_other_cam @ edge.T_source_target)

    def _pyramid(self, rig: StereoRig, key: tuple[int, int], view: View) -> Pyramid:
        """The present `rig` lends its masks to a view of the same camera."""
        own = view.camera.stereo
        rig = rig if (rig.intrinsics, rig.shape) == (own.intrinsics, own.shape) else own
        pyramid = self._pyramids.pop(key, None) or build_pyramid(rig, *view.unpack())
        self._pyramids = dict([*self._pyramids.items(), (key, pyramid)][-_CACHED_PYRAMIDS:])
        return pyramid


def _aligned(source: Pyramid, target: Pyramid, T_source_target: Pose, level: int | None) -> Alignment | None:
    """The alignment of the source's points that nothing hides from the target, if it is a good one."""
    T_target_source = se3.inverse(T_source_target).astype(np.float32)
    source = source if level is None else source[: level + 1]
    coarse = target[min(2, len(target) - 1)]  # where depth has few gaps
    visible = tuple(_without_hidden(entry, coarse, T_target_source) for entry in source)
    result = align(visible, target, T_source_target)
    is_good = (
        result.converged
        and result.overlap * len(visible[0].points) >= _MIN_OVERLAP * len(source[0].points)
        and result.correlation >= _MIN_CORRELATION
        and result.depth_agreement >= _MIN_DEPTH_AGREEMENT
    )
    return result if is_good else None


def _without_hidden(source: Level, target: Level, T_target_source: Pose) -> Level:
    x, y, inverse_depth = source.points.T[:3]
    x, y, z = T_target_source[:3] @ np.array([x, y, np.ones_like(x), inverse_depth])
    z = np.maximum(z, 1e-3)
    fx, fy, cx, cy, _ = target.intrinsics
    pixels = (fy * y / z + cy + 0.5).astype(int), (fx * x / z + cx + 0.5).astype(int)
    index = np.ravel_multi_index(pixels, target.image.shape, mode="clip")
    is_outside = index != pixels[0] * target.image.shape[1] + pixels[1]
    # Where the target has no depth at all, something blank or too near for stereo is in the way.
    seen = target.depth.inverse_depth.take(index)
    is_visible = is_outside | ((seen > 0) & (seen * z <= _HIDDEN_RATIO * inverse_depth))
    visible = replace(source)
    vars(visible)["points"] = source.points[is_visible]  # in place of the cached selection
    return visible
