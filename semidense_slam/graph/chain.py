"""The keyframes of this run as a chain of vertices, and the frames that hang on it."""

from collections.abc import Iterator

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.graph import gravity
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.values import Constraint, Keyframe, TrackedFrame, Trajectory

_ODOMETRY_DTYPE = np.dtype([("stamp_ns", "i8"), ("pose", "f8", (4, 4)), ("segment", "i4"), ("tracked", "?")])

# The standard deviation of plain odometry across missing keyframes: a floor plus a share of the motion.
_BRIDGE_SIGMA_M = 0.01
_BRIDGE_SIGMA_RAD = 0.005
_BRIDGE_DRIFT = 0.02

_IDENTITY = np.eye(6)


def refined_keyframes(window_keyframes: int) -> int:
    """How far back constraints may still be replaced: the window, and as much again as a margin."""
    return 2 * window_keyframes


class Chain:
    def __init__(self, graph: PoseGraph, window_keyframes: int) -> None:
        self._graph = graph
        self._reach = refined_keyframes(window_keyframes)
        self.first = graph.size  # the keyframes have consecutive vertices from this one on
        self.newest: Keyframe | None = None
        self._recent: dict[int, int] = {}  # vertices by stamp
        self._settled = graph.first_free
        self._frames = bytearray()
        self._keyframes = bytearray()
        self._live_poses = bytearray()

    @property
    def T_map_reckoned(self) -> Pose:
        if self.newest is None:
            return np.eye(4)
        return self._graph.poses[-1] @ se3.inverse(self.newest.T_reckoned_cam)

    def add_frame(self, frame: TrackedFrame) -> None:
        self._frames += _record(frame, frame.tracked)
        self._live_poses += frame.T_odom_cam.tobytes()

    def add_keyframe(self, keyframe: Keyframe, depth_m: float) -> int:
        """Give the keyframe a vertex, and let the vertices before it follow its constraints."""
        graph, previous = self._graph, self.newest
        if previous and keyframe.stamp_ns <= previous.stamp_ns:
            raise SlamError(
                f"A keyframe's stamp, {keyframe.stamp_ns} ns, is not after the last, {previous.stamp_ns} ns. "
                "Give frames in order of time, and start a new map when time jumps back."
            )
        continues = previous is not None and previous.segment == keyframe.segment
        vertex = graph.add_vertex(
            se3.normalized(self.T_map_reckoned @ keyframe.T_reckoned_cam),
            depth_m,
            segment=int(graph.rows["segment"][-1]) if continues else None,
            part=int(graph.rows["part"][-1]) if previous else None,
        )
        graph.add_gravity(vertex, gravity.reading(keyframe, previous))
        self._recent = {t: v for t, v in self._recent.items() if continues and vertex - v < self._reach}
        self._recent[keyframe.stamp_ns] = vertex
        self._keyframes += _record(keyframe, True)
        self.newest = keyframe
        if previous and continues:
            edges = list(self._edges(keyframe.constraints))
            if not edges or edges[-1].target != vertex:
                edges = [_bridge(vertex, se3.between(previous.T_reckoned_cam, keyframe.T_reckoned_cam))]
            self._follow(edges)
        return vertex

    def eliminate_settled(self, unoptimized: int) -> None:
        """Eliminate the vertices that are not kept, well before the first that still awaits optimisation."""
        graph = self._graph
        while self._settled < unoptimized - self._reach:
            if self._settled in graph.neighbours and not graph.rows["kept"][self._settled]:
                graph.eliminate(self._settled)
            self._settled += 1

    def _edges(self, constraints: tuple[Constraint, ...]) -> Iterator[Edge]:
        """Edges between consecutive vertices. Constraints are joined across keyframes that never arrived."""
        edge = None
        for constraint in constraints:
            source, target = (self._recent.get(t, -1) for t in (constraint.from_ns, constraint.to_ns))
            step = Edge(source, target, constraint.T_from_to, _definite(constraint.information))
            edge = step if source >= 0 else edge and edge.then(step)
            if edge and target >= 0:
                yield edge

    def _follow(self, edges: list[Edge]) -> None:
        """Replace edges, keeping the bend that optimisation gave each of the old ones."""
        graph = self._graph
        measured = np.array([edge.T_source_target for edge in edges])
        sources = np.array([edge.source for edge in edges])
        old = np.array([graph.edges.get(edge.pair, edge).T_source_target for edge in edges])
        bends = np.linalg.solve(graph.poses[sources] @ old, graph.poses[sources + 1])
        bends[-1] = np.eye(4)  # the newest edge has no past
        for edge, motion in zip(edges, _rigid(measured @ bends), strict=True):
            graph.set_edge(edge)
            graph.set_pose(edge.target, graph.poses[edge.source] @ motion)

    def odometry(self) -> Trajectory:
        """The poses that `odom` had."""
        frames = np.frombuffer(bytes(self._frames), _ODOMETRY_DTYPE)
        poses = np.frombuffer(self._live_poses.copy()).reshape(-1, 4, 4)
        return Trajectory(frames["stamp_ns"].copy(), poses, frames["tracked"].copy())

    def trajectory(self) -> Trajectory:
        """Each frame gets the corrections of the keyframes before and after it, blended by time."""
        frames = np.frombuffer(bytes(self._frames), _ODOMETRY_DTYPE)
        keyframes = np.frombuffer(bytes(self._keyframes), _ODOMETRY_DTYPE)
        stamps_ns, poses, tracked = (frames[name].copy() for name in ("stamp_ns", "pose", "tracked"))
        if len(keyframes) and len(frames):
            corrections = self._graph.all_poses()[self.first :] @ np.linalg.inv(keyframes["pose"])
            following = np.searchsorted(keyframes["stamp_ns"], stamps_ns, side="right")
            before, after = np.maximum(following - 1, 0), np.minimum(following, len(keyframes) - 1)
            start_ns, end_ns = keyframes["stamp_ns"][before], keyframes["stamp_ns"][after]
            # Across a loss, the correction changes from the last tracked frame to the one just before the new
            # segment, which is what tracking resumed from.
            is_loss = keyframes["segment"][before] != keyframes["segment"][after]
            last_tracked_ns = np.maximum.accumulate(np.where(tracked, stamps_ns, start_ns))
            start_ns = np.where(is_loss, last_tracked_ns, start_ns)
            end_ns = np.where(is_loss, stamps_ns[np.searchsorted(stamps_ns, end_ns) - 1], end_ns)
            share = np.clip((stamps_ns - start_ns) / np.maximum(end_ns - start_ns, 1), 0, 1)
            # A tracked frame owes nothing to a keyframe on the other side of a loss.
            share[tracked & (keyframes["segment"][before] != frames["segment"])] = 1
            share[tracked & (keyframes["segment"][after] != frames["segment"])] = 0
            share = share[:, None, None]
            poses = _rigid(((1 - share) * corrections[before] + share * corrections[after]) @ poses)
        return Trajectory(stamps_ns, poses, tracked)


def _record(frame: TrackedFrame | Keyframe, tracked: bool) -> bytes:
    return np.array((frame.stamp_ns, frame.T_reckoned_cam, frame.segment, tracked), _ODOMETRY_DTYPE).tobytes()


def _definite(information: Array) -> Array:
    """A direction that the mapper could not measure gets a trace of information, so that inverses exist."""
    return (information + information.T) / 2 + _IDENTITY * (1e-2 + 1e-9 * information.trace())


def _bridge(vertex: int, T_previous_vertex: Pose) -> Edge:
    sigma_m = _BRIDGE_SIGMA_M + _BRIDGE_DRIFT * se3.distance_m(T_previous_vertex)
    sigma_rad = _BRIDGE_SIGMA_RAD + _BRIDGE_DRIFT * se3.angle_rad(T_previous_vertex)
    return Edge(vertex - 1, vertex, T_previous_vertex, np.diag(np.repeat([sigma_m, sigma_rad], 3) ** -2.0))


def _rigid(poses: Array) -> Array:
    left, _, right = np.linalg.svd(poses[:, :3, :3])
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    poses[:, :3, :3] = left @ right
    poses[:, 3] = 0, 0, 0, 1
    return poses
