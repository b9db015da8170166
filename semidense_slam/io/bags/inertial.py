"""The IMU of a bag: its topics, its samples, and its mount on /tf_static."""

import array
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io.bags.reader import IMU
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.io.imu import ImuSamples

_log = logging.getLogger(__name__)


def choose_topics(
    types: Mapping[str, str], counts: Mapping[str, int], given: str, left_image: str, bag: Path
) -> list[str]:
    """One topic; or a gyroscope's and an accelerometer's, as a RealSense has them; or none."""
    topics = sorted(topic for topic, count in counts.items() if count and types[topic] == IMU)
    if given:
        if not (chosen := [topic for topic in topics if topic.strip("/") == given.strip("/")]):
            raise SlamError(
                f"{bag} has no IMU on {given}. Its IMU topics are: {', '.join(topics) or 'none'}."
            )
        return chosen
    halves = [[topic for topic in topics if word in topic.lower()] for word in ("gyro", "accel")]
    whole = [topic for topic in topics if topic not in halves[0] + halves[1]]
    if not whole:
        return [own[0] for own in halves] if all(halves) else []
    # The camera's own is fixed to it and on its clock; and no filter has touched a raw one.
    best = max(whole, key=lambda topic: (len({*topic.split("/")} & {*left_image.split("/")}), "raw" in topic))
    if len(whole) > 1:
        _log.warning("Of the IMUs on %s, %s is taken. Choose with --imu TOPIC.", ", ".join(whole), best)
    return [best]


def read_samples(streams: Sequence[Iterable[Any]]) -> ImuSamples | None:
    """From the messages of `choose_topics`. Of two, the accelerations get the gyroscope's stamps."""
    tables = [_table(messages) for messages in streams]
    if not (tables and all(len(stamps_ns) for stamps_ns, _ in tables)):
        return None
    (stamps_ns, values), (other_ns, other) = tables[0], tables[-1]
    forces = values[:, 3:]
    if len(tables) > 1:
        wanted, known = stamps_ns - stamps_ns[0], other_ns - stamps_ns[0]
        forces = np.column_stack([np.interp(wanted, known, column) for column in other[:, 3:].T])
    return ImuSamples(stamps_ns, values[:, :3], forces)


def _table(messages: Iterable[Any]) -> tuple[Array, Array]:
    stamps, values = array.array("q"), array.array("d")
    for message in messages:
        rate, force = message.angular_velocity, message.linear_acceleration
        stamps.append(stamp_ns(message))
        values.extend((rate.x, rate.y, rate.z, force.x, force.y, force.z))
    return np.array(stamps, np.int64), np.array(values).reshape(-1, 6)


def static_transform(messages: Iterable[Any], target: str, source: str) -> Pose | None:
    """T_target_source, if the TFMessages join the two frames."""
    links = {}
    for message in messages:
        for link in getattr(message, "transforms", ()):
            shift, turn = link.transform.translation, link.transform.rotation
            quaternion, translation = (turn.x, turn.y, turn.z, turn.w), (shift.x, shift.y, shift.z)
            if abs(math.hypot(*quaternion) - 1) < 0.01 and math.isfinite(sum(translation)):
                parent = link.header.frame_id.lstrip("/")
                links[link.child_frame_id.lstrip("/")] = parent, se3.from_quaternion(quaternion, translation)

    def in_root(frame: str) -> tuple[str, Pose]:
        T_root_frame, passed = np.eye(4), set()
        while frame in links and frame not in passed:
            passed.add(frame)
            frame, T_root_frame = links[frame][0], links[frame][1] @ T_root_frame
        return frame, T_root_frame

    (root, T_root_target), (other_root, T_root_source) = (
        in_root(target.lstrip("/")),
        in_root(source.lstrip("/")),
    )
    return se3.between(T_root_target, T_root_source) if links and root == other_root else None
