"""Text as people save it: any common encoding, line ending, spacing or comment, within stated limits."""

import codecs
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

from semidense_slam.errors import SlamError

MAX_TEXT_BYTES = 256 * 2**20  # two hours of 200 Hz truth with every EuRoC column
MAX_LINE_CHARACTERS = 65_536
MAX_YAML_BYTES = 4 * 2**20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 200_000  # with aliases expanded

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# What word processors and web pages put in place of plain characters.
_PLAIN = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-", 0xFEFF: None, 0x200B: None}
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_is_number = re.compile(_NUMBER).fullmatch


class NotTextError(SlamError):
    """The file is binary."""


def read_bytes(path: Path | str, max_bytes: int) -> bytes:
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            data = file.read((size or max_bytes) + 1) if size <= max_bytes else b""
    except FileNotFoundError:
        raise SlamError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise SlamError(f"{path} is a folder, but a file is needed. Name the file.") from None
    except OSError as error:
        raise SlamError(f"{path} cannot be read: {error.strerror}. Check the path and its rights.") from None
    if max(size, len(data)) > max_bytes:
        raise SlamError(
            f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB for this kind of file. "
            "Check that it is the right one."
        )
    return data


def read_text(path: Path | str, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a file, with `\\n` line ends and no byte-order mark."""
    return decode_text(read_bytes(path, max_bytes), path)


def decode_text(data: bytes, origin: Path | str) -> str:
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # only comments leave ASCII, so any code page will do
    if "\0" in text:
        raise NotTextError(f"{origin} is not a text file. Check that it is the right one, and whole.")
    if not text.isascii():
        text = text.translate(_PLAIN)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    if len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


@dataclass(frozen=True)
class Row:
    """A line of a table, which knows its place for messages."""

    path: Path | str
    line: int
    fields: list[str]

    def error(self, problem: str) -> SlamError:
        return SlamError(f"{self.path}, line {self.line}: {problem}")

    @property
    def is_heading(self) -> bool:
        """Whether it holds words alone, as a title or column names do."""
        return not any(re.match(r"[-+.]*[0-9]|[-+]?(nan|inf)$", field, re.I) for field in self.fields)

    def numbers(self, start: int = 0, stop: int | None = None) -> list[float]:
        return [float(self._checked(field)) for field in self.fields[start:stop]]

    def stamp_ns(self, unit_ns: int, exact: bool = True) -> int:
        """The first field, exactly: a float holds today's time to no more than 200 ns."""
        written = Decimal(self._checked(self.fields[0]))
        stamp = written * unit_ns
        if unit_ns == 1 and ((exact and stamp != int(stamp)) or int(written.as_tuple().exponent) > 4):
            raise self.error(
                f"the stamp {self.fields[0][:40]} is not a whole number of nanoseconds. Spreadsheets round "
                "them: restore the file, or write every digit."
            )
        if abs(stamp) >= 2**62:
            unit = "nanoseconds" if unit_ns == 1 else "seconds"
            raise self.error(f"the stamp {self.fields[0][:40]} is too large. Give stamps in {unit}.")
        return round(stamp)

    def _checked(self, field: str) -> str:
        if not (_is_number(field) and math.isfinite(float(field))):
            raise self.error(
                f"'{field[:40]}' is not a finite number. Write numbers with a decimal point, and use one "
                "kind of separator."
            )
        return field


def read_rows(path: Path | str) -> Iterator[Row]:
    """The rows of a table split by commas, semicolons or spaces, without comments and a leading heading."""
    in_body, line, position = False, 1, 0
    text = read_text(path)
    for match in re.finditer(r"(?m)^[ \t]*[^\s#%].*", text):
        line += text.count("\n", position, match.start())
        position = match.start()
        if match.end() - position > MAX_LINE_CHARACTERS:
            raise Row(path, line, []).error(
                f"over {MAX_LINE_CHARACTERS} characters long. Check that it is the right file."
            )
        row = Row(path, line, _split(match[0]))
        if row.fields and not row.fields[0].startswith("#"):
            in_body = in_body or not row.is_heading
            if in_body:
                yield row


def _split(line: str) -> list[str]:
    line = re.sub(r"\s#.*", "", line) if "#" in line else line
    separator = ";" if ";" in line else "," if "," in line else None
    fields = [field.strip(" \t\"'") for field in line.split(separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def read_yaml(path: Path | str) -> Any:
    """Plain dicts, lists and scalars. An `!!opencv-matrix` becomes its dict of rows, cols, dt and data."""
    return parse_yaml(read_text(path, MAX_YAML_BYTES), path)


def parse_yaml(text: str, origin: Path | str) -> Any:
    """YAML forbids the tabs that editors insert. They pass if their width does not change the meaning."""
    text = re.sub(r"(?m)^[ \t]*%YAML.*", "", text)  # OpenCV's `%YAML:1.0` is not YAML
    tab = re.search(r"(?m)^ *\t", text)
    if tab is None:
        return _parse_yaml(text.expandtabs(), origin)
    trees, errors = [], []
    for width in (2, 4, 8):
        try:
            trees.append(_parse_yaml(text.expandtabs(width), origin))
        except SlamError as error:
            errors.append(error)
    if not trees:
        raise errors[0]
    if len(set(map(repr, trees))) > 1:
        place = Row(origin, text.count("\n", 0, tab.start()) + 1, [])
        raise place.error("the meaning depends on the width of a tab. Indent with spaces.")
    return trees[0]


def _parse_yaml(text: str, origin: Path | str) -> Any:
    try:
        _check_yaml_size(text, origin)
        documents = [entry for entry in yaml.load_all(text, _Loader) if entry is not None]
    except yaml.MarkedYAMLError as error:
        place = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise SlamError(f"{origin}{place}: not valid YAML: {error.problem}. Mend that line.") from None
    except (yaml.YAMLError, ValueError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise SlamError(f"{origin} is not valid YAML: {cause}. Check that it is the right file.") from None
    if len(documents) > 1 and any(document != documents[0] for document in documents):
        raise SlamError(f"{origin} holds {len(documents)} YAML documents, divided by '---'. Keep one.")
    return documents[0] if documents else None


def _check_yaml_size(text: str, origin: Path | str) -> None:
    """Walk the parser's events, which builds nothing, to refuse deep nesting and aliases that multiply."""
    count = 0
    opened: list[tuple[str | None, int]] = []  # anchor, and the count before it
    anchored: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            anchored[event.anchor] = MAX_YAML_VALUES  # until it ends: an alias in itself has no end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            anchored[anchor] = count - before
        count += anchored.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_YAML_DEPTH:
            raise SlamError(f"{origin} is nested deeper than the limit of {MAX_YAML_DEPTH}. Flatten it.")
        if count > MAX_YAML_VALUES:
            raise SlamError(
                f"{origin} holds more than the limit of {MAX_YAML_VALUES} values, counting what aliases "
                "repeat. Check that it is the right file."
            )


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads numbers as YAML 1.2 does. PyYAML's 1.1 takes 2e-05 for text, 010 for 8 and 1:30 for 90."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [entry for entry in entries if entry[0].endswith(("bool", "null", "merge"))]
        for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }
    yaml_constructors = {  # noqa: RUF012
        tag: constructor
        for tag, constructor in yaml.SafeLoader.yaml_constructors.items()
        if tag is None or tag.endswith(("null", "str", "seq", ":map"))
    }

    def construct_mapping(self, node: yaml.Node, deep: bool = False) -> Any:
        seen: dict[str, yaml.Node] = {}
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                first = seen.setdefault(key.value, value)
                if first is not value and first.value != value.value:
                    raise yaml.MarkedYAMLError(None, None, f"'{key.value}' is given twice", key.start_mark)
        return super().construct_mapping(node, deep)

    def _integer(self, node: yaml.Node) -> int:
        return int(self.construct_scalar(node))

    def _float(self, node: yaml.Node) -> float:
        return float(re.sub(r"(?i)\.(?=inf|nan)", "", self.construct_scalar(node)))

    def _boolean(self, node: yaml.Node) -> bool:
        return self.construct_scalar(node).lower() in ("true", "yes", "on")


_TAG = "tag:yaml.org,2002:"
_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"[-+]?[0-9]{1,30}$"), "-+0123456789")
_Loader.add_implicit_resolver(
    _TAG + "float", re.compile(rf"(?i)({_NUMBER}|[-+]?\.(inf|nan))$"), "-+.0123456789"
)
_Loader.add_constructor(_TAG + "int", _Loader._integer)
_Loader.add_constructor(_TAG + "float", _Loader._float)
_Loader.add_constructor(_TAG + "bool", _Loader._boolean)
_Loader.add_constructor(_TAG + "opencv-matrix", yaml.SafeLoader.construct_yaml_map)
