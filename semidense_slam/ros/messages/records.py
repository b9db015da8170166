"""Values as rows of a PointCloud2, the only stamped message with named, typed columns.

The columns follow from a value's own fields, and arrive bit for bit. Those of values within it get a prefix.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import cv2
import numpy as np
from sensor_msgs.msg import PointCloud2

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry.rig import StereoRig, ViewId
from semidense_slam.ros.messages.standard import header, table_from_message, table_message

MASKS = ("left_mask", "right_mask")
_KNOWN_RIGS = 32  # several times the views of the largest rig

Columns = dict[str, Array]


def columns(value: Any, *carried_elsewhere: str) -> Columns:
    result = {}
    for field in dataclasses.fields(value):
        if field.name in carried_elsewhere:
            continue
        content = getattr(value, field.name)
        if field.name.endswith("_ns"):  # PointField has no 64-bit integer
            content = divmod(content, 10**9)
        kind = "i4" if field.type in (int, bool, ViewId) else "f8"
        result[field.name] = np.asarray(content, kind).reshape(-1)
    return result


def built(kind: Any, record: Any, **carried_elsewhere: Any) -> Any:
    values: dict[str, Any] = {}
    for field in dataclasses.fields(kind):
        if field.name in carried_elsewhere:
            continue
        content = record[field.name]
        if field.name.endswith("_ns"):
            values[field.name] = int(content[0]) * 10**9 + int(content[1])
        elif field.type in (int, bool, float):
            values[field.name] = field.type(content)
        elif field.type is ViewId:
            values[field.name] = ViewId(*content.tolist())
        else:
            side = math.isqrt(content.size)
            values[field.name] = np.array(content.reshape(side, side) if side**2 == content.size else content)
    return kind(**values, **carried_elsewhere)


def nested(name: str, parts: Iterable[Columns]) -> Columns:
    """Empty columns are left out, since PointField has none."""
    return {
        f"{name}{n}.{key}": column
        for n, part in enumerate(parts)
        for key, column in part.items()
        if len(column)
    }


def unnested(name: str, record: Any) -> Iterator[dict[str, Any]]:
    for prefix in (f"{name}{n}." for n in itertools.count()):
        keys = record.keys() if isinstance(record, dict) else record.dtype.names
        if not (part := {key.removeprefix(prefix): record[key] for key in keys if key.startswith(prefix)}):
            return
        yield part


def byte_column(data: bytes | Array) -> Array:
    return np.frombuffer(data, np.uint8) if isinstance(data, bytes) else np.ravel(data).view(np.uint8)


def records_message(rows: Sequence[Mapping[str, Array]], stamp_ns: int) -> PointCloud2:
    layout = [(name, column.dtype, column.shape) for name, column in rows[0].items()] if rows else []
    return table_message(np.array([tuple(row.values()) for row in rows], layout), header(stamp_ns, ""))


def records(message: PointCloud2) -> Sequence[Any]:
    return table_from_message(message) if message.width else ()  # type: ignore[return-value]


@functools.lru_cache(maxsize=_KNOWN_RIGS)
def masks_png(rig: StereoRig) -> bytes:
    """Both masks, one above the other. A few kilobytes, so every keyframe can bring its own."""
    if rig.left_mask is None and rig.right_mask is None:
        return b""
    masks = (getattr(rig, name) for name in MASKS)
    stacked = np.vstack([np.full(rig.shape, 255, np.uint8) if mask is None else mask for mask in masks])
    return cv2.imencode(".png", stacked)[1].tobytes()


def rig_columns(rig: StereoRig) -> Columns:
    return columns(rig, *MASKS) | {"masks": byte_column(masks_png(rig))}


_known_rigs: dict[bytes, StereoRig] = {}


def built_rig(record: Any, png: bytes | None = None) -> StereoRig:
    """The same object while nothing changes, so that `is` tells a stage when to call `set_rig`."""
    png = bytes(record.get("masks", b"")) if png is None else png
    names = (field.name for field in dataclasses.fields(StereoRig) if field.name not in MASKS)
    key = b"".join([*(record[name].tobytes() for name in names), png])
    if (rig := _known_rigs.pop(key, None)) is None:
        stacked = cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_GRAYSCALE) if png else None
        if png and stacked is None:
            raise SlamError("The masks are no image.")
        halves = (None, None) if stacked is None else np.vsplit(stacked, 2)
        rig = built(StereoRig, record, **dict(zip(MASKS, halves, strict=True)))
    _known_rigs[key] = rig
    if len(_known_rigs) > _KNOWN_RIGS:
        del _known_rigs[next(iter(_known_rigs))]
    return rig
