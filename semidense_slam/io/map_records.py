"""The tables of a map file, and the bytes in them. docs/maps.md describes the format."""

import hashlib
import math
import sqlite3
import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.pixels import PIXEL_DTYPE
from semidense_slam.graph.pose_graph import VERTEX_DTYPE
from semidense_slam.graph.views import FEATURE_DTYPE, ListedView, View

APPLICATION_ID = int.from_bytes(b"SDSM", "big")
FORMAT_VERSION = 2
PAGE_BYTES = 4096
MAX_VERTEX = 10_000_000  # three weeks of five keyframes a second
SCHEMA = (
    "CREATE TABLE cameras (id INTEGER PRIMARY KEY, record BLOB)",
    "CREATE TABLE vertices (id INTEGER PRIMARY KEY, record BLOB)",
    "CREATE TABLE edges (source INTEGER, target INTEGER, record BLOB, PRIMARY KEY (source, target))",
    "CREATE TABLE views (vertex INTEGER, number INTEGER, record BLOB, features BLOB, cloud BLOB, depth BLOB, "
    "jpeg BLOB, PRIMARY KEY (vertex, number))",
)
SELECT_CAMERAS = "SELECT * FROM cameras"
SELECT_KEPT = "SELECT DISTINCT vertex FROM views ORDER BY vertex"

CRC_BYTES, DIGEST_BYTES, BLOCK_BYTES = 4, 8, 1024
CAMERA = np.dtype(
    [
        ("intrinsics", "<f8", 5),
        ("size", "<i4", 2),
        ("R_optical_rect", "<f8", (3, 3)),
        ("T_body_cam", "<f8", (4, 4)),
    ]
)
VERTEX = np.dtype(
    [
        ("pose", "<f8", (4, 4)),
        ("segment", "<i4"),
        ("part", "<i4"),
        ("depth_m", "<f4"),
        ("kept", "?"),
        ("gravity", "<f8", 3),
    ]
)
EDGE = np.dtype([("motion", "<f8", (4, 4)), ("information", "<f8", (6, 6)), ("loop", "?"), ("robust", "?")])
# A view repeats its camera's record, so that no damage to one place costs every keyframe. Its mount is the
# one that counts: a further pair's differs from keyframe to keyframe.
_VIEW = np.dtype([("camera", "<i4"), ("views", "<i4"), ("listed", "?"), ("copy", "u1", CAMERA.itemsize)])


class DamageError(Exception):
    """A record is not what was written."""


def checksum(data: bytes | memoryview, key: Sequence[int]) -> bytes:
    """SQLite checks its own structure, but not the content. The sum also binds the data to its row."""
    return zlib.crc32(data, zlib.crc32(_spelt(key))).to_bytes(CRC_BYTES, "little")


def digest(data: bytes, key: Sequence[int]) -> bytes:
    """A block's CRC can tell which of its bits have flipped. This proves the repair."""
    return hashlib.sha256(_spelt(key) + data).digest()[:DIGEST_BYTES]


def _spelt(key: Sequence[int]) -> bytes:
    return " ".join(map(str, key)).encode()


def seal(data: bytes, *key: int) -> bytes:
    """A reader checks only the first CRC. The digest, and the CRC of each block at the end, serve repairs."""
    content = digest(data, key) + data
    sums = [zlib.crc32(content[at : at + BLOCK_BYTES]) for at in range(0, len(content), BLOCK_BYTES)]
    content += np.array(sums, "<u4").tobytes()
    return checksum(content, key) + content


def checked(blob: object, *key: int) -> bytes:
    """What follows the CRC."""
    if not isinstance(blob, bytes):
        raise DamageError("a record has the wrong type")
    if blob[:CRC_BYTES] != checksum(memoryview(blob)[CRC_BYTES:], key):
        raise DamageError("a checksum does not match")
    return blob[CRC_BYTES:]


def split(content: bytes) -> tuple[bytes, bytes]:
    """The digest with the data, and the CRCs of its blocks."""
    end = len(content) - CRC_BYTES * math.ceil(len(content) / (BLOCK_BYTES + CRC_BYTES))
    return content[:end], content[end:]


def unseal(blob: object, *key: int) -> bytes:
    return split(checked(blob, *key))[0][DIGEST_BYTES:]


def table(data: bytes, dtype: np.dtype) -> Array:
    if len(data) % dtype.itemsize:
        raise DamageError("a record has the wrong size")
    return np.frombuffer(data, dtype)


def _single(data: bytes, dtype: np.dtype) -> tuple:
    records = table(data, dtype)
    if len(records) != 1 or not all(np.isfinite(records[name]).all() for name in dtype.names or ()):
        raise DamageError("a record is not valid")
    return records[0].item()


def camera_bytes(camera: Camera) -> bytes:
    rig = camera.stereo
    return np.array(
        (rig.intrinsics, (rig.width, rig.height), rig.R_optical_rect, camera.T_body_cam), CAMERA
    ).tobytes()


def _camera(data: bytes) -> Camera:
    intrinsics, (width, height), R_optical_rect, T_body_cam = _single(data, CAMERA)
    fx, fy, cx, cy, baseline_m = intrinsics.tolist()
    try:
        rig = StereoRig(fx, fy, cx, cy, baseline_m, int(width), int(height), R_optical_rect=R_optical_rect)
    except SlamError:
        raise DamageError("a camera is not valid") from None
    return Camera(rig, T_body_cam)


def unpack_camera(number: int, blob: object) -> Camera:
    return _camera(unseal(blob, number))


def pack_vertex(vertex: int, row: np.void) -> bytes:
    return seal(np.array(row.item(), VERTEX).tobytes(), vertex)


def unpack_vertex(vertex: int, blob: object) -> np.void:
    return np.array([_single(unseal(blob, vertex), VERTEX)], VERTEX_DTYPE)[0]


def pack_edge(edge: Edge) -> bytes:
    record = np.array((edge.T_source_target, edge.information, edge.is_loop, edge.robust), EDGE)
    return seal(record.tobytes(), *edge.pair)


def unpack_edge(source: int, target: int, blob: object) -> Edge:
    motion, information, is_loop, robust = _single(unseal(blob, source, target), EDGE)
    return Edge(source, target, motion.copy(), information.copy(), is_loop, robust)


def unpack_view_record(data: bytes) -> tuple[int, Camera, int, bool]:
    """Its camera's id, the copy of that camera, its keyframe's number of views, and whether it is listed."""
    camera, count, is_listed, copy = _single(data, _VIEW)
    return camera, _camera(copy.tobytes()), count, is_listed


def make_view(
    camera: Camera, is_listed: bool, features: bytes, cloud: bytes, depth: bytes, jpeg: bytes
) -> View:
    if is_listed:
        table(cloud, PIXEL_DTYPE), table(depth, PIXEL_DTYPE)
    return (ListedView if is_listed else View)(camera, jpeg, depth, cloud, table(features, FEATURE_DTYPE))


def read_views(database: sqlite3.Connection, vertex: int, cameras: Mapping[int, Camera]) -> list[View]:
    rows = database.execute("SELECT * FROM views WHERE vertex = ? ORDER BY number", (vertex,)).fetchall()
    views = []
    for number, row in enumerate(rows):
        record, *parts = (unseal(blob, vertex, number) for blob in row[2:])
        camera, count, is_listed, copy = _single(record, _VIEW)
        if camera not in cameras or count != len(rows):
            raise DamageError("a keyframe lacks a view or a camera")
        mounted = Camera(cameras[camera].stereo, _single(copy.tobytes(), CAMERA)[-1].copy())
        views.append(make_view(mounted, is_listed, *parts))
    return views


def write_camera(database: sqlite3.Connection, camera: Camera) -> int:
    """The id of its row, which is added unless the table has it with any mount."""
    data, lens_bytes = camera_bytes(camera), CAMERA.itemsize - camera.T_body_cam.nbytes
    query = "SELECT id FROM cameras WHERE substr(record, ?, ?) = ?"
    if known := database.execute(
        query, (CRC_BYTES + DIGEST_BYTES + 1, lens_bytes, data[:lens_bytes])
    ).fetchone():
        return known[0]
    (number,) = database.execute("SELECT coalesce(max(id) + 1, 0) FROM cameras").fetchone()
    database.execute("INSERT INTO cameras VALUES (?, ?)", (number, seal(data, number)))
    return number


def write_views(database: sqlite3.Connection, vertex: int, views: Sequence[View]) -> None:
    database.execute("DELETE FROM views WHERE vertex = ?", (vertex,))
    for number, view in enumerate(views):
        copy = np.frombuffer(camera_bytes(view.camera), np.uint8)
        record = np.array(
            (write_camera(database, view.camera), len(views), isinstance(view, ListedView), copy), _VIEW
        )
        parts = record.tobytes(), view.features.tobytes(), view.cloud, view.depth, view.jpeg
        blobs = [seal(part, vertex, number) for part in parts]
        database.execute("INSERT INTO views VALUES (?, ?, ?, ?, ?, ?, ?)", (vertex, number, *blobs))
