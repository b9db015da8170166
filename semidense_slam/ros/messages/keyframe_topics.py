"""The `keyframe/…` topics between the stages.

They are standard messages joined by stamp. Tables and records go as PointCloud2, the only stamped message
with named, typed columns. The columns follow from the values' own fields, and arrive bit for bit.
Only a mapped keyframe's image and depth are compressed with loss, as the map keeps them.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from sensor_msgs.msg import CompressedImage, Image, PointCloud2

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.compression import ReceivedKeyframe, compress, decompress, scene_depth_m
from semidense_slam.io.encodings import decode_message
from semidense_slam.ros.links.channels import Channel
from semidense_slam.ros.messages.standard import header, image_message, table_from_message, table_message
from semidense_slam.values import TRACK_DTYPE, Constraint, Keyframe, KeyframeCandidate, TrackedFrame

_DEPTH_DTYPE = np.dtype([("u", "<u2"), ("v", "<u2"), ("inverse_depth", "<f4"), ("variance", "<f4")])
_DEPTH_FORMAT = "semidense_slam depth"
_MASKS = ("left_mask", "right_mask")


@dataclass(frozen=True, eq=False)
class Envelope:
    """What travels with each value."""

    run_ns: int  # when odometry last started afresh; values of two runs have nothing to do with each other
    frames: int  # of this run so far, so that a receiver can count what it missed
    keyframes: int
    T_base_cam: Pose
    elapsed_ms: float  # that the sending stage took for this value
    cpu_s: float  # that it has taken in this run


@dataclass(frozen=True)
class Progress:
    """How far the pose graph has come."""

    frames: int
    keyframes: int
    finished: bool  # the results of a replay are written


def _columns(value: Any, *carried_elsewhere: str) -> dict[str, Array]:
    columns = {}
    for field in dataclasses.fields(value):
        if field.name in carried_elsewhere:
            continue
        content = getattr(value, field.name)
        if field.name.endswith("_ns"):  # PointField has no 64-bit integer
            content = divmod(content, 10**9)
        kind = "i4" if field.type in (int, bool) else "f8"
        columns[field.name] = np.asarray(content, kind).reshape(-1)
    return columns


def _records_message(rows: Sequence[Mapping[str, Array]], stamp_ns: int) -> PointCloud2:
    layout = [(name, column.dtype, column.shape) for name, column in rows[0].items()] if rows else []
    return table_message(np.array([tuple(row.values()) for row in rows], layout), header(stamp_ns, ""))


def _records(message: PointCloud2) -> Sequence[Any]:
    return table_from_message(message) if message.width else ()  # type: ignore[return-value]


def _built(kind: Any, record: Any, **carried_elsewhere: Any) -> Any:
    values: dict[str, Any] = {}
    for field in dataclasses.fields(kind):
        if field.name in carried_elsewhere:
            continue
        content = record[field.name]
        if field.name.endswith("_ns"):
            values[field.name] = int(content[0]) * 10**9 + int(content[1])
        elif field.type in (int, bool, float):
            values[field.name] = field.type(content)
        else:
            side = math.isqrt(content.size)
            values[field.name] = np.array(content.reshape(side, side) if side**2 == content.size else content)
    return kind(**values, **carried_elsewhere)


@functools.lru_cache(maxsize=1)
def _masks_png(rig: StereoRig) -> bytes:
    """Both masks, one above the other. A few kilobytes, so every keyframe can bring its own."""
    if rig.left_mask is None and rig.right_mask is None:
        return b""
    masks = (getattr(rig, name) for name in _MASKS)
    stacked = np.vstack([np.full(rig.shape, 255, np.uint8) if mask is None else mask for mask in masks])
    return cv2.imencode(".png", stacked)[1].tobytes()


def _rig_messages(rig: StereoRig, stamp_ns: int) -> tuple[PointCloud2, CompressedImage]:
    masks = CompressedImage(header=header(stamp_ns, ""), format="png")
    masks.data.frombytes(_masks_png(rig))
    return _records_message([_columns(rig, *_MASKS)], stamp_ns), masks


_known_rigs: dict[tuple[bytes, bytes], StereoRig] = {}


def _rig(camera: PointCloud2, masks: CompressedImage) -> StereoRig:
    """The same object while nothing changes, so that `is` tells a stage when to call `set_rig`."""
    key = bytes(camera.data), bytes(masks.data)
    if key not in _known_rigs:
        halves = np.vsplit(decode_message(masks, "The masks"), 2) if key[1] else (None, None)
        _known_rigs.clear()
        _known_rigs[key] = _built(StereoRig, _records(camera)[0], **dict(zip(_MASKS, halves, strict=True)))
    return _known_rigs[key]


def _encode_frame(frame: TrackedFrame, envelope: Envelope) -> list[Any]:
    return [_records_message([_columns(frame) | _columns(envelope)], frame.stamp_ns)]


def _decode_frame(message: PointCloud2) -> tuple[TrackedFrame, Envelope]:
    record = _records(message)[0]
    return _built(TrackedFrame, record), _built(Envelope, record)


def _constraints_message(keyframe: KeyframeCandidate | Keyframe) -> PointCloud2:
    return _records_message([_columns(constraint) for constraint in keyframe.constraints], keyframe.stamp_ns)


def _constraints(message: PointCloud2) -> tuple[Constraint, ...]:
    return tuple(_built(Constraint, row) for row in _records(message))


def _encode_candidate(candidate: KeyframeCandidate, rig: StereoRig, envelope: Envelope) -> list[Any]:
    stamped = header(candidate.stamp_ns, "")
    state = _columns(candidate, "left", "right", "tracks", "constraints", "rig") | _columns(envelope)
    return [
        _records_message([state], candidate.stamp_ns),
        image_message(candidate.left, stamped),
        image_message(candidate.right, stamped),
        table_message(candidate.tracks, stamped),
        _constraints_message(candidate),
        *_rig_messages(rig, candidate.stamp_ns),
    ]


def _decode_candidate(
    state: PointCloud2, left: Image, right: Image, tracks: PointCloud2, constraints: PointCloud2, *rig: Any
) -> tuple[KeyframeCandidate, StereoRig, Envelope]:
    record = _records(state)[0]
    images = {"left": decode_message(left), "right": decode_message(right)}
    tables = {"tracks": table_from_message(tracks, TRACK_DTYPE), "constraints": _constraints(constraints)}
    candidate = _built(KeyframeCandidate, record, rig=_rig(*rig), **images, **tables)
    return candidate, _rig(*rig), _built(Envelope, record)


def _encode_keyframe(keyframe: Keyframe, rig: StereoRig, envelope: Envelope) -> list[Any]:
    state = _columns(keyframe, "image", "depth", "constraints", "rig", "jpeg", "coded_depth")
    state |= _columns(envelope) | {"depth_m": np.array([scene_depth_m(keyframe)])}
    compressed = []
    for name, data in zip(("jpeg", _DEPTH_FORMAT), compress(rig, keyframe)[:2], strict=True):
        compressed.append(CompressedImage(header=header(keyframe.stamp_ns, ""), format=name))
        compressed[-1].data.frombytes(data)
    return [
        _records_message([state], keyframe.stamp_ns),
        *compressed,
        _constraints_message(keyframe),
        *_rig_messages(rig, keyframe.stamp_ns),
    ]


def _decode_keyframe(
    state: PointCloud2, image: CompressedImage, depth: CompressedImage, constraints: PointCloud2, *rig: Any
) -> tuple[Keyframe, StereoRig, Envelope]:
    record, data = _records(state)[0], {"jpeg": bytes(image.data), "coded_depth": bytes(depth.data)}
    decoded = dict(zip(("image", "depth"), decompress(_rig(*rig), **data), strict=True))
    keyframe = _built(
        ReceivedKeyframe, record, constraints=_constraints(constraints), rig=_rig(*rig), **data, **decoded
    )
    return keyframe, _rig(*rig), _built(Envelope, record)


def _encode_uncompressed(keyframe: Keyframe) -> list[Any]:
    stamped = header(keyframe.stamp_ns, "")
    known = np.flatnonzero(keyframe.depth.inverse_depth != 0)
    depth = np.empty(len(known), _DEPTH_DTYPE)
    depth["v"], depth["u"] = np.divmod(known, keyframe.image.shape[1])
    depth["inverse_depth"] = keyframe.depth.inverse_depth.take(known)
    depth["variance"] = keyframe.depth.variance.take(known)
    return [image_message(keyframe.image, stamped), table_message(depth, stamped)]


def _topics(prefix: str, **kinds: type) -> dict[str, type]:
    kinds = {"state": PointCloud2, **kinds, "rig": PointCloud2, "masks": CompressedImage}
    return {prefix + name: kind for name, kind in kinds.items()}


# The queues towards the pose graph outlast a link that is down for 10 s at KITTI's rate of keyframes.
FRAMES = Channel({"keyframe/frames": PointCloud2}, 1000, _encode_frame, _decode_frame)
CANDIDATES = Channel(
    _topics("keyframe/candidate/", left=Image, right=Image, tracks=PointCloud2, constraints=PointCloud2),
    20,
    _encode_candidate,
    _decode_candidate,
)
KEYFRAMES = Channel(
    _topics(
        "keyframe/",
        **{"image/compressed": CompressedImage, "depth/compressed": CompressedImage},
        constraints=PointCloud2,
    ),
    100,
    _encode_keyframe,
    _decode_keyframe,
)
# For other programs: the pose graph does not subscribe, so these stay off the radio link.
UNCOMPRESSED_KEYFRAMES = Channel(
    {"keyframe/image": Image, "keyframe/depth": PointCloud2}, KEYFRAMES.depth, _encode_uncompressed
)
PROGRESS = Channel(
    {"keyframe/progress": PointCloud2},
    10,
    lambda progress: [_records_message([_columns(progress)], 0)],
    lambda message: (_built(Progress, _records(message)[0]),),
)
# The stamps of all pairs that a replay has offered, sent when it ends.
_STAMP_DTYPE = np.dtype([("stamp_ns", "<i8")])
END_OF_REPLAY = Channel(
    {"keyframe/end_of_replay": PointCloud2},
    1,
    lambda stamps_ns: [table_message(stamps_ns.view(_STAMP_DTYPE), header(0, ""))],
    lambda message: (table_from_message(message, _STAMP_DTYPE)["stamp_ns"],),
)
