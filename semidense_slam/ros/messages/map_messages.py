"""The map as messages. Each is bounded in size, because publishing one holds the GIL."""

import numpy as np
from nav_msgs.msg import OccupancyGrid, Path
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Rig
from semidense_slam.graph import occupancy
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io import drawing
from semidense_slam.ros.messages import standard

_MAX_POSES = 1000
_MAX_FRUSTA = 250
_MAX_EDGES = 1000  # of odometry, and as many of loops


def _evenly(count: int, limit: int) -> Array:
    """At most `limit` indices, evenly spaced, with the first and the last."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def path_message(graph: KeyframeGraph | None, T_map_start: Pose, T_base_cam: Pose, stamped: Header) -> Path:
    path = Path(header=stamped)
    if graph:
        trajectory = graph.trajectory()
        chosen = _evenly(len(trajectory.poses), _MAX_POSES)
        poses = T_map_start @ trajectory.poses[chosen] @ se3.inverse(T_base_cam)
        path.poses = [
            standard.pose_message(T_map_base, standard.header(stamp_ns, stamped.frame_id))
            for T_map_base, stamp_ns in zip(poses, trajectory.stamps_ns[chosen], strict=True)
        ]
    return path


def marker_message(
    graph: KeyframeGraph | None, rig: Rig | None, T_map_start: Pose, stamped: Header
) -> MarkerArray:
    vertices = {vertex: T_map_start @ pose for vertex, pose in graph.vertices().items()} if graph else {}
    if not (graph and rig and vertices):
        return MarkerArray(markers=[Marker(header=stamped, action=Marker.DELETEALL)])

    def marker(name: str, kind: int, points: Array, size: float, colour: tuple[float, ...]) -> Marker:
        result = Marker(header=stamped, ns=name, type=kind)
        result.points = [standard.point(xyz) for xyz in points.reshape(-1, 3)]
        result.color = _colour(*colour)
        result.scale.x = size * rig.first.baseline_m
        if kind == Marker.SPHERE_LIST:
            result.scale.y = result.scale.z = result.scale.x
        return result

    poses = np.array(list(vertices.values()))
    frusta = drawing.frustum_lines(rig.views, poses[_evenly(len(poses), _MAX_FRUSTA // len(rig.views))])
    trajectory = graph.trajectory()
    positions = se3.transform(T_map_start, trajectory.poses[trajectory.tracked][:, :3, 3])
    positions = positions[_evenly(len(positions), _MAX_POSES)]
    markers = [
        marker("keyframes", Marker.LINE_LIST, frusta, 0.05, drawing.KEYFRAME_COLOUR),
        marker("frames", Marker.SPHERE_LIST, positions, 0.2, drawing.FRAME_COLOUR),
    ]
    all_edges = graph.edges()
    for name, is_loop in (("edges", False), ("loops", True)):
        edges = [edge for edge in all_edges if edge.is_loop == is_loop]
        edges = [edges[index] for index in _evenly(len(edges), _MAX_EDGES)]
        ends = np.array([vertices[vertex][:3, 3] for edge in edges for vertex in (edge.source, edge.target)])
        markers.append(marker(name, Marker.LINE_LIST, ends, 0.08, (1.0, 1.0, 1.0)))
        colours = drawing.error_colours(np.repeat([edge.error for edge in edges], 2))
        markers[-1].colors = [_colour(*colour) for colour in colours.tolist()]
    return MarkerArray(markers=markers)


def _colour(red: float, green: float, blue: float) -> ColorRGBA:
    return ColorRGBA(r=red, g=green, b=blue, a=1.0)


def grid_message(grid: occupancy.OccupancyGrid | None, resolution_m: float, stamped: Header) -> OccupancyGrid:
    # Nav2 divides by the resolution and refuses a map without cells.
    grid = grid or occupancy.OccupancyGrid(
        np.full((1, 1), occupancy.UNKNOWN, np.int8), resolution_m, (0.0, 0.0)
    )
    message = OccupancyGrid(header=stamped)
    message.info.map_load_time = stamped.stamp
    message.info.resolution = float(grid.resolution_m)
    message.info.height, message.info.width = grid.cells.shape
    message.info.origin.position.x, message.info.origin.position.y = grid.origin_m
    return standard.filled(message, grid.cells)
