"""The `keyframe/…` topics between the stages.

They are standard messages joined by stamp, with tables and records as `records` has them. Only a mapped
keyframe's image and depth are compressed with loss, as the map keeps them. The topics carry a keyframe's
first view; its `state` holds the further ones. `rig` and `masks` are always those of the rig's first camera.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sensor_msgs.msg import CompressedImage, Image, PointCloud2

from semidense_slam.arrays import Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.compression import ReceivedKeyframe, compress, decompress, scene_depth_m
from semidense_slam.io.encodings import decode_message
from semidense_slam.ros.links.channels import Channel
from semidense_slam.ros.messages.records import (
    MASKS,
    Columns,
    built,
    built_rig,
    byte_column,
    columns,
    masks_png,
    nested,
    records,
    records_message,
    rig_columns,
    unnested,
)
from semidense_slam.ros.messages.standard import header, image_message, table_from_message, table_message
from semidense_slam.values import (
    TRACK_DTYPE,
    Constraint,
    Keyframe,
    KeyframeCandidate,
    PairState,
    TrackedFrame,
)

_DEPTH_DTYPE = np.dtype([("u", "<u2"), ("v", "<u2"), ("inverse_depth", "<f4"), ("variance", "<f4")])
_DEPTH_FORMAT = "semidense_slam depth"
_CANDIDATE_ARRAYS, _COMPRESSED = ("left", "right", "tracks"), ("jpeg", "coded_depth")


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


def _rig_messages(rig: StereoRig, stamp_ns: int) -> tuple[PointCloud2, CompressedImage]:
    masks = CompressedImage(header=header(stamp_ns, ""), format="png")
    masks.data.frombytes(masks_png(rig))
    return records_message([columns(rig, *MASKS)], stamp_ns), masks


def _rig(camera: PointCloud2, masks: CompressedImage) -> StereoRig:
    return built_rig(records(camera)[0], bytes(masks.data))


def _own_rig(view: KeyframeCandidate | Keyframe) -> Columns:
    return nested("rig", [rig_columns(view.rig)] if view.rig and any(view.view) else [])


def _rig_of(record: Any, first: StereoRig) -> StereoRig:
    return next(map(built_rig, unnested("rig", record)), first)


def _encode_frame(frame: TrackedFrame, envelope: Envelope) -> list[Any]:
    state = columns(frame, "pairs") | nested("pair", map(columns, frame.pairs)) | columns(envelope)
    return [records_message([state], frame.stamp_ns)]


def _decode_frame(message: PointCloud2) -> tuple[TrackedFrame, Envelope]:
    record = records(message)[0]
    pairs = tuple(built(PairState, pair) for pair in unnested("pair", record))
    return built(TrackedFrame, record, pairs=pairs), built(Envelope, record)


def _constraints_message(keyframe: KeyframeCandidate | Keyframe) -> PointCloud2:
    return records_message([columns(constraint) for constraint in keyframe.constraints], keyframe.stamp_ns)


def _constraints(message: PointCloud2) -> tuple[Constraint, ...]:
    return tuple(built(Constraint, row) for row in records(message))


def _candidate_state(view: KeyframeCandidate) -> Columns:
    return columns(view, *_CANDIDATE_ARRAYS, "constraints", "rig", "further_views") | _own_rig(view)


def _encode_candidate(candidate: KeyframeCandidate, rig: StereoRig, envelope: Envelope) -> list[Any]:
    stamped = header(candidate.stamp_ns, "")
    further = (
        _candidate_state(view) | {name: byte_column(getattr(view, name)) for name in _CANDIDATE_ARRAYS}
        for view in candidate.further_views
    )
    state = _candidate_state(candidate) | columns(envelope) | nested("view", further)
    return [
        records_message([state], candidate.stamp_ns),
        image_message(candidate.left, stamped),
        image_message(candidate.right, stamped),
        table_message(candidate.tracks, stamped),
        _constraints_message(candidate),
        *_rig_messages(rig, candidate.stamp_ns),
    ]


def _decode_candidate(
    state: PointCloud2, left: Image, right: Image, tracks: PointCloud2, constraints: PointCloud2, *rig: Any
) -> tuple[KeyframeCandidate, StereoRig, Envelope]:
    record, first = records(state)[0], _rig(*rig)

    def further(view: Any) -> KeyframeCandidate:
        own = _rig_of(view, first)
        arrays = {side: view[side].reshape(own.shape).copy() for side in ("left", "right")}
        arrays["tracks"] = np.frombuffer(bytes(view.get("tracks", b"")), TRACK_DTYPE)
        return built(KeyframeCandidate, view, rig=own, constraints=(), further_views=(), **arrays)

    images = {"left": decode_message(left), "right": decode_message(right)}
    tables = {"tracks": table_from_message(tracks, TRACK_DTYPE), "constraints": _constraints(constraints)}
    views = {"rig": _rig_of(record, first), "further_views": tuple(map(further, unnested("view", record)))}
    return built(KeyframeCandidate, record, **images, **tables, **views), first, built(Envelope, record)


def _keyframe_state(view: Keyframe) -> Columns:
    state = columns(view, "image", "depth", "constraints", "rig", "further_views", *_COMPRESSED)
    return state | _own_rig(view) | {"depth_m": np.array([scene_depth_m(view)])}


def _encode_keyframe(keyframe: Keyframe, rig: StereoRig, envelope: Envelope) -> list[Any]:
    own, *others = (compress(view.rig or rig, view)[:2] for view in keyframe.views)
    further = (
        _keyframe_state(view) | dict(zip(_COMPRESSED, map(byte_column, data), strict=True))
        for view, data in zip(keyframe.further_views, others, strict=True)
    )
    compressed = []
    for name, data in zip(("jpeg", _DEPTH_FORMAT), own, strict=True):
        compressed.append(CompressedImage(header=header(keyframe.stamp_ns, ""), format=name))
        compressed[-1].data.frombytes(data)
    state = _keyframe_state(keyframe) | columns(envelope) | nested("view", further)
    return [
        records_message([state], keyframe.stamp_ns),
        *compressed,
        _constraints_message(keyframe),
        *_rig_messages(rig, keyframe.stamp_ns),
    ]


def _decode_keyframe(
    state: PointCloud2, image: CompressedImage, depth: CompressedImage, constraints: PointCloud2, *rig: Any
) -> tuple[Keyframe, StereoRig, Envelope]:
    record, first = records(state)[0], _rig(*rig)

    def received(view: Any, jpeg: Any, coded_depth: Any, **rest: Any) -> Keyframe:
        own, data = _rig_of(view, first), {"jpeg": bytes(jpeg), "coded_depth": bytes(coded_depth)}
        decoded = dict(zip(("image", "depth"), decompress(own, **data), strict=True))
        return built(ReceivedKeyframe, view, rig=own, **data, **decoded, **rest)

    further = tuple(
        received(view, *(view[name] for name in _COMPRESSED), constraints=(), further_views=())
        for view in unnested("view", record)
    )
    keyframe = received(
        record, image.data, depth.data, constraints=_constraints(constraints), further_views=further
    )
    return keyframe, first, built(Envelope, record)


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
FRAMES = Channel({"keyframe/frames": PointCloud2}, 1000, _encode_frame, _decode_frame, is_frequent=True)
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
    lambda progress: [records_message([columns(progress)], 0)],
    lambda message: (built(Progress, records(message)[0]),),
)
# The stamps of all pairs that a replay has offered, sent when it ends.
_STAMP_DTYPE = np.dtype([("stamp_ns", "<i8")])
END_OF_REPLAY = Channel(
    {"keyframe/end_of_replay": PointCloud2},
    1,
    lambda stamps_ns: [table_message(stamps_ns.view(_STAMP_DTYPE), header(0, ""))],
    lambda message: (table_from_message(message, _STAMP_DTYPE)["stamp_ns"],),
)
