"""The map's topics. Each is computed only while it has a subscriber, and when it has something new."""

import time
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid, Path
from rclpy.event_handler import PublisherEventCallbacks
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.gravity import levelled
from semidense_slam.graph.cloud import keyframe_cloud
from semidense_slam.graph.occupancy import OccupancyMapper
from semidense_slam.io.drawing import coloured_depth
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.links.transforms import T_BASE_FORWARD_CAMERA
from semidense_slam.ros.messages import map_messages, standard
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.nodes.live_map import LiveMap
from semidense_slam.ros.settings import FrameSettings, MapSettings

_REST_PER_WORK = 9  # however large the map grows, a topic takes a tenth of the thread's time at most


class _LazyTopic:
    def __init__(self, node: SlamNode, kind: type, name: str, period_s: float) -> None:
        events = PublisherEventCallbacks(matched=self._on_match, use_default_callbacks=False)
        self._publisher: Any = node.create_publisher(kind, name, LATCHED, event_callbacks=events)
        self._period_s = period_s
        self._joined = 0  # subscribers ever; one that is not transient local needs a message of its own
        self._published: Hashable = None
        self._not_before = 0.0

    def _on_match(self, status: Any) -> None:
        self._joined = status.total_count

    def offer(self, state: Hashable, build: Callable[[], Any]) -> None:
        state, start = (state, self._joined), time.monotonic()
        if (
            state != self._published
            and start >= self._not_before
            and self._publisher.get_subscription_count()
        ):
            self._published, cpu_start = state, time.thread_time()
            self._publisher.publish(build())
            self._not_before = start + max(self._period_s, _REST_PER_WORK * (time.thread_time() - cpu_start))


class MapTopics:
    def __init__(self, node: SlamNode, live: LiveMap, settings: MapSettings, names: FrameSettings) -> None:
        self._live, self._settings, self._names = live, settings, names
        self._cloud = _LazyTopic(node, PointCloud2, "cloud_map", settings.map_period_s)
        self._markers = _LazyTopic(node, MarkerArray, "keyframe_graph", settings.map_period_s)
        self._path = _LazyTopic(node, Path, "path", settings.map_period_s)
        self._grid = _LazyTopic(node, OccupancyGrid, "map", settings.map_period_s)
        self._local_cloud = _LazyTopic(node, PointCloud2, "keyframe/cloud", 0.0)
        self._depth_image = _LazyTopic(node, Image, "keyframe/depth_image", 0.0)
        self._grid_mapper = self._new_grid_mapper(T_BASE_FORWARD_CAMERA)  # refuses bad settings at the start
        self._grid_origin: Hashable = None

    def update(self, T_base_cam: Pose, gravity: Array, stamp_ns: int) -> None:
        """`gravity` is in the graph's frame, and `stamp_ns` is that of the newest frame."""
        graph, rig, keyframe = self._live.graph, self._live.rig, self._live.last_keyframe
        slam = self._live.slam
        if not (graph or self._live.generation > 1):
            return  # a subscriber that takes one message should get a map
        T_map_start = levelled(T_base_cam, gravity)
        origin = self._live.generation, graph is None, T_map_start.tobytes()
        state = origin, graph and graph.revision
        stamped = standard.header(stamp_ns, self._names.map_frame)
        self._cloud.offer(state, lambda: self._cloud_message(T_map_start, stamped))
        self._grid.offer(state, lambda: self._grid_message(origin, T_map_start, stamped))
        self._path.offer(
            (state, stamp_ns), lambda: map_messages.path_message(graph, T_map_start, T_base_cam, stamped)
        )
        self._markers.offer(
            (state, stamp_ns),
            lambda: map_messages.marker_message(
                graph, slam.whole_rig if slam else None, T_map_start, stamped
            ),
        )
        if keyframe and rig:
            taken = standard.header(keyframe.stamp_ns, self._names.base_frame)
            self._local_cloud.offer(
                keyframe.stamp_ns, lambda: _moved(keyframe_cloud(rig, keyframe), T_base_cam, taken)
            )
            self._depth_image.offer(
                keyframe.stamp_ns, lambda: standard.image_message(coloured_depth(rig, keyframe), taken)
            )

    def _cloud_message(self, T_map_start: Pose, stamped: Header) -> PointCloud2:
        if not self._live.graph:
            return standard.cloud_message(np.zeros((0, 3)), np.zeros(0), stamped)
        return _moved(self._live.graph.point_cloud(self._settings.max_cloud_points), T_map_start, stamped)

    def _grid_message(self, origin: Hashable, T_map_start: Pose, stamped: Header) -> OccupancyGrid:
        if origin != self._grid_origin:
            self._grid_origin, self._grid_mapper = origin, self._new_grid_mapper(T_map_start)
        grid = self._grid_mapper.update(self._live.graph) if self._live.graph else None
        return map_messages.grid_message(grid, self._settings.grid_resolution_m, stamped)

    def _new_grid_mapper(self, T_map_start: Pose) -> OccupancyMapper:
        settings = self._settings
        band_m = settings.grid_min_height_m, settings.grid_max_height_m
        return OccupancyMapper(T_map_start, settings.grid_resolution_m, *band_m, settings.grid_max_range_m)


def _moved(cloud: Any, T: Pose, stamped: Header) -> PointCloud2:
    return standard.cloud_message(
        se3.transform(T.astype(np.float32), cloud.points), cloud.intensities, stamped
    )
