"""The last stage: keyframes in; corrected poses and the map out."""

import time
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig, ViewId
from semidense_slam.graph.chain import Chain
from semidense_slam.graph.changes import outdated
from semidense_slam.graph.closer import LoopCloser
from semidense_slam.graph.cloud import MapCloud
from semidense_slam.graph.compression import scene_depth_m
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.edges import Edge, edge_errors
from semidense_slam.graph.levelling import Leveller
from semidense_slam.graph.pixels import sort_pixels
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.graph.query import Query
from semidense_slam.graph.store import MemoryStore, Store
from semidense_slam.graph.views import View, cloud_rows
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.values import Keyframe, PointCloud, TrackedFrame, Trajectory

_MAX_UNTIED_COPIES = 3  # keyframes kept of one place, when they do not match each other
_REMASKED_KEYFRAMES = 10  # kept ones: more than are made while odometry learns a mask
_PERIPHERY_SIGMA = 1.6  # as much more error is allowed, or its coarser pixels would map only what is near
_STANDING_NS = 10**9  # without a keyframe
_SAVE_PERIOD_NS = 500_000_000  # of poses alone; a kept keyframe or a loop is saved at once


@dataclass(frozen=True)
class GraphUpdate:
    search_ms: float
    optimization_ms: float
    loops: int  # loop edges added


class KeyframeGraph:
    """Poses are T_map_cam. `map` is the rectified left camera at the first frame of the map's first run.

    Every keyframe becomes a vertex. Those that show something new are kept, with their view in the store;
    the others are eliminated once the mapper can no longer refine them.
    """

    def __init__(
        self,
        rig: StereoRig,
        config: GraphConfig,
        close_loops: bool = True,
        store: Store | None = None,
        localize: bool = False,
        window_keyframes: int = MappingConfig.window_keyframes,
    ) -> None:
        """`window_keyframes` is odometry's. Without a window, the default stands for "recent"."""
        window_keyframes = window_keyframes or MappingConfig.window_keyframes
        self._config, self._localize = config, localize
        self._store = store or MemoryStore()
        self._graph = PoseGraph(self._store.load(rig), frozen=localize)
        self._chain = Chain(self._graph, window_keyframes)
        self._leveller = Leveller(self._graph)
        self._cloud = MapCloud(self._store)
        self._closer = None
        if close_loops or localize:
            self._closer = LoopCloser(self._graph, self._store, config, window_keyframes)
        self._last_kept: int | None = None
        self._recently_kept: deque[tuple[int, list[ViewId]]] = deque(maxlen=_REMASKED_KEYFRAMES)
        self._rigs = {ViewId(): rig}  # as last seen
        self._saved_ns = 0
        self.revision = 0  # changes when the map does

    def add_frame(self, frame: TrackedFrame) -> None:
        self._chain.add_frame(frame)

    def add_keyframe(self, keyframe: Keyframe) -> GraphUpdate:
        """If the store fails, this raises SlamError, but the graph has the keyframe's pose and can go on."""
        started = time.perf_counter()
        previous = self._chain.newest
        for own in keyframe.views:
            if own.rig and own.rig is not self._rigs.get(own.view):
                self._take_masks(own.view, own.rig)
        vertex = self._chain.add_keyframe(keyframe, scene_depth_m(keyframe))
        self.revision += 1
        query = Query(self._rigs[ViewId()], vertex, keyframe)
        loops = self._closer.search(query) if self._closer else 0
        searched = time.perf_counter()
        if self._closer:
            self._closer.optimize_if_due()
        self._leveller.level_if_due()
        self._chain.eliminate_settled(self._closer.first_unoptimized if self._closer else vertex + 1)
        optimized = time.perf_counter()
        if not self._localize:
            if self._is_new(vertex) or self._has_new_pair(keyframe) or self._clear_changes(query, previous):
                self._keep(query, previous)
            elif loops or keyframe.stamp_ns - self._saved_ns >= _SAVE_PERIOD_NS:
                self._save({})
        return GraphUpdate((searched - started) * 1e3, (optimized - searched) * 1e3, loops)

    def finish(self) -> None:
        """Optimise what is left, and save. More keyframes may follow."""
        if any([self._closer and self._closer.optimize(), self._leveller.finish()]):
            self.revision += 1
        if not self._localize:
            self._save({})

    @property
    def T_map_reckoned(self) -> Pose:
        return self._chain.T_map_reckoned

    @property
    def gravity(self) -> Array | None:
        """The unit vector down in the frame of the `mapped_keyframes`, or None while it is unknown."""
        part = self._mapped_part()
        return None if part is None else self._graph.part_gravity(part)

    @property
    def localized(self) -> bool:
        """Whether measurements tie the camera to the loaded map, or without one to the first keyframe."""
        if self._chain.newest is None:
            return self._chain.first == 0
        return bool(self._graph.rows["segment"][-1] < max(self._chain.first, 1))

    @property
    def segment_count(self) -> int:
        """The number of pieces of the map that no measurement ties together."""
        return len(np.unique(self._graph.rows["segment"][list(self._graph.neighbours)]))

    @property
    def keyframe_count(self) -> int:
        return int(self._graph.rows["kept"].sum())

    @property
    def loop_closures(self) -> int:
        """The edges that this run added to places that the camera had left, less those that it removed."""
        return self._closer.loop_closures if self._closer else 0

    def trajectory(self) -> Trajectory:
        return self._chain.trajectory()

    def odometry(self) -> Trajectory:
        return self._chain.odometry()

    def vertices(self) -> dict[int, Pose]:
        """The kept keyframes."""
        return self._poses(np.flatnonzero(self._graph.rows["kept"]).tolist())

    def edges(self) -> list[Edge]:
        """Between the `vertices`."""
        edges = list(self._graph.reduced().edges.values())
        errors = edge_errors(self._graph.poses, edges).tolist()
        return [replace(edge, error=error) for edge, error in zip(edges, errors, strict=True)]

    def mapped_keyframes(self) -> dict[int, Pose]:
        """The kept keyframes that share the camera's frame; if there are none, those of the largest part."""
        rows = self._graph.rows
        return self._poses(np.flatnonzero(rows["kept"] & (rows["part"] == self._mapped_part())).tolist())

    def keyframe_points(self, vertex: int) -> Array:
        """The cloud of one of the `mapped_keyframes`, in its camera's frame."""
        return cloud_rows(self._store.views(vertex), shaded=False)[:, :3]

    def point_cloud(self, max_points: int | None = None) -> PointCloud:
        limit = self._config.max_cloud_points if max_points is None else max_points
        return self._cloud.build(self.mapped_keyframes(), limit)

    def _mapped_part(self) -> int | None:
        rows = self._graph.rows
        parts = rows["part"][rows["kept"]]
        if not len(parts):
            return None
        is_inside = self._chain.newest and rows["part"][-1] in parts
        return int(rows["part"][-1] if is_inside else np.bincount(parts).argmax())

    def _poses(self, vertices: list[int]) -> dict[int, Pose]:
        return dict(zip(vertices, self._graph.poses[vertices], strict=True))

    def _take_masks(self, view: ViewId, rig: StereoRig) -> None:
        """What odometry has found to be the vehicle's own leaves the keyframes that it was learnt from."""
        self._rigs[view], changed = rig, {}
        for vertex, ids in self._recently_kept:
            if rig.left_mask is not None and view in ids:
                views, number = list(self._store.views(vertex)), ids.index(view)
                if views[number].camera.stereo.shape == rig.shape and (
                    masked := views[number].masked(rig.left_mask)
                ):
                    changed[vertex] = [*views[:number], masked, *views[number + 1 :]]
        if changed:
            self._rewrite(changed)

    def _is_new(self, vertex: int) -> bool:
        """Whether the map lacks this view. Near keyframes count in full only while loops show no drift."""
        graph, spacing = self._graph, self._config.keyframe_spacing
        if self._last_kept is not None and graph.separation(vertex, self._last_kept) < spacing:
            return False
        separations = np.hypot(*graph.offsets(vertex, graph.kept_with(vertex)))
        if self._closer and self._closer.is_in_known_place:
            return not np.any(separations < 2 * spacing)
        return bool(np.sum(separations < spacing) < (_MAX_UNTIED_COPIES if self._closer else 1))

    def _has_new_pair(self, keyframe: Keyframe) -> bool:
        known = {view.pair for _, views in self._recently_kept for view in views}
        return bool(known) and any(own.view.pair not in known for own in keyframe.views)

    def _clear_changes(self, query: Query, previous: Keyframe | None) -> bool:
        """If the camera has stood while the scene has changed for good, take what is gone out of the map."""
        kept, waited_ns = self._last_kept, query.keyframe.stamp_ns - previous.stamp_ns if previous else 0
        if kept is None or waited_ns < _STANDING_NS or not self._graph.is_tied(kept, query.vertex):
            return False
        if self._graph.separation(kept, query.vertex) > self._config.keyframe_spacing / 4:
            return False
        views, ids, is_changed = list(self._store.views(kept)), self._recently_kept[-1][1], False
        for own in (own for own in query.views if own.keyframe.view in ids):
            old = views[number := ids.index(own.keyframe.view)]
            T_old_body = se3.between(old.camera.T_body_cam, self._graph.between(kept, query.vertex))
            if new := outdated(
                own.rig, old, T_old_body @ own.camera.T_body_cam, self._cloud_pixels(own, previous)
            ):
                views[number], is_changed = new, True
        if is_changed:
            self._rewrite({kept: views})
        return is_changed

    def _rewrite(self, views: dict[int, list[View]]) -> None:
        self._store.commit(self._graph.changes(), views)
        self._graph.mark_saved()
        self._cloud = MapCloud(self._store)

    def _cloud_pixels(self, query: Query, previous: Keyframe | None) -> Array:
        keyframe, reference = query.keyframe, None
        for earlier in previous.views if previous and previous.segment == keyframe.segment else ():
            if earlier.view == keyframe.view and earlier.image.shape == keyframe.image.shape:
                T_earlier_cam = self._graph.between(query.vertex - 1, query.vertex) @ keyframe.T_body_cam
                reference = earlier, se3.between(earlier.T_body_cam, T_earlier_cam)
        max_sigma = self._config.cloud_depth_sigma * (_PERIPHERY_SIGMA if keyframe.view.part else 1)
        return sort_pixels(query.rig, keyframe, max_sigma, reference, query.decoded[1])[0]

    def _keep(self, query: Query, previous: Keyframe | None) -> None:
        vertex, views = query.vertex, [own.view(self._cloud_pixels(own, previous)) for own in query.views]
        self._graph.set_kept(vertex, True)
        try:
            self._save({vertex: views})
        except BaseException:
            self._graph.set_kept(vertex, False)
            raise
        self._last_kept = vertex
        self._recently_kept.append((vertex, [own.view for own in query.keyframe.views]))
        if self._closer:
            self._closer.remember(vertex, views, query.keyframe)

    def _save(self, views: dict[int, list[View]]) -> None:
        changes = self._graph.changes()
        if self._chain.newest and (changes.vertices or changes.edges):
            self._store.commit(changes, views)
            self._graph.mark_saved()
            self._saved_ns = self._chain.newest.stamp_ns
