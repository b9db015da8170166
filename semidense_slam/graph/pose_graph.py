"""Vertices and edges: growing, merging, optimising and thinning them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.graph import gravity
from semidense_slam.graph.edges import Edge, edge_errors
from semidense_slam.graph.optimizer import optimize

# Edges tie the vertices of a `segment` together. The segments of a `part` share a frame, if only through
# odometry that coasted. Each is named after its first vertex. `depth_m` is the median depth of the scene,
# and a vertex that is `kept` has a view in the store. `gravity` is a reading in its camera, or 0.
VERTEX_DTYPE = np.dtype(
    [
        ("pose", "f8", (4, 4)),
        ("segment", "i4"),
        ("part", "i4"),
        ("depth_m", "f4"),
        ("kept", "?"),
        ("gravity", "f8", 3),
    ],
    align=True,
)
_CERTAIN = 1e10  # the information of a frozen map's gravity

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class GraphChanges:
    """Rows of VERTEX_DTYPE and edges, each None where it was removed."""

    vertices: Mapping[int, np.void | None]
    edges: Mapping[Pair, Edge | None]


class PoseGraph:
    """Vertices are numbered in order of arrival, and every edge runs from the older to the newer."""

    def __init__(self, saved: GraphChanges | None = None, frozen: bool = False) -> None:
        """With `frozen`, the saved vertices and the edges between them stay as they are."""
        saved = saved or GraphChanges({}, {})
        self.size = max(saved.vertices, default=-1) + 1
        self.first_free = self.size if frozen else 0
        self._rows = np.zeros(self.size + 256, VERTEX_DTYPE)
        self.neighbours: dict[int, dict[int, Edge]] = {}
        self.edges: dict[Pair, Edge] = {}
        self._changed_vertices: set[int] = set()
        self._changed_edges: set[Pair] = set()
        # For each eliminated vertex, its neighbours then, and T_neighbour_vertex times their weights.
        self._eliminated: list[tuple[int, list[int], Array]] = []
        for vertex, row in saved.vertices.items():
            self._rows[vertex] = row
            self.neighbours[vertex] = {}
        for edge in filter(None, saved.edges.values()):
            self.set_edge(edge)
        self.mark_saved()
        self._frozen_gravity: dict[int, Array | None] = {}  # by part
        if frozen:
            self._frozen_gravity = {part: self.part_gravity(part) for part in np.unique(self.rows["part"])}

    @property
    def rows(self) -> Array:
        return self._rows[: self.size]

    @property
    def poses(self) -> Array:
        """T_map_cam by vertex. Only `all_poses` is right for eliminated ones."""
        return self._rows["pose"][: self.size]

    def add_vertex(self, pose: Pose, depth_m: float, segment: int | None, part: int | None) -> int:
        """None starts a new segment or part."""
        vertex = self.size
        if vertex == len(self._rows):
            self._rows = np.concatenate([self._rows, np.zeros(vertex // 2, VERTEX_DTYPE)])
        segment, part = (vertex if label is None else label for label in (segment, part))
        self._rows[vertex] = (pose, segment, part, depth_m, False, 0)
        self.size += 1
        self.neighbours[vertex] = {}
        self._changed_vertices.add(vertex)
        return vertex

    def set_pose(self, vertex: int, pose: Pose) -> None:
        self.poses[vertex] = pose
        self._changed_vertices.add(vertex)

    def set_kept(self, vertex: int, kept: bool) -> None:
        self.rows["kept"][vertex] = kept
        self._changed_vertices.add(vertex)

    def add_gravity(self, vertex: int, reading: Array) -> None:
        self.rows["gravity"][vertex] += reading
        self._changed_vertices.add(vertex)

    def segment_gravity(self, member: int) -> Array | None:
        """The unit vector down in the map frame, as the segment of this vertex has measured it."""
        rows = self.rows
        if (frozen := self._frozen_gravity_at(member)) is not None:
            return frozen
        inside = (rows["segment"] == rows["segment"][member]) & rows["gravity"].any(axis=1)
        total = gravity.combined(gravity.in_map(rows[inside]))
        return gravity.direction(total) if total.any() else None

    def part_gravity(self, part: int) -> Array | None:
        """That of the first segment that knows it. The others are turned to agree."""
        rows = self.rows
        known = np.flatnonzero((rows["part"] == part) & rows["gravity"].any(axis=1))
        return self.segment_gravity(known[rows["segment"][known].argmin()]) if len(known) else None

    def _frozen_gravity_at(self, member: int) -> Array | None:
        row = self.rows[member]
        return self._frozen_gravity.get(row["part"]) if row["segment"] < self.first_free else None

    def set_edge(self, edge: Edge) -> None:
        self.edges[edge.pair] = edge
        self.neighbours[edge.source][edge.target] = self.neighbours[edge.target][edge.source] = edge
        self._changed_edges.add(edge.pair)

    def add_edge(self, edge: Edge) -> None:
        """Add a measurement to what is known of its two vertices."""
        known = self.edges.get(edge.pair)
        self.set_edge(known.fused(edge) if known else edge)

    def remove_edge(self, edge: Edge) -> None:
        del self.edges[edge.pair]
        del self.neighbours[edge.source][edge.target], self.neighbours[edge.target][edge.source]
        self._changed_edges.add(edge.pair)

    def between(self, source: int, target: int) -> Pose:
        return se3.between(self.poses[source], self.poses[target])

    def is_tied(self, first: int, second: int) -> bool:
        return bool(self.rows["segment"][first] == self.rows["segment"][second])

    def discrepancy(self, edge: Edge, T_source_target: Pose | None = None) -> float:
        """How far the edge is from a motion, by default the graph's, in radians and scene depths."""
        motion = self.between(*edge.pair) if T_source_target is None else T_source_target
        difference = se3.between(edge.T_source_target, motion)
        depth_m = float(self.rows["depth_m"][edge.target])
        return math.hypot(se3.distance_m(difference) / depth_m, se3.angle_rad(difference))

    def offsets(self, vertex: int, others: Array) -> tuple[Array, Array]:
        """Distances in scene depths, and angles between the optical axes."""
        pose, poses = self.poses[vertex], self.poses[others]
        distances_m = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1)
        angles = np.arccos(np.clip(poses[:, :3, 2] @ pose[:3, 2], -1, 1))
        return distances_m / self.rows["depth_m"][vertex], angles

    def separation(self, vertex: int, other: int) -> float:
        """Both `offsets` in one number; infinite between segments."""
        return (
            np.hypot(*self.offsets(vertex, np.array([other])))[0] if self.is_tied(vertex, other) else np.inf
        )

    def kept_with(self, vertex: int) -> Array:
        """The kept vertices of this one's segment."""
        return np.flatnonzero(self.rows["kept"] & (self.rows["segment"] == self.rows["segment"][vertex]))

    def loop_errors(self) -> tuple[list[Edge], Array]:
        """The loop edges that optimisation can move, and their `edge_errors`."""
        loops = [edge for edge in self.edges.values() if edge.is_loop and edge.target >= self.first_free]
        return loops, edge_errors(self.poses, loops)

    def cut(self, edges: list[Edge]) -> None:
        """Remove edges. Whatever that cuts off becomes a segment of its own."""
        for edge in edges:
            self.remove_edge(edge)
        labelled: set[int] = set()
        for start in (vertex for edge in edges for vertex in edge.pair):
            if start not in labelled:
                piece = frontier = {start}
                while frontier := {other for vertex in frontier for other in self.neighbours[vertex]} - piece:
                    piece |= frontier
                self.rows["segment"][list(piece)] = min(piece)
                labelled |= piece
        self._changed_vertices |= labelled

    def merge(self, edge: Edge) -> None:
        """Move the younger of the edge's two segments, or parts, to where the edge puts it."""
        rows = self.rows
        label = "segment" if rows["part"][edge.source] == rows["part"][edge.target] else "part"
        edge = edge.towards(max(edge.pair, key=lambda vertex: rows[label][vertex]))
        T_new_old = self.poses[edge.source] @ edge.T_source_target @ se3.inverse(self.poses[edge.target])
        self.move(np.flatnonzero(rows[label] == rows[label][edge.target]), T_new_old)
        for name in ("segment", "part"):
            rows[name][rows[name] == rows[name][edge.target]] = rows[name][edge.source]

    def move(self, vertices: Array, T_new_old: Pose) -> None:
        self.poses[vertices] = se3.normalized(T_new_old) @ self.poses[vertices]
        self._changed_vertices.update(vertex for vertex in vertices.tolist() if vertex in self.neighbours)

    def optimize(self, member: int, usual_error: float, first_free: int = 0) -> None:
        """Optimise the segment of this vertex, from `first_free` on. Its oldest vertex stays in place."""
        first_free = max(first_free, self.first_free)
        inside = (self.rows["segment"] == self.rows["segment"][member]).tolist()
        edges = [e for e in self.edges.values() if e.target >= first_free and inside[e.target]]
        vertices = sorted({vertex for edge in edges for vertex in edge.pair})
        if edges:
            poses = self.poses
            fixed = range(max(first_free, vertices[0] + 1))
            readings = self._readings(vertices, len(fixed))
            if readings:  # the edges keep the weights that they claim, so gravity's must be as overstated
                factor = max(usual_error, gravity.overconfidence(edges)) ** 2
                readings = {vertex: factor * reading for vertex, reading in readings.items()}
            result = optimize({v: poses[v] for v in vertices}, edges, fixed, usual_error, readings)
            for vertex, pose in result.items():
                poses[vertex] = pose
            self._changed_vertices.update(vertices)

    def _readings(self, vertices: list[int], first_free: int) -> dict[int, Array]:
        """Gravity by vertex. The first one stands for all of its segment that stay in place."""
        rows, first = self.rows, vertices[0]
        has_reading = rows["gravity"].any(axis=1) & (rows["segment"] == rows["segment"][first])
        free = {v: rows["gravity"][v] for v in vertices if v >= first_free and has_reading[v]}
        if not free:
            return {}
        if (frozen := self._frozen_gravity_at(first)) is not None:
            held = _CERTAIN * frozen
        else:
            held = gravity.combined(gravity.in_map(rows[:first_free][has_reading[:first_free]]))
        return ({first: held @ self.poses[first, :3, :3]} if held.any() else {}) | free

    def eliminate(self, vertex: int) -> None:
        """Take a vertex out, and hand what its edges say to its neighbours.

        This is Gaussian elimination, exact for two neighbours. With more, each is joined only to the two
        strongest older ones, so that the graph stays sparse.
        """
        edges = [edge for _, edge in sorted(self.neighbours[vertex].items())]
        for edge in edges:
            self.remove_edge(edge)
        del self.neighbours[vertex]
        self._changed_vertices.add(vertex)
        reading, self.rows["gravity"][vertex] = self.rows["gravity"][vertex].copy(), 0
        if not edges:
            return
        inward = [edge.towards(vertex) for edge in edges]
        weights = np.array([edge.strength for edge in inward])
        weights /= weights.sum()
        for newer, edge in enumerate(inward):
            if edge.source >= self.first_free:
                for older in np.argsort(-weights[:newer], kind="stable")[:2]:
                    joined = inward[older].then(edge.towards(edge.source))
                    self.add_edge(joined.weighted(weights[older] + weights[newer]))
        neighbours = [edge.source for edge in inward]
        shares = np.linalg.solve(self.poses[neighbours], self.poses[[vertex]]) * weights[:, None, None]
        self._eliminated.append((vertex, neighbours, shares))
        if reading.any():
            for neighbour, share in zip(
                neighbours, shares[:, :3, :3] @ gravity.carried(reading), strict=True
            ):
                self.add_gravity(neighbour, share)

    def reduced(self) -> "PoseGraph":
        """A copy in which all vertices that are not kept are eliminated."""
        other = PoseGraph()
        other._rows, other.size, other.first_free = self._rows.copy(), self.size, self.first_free
        other.edges = dict(self.edges)
        other.neighbours = {vertex: dict(edges) for vertex, edges in self.neighbours.items()}
        for vertex in sorted(self.neighbours.keys() - np.flatnonzero(self.rows["kept"]).tolist()):
            other.eliminate(vertex)
        return other

    def all_poses(self) -> Array:
        """T_map_cam by vertex, where each eliminated one follows the neighbours that it had.

        Those are weighted means of matrices, and so only nearly rigid.
        """
        poses = self.poses.copy()
        for vertex, neighbours, shares in reversed(self._eliminated):
            poses[vertex] = np.einsum("nij,njk->ik", poses[neighbours], shares)
        return poses

    def changes(self) -> GraphChanges:
        """All since `mark_saved`."""
        return GraphChanges(
            {v: self._rows[v] if v in self.neighbours else None for v in sorted(self._changed_vertices)},
            {pair: self.edges.get(pair) for pair in sorted(self._changed_edges)},
        )

    def mark_saved(self) -> None:
        self._changed_vertices.clear()
        self._changed_edges.clear()
