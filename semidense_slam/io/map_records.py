"""The tables of a map file, and the bytes in them. docs/maps.md describes the format."""

import zlib

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.pose_graph import VERTEX_DTYPE

APPLICATION_ID = int.from_bytes(b"SDSM", "big")
FORMAT_VERSION = 1
SCHEMA = (
    "CREATE TABLE camera (id INTEGER PRIMARY KEY, record BLOB)",
    "CREATE TABLE vertices (id INTEGER PRIMARY KEY, record BLOB)",
    "CREATE TABLE edges (source INTEGER, target INTEGER, record BLOB, PRIMARY KEY (source, target))",
    # SQLite reaches a column by reading through those before it, so the most used come first.
    "CREATE TABLE views (id INTEGER PRIMARY KEY, features BLOB, cloud BLOB, rest BLOB, jpeg BLOB)",
)

_CAMERA = np.dtype([("intrinsics", "<f8", 5), ("size", "<i4", 2), ("R_optical_rect", "<f8", (3, 3))])
_VERTEX = np.dtype(
    [("pose", "<f8", (4, 4)), ("segment", "<i4"), ("part", "<i4"), ("depth_m", "<f4"), ("kept", "?")]
)
_EDGE = np.dtype([("motion", "<f8", (4, 4)), ("information", "<f8", (6, 6)), ("loop", "?"), ("robust", "?")])


class DamageError(Exception):
    """A record is not what was written."""


def seal(data: bytes, *key: int) -> bytes:
    """SQLite checks its own structure, but not the content. The sum also binds the data to its row."""
    return _checksum(data, key) + data


def unseal(blob: object, dtype: np.dtype, *key: int) -> Array:
    if not isinstance(blob, bytes) or (len(blob) - 4) % dtype.itemsize:
        raise DamageError("a record has the wrong size")
    if blob[:4] != _checksum(memoryview(blob)[4:], key):
        raise DamageError("a checksum does not match")
    return np.frombuffer(blob, dtype, offset=4)


def _checksum(data: bytes | memoryview, key: tuple[int, ...]) -> bytes:
    return zlib.crc32(data, zlib.crc32(" ".join(map(str, key)).encode())).to_bytes(4, "little")


def _single(blob: object, dtype: np.dtype, *key: int) -> tuple:
    records = unseal(blob, dtype, *key)
    if len(records) != 1 or not all(np.isfinite(records[name]).all() for name in dtype.names or ()):
        raise DamageError("a record is not valid")
    return records[0].item()


def pack_camera(rig: StereoRig) -> bytes:
    return seal(np.array((rig.intrinsics, (rig.width, rig.height), rig.R_optical_rect), _CAMERA).tobytes(), 0)


def unpack_camera(blob: object) -> StereoRig:
    intrinsics, (width, height), R_optical_rect = _single(blob, _CAMERA, 0)
    fx, fy, cx, cy, baseline_m = intrinsics.tolist()
    return StereoRig(fx, fy, cx, cy, baseline_m, int(width), int(height), R_optical_rect=R_optical_rect)


def pack_vertex(vertex: int, row: np.void) -> bytes:
    return seal(np.array(row.item()[:-1], _VERTEX).tobytes(), vertex)


def unpack_vertex(vertex: int, blob: object) -> np.void:
    return np.array([(*_single(blob, _VERTEX, vertex), 0)], VERTEX_DTYPE)[0]


def pack_edge(edge: Edge) -> bytes:
    record = np.array((edge.T_source_target, edge.information, edge.is_loop, edge.robust), _EDGE)
    return seal(record.tobytes(), *edge.pair)


def unpack_edge(source: int, target: int, blob: object) -> Edge:
    motion, information, is_loop, robust = _single(blob, _EDGE, source, target)
    return Edge(source, target, motion.copy(), information.copy(), is_loop, robust)
