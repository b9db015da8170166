"""Saving what can be read of a damaged map into a new file. Nothing is taken that fails its checksum."""

import mmap
import os
import shutil
import sqlite3
import tempfile
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from semidense_slam.errors import SlamError
from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph.edges import Edge
from semidense_slam.graph.features import detect_features
from semidense_slam.graph.pixels import PIXEL_DTYPE
from semidense_slam.graph.pose_graph import VERTEX_DTYPE, GraphChanges, Pair
from semidense_slam.graph.views import View
from semidense_slam.io import atomic
from semidense_slam.io import map_format1 as format1
from semidense_slam.io import map_records as records
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.map_records import DamageError
from semidense_slam.io.map_repair import restored, restored_format1
from semidense_slam.io.sqlite_pages import Row, table_rows

_VIEW_SHAPE, _FORMAT1_VIEW_SHAPE = "iibbbbb", "nbbbb"
_PARTS = "features", "cloud", "depth", "image"


@dataclass
class Salvage:
    """What became of a map. Keyframes go by the numbers of their vertices, as in `graph.g2o`."""

    saved: list[int] = field(default_factory=list)
    lost: list[int] = field(default_factory=list)
    lost_parts: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # of saved keyframes
    placed: list[int] = field(default_factory=list)  # whose pose was lost, and follows from their edges
    unplaced: list[int] = field(default_factory=list)  # with no edge to a known pose either
    repaired_bits: int = 0
    lost_records: int = 0  # of cameras, vertices and edges
    new_segments: int = 0


def salvage(path: Path, out: Path) -> Salvage:
    if not path.is_file():
        raise SlamError(f"The map {path} does not exist or is not a file. Check the path.")
    if os.path.lexists(out):
        raise SlamError(f"{out} exists, and salvage replaces nothing. Choose a new name.")
    with _content(path) as data, atomic.replacing(out) as draft, MapFile(draft) as store:
        sizes = records.PAGE_BYTES, format1.PAGE_BYTES  # the header that tells which may be what is damaged
        report = _Reader(max((list(table_rows(data, size)) for size in sizes), key=len)).copy_to(store)
        if not report.saved:
            raise SlamError(
                f"No keyframe of {path} can be read: it is empty, not a map, of a newer format, or too "
                "damaged. Use a backup, or start a new map."
            )
    return report


@contextmanager
def _content(path: Path) -> Iterator[bytes | mmap.mmap]:
    """The file's bytes. What a killed writer began is rolled back first, in a copy."""
    with ExitStack() as stack:
        if (journal := Path(f"{path.resolve()}-journal")).exists():
            path = Path(
                shutil.copyfile(path, Path(stack.enter_context(tempfile.TemporaryDirectory())) / "map")
            )
            shutil.copyfile(journal, f"{path}-journal")
            with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database:
                database.execute("PRAGMA user_version")
        file = stack.enter_context(path.open("rb"))
        is_empty = not path.stat().st_size
        yield b"" if is_empty else stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


class _Reader:
    def __init__(self, rows: list[Row]) -> None:
        shapes = [row.shape for row in rows]
        self._is_old = shapes.count(_FORMAT1_VIEW_SHAPE) > shapes.count(_VIEW_SHAPE)
        self._report = Salvage()
        self._cameras: dict[int, Camera] = {}
        self._vertices: dict[int, np.void] = {}
        self._edges: dict[Pair, Edge] = {}
        self._views: dict[int, list[Row]] = defaultdict(list)
        for row, shape in zip(rows, shapes, strict=True):
            if shape == (_FORMAT1_VIEW_SHAPE if self._is_old else _VIEW_SHAPE):
                self._views[self._key(row)[0]].append(row)
            elif shape in ("nb", "iib"):
                try:
                    self._read_record(row)
                except DamageError:
                    self._report.lost_records += 1

    def copy_to(self, store: MapFile) -> Salvage:
        report = self._report
        self._find_spare_cameras()
        if not self._cameras:
            return report
        store.load(self._cameras[min(self._cameras)].stereo)
        for vertex, rows in sorted(self._views.items()):
            found = [self._view(row) for row in sorted(rows, key=self._key)]
            if views := [view for view, _, _ in filter(None, found)]:
                store.commit(GraphChanges({}, {}), {vertex: views})
                report.saved.append(vertex)
                missing = {part for _, parts, _ in filter(None, found) for part in parts}
                is_whole = all(count == len(views) for _, _, count in filter(None, found))
                for part in sorted(missing) + ["other views"] * (not is_whole):
                    report.lost_parts[part].append(vertex)
        named = self._views.keys() | {vertex for vertex, row in self._vertices.items() if row["kept"]}
        report.lost = sorted(named - set(report.saved))
        store.commit(self._graph(), {})
        return report

    @staticmethod
    def _key(row: Row) -> tuple[Any, ...]:
        return (row.rowid,) if row.shape[0] == "n" else tuple(row.values(2))

    def _restored(self, key: Sequence[int], *readings: Any) -> bytes | None:
        for blob in readings:
            if (whole := (restored_format1 if self._is_old else restored)(blob, key)) is not None:
                flips = int.from_bytes(whole, "little") ^ int.from_bytes(blob, "little")
                self._report.repaired_bits += flips.bit_count()
                return whole
        return None

    def _read_record(self, row: Row) -> None:
        key, layout = self._key(row), format1 if self._is_old else records
        blob = self._restored(key, row.values()[-1])
        if len(key) == 2:
            self._edges[key[0], key[1]] = layout.unpack_edge(key[0], key[1], blob)
            return
        try:  # the two differ in size
            self._vertices[key[0]] = layout.unpack_vertex(key[0], blob)
        except DamageError:
            self._cameras[key[0]] = layout.unpack_camera(key[0], blob)

    def _find_spare_cameras(self) -> None:
        """The first camera fixes the map's frame, so it is wanted before any view is written."""
        for row in (row for rows in self._views.values() for row in rows if not self._is_old):
            blob: Any = row.values(3)[2]
            with suppress(DamageError):
                record = records.unseal(restored(blob, self._key(row)), *self._key(row))
                self._cameras.setdefault(*records.unpack_view_record(record)[:2])

    def _view(self, row: Row) -> tuple[View, list[str], int] | None:
        """The view, the parts that it has lost, and how many views its keyframe had."""
        key = self._key(row)
        # A damaged link between two pages is bridged by the guess that they lie in order.
        readings = zip(*(row.values(consecutive=guess)[len(key) :] for guess in (False, True)), strict=True)
        unseal = records.checked if self._is_old else records.unseal
        blobs = (self._restored(key, *reading) for reading in readings)
        parts = [None if blob is None else unseal(blob, *key) for blob in blobs]
        try:
            if self._is_old:
                camera, count, is_listed = self._cameras[min(self._cameras)], 1, True
            else:
                _, camera, count, is_listed = records.unpack_view_record(parts.pop(0) or b"")
            view = records.make_view(camera, is_listed, *(part or b"" for part in parts))
            lost = [name for name, part in zip(_PARTS, parts, strict=True) if part is None]
            is_usable = view.cloud or view.jpeg if is_listed else view.depth and view.jpeg
            if not is_usable:
                return None
            if "cloud" in lost and not is_listed:
                view = view.with_cloud(np.zeros(0, PIXEL_DTYPE))
            if "features" in lost:
                view = replace(view, features=detect_features(camera.stereo, *view.unpack()))
        except (DamageError, SlamError):
            return None
        return view, [name for name in lost if name != "features"], count

    def _graph(self) -> GraphChanges:
        """Lost vertices are made again from their edges, and each connected piece becomes a segment."""
        report, saved, known = self._report, set(self._report.saved), self._vertices
        neighbours: dict[int, list[Edge]] = {vertex: [] for vertex in known.keys() | saved}
        for edge in self._edges.values():
            for end in edge.pair:
                neighbours.setdefault(end, []).append(edge)
        vertices: dict[int, np.void] = {}
        former_segments = []
        for start in sorted(neighbours, key=lambda vertex: (vertex not in known, vertex)):
            if start in vertices:
                continue
            piece = _piece(start, neighbours, known)
            for vertex, row in piece.items():
                row["segment"], row["kept"] = min(piece), vertex in saved
            if start in known:
                former_segments.append(int(known[start]["segment"]))
                report.placed += sorted(piece.keys() & saved - known.keys())
            else:  # a part of its own, until a later run finds it
                report.unplaced += sorted(piece.keys() & saved)
                taken = {int(row["part"]) for row in vertices.values()}
                for row in piece.values():
                    row["part"] = min(piece.keys() - taken, default=start)
            vertices |= piece
        report.new_segments = len(former_segments) - len(set(former_segments))
        return GraphChanges(vertices, self._edges)


def _piece(start: int, neighbours: dict[int, list[Edge]], known: dict[int, np.void]) -> dict[int, np.void]:
    """The rows of all vertices that edges lead to. A lost one follows the neighbour that reaches it first."""
    origin = np.array([(np.eye(4), start, start, 1.0, False, 0)], VERTEX_DTYPE)[0]
    piece, queue = {start: known.get(start, origin).copy()}, deque([start])
    while queue:
        vertex = queue.popleft()
        for edge in neighbours[vertex]:
            if (other := sum(edge.pair) - vertex) not in piece:
                row = piece[other] = known.get(other, piece[vertex]).copy()
                if other not in known:
                    row["pose"], row["gravity"] = row["pose"] @ edge.towards(other).T_source_target, 0
                queue.append(other)
    return piece
