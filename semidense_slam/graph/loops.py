"""The search for constraints: by distance, as in the paper, and by appearance."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.features import enlargement, feature_pose, working_focal_px
from semidense_slam.graph.pixels import PIXEL_DTYPE, depth_map
from semidense_slam.graph.places import PlaceIndex, nearest_two
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.graph.query import Query
from semidense_slam.graph.store import Store
from semidense_slam.graph.views import FEATURE_DTYPE, View
from semidense_slam.mapping.alignment import Alignment, align
from semidense_slam.mapping.pyramid import Level, Pyramid, build_pyramid
from semidense_slam.values import Keyframe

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
# Among several views, one always looks about the same way; with three pairs, at most 60° off.
_BETWEEN_VIEWS_RAD = 0.6  # that views may be turned apart, beyond what holds for a lone one
_VIEW_PAIRS_TRIED = 2
_SURE_MOUNT_RAD = 0.002
_MOUNT_SIGMAS = 1e-3, 5e-4  # m and rad: what a further pair's mount is off by at least
_GRID = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2)).reshape(2, -1)  # in shares of an image's sides


class LoopSearch:
    """Measures loops from kept vertices to a query. `eligible` says by vertex which may be tried."""

    def __init__(self, graph: PoseGraph, store: Store, config: GraphConfig) -> None:
        self._graph, self._store, self._config = graph, store, config
        self._pyramids: dict[tuple[int, int], Pyramid] = {}  # by vertex and view
        self._places = PlaceIndex()
        self._by_focal: dict[float, list[int]] = defaultdict(list)  # vertices by `working_focal_px`
        self._axes: dict[int, Array] = {}  # of each vertex's views, in its body
        self._mount_sigmas_rad: dict[int, list[float]] = {}  # the same, for this run's vertices
        nothing = np.zeros(0, FEATURE_DTYPE)  # load the kernels now, not at the first loop
        self._places.query(nothing, np.zeros(0, bool))
        nearest_two(nothing, nothing)
        depth_map((1, 1), np.zeros(0, PIXEL_DTYPE))

    def remember(self, vertex: int, views: Sequence[View], keyframe: Keyframe | None = None) -> None:
        self._axes[vertex] = np.array([view.camera.T_body_cam[:3, 2] for view in views])
        if keyframe:
            self._mount_sigmas_rad[vertex] = [own.mount_sigma_rad for own in keyframe.views]
        for view in views if self._config.place_recognition else ():
            self._places.add(vertex, view.features)
            self._by_focal[working_focal_px(view.camera.stereo)].append(vertex)

    def nearest(self, query: Query, eligible: Array) -> list[int]:
        """By distance, and by the angle between the two views that look most nearly the same way."""
        graph, config = self._graph, self._config
        others = graph.kept_with(query.vertex)
        distances = graph.offsets(query.vertex, others)[0]
        near = (distances <= config.search_distance) & eligible[others]
        axes = (
            graph.poses[query.vertex, :3, :3]
            @ np.array([own.camera.T_body_cam[:3, 2] for own in query.views]).T
        )
        ranked = []
        for other, distance in zip(others[near].tolist(), distances[near].tolist(), strict=True):
            cosines = self._axes[other] @ graph.poses[other, :3, :3].T @ axes
            angle = math.acos(min(max(cosines.max(), -1), 1))
            if angle <= math.radians(config.search_angle_deg) + _BETWEEN_VIEWS_RAD * (cosines.size > 1):
                ranked.append((math.hypot(distance, angle), other))
        return [other for _, other in sorted(ranked)[: config.nearest_keyframes]]

    def by_distance(self, query: Query, others: list[int], is_close: bool) -> list[Edge]:
        """`is_close` promises that the graph's poses have hardly drifted."""
        level = _CLOSE_START_LEVEL if is_close else None
        edges = (self._by_overlap(other, query, level) for other in others)
        return list(filter(None, edges))

    def by_appearance(self, query: Query, eligible: Array) -> list[Edge]:
        """One loop for each place that looks and measures like the query. More than one is ambiguous."""
        graph = self._graph
        by_view = np.array([self._votes(own, eligible) for own in query.views])
        votes = by_view.max(axis=0)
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
            if edge := self._recognise(other, query.views[by_view[:, other].argmax()], len(by_view) > 1):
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

    def _recognise(self, other: int, query: Query, is_one_of_several: bool) -> Edge | None:
        depth_m, views = self._graph.rows["depth_m"][query.vertex], self._store.views(other)
        limit_rad = _MAX_PLACE_ANGLE_RAD + _BETWEEN_VIEWS_RAD * (is_one_of_several or len(views) > 1)
        for number, view in enumerate(views):
            rig = view.camera.stereo
            features = query.features(enlargement(query.rig, working_focal_px(rig)))
            prior = feature_pose(rig, view.features, query.rig, features)
            if (
                prior is not None
                and se3.distance_m(prior) <= _MAX_PLACE_DISTANCE * depth_m
                and prior[2, 2] >= np.cos(limit_rad)
                and (edge := self._measure((other, number), view, query, prior, _FEATURE_START_LEVEL))
            ):
                return edge
        return None

    def _by_overlap(self, other: int, query: Query, level: int | None) -> Edge | None:
        """Through the views that share the most, if the graph's poses are right."""
        T_other_query, views = self._graph.between(other, query.vertex), self._store.views(other)
        depth_m, choices = float(self._graph.rows["depth_m"][query.vertex]), []
        for own, (number, view) in product(query.views, enumerate(views)):
            T_saved_own = se3.between(view.camera.T_body_cam, T_other_query @ own.camera.T_body_cam)
            if T_saved_own[2, 2] > 0:
                is_sure = self._mount_sigma_rad((other, number), own) < _SURE_MOUNT_RAD
                shared_px = _shared_pixels(view.camera.stereo, own.rig, T_saved_own, depth_m)
                choices.append((shared_px * (1 if is_sure else 0.3), number, own, T_saved_own))
        for _, number, own, T_saved_own in sorted(choices, key=lambda choice: -choice[0])[:_VIEW_PAIRS_TRIED]:
            if edge := self._measure((other, number), views[number], own, T_saved_own, level):
                return edge
        return None

    def _mount_sigma_rad(self, key: tuple[int, int], query: Query) -> float:
        saved = self._mount_sigmas_rad.get(key[0])
        return math.hypot(saved[key[1]] if saved else 0.0, query.keyframe.mount_sigma_rad)

    def _measure(
        self, key: tuple[int, int], view: View, query: Query, T_saved_own: Pose, level: int | None
    ) -> Edge | None:
        """Align two views there and back; the loop is the mean. `key` is the saved vertex and view."""
        other, saved, own = key[0], self._pyramid(query.camera, key, view), query.pyramid
        there = _aligned(saved, own, T_saved_own, level)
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
        inflation = max(there.error, back.error, 1) * max(disagreement / _USUAL_DISAGREEMENT, 1)
        edge = forward.fused(backward).weighted(inflation**-2)
        mounts = view.camera.T_body_cam, query.camera.T_body_cam
        if any(mount[:3, 3].any() for mount in mounts):  # a further pair's
            sigmas = _MOUNT_SIGMAS[0], math.hypot(_MOUNT_SIGMAS[1], self._mount_sigma_rad(key, query))
            covariance = np.linalg.inv(edge.information) + np.diag(np.repeat(sigmas, 3) ** 2)
            edge = replace(edge, information=np.linalg.inv(covariance))
        carry = se3.adjoint(T_own_body := se3.inverse(mounts[1]))
        motion = mounts[0] @ edge.T_source_target @ T_own_body
        return replace(edge, T_source_target=motion, information=carry.T @ edge.information @ carry)

    def _pyramid(self, present: Camera, key: tuple[int, int], view: View) -> Pyramid:
        """The `present` camera lends its masks to a view that it took."""
        rig, own = present.stereo, view.camera.stereo
        is_same = (rig.intrinsics, rig.shape) == (own.intrinsics, own.shape)
        rig = rig if is_same and present.T_body_cam[:3, 2] @ view.camera.T_body_cam[:3, 2] > 0.98 else own
        pyramid = self._pyramids.pop(key, None) or build_pyramid(rig, *view.unpack())
        self._pyramids = dict([*self._pyramids.items(), (key, pyramid)][-_CACHED_PYRAMIDS:])
        return pyramid


def _shared_pixels(saved: StereoRig, own: StereoRig, T_saved_own: Pose, depth_m: float) -> float:
    """How many of its pixels `own` shares with `saved`, in a scene that has one depth."""
    grid = own.unproject(_GRID[0] * own.width, _GRID[1] * own.height, np.full(_GRID.shape[1], 1 / depth_m))
    points = se3.transform(T_saved_own, grid)
    pixels = saved.project(points[points[:, 2] > 0])
    inside = ((pixels > 0) & (pixels < (saved.width, saved.height))).all(axis=1)
    return np.count_nonzero(inside) / len(grid) * own.width * own.height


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
