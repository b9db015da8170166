"""Reading map format 1 with the functions that `map_records` has, and turning it into the present format.

It has one camera, one listed view a keyframe and no gravity, and its blobs have a CRC but no digest.
"""

import sqlite3
from collections.abc import Mapping

import numpy as np

from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.views import View
from semidense_slam.io import map_records as records

PAGE_BYTES = 16384
SCHEMA = (
    "CREATE TABLE camera (id INTEGER PRIMARY KEY, record BLOB)",
    "CREATE TABLE vertices (id INTEGER PRIMARY KEY, record BLOB)",
    "CREATE TABLE edges (source INTEGER, target INTEGER, record BLOB, PRIMARY KEY (source, target))",
    "CREATE TABLE views (id INTEGER PRIMARY KEY, features BLOB, cloud BLOB, rest BLOB, jpeg BLOB)",
)
SELECT_CAMERAS = "SELECT * FROM camera"
SELECT_KEPT = "SELECT id FROM views ORDER BY id"

# What the records of cameras and vertices have gained at their ends.
NO_MOUNT = np.eye(4, dtype="<f8").tobytes()
NO_GRAVITY = np.zeros(3, "<f8").tobytes()


def _resealed(blob: object, gained: bytes, *key: int) -> bytes:
    return records.seal(records.checked(blob, *key) + gained, *key)


def unpack_camera(number: int, blob: object) -> Camera:
    return records.unpack_camera(number, _resealed(blob, NO_MOUNT, number))


def unpack_vertex(vertex: int, blob: object) -> np.void:
    return records.unpack_vertex(vertex, _resealed(blob, NO_GRAVITY, vertex))


def unpack_edge(source: int, target: int, blob: object) -> Edge:
    return records.unpack_edge(source, target, _resealed(blob, b"", source, target))


def read_views(database: sqlite3.Connection, vertex: int, cameras: Mapping[int, Camera]) -> list[View]:
    rows = database.execute("SELECT * FROM views WHERE id = ?", (vertex,)).fetchall()
    return [_view(cameras[0], *row) for row in rows]


def _view(camera: Camera, vertex: int, *blobs: object) -> View:
    return records.make_view(camera, True, *(records.checked(blob, vertex) for blob in blobs))


def migrate(database: sqlite3.Connection, cameras: Mapping[int, Camera]) -> None:
    """Within the caller's transaction, so that it is done whole or not at all. Every value stays as it is."""
    execute = database.execute
    execute("DROP TABLE camera")
    execute("ALTER TABLE views RENAME TO old_views")
    for statement in records.SCHEMA:
        if statement not in SCHEMA:
            execute(statement)
    for camera in cameras.values():
        records.write_camera(database, camera)
    for vertex, blob in execute("SELECT * FROM vertices").fetchall():
        execute("REPLACE INTO vertices VALUES (?, ?)", (vertex, _resealed(blob, NO_GRAVITY, vertex)))
    for *pair, blob in execute("SELECT * FROM edges").fetchall():
        execute("REPLACE INTO edges VALUES (?, ?, ?)", (*pair, _resealed(blob, b"", *pair)))
    for (vertex,) in execute("SELECT id FROM old_views").fetchall():
        (row,) = execute("SELECT * FROM old_views WHERE id = ?", (vertex,)).fetchall()
        execute("DELETE FROM old_views WHERE id = ?", (vertex,))  # first, so that its pages are used again
        records.write_views(database, vertex, [_view(cameras[0], *row)])
    execute("DROP TABLE old_views")
    execute(f"PRAGMA user_version = {records.FORMAT_VERSION}")
