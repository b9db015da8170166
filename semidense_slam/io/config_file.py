"""Config files: YAML trees of `Config`, plain or as ROS parameter files."""

import difflib
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.io.text import parse_yaml, read_yaml
from semidense_slam.share import share_path

_ROS_KEY = "ros__parameters"
_CALIBRATION_KEYS = {"P0", "P_rect_00", "cam0", "intrinsics", "camera_matrix", "K1", "M1", "value0"}


def find_config(path: Path) -> Path:
    """A bare name such as `kitti` means the config that ships with the package, unless it is a file here."""
    if path.is_file() or len(path.parts) != 1:
        return path
    shipped = {file.stem: file for file in sorted(share_path("config").glob("*.yaml"))}
    if path.name.removesuffix(".yaml") not in shipped:
        raise SlamError(f"{path} is not a file. Give a config file, or one of {', '.join(shipped)}.")
    return shipped[path.stem]


def read_config(path: Path | str) -> Config:
    """A ROS parameter file may also hold parameters of the nodes, which are left to them."""
    config = Config()
    known = [entry.name for entry in config.parameters()]
    values: dict[str, Any] = {}
    for name, value, section in read_parameters(path):
        is_empty_group = value is None and any(entry.startswith(f"{name}.") for entry in known)
        if is_empty_group or (section is not None and not _is_tuning(name, known)):
            continue
        if values.setdefault(name, value) not in [value]:
            raise SlamError(f"{path} gives '{name}' as both {values[name]} and {value}. Keep one.")
    try:
        return config.updated(values)
    except SlamError as error:
        raise SlamError(f"{path}: {error}") from None


def read_parameters(path: Path | str) -> Iterator[tuple[str, Any, str | None]]:
    """Dotted name, value, and the node pattern that it stands under in a ROS parameter file."""
    tree = read_yaml(path)
    if tree is not None and not isinstance(tree, dict):
        raise SlamError(f"{path} is not a config file. Write lines of 'name: value', with a space after ':'.")
    if _CALIBRATION_KEYS & set(tree or ()):
        raise SlamError(f"{path} is a calibration, not a config file. Give it with --calib.")
    for name, value in _flatten(tree or {}, ""):
        if ".ros_parameters." in name:
            raise SlamError(f"{path} has a key 'ros_parameters'. Write '{_ROS_KEY}', with two underscores.")
        section, is_ros, rest = name.partition(f"{_ROS_KEY}.")
        yield (rest, value, section.rstrip(".").replace(".", "/")) if is_ros else (name, value, None)


def apply_overrides(config: Config, assignments: Collection[str]) -> Config:
    """`assignments` read `name=value`, or `name:=value` as in ROS."""
    kinds = {entry.name: type(entry.value) for entry in config.parameters()}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.rstrip(":").strip()
        if not equals:
            raise SlamError(f"'{assignment}' sets no value. Write it as name=value.")
        value = text
        with suppress(SlamError):  # `updated` says best what is wrong with it
            value = text if kinds.get(name) is str else parse_yaml(text, name)
        config = config.updated({name: value})
    return config


def _is_tuning(name: str, known: list[str]) -> bool:
    """Whether the name is, or was meant to be, one of `known`."""
    heads = {entry.partition(".")[0] for entry in known}
    leaves = {entry.rpartition(".")[2] for entry in known}
    head = name.partition(".")[0]
    is_near = difflib.get_close_matches(head, heads, 1, 0.8) or sorted(head) in map(sorted, heads)
    return bool(is_near) or name in leaves


def _flatten(tree: dict, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value is not None or key != _ROS_KEY:
            yield f"{prefix}{key}", value
