"""The map on disk: an SQLite file that gains one transaction with each keyframe."""

import ctypes
import gc
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.pixels import PIXEL_DTYPE
from semidense_slam.graph.pose_graph import GraphChanges
from semidense_slam.graph.views import FEATURE_DTYPE, View
from semidense_slam.io import atomic
from semidense_slam.io import map_records as records
from semidense_slam.io.map_records import DamageError

MAX_VERTEX = 10_000_000  # three weeks of five keyframes a second

_VIEW_COLUMNS = {"features": FEATURE_DTYPE, "cloud": PIXEL_DTYPE, "rest": PIXEL_DTYPE, "jpeg": np.dtype("u1")}
_MAX_PIXEL_SHIFT = 1.0  # between the map's camera and the present one, anywhere in the image
_MAX_BASELINE_CHANGE = 0.02
_BUSY_SECONDS = 2.0


class MapFile:
    """The store of a `KeyframeGraph`. Without a path it is a temporary file that vanishes on closing."""

    def __init__(self, path: Path | str | None, read_only: bool = False) -> None:
        self.path = Path(path) if path else None
        self._rig: StereoRig | None = None  # of the map, once it has one
        self._read_only = read_only
        self._data_version = 0
        if read_only and not (self.path and self.path.exists()):
            raise SlamError(f"The map {path or 'file'} does not exist. Check the path, or build it first.")
        if self.path and self.path.exists() and not self.path.is_file():
            raise SlamError(f"{path} is not a file, so it cannot be a map. Name a file.")
        if self.path and not read_only:
            atomic.ensure_writable(self.path.parent)
        # Even a reader asks for write access, where it may, to roll back what a killed writer began.
        target = f"{self.path.absolute().as_uri()}?mode={'rw' if read_only else 'rwc'}" if self.path else ""
        with self._explained():
            self._database = sqlite3.connect(
                target, _BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True
            )
        try:
            with self._explained():
                self._open()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "MapFile":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def saved_rig(self) -> StereoRig:
        if self._rig is None:
            raise SlamError(f"{self._name} holds no keyframes. Build the map first.")
        return self._rig

    def load(self, rig: StereoRig) -> GraphChanges:
        if self._rig and not _same_camera(self._rig, rig):
            raise SlamError(
                f"{self._name} was made with another camera: {_describe(self._rig)}, where this one is "
                f"{_describe(rig)}. Use the map's calibration and rectification, or start a new map."
            )
        self._rig = self.saved_rig() if self._read_only else self._rig or rig
        with self._transaction("BEGIN") as database:
            self._data_version = self._pragma("data_version")
            rows = database.execute("SELECT * FROM vertices ORDER BY id")
            vertices = {row[0]: records.unpack_vertex(*row) for row in rows}
            rows = database.execute("SELECT * FROM edges ORDER BY source, target")
            edges = {row[:2]: records.unpack_edge(*row) for row in rows}
            views = [vertex for (vertex,) in database.execute("SELECT id FROM views ORDER BY id")]
            if (
                views != [vertex for vertex, row in vertices.items() if row["kept"]]
                or not all(0 <= vertex <= MAX_VERTEX for vertex in vertices)
                or not all(
                    older in vertices and newer in vertices and older < newer for older, newer in edges
                )
            ):
                raise DamageError("its tables do not fit each other")
        for vertex in views:  # find damage now, before anything is written and not in flight
            self.view(vertex)
        return GraphChanges(vertices, edges)

    def commit(self, changes: GraphChanges, views: Mapping[int, View]) -> None:
        assert self._rig, "load comes first"
        with self._transaction("BEGIN IMMEDIATE") as database:
            if self._pragma("data_version") != self._data_version:
                raise SlamError(f"Another program has changed {self._name}. Give each run a map of its own.")
            database.execute("INSERT OR IGNORE INTO camera VALUES (0, ?)", (records.pack_camera(self._rig),))
            for vertex, row in changes.vertices.items():
                if row is None:
                    database.execute("DELETE FROM vertices WHERE id = ?", (vertex,))
                else:
                    record = records.pack_vertex(vertex, row)
                    database.execute("REPLACE INTO vertices VALUES (?, ?)", (vertex, record))
            for pair, edge in changes.edges.items():
                if edge is None:
                    database.execute("DELETE FROM edges WHERE source = ? AND target = ?", pair)
                else:
                    database.execute("REPLACE INTO edges VALUES (?, ?, ?)", (*pair, records.pack_edge(edge)))
            for vertex, view in views.items():
                parts = view.features.tobytes(), view.cloud.tobytes(), view.rest.tobytes(), view.jpeg
                blobs = [records.seal(part, vertex) for part in parts]
                database.execute("REPLACE INTO views VALUES (?, ?, ?, ?, ?)", (vertex, *blobs))

    def view(self, vertex: int) -> View:
        features, cloud, rest, jpeg = self._read(vertex, *_VIEW_COLUMNS)
        return View(jpeg.tobytes(), cloud, rest, features)

    def cloud(self, vertex: int) -> Array:
        return self._read(vertex, "cloud")[0]

    def features(self, vertex: int) -> Array:
        return self._read(vertex, "features")[0]

    def save_as(self, path: Path | str) -> None:
        """Copy the map to a file, all or nothing. The map's own file is always up to date."""
        if self.path and os.path.realpath(path) == os.path.realpath(self.path):
            return
        if os.path.exists(path):
            MapFile(path, read_only=True).close()  # replace nothing but a map, and leave no stale journal
        with atomic.replacing(path) as draft, self._explained(path), closing(sqlite3.connect(draft)) as copy:
            copy.execute("PRAGMA journal_mode = OFF")
            self._database.backup(copy)

    @property
    def _name(self) -> str:
        return str(self.path or "The temporary map file (under $TMPDIR or /var/tmp)")

    def _open(self) -> None:
        database = self._database
        database.execute("PRAGMA trusted_schema = OFF")
        database.execute(f"PRAGMA query_only = {self._read_only}")
        database.execute("PRAGMA page_size = 16384")  # of a new file
        schema = {sql for (sql,) in database.execute("SELECT sql FROM sqlite_master") if sql}
        if schema or self._pragma("application_id") or (self.path and self.path.stat().st_size):
            self._check(schema)
        elif not self._read_only:
            with self._transaction("BEGIN IMMEDIATE"):
                for statement in records.SCHEMA:
                    database.execute(statement)
                database.execute(f"PRAGMA application_id = {records.APPLICATION_ID}")
                database.execute(f"PRAGMA user_version = {records.FORMAT_VERSION}")

    def _check(self, schema: set[str]) -> None:
        if self._pragma("application_id") != records.APPLICATION_ID:
            raise SlamError(f"{self._name} is not a map of semidense-slam. Check the path.")
        if (version := self._pragma("user_version")) > records.FORMAT_VERSION:
            raise SlamError(
                f"{self._name} has map format {version}, which is newer than this program's "
                f"{records.FORMAT_VERSION}. Upgrade semidense-slam."
            )
        # The exact schema rules out triggers and views, through which a file could run SQL.
        if (
            schema != set(records.SCHEMA)
            or self._database.execute("PRAGMA quick_check").fetchone()[0] != "ok"
        ):
            raise DamageError("its tables are not those of a map")
        for (blob,) in self._database.execute("SELECT record FROM camera"):
            self._rig = records.unpack_camera(blob)
        if not self._rig and self._database.execute("SELECT 1 FROM vertices").fetchone():
            raise DamageError("its camera is missing")

    def _pragma(self, name: str) -> int:
        return self._database.execute(f"PRAGMA {name}").fetchone()[0]

    def _read(self, vertex: int, *columns: str) -> list[Array]:
        with self._explained():
            query = f"SELECT {', '.join(columns)} FROM views WHERE id = ?"
            row = self._database.execute(query, (vertex,)).fetchone()
            if row is None:
                raise DamageError("a keyframe is missing")
            return [records.unseal(b, _VIEW_COLUMNS[c], vertex) for c, b in zip(columns, row, strict=True)]

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sqlite3.Connection]:
        with self._explained(), self._database:  # commits, or rolls back
            self._database.execute(begin)
            yield self._database

    @contextmanager
    def _explained(self, path: Path | str | None = None) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, DamageError, UnicodeDecodeError) as error:
            name, cause = path or self._name, str(error)
            if "locked" in cause:
                message = f"{name} is in use by another program. Wait for it, or work on a copy."
            elif any(word in cause for word in ("full", "I/O", "readonly", "unable to open")):
                message = (
                    f"{name} cannot be used: {cause}. What was saved before is unharmed. Make room on the "
                    "disk, and check the file's rights."
                )
            else:
                message = f"{name} is damaged or not a map: {cause}. Use a backup, or start a new map."
            raise SlamError(message) from None


def release_memory() -> None:
    """Give the memory of a dropped map back to the system; glibc would keep most of it."""
    gc.collect()
    with suppress(OSError, AttributeError):  # another C library
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def _same_camera(first: StereoRig, second: StereoRig) -> bool:
    corners = np.array([[0.0, 0.0], [first.width, first.height]])
    shift = second.project(first.unproject(corners[:, 0], corners[:, 1], np.ones(2))) - corners
    return (
        first.shape == second.shape
        and np.abs(shift).max() <= _MAX_PIXEL_SHIFT
        and abs(second.baseline_m / first.baseline_m - 1) <= _MAX_BASELINE_CHANGE
    )


def _describe(rig: StereoRig) -> str:
    return (
        f"{rig.width}×{rig.height} with focal length {rig.fx:.1f} px, centre ({rig.cx:.1f}, {rig.cy:.1f}) "
        f"and baseline {rig.baseline_m:.3f} m"
    )
