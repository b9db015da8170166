import dataclasses

import numpy as np
import pytest
from rclpy.serialization import deserialize_message, serialize_message

from semidense_slam import Config
from semidense_slam.geometry import se3
from semidense_slam.graph.compression import ReceivedKeyframe, compress, decompress, scene_depth_m
from semidense_slam.graph.query import Query
from semidense_slam.mapping.mapper import KeyframeMapper
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.ros.links.channels import Receiver
from semidense_slam.ros.messages import standard
from semidense_slam.ros.messages.keyframe_topics import (
    CANDIDATES,
    FRAMES,
    KEYFRAMES,
    UNCOMPRESSED_KEYFRAMES,
    Envelope,
)
from semidense_slam.ros.node import SlamNode

ENVELOPE = Envelope(1_797_730_185_849_492_584, 7, 3, se3.exp(np.arange(6) / 7), 1 / 3, 2 / 3)


def assert_same(received, sent):
    """Through every field, so that one which is added to a value and not carried fails here."""
    if dataclasses.is_dataclass(sent):
        for field in dataclasses.fields(sent):
            assert_same(getattr(received, field.name), getattr(sent, field.name))
    elif isinstance(sent, tuple):
        for pair in zip(received, sent, strict=True):
            assert_same(*pair)
    elif isinstance(sent, np.ndarray):
        assert (received.dtype, received.shape, received.tobytes()) == (
            sent.dtype,
            sent.shape,
            sent.tobytes(),
        )
        assert received.flags.writeable and received.flags.c_contiguous  # or kernels would compile again
    else:
        assert received == sent


def sent(channel, *value):
    parts = zip(channel.encode(*value), channel.topics.values(), strict=True)
    return channel.decode(*(deserialize_message(serialize_message(m), kind) for m, kind in parts))


def as_received(keyframe, rig):
    jpeg, coded_depth, _ = compress(rig, keyframe)
    image, depth = decompress(rig, jpeg, coded_depth)
    fields = vars(keyframe) | {"image": image, "depth": depth, "rig": rig}
    return ReceivedKeyframe(**fields, jpeg=jpeg, coded_depth=coded_depth, depth_m=scene_depth_m(keyframe))


@pytest.fixture(scope="module")
def stages(flight):
    mask = np.full(flight.rig.shape, 255, np.uint8)
    mask[:30, :40] = 0
    rig = dataclasses.replace(flight.rig, left_mask=mask, right_mask=mask[::-1].copy())
    config = Config().updated({"odometry.keyframe_flow_px": 5})
    tracker, mapper = Odometry(rig, config), KeyframeMapper(rig, config)
    frames, candidates = zip(*map(tracker.track, flight.frames[:12]), strict=True)
    candidates = [candidate() for candidate in candidates if candidate]
    return rig, frames, candidates, [mapper.map(candidate) for candidate in candidates]


def test_values_arrive_bit_for_bit(stages, flight):
    rig, frames, candidates, keyframes = stages
    assert not keyframes[0].constraints and keyframes[-1].constraints
    cases = [(FRAMES, (frame, ENVELOPE)) for frame in frames]
    cases += [(CANDIDATES, (candidate, rig, ENVELOPE)) for candidate in candidates]
    cases += [
        (KEYFRAMES, (as_received(keyframe, some), some, ENVELOPE))
        for keyframe in keyframes
        for some in (rig, flight.rig)
    ]
    for channel, value in cases:
        assert_same(sent(channel, *value), value)


def test_a_ground_station_searches_with_what_the_vehicle_would_have(stages):
    rig, _, _, keyframes = stages
    for keyframe in keyframes:
        received = sent(KEYFRAMES, keyframe, rig, ENVELOPE)[0]
        assert_same(received, as_received(keyframe, rig))
        assert_same(Query(rig, 0, received).decoded, Query(rig, 0, keyframe).decoded)
        assert scene_depth_m(received) == scene_depth_m(keyframe)


def test_other_programs_get_the_image_and_depth_without_loss(stages):
    keyframe = stages[3][-1]
    image, depth = UNCOMPRESSED_KEYFRAMES.encode(keyframe)
    pixels = standard.table_from_message(depth)
    assert bytes(image.data) == keyframe.image.tobytes() and len(pixels) == np.count_nonzero(
        keyframe.depth.variance
    )
    for name, values in vars(keyframe.depth).items():
        np.testing.assert_array_equal(pixels[name], values[pixels["v"], pixels["u"]])


def test_a_table_of_another_version_is_refused():
    message = standard.table_message(np.zeros(3, [("id", "u4"), ("u", "f4")]), standard.header(0, ""))
    with pytest.raises(ValueError, match="its fields are"):
        standard.table_from_message(message, np.dtype([("id", "u4"), ("v", "f4")]))


def test_parts_are_joined_by_stamp_and_a_missing_one_costs_only_its_keyframe(bench, stages, wait_until):
    rig, _, _, keyframes = stages
    received = []

    def make(**options):
        node = SlamNode("receiver", **options)
        Receiver(node, KEYFRAMES, lambda keyframe, *_: received.append(keyframe))
        return node

    bench.start(make)
    publishers = [bench.probe.create_publisher(kind, topic, 10) for topic, kind in KEYFRAMES.topics.items()]
    wait_until(lambda: all(publisher.get_subscription_count() for publisher in publishers))
    assert len(keyframes) >= 3
    encoded = [KEYFRAMES.encode(keyframe, rig, ENVELOPE) for keyframe in keyframes[:3]]
    for part, publisher in enumerate(publishers):  # each topic far ahead of the next
        for number, parts in enumerate(encoded):
            if (number, part) != (1, 2):
                publisher.publish(parts[part])
    wait_until(lambda: len(received) == 2)
    assert_same(tuple(received), (as_received(keyframes[0], rig), as_received(keyframes[2], rig)))
