"""The last stage: keyframes in; corrected poses and the map out."""

import time
from dataclasses import dataclass, replace

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.chain import Chain
from semidense_slam.graph.cloud import MapCloud, clean_pixels, pixel_points
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.edges import Edge, edge_errors
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.graph.store import MemoryStore, Store
from semidense_slam.graph.views import FEATURE_DTYPE, View, scene_depth_m
from semidense_slam.values import Keyframe, PointCloud, TrackedFrame, Trajectory


@dataclass(frozen=True)
class GraphUpdate:
    search_ms: float
    optimization_ms: float
    loops: int  # loop edges added


class KeyframeGraph:
    def __init__(
        self,
        rig: StereoRig,
        config: GraphConfig,
        close_loops: bool = True,
        store: Store | None = None,
        localize: bool = False,
    ) -> None:
        self._rig, self._config = rig, config
        self._store = store or MemoryStore()
        self._graph = PoseGraph(self._store.load(rig), frozen=localize)
        self._chain = Chain(self._graph)
        self._cloud = MapCloud(self._store)
        self.revision = 0
        self.loop_closures = 0
        self.localized = True
        self.segment_count = 1

    def set_rig(self, rig: StereoRig) -> None:
        self._rig = rig

    def add_frame(self, frame: TrackedFrame) -> None:
        self._chain.add_frame(frame)

    def add_keyframe(self, keyframe: Keyframe) -> GraphUpdate:
        start = time.perf_counter()
        vertex = self._chain.add_keyframe(keyframe, scene_depth_m(keyframe.depth))
        self._graph.set_kept(vertex, True)
        clean = clean_pixels(keyframe.depth, self._config.cloud_depth_sigma)
        view = View.pack(keyframe, clean, np.zeros(0, FEATURE_DTYPE))
        self._store.commit(self._graph.changes(), {vertex: view})
        self._graph.mark_saved()
        self.revision += 1
        return GraphUpdate((time.perf_counter() - start) * 1e3, 0.0, 0)

    def finish(self) -> None:
        pass

    @property
    def T_map_odom(self) -> Pose:
        return self._chain.T_map_odom

    @property
    def keyframe_count(self) -> int:
        return len(self._graph.neighbours)

    def trajectory(self) -> Trajectory:
        return self._chain.trajectory()

    def vertices(self) -> dict[int, Pose]:
        return {vertex: self._graph.poses[vertex].copy() for vertex in self._graph.neighbours}

    def edges(self) -> list[Edge]:
        edges = list(self._graph.edges.values())
        errors = edge_errors(self._graph.poses, edges).tolist()
        return [replace(edge, error=error) for edge, error in zip(edges, errors, strict=True)]

    def mapped_keyframes(self) -> dict[int, Pose]:
        return self.vertices()

    def keyframe_points(self, vertex: int) -> Array:
        return pixel_points(self._rig, self._store.cloud(vertex))

    def point_cloud(self, max_points: int | None = None) -> PointCloud:
        return self._cloud.build(self._rig, self.vertices(), max_points or self._config.max_cloud_points)
