"""The rows of a damaged SQLite file, read page by page after its published file format.

SQLite itself needs the header, the schema and every page on the way to a row. This needs only the row's own
pages. What it gives is unchecked, and does not say which table it is from.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from mmap import mmap

_TABLE_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}  # by serial type
_MAX_COLUMNS = 16

Value = int | bytes | None


@dataclass(frozen=True)
class Row:
    """Holds no content, so that a file of any size can be listed."""

    data: bytes | mmap
    page_bytes: int
    rowid: int
    types: tuple[int, ...]  # the serial type of each column
    start: int  # of the values in the file
    local_end: int  # where they go on in overflow pages, if they are longer

    @property
    def shape(self) -> str:
        """A letter for each column: null, integer or blob."""
        return "".join("n" if kind == 0 else "i" if kind < 12 else "b" for kind in self.types)

    def values(self, count: int | None = None, consecutive: bool = False) -> list[Value]:
        """Of the first `count` columns. With `consecutive`, overflow pages are taken to follow each other."""
        types, values, start = self.types[:count], list[Value](), 0
        content = self._content(sum(map(_size, types)), consecutive)
        for kind in types:
            field, start = content[start : start + _size(kind)], start + _size(kind)
            number = kind - 8 if kind in (8, 9) else int.from_bytes(field[:8], "big", signed=True)
            values.append(None if kind == 0 else number if kind < 12 else field)
        return values

    def _content(self, size: int, consecutive: bool) -> bytes:
        data, page_bytes = self.data, self.page_bytes
        parts, page = [data[self.start : self.local_end]], _number(data, self.local_end, 4)
        for _ in range(self.local_end - self.start, size, page_bytes - 4):
            start = (page - 1) * page_bytes
            parts.append(data[start + 4 : start + page_bytes])
            following = _number(data, start, 4)
            page = following if 0 < following <= len(data) // page_bytes and not consecutive else page + 1
        return b"".join(parts)


def table_rows(data: bytes | mmap, page_bytes: int) -> Iterator[Row]:
    free = _free_pages(data, page_bytes)  # which may still hold rows that were deleted
    for page, start in enumerate(range(0, len(data), page_bytes), 1):
        if data[start] != _TABLE_LEAF or page in free:
            continue
        count, first_cell = _number(data, start + 3, 2), _number(data, start + 5, 2)
        for pointer in range(8, min(8 + 2 * count, first_cell, page_bytes), 2):
            if first_cell <= (offset := _number(data, start + pointer, 2)) < page_bytes:
                with suppress(IndexError, ValueError):
                    yield _row(data, page_bytes, start + offset)


def _row(data: bytes | mmap, page_bytes: int, at: int) -> Row:
    size, at = _varint(data, at)
    rowid, payload = _varint(data, at)
    header_bytes, at = _varint(data, payload)
    types: list[int] = []
    while at < payload + header_bytes and len(types) < _MAX_COLUMNS:
        kind, at = _varint(data, at)
        types.append(kind)
    if size > len(data) + page_bytes or header_bytes + sum(map(_size, types)) != size:
        raise ValueError("not a row")
    most, least = page_bytes - 35, (page_bytes - 12) * 32 // 255 - 23
    local = size if size <= most else least + (size - least) % (page_bytes - 4)
    return Row(data, page_bytes, rowid, tuple(types), at, payload + (local if local <= most else least))


def _free_pages(data: bytes | mmap, page_bytes: int) -> set[int]:
    """Empty unless the list has the length that the header gives it."""
    free: set[int] = set()
    trunk = _number(data, 32, 4)
    while 0 < trunk <= len(data) // page_bytes and trunk not in free:
        start = (trunk - 1) * page_bytes
        count = min(_number(data, start + 4, 4), page_bytes // 4 - 2)
        free |= {trunk, *(_number(data, start + 8 + 4 * leaf, 4) for leaf in range(count))}
        trunk = _number(data, start, 4)
    return free if len(free) == _number(data, 36, 4) else set()


def _size(serial_type: int) -> int:
    return _INTEGER_BYTES.get(serial_type, max(serial_type - 12, 0) // 2)


def _number(data: bytes | mmap, at: int, size: int) -> int:
    return int.from_bytes(data[at : at + size], "big")


def _varint(data: bytes | mmap, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 127
        if data[end] < 128:
            return value, end + 1
    raise ValueError("larger than any number of a map")
