"""Typed, described, range-checked parameters: one declaration serves Python, config files, ROS and docs."""

import dataclasses
import difflib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from semidense_slam.errors import SlamError

_Group = TypeVar("_Group", bound="ParameterGroup")


def parameter(
    default: Any,
    description: str,
    low: float | None = None,
    high: float | None = None,
    choices: tuple[str, ...] = (),
) -> Any:
    """Declare a field of a `ParameterGroup`. Its type is that of `default`."""
    return dataclasses.field(
        default=default, metadata={"description": description, "low": low, "high": high, "choices": choices}
    )


@dataclass(frozen=True)
class Parameter:
    name: str  # dotted
    value: Any
    description: str
    low: float | None
    high: float | None
    choices: tuple[str, ...]


def unknown_name(name: str, known: list[str]) -> SlamError:
    """The error for a misspelt or misplaced parameter, with the nearest right name."""

    def likeness(candidate: str) -> float:
        pairs = ((name, candidate), (name.rpartition(".")[2], candidate.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return SlamError(f"There is no parameter '{name}'. Did you mean '{max(known, key=likeness)}'?")


@dataclass(frozen=True)
class ParameterGroup:
    """Base of frozen dataclasses whose fields are `parameter`s or further groups."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.metadata:
                object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))

    def parameters(self, prefix: str = "") -> Iterator[Parameter]:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, ParameterGroup):
                yield from value.parameters(f"{prefix}{field.name}.")
            else:
                yield Parameter(prefix + field.name, value, **field.metadata)

    def updated(self: _Group, values: Mapping[str, Any]) -> _Group:
        """A copy with the values of these dotted names replaced."""
        known = [entry.name for entry in self.parameters()]
        changes: dict[str, Any] = {}
        for name, value in values.items():
            if name not in known:
                raise unknown_name(name, known)
            head, _, rest = name.partition(".")
            changes[head] = changes.get(head, getattr(self, head)).updated({rest: value}) if rest else value
        return dataclasses.replace(self, **changes)


def _checked(field: dataclasses.Field, value: Any) -> Any:
    kind = type(field.default)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and abs(value) < 2**63 and (kind is float or (kind is int and value == int(value))):
        value = kind(value)
    if type(value) is not kind:
        expected = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}[kind]
        raise SlamError(f"Parameter '{field.name}' is {value!r}, but must be {expected}.")
    low, high, choices = (field.metadata[key] for key in ("low", "high", "choices"))
    if low is not None and not low <= value <= high:
        raise SlamError(f"Parameter '{field.name}' is {value}, but must be from {low} to {high}.")
    if choices and value not in choices:
        raise SlamError(f"Parameter '{field.name}' is '{value}', but must be one of {', '.join(choices)}.")
    return value
