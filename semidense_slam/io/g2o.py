"""Pose graphs in g2o's text format."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.optimizer import TO_G2O_INFORMATION
from semidense_slam.io import atomic
from semidense_slam.io.text import read_rows

_VERTEX, _EDGE = "VERTEX_SE3:QUAT", "EDGE_SE3:QUAT"
_UPPER = np.triu_indices(6)


def write_g2o(path: Path | str, vertices: Mapping[int, Pose], edges: Iterable[Edge]) -> None:
    lines = [_line(f"{_VERTEX} {index}", pose) for index, pose in vertices.items()]
    for edge in edges:
        information = (edge.information * TO_G2O_INFORMATION)[_UPPER]
        lines.append(_line(f"{_EDGE} {edge.source} {edge.target}", edge.T_source_target, information))
    atomic.write_text(path, "".join(lines))


def _line(head: str, pose: Pose, tail: Iterable[float] = ()) -> str:
    numbers = (*pose[:3, 3], *se3.to_quaternion(pose), *tail)
    return " ".join([head, *(f"{number:.12g}" for number in numbers)]) + "\n"


def read_g2o(path: Path | str) -> tuple[dict[int, Pose], list[Edge]]:
    """An edge counts as a loop unless its vertices have consecutive numbers."""
    vertices, edges = {}, []
    for row in read_rows(path):
        shape = row.fields[0], len(row.fields)
        if shape not in ((_VERTEX, 9), (_EDGE, 31)):
            if row.fields[0] == "FIX":
                continue
            raise row.error(f"expected {_VERTEX} with 8 numbers or {_EDGE} with 30. Check the file.")
        numbers = np.array(row.numbers(1))
        if row.fields[0] == _VERTEX:
            vertices[int(numbers[0])] = se3.from_quaternion(numbers[4:8], numbers[1:4])
        else:
            source, target = int(numbers[0]), int(numbers[1])
            information = np.empty((6, 6))
            information[_UPPER] = information.T[_UPPER] = numbers[9:]
            motion = se3.from_quaternion(numbers[5:9], numbers[2:5])
            is_loop = abs(target - source) != 1
            edges.append(Edge(source, target, motion, information / TO_G2O_INFORMATION, is_loop, is_loop))
    if not vertices or any(end not in vertices for edge in edges for end in edge.pair):
        raise SlamError(f"{path} lacks vertices of its graph. Check that it is the whole file.")
    return vertices, edges
