"""Find the messages of a bag file that rosbags refuses, since a power loss or a bad copy cost it its index.

The record layouts are those of the specifications of ROS bag 2.0 and of MCAP.
"""

import mmap
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from semidense_slam.errors import SlamError
from semidense_slam.io.bags.compression import MAX_CHUNK_BYTES, decompress

_MAGIC = {"ros1": b"#ROSBAG V2.0\n", "mcap": b"\x89MCAP0\r\n", "sqlite": b"SQLite format 3\0"}
_MAX_HEADER_BYTES = 2**20
_CUT = "it was not closed properly or is cut short"


class Entry(NamedTuple):
    time_ns: int
    topic: str
    read: Callable[[], bytes]


@dataclass
class Salvage:
    types: dict[str, str] = field(default_factory=dict)  # by topic
    entries: list[Entry] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def identify(path: Path, origin: Path) -> tuple[str, bool]:
    """The kind of storage, and whether the messages are ROS 1's, as they also are after `mcap convert`."""
    with path.open("rb") as file:
        start = file.read(25)
    for kind, magic in _MAGIC.items():
        if start.startswith(magic):
            return kind, kind == "ros1" or (kind == "mcap" and start.endswith(b"ros1"))
    cause = "does not start like a ROS bag" if start else "is empty"
    raise SlamError(f"{origin} {cause}. Check that it is the right file, and that the copy is whole.")


def scan(path: Path, kind: str, resources: ExitStack) -> Salvage:
    if kind == "sqlite":
        found = _scan_database(path, resources)
    else:
        with path.open("rb") as file:
            data = resources.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        found = (_Ros1Scan if kind == "ros1" else _McapScan)(data).run(len(_MAGIC[kind]))
    found.entries.sort(key=lambda entry: entry.time_ns)  # kitti2bag writes one camera after the other
    return found


class _Chunk(NamedTuple):
    start: int
    stop: int
    codec: str  # empty for none
    checksum: int = 0


class _Message(NamedTuple):
    channel: int
    time_ns: int
    start: int
    stop: int


class _Scan:
    """Both formats are a run of records, some of which are chunks of further records."""

    def __init__(self, data: mmap.mmap) -> None:
        self._data = data
        self._found = Salvage()
        self._topics: dict[int, str] = {}
        self._unpack = lru_cache(maxsize=4)(self._unpacked)

    def run(self, start: int) -> Salvage:
        faults = self._found.faults
        try:
            for record in self._records(self._data, start, len(self._data)):
                if isinstance(record, _Message):
                    self._add(record, None)
                elif not self._add_chunk(record):
                    faults.append(f"the chunk at byte {record.start} is not whole")
        except (ValueError, KeyError, struct.error):
            faults.insert(0, _CUT)
        if not faults and self._data[-8:] != _MAGIC["mcap"]:  # a whole one, which rosbags does not take
            faults.append("its index is missing or unreadable")
        return self._found

    def _records(self, data: Any, position: int, stop: int) -> Iterator[_Chunk | _Message]:
        """Also notes the topics that it meets, and raises where the records break off."""
        raise NotImplementedError

    def _add_chunk(self, chunk: _Chunk) -> bool:
        data = self._unpack(chunk) if chunk.codec else self._data
        start, stop = (0, len(data)) if chunk.codec else (chunk.start, chunk.stop)
        if chunk.checksum and zlib.crc32(data[start : min(stop, start + MAX_CHUNK_BYTES)]) != chunk.checksum:
            return False
        try:
            for record in self._records(data, start, stop):
                if isinstance(record, _Message):
                    self._add(record, chunk if chunk.codec else None)
        except (ValueError, KeyError, struct.error):
            return False
        return stop > start

    def _add(self, message: _Message, chunk: _Chunk | None) -> None:
        if message.channel in self._topics:
            read = partial(self._read, message, chunk)
            self._found.entries.append(Entry(message.time_ns, self._topics[message.channel], read))

    def _declare(self, channel: int, topic: bytes, message_type: bytes) -> None:
        package, _, name = message_type.decode().replace("/msg/", "/").partition("/")
        self._topics[channel] = topic.decode()
        self._found.types[topic.decode()] = f"{package}/msg/{name}"

    def _read(self, message: _Message, chunk: _Chunk | None) -> bytes:
        return (self._unpack(chunk) if chunk else self._data)[message.start : message.stop]

    def _unpacked(self, chunk: _Chunk) -> bytes:
        return decompress(
            self._data[chunk.start : min(chunk.stop, chunk.start + MAX_CHUNK_BYTES)], chunk.codec
        )


class _Ros1Scan(_Scan):
    def _records(self, data: Any, position: int, stop: int) -> Iterator[_Chunk | _Message]:
        while position < stop:
            header, position = _sized(data, position, stop)
            fields = self._fields(header)
            start = position + 4
            position = start + struct.unpack_from("<I", data, position)[0]
            if fields[b"op"] == b"\x05":
                if position == start:  # a chunk gets its size when it is complete
                    position = stop + 1
                yield _Chunk(start, min(position, stop), fields[b"compression"].decode().replace("none", ""))
            if position > stop:
                raise ValueError
            if fields[b"op"] == b"\x02":
                channel, seconds, nanoseconds = struct.unpack("<III", fields[b"conn"] + fields[b"time"])
                yield _Message(channel, seconds * 10**9 + nanoseconds, start, position)
            elif fields[b"op"] == b"\x07":
                details = self._fields(_sized(data, start - 4, stop)[0])
                self._declare(struct.unpack("<I", fields[b"conn"])[0], fields[b"topic"], details[b"type"])

    @staticmethod
    def _fields(header: bytes) -> dict[bytes, bytes]:
        fields, position = {}, 0
        while position < len(header):
            entry, position = _sized(header, position, len(header))
            name, _, fields[name] = entry.partition(b"=")
        return fields


class _McapScan(_Scan):
    def __init__(self, data: mmap.mmap) -> None:
        super().__init__(data)
        self._schemas: dict[int, bytes] = {}

    def _records(self, data: Any, position: int, stop: int) -> Iterator[_Chunk | _Message]:
        while position < stop:
            opcode, size = struct.unpack_from("<BQ", data, position)
            start, position = position + 9, position + 9 + size
            if opcode == 0x06:
                codec, after_codec = _sized(data, start + 28, stop)
                checksum = struct.unpack_from("<I", data, start + 24)[0] if position <= stop else 0
                yield _Chunk(after_codec + 8, min(position, stop), codec.decode(), checksum)
            if position > stop or opcode == 0:
                raise ValueError
            if opcode == 0x03:
                self._schemas[struct.unpack_from("<H", data, start)[0]] = _sized(data, start + 2, stop)[0]
            elif opcode == 0x04:
                channel, schema = struct.unpack_from("<HH", data, start)
                self._declare(channel, _sized(data, start + 4, stop)[0], self._schemas.get(schema, b""))
            elif opcode == 0x05:
                channel, _, time_ns = struct.unpack_from("<HIQ", data, start)
                yield _Message(channel, time_ns, start + 22, position)
            elif opcode == 0x02:  # the footer
                return


def _sized(data: Any, position: int, stop: int) -> tuple[bytes, int]:
    """Bytes that follow their count, and the position after them."""
    (size,) = struct.unpack_from("<I", data, position)
    end = position + 4 + size
    if end > stop or size > _MAX_HEADER_BYTES:
        raise ValueError
    return data[position + 4 : end], end


def _scan_database(path: Path, resources: ExitStack) -> Salvage:
    found = Salvage()
    for mode in ("mode=ro", "immutable=1"):  # only the first reads the journal, and needs a writable folder
        with suppress(sqlite3.Error, UnicodeError):
            uri = f"{path.resolve().as_uri()}?{mode}"
            database = resources.enter_context(
                closing(sqlite3.connect(uri, uri=True, check_same_thread=False))
            )
            database.execute("PRAGMA writable_schema = ON")  # accept a file shorter than its header says
            topics = database.execute("SELECT id, name, type FROM topics").fetchall()
            break
    else:
        return Salvage(faults=["its table of topics is unreadable"])
    names = {key: str(name) for key, name, _ in topics}
    found.types = {str(name): str(message_type) for _, name, message_type in topics}

    def read(key: int) -> bytes:
        with suppress(sqlite3.Error, TypeError):
            return (
                database.execute("SELECT CAST(data AS BLOB) FROM messages WHERE id = ?", (key,)).fetchone()[0]
                or b""
            )
        return b""  # reported as a damaged message

    last, stride = 0, 1
    while stride < 2**32:
        try:
            row = database.execute(
                "SELECT id, topic_id, timestamp FROM messages WHERE id > ? ORDER BY id LIMIT 1", (last,)
            ).fetchone()
        except sqlite3.Error:
            found.faults = ["a part of its table of messages is unreadable"]
            last, stride = last + stride, 2 * stride  # step over the damage
            continue
        if row is None or not isinstance(row[0], int) or not last < row[0] < 2**62:
            break
        last, stride = row[0], 1
        if row[1] in names and isinstance(row[2], int):
            found.entries.append(Entry(row[2], names[row[1]], partial(read, last)))
    with path.open("rb") as file, suppress(struct.error):
        page_bytes, pages = struct.unpack(">16xH10xI", file.read(32))
        if path.stat().st_size < page_bytes * pages:
            found.faults.insert(0, _CUT)
    return found
