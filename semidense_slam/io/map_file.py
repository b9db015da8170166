"""The map on disk: an SQLite file that gains one transaction with each keyframe."""

import ctypes
import gc
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from types import ModuleType

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph.pose_graph import GraphChanges
from semidense_slam.graph.views import View
from semidense_slam.io import atomic
from semidense_slam.io import map_format1 as format1
from semidense_slam.io import map_records as records
from semidense_slam.io.map_records import DamageError

_FORMATS = {1: format1, records.FORMAT_VERSION: records}
_BUSY_SECONDS = 2.0


class MapFile:
    """The store of a `KeyframeGraph`. Without a path it is a temporary file that vanishes on closing."""

    def __init__(self, path: Path | str | None, read_only: bool = False) -> None:
        self.path = Path(path) if path else None
        self._rig: StereoRig | None = None  # of the run that has loaded the map
        self._cameras: dict[int, Camera] = {}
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
        """The camera of the map's first run."""
        if not self._cameras:
            raise SlamError(f"{self._name} holds no keyframes. Build the map first.")
        return self._cameras[0].stereo

    def load(self, rig: StereoRig) -> GraphChanges:
        """A file of an older format is brought up to date, unless it is only read."""
        if self._read_only:
            self.saved_rig()
        with self._transaction("BEGIN") as database:
            self._data_version, layout = self._pragma("data_version"), self._layout()
            self._read_cameras()
            rows = database.execute("SELECT * FROM vertices ORDER BY id")
            vertices = {row[0]: layout.unpack_vertex(*row) for row in rows}
            rows = database.execute("SELECT * FROM edges ORDER BY source, target")
            edges = {row[:2]: layout.unpack_edge(*row) for row in rows}
            kept = [vertex for (vertex,) in database.execute(layout.SELECT_KEPT)]
            if (
                kept != [vertex for vertex, row in vertices.items() if row["kept"]]
                or not all(0 <= vertex <= records.MAX_VERTEX for vertex in vertices)
                or not all(
                    older in vertices and newer in vertices and older < newer for older, newer in edges
                )
            ):
                raise DamageError("its tables do not fit each other")
        for vertex in kept:  # find damage now, before anything is written and not in flight
            self.views(vertex)
        if layout is format1 and not self._read_only:
            with self._writing() as database:
                format1.migrate(database, self._cameras)
        self._rig = rig
        T_run_file = self._T_run_file()
        return GraphChanges({vertex: _turned(row, T_run_file) for vertex, row in vertices.items()}, edges)

    def commit(self, changes: GraphChanges, views: Mapping[int, Sequence[View]]) -> None:
        assert self._rig, "load comes first"
        T_file_run = self._T_run_file().T
        with self._writing() as database:
            if is_new := not self._cameras:
                records.write_camera(database, Camera(self._rig))
            for vertex, row in changes.vertices.items():
                if row is None:
                    database.execute("DELETE FROM vertices WHERE id = ?", (vertex,))
                else:
                    record = records.pack_vertex(vertex, _turned(row, T_file_run))
                    database.execute("REPLACE INTO vertices VALUES (?, ?)", (vertex, record))
            for pair, edge in changes.edges.items():
                if edge is None:
                    database.execute("DELETE FROM edges WHERE source = ? AND target = ?", pair)
                else:
                    database.execute("REPLACE INTO edges VALUES (?, ?, ?)", (*pair, records.pack_edge(edge)))
            for vertex, own in views.items():
                records.write_views(database, vertex, own)
        if views or is_new:
            with self._explained():
                self._read_cameras()

    def views(self, vertex: int) -> Sequence[View]:
        with self._transaction("BEGIN") as database:
            if not (views := self._layout().read_views(database, vertex, self._cameras)):
                raise DamageError("a keyframe is missing")
        return views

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
        database.execute(f"PRAGMA page_size = {records.PAGE_BYTES}")  # of a new file
        database.execute("PRAGMA secure_delete = ON")  # leaves no outdated record for `salvage` to find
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
            schema != set(self._layout().SCHEMA)
            or self._database.execute("PRAGMA quick_check").fetchone()[0] != "ok"
        ):
            raise DamageError("its tables are not those of a map")
        self._read_cameras()
        if 0 not in self._cameras and (
            self._cameras or self._database.execute("SELECT 1 FROM vertices").fetchone()
        ):
            raise DamageError("its camera is missing")

    def _layout(self) -> ModuleType:
        """Asked anew each time, since a writer may bring the file up to date under a reader."""
        if (version := self._pragma("user_version")) not in _FORMATS:
            raise DamageError(f"there is no map format {version}")
        return _FORMATS[version]

    def _read_cameras(self) -> None:
        layout = self._layout()
        for number, blob in self._database.execute(layout.SELECT_CAMERAS).fetchall():
            if number not in self._cameras:
                self._cameras[number] = layout.unpack_camera(number, blob)

    def _T_run_file(self) -> Pose:
        """Each calibration rectifies the first camera in its own way, but its optical frame stays."""
        assert self._rig
        present, saved = self._rig.R_optical_rect, self.saved_rig().R_optical_rect if self._cameras else None
        if saved is None or np.array_equal(present, saved):
            return np.eye(4)
        return se3.from_parts(present.T @ saved, np.zeros(3))

    def _pragma(self, name: str) -> int:
        return self._database.execute(f"PRAGMA {name}").fetchone()[0]

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._transaction("BEGIN IMMEDIATE") as database:
            if self._pragma("data_version") != self._data_version:
                raise SlamError(f"Another program has changed {self._name}. Give each run a map of its own.")
            yield database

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
                message = (
                    f"{name} is damaged or not a map: {cause}. Use a backup, or save what is left with "
                    "'semidense-slam salvage MAP --out NEW'."
                )
            raise SlamError(message) from None


def release_memory() -> None:
    """Give the memory of a dropped map back to the system; glibc would keep most of it."""
    gc.collect()
    with suppress(OSError, AttributeError):  # another C library
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def _turned(row: np.void, T_new_old: Pose) -> np.void:
    row = row.copy()
    row["pose"] = T_new_old @ row["pose"]
    return row
