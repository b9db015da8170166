"""What cameras really send, through the odometry node."""

import array
from dataclasses import replace

import cv2
import numpy as np
import pytest
from rclpy.qos import ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import CompressedImage, Image

from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.links.stereo import QUEUE_DEPTH, Cameras, StereoInput, StereoOutput
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode
from semidense_slam.ros.settings import InputSettings

COUNT = 6


@pytest.fixture
def assert_tracks(flight, pose_of):
    def check(odometry):
        assert [stamp_ns(message) for message in odometry] == [f.stamp_ns for f in flight.frames[:COUNT]]
        assert all(message.pose.covariance[0] < 1 for message in odometry)
        truth = flight.vehicle_position(COUNT - 1)
        assert np.linalg.norm(pose_of(odometry[-1])[:3, 3] - truth) < 0.15 * np.linalg.norm(truth)

    return check


def reliabilities(bench):
    return [
        entry.qos_profile.reliability
        for entry in bench.probe.get_subscriptions_info_by_topic("/left/image_rect")
    ]


def test_a_best_effort_camera(bench, flight, assert_tracks):
    bench.start(FeatureOdometryNode)
    camera = bench.camera(flight.rig, qos=qos_profile_sensor_data, info_qos=qos_profile_sensor_data)
    assert_tracks(camera.connect().play(flight.frames[:COUNT]))
    bench.status("/feature_odometry")
    assert reliabilities(bench) == [ReliabilityPolicy.BEST_EFFORT]


def test_a_reliable_camera_is_read_reliably_and_the_change_loses_and_repeats_nothing(bench, flight):
    bench.start(FeatureOdometryNode)
    camera = bench.camera(flight.rig).connect()
    start, sent = flight.frames[0], []
    while reliabilities(bench) != [ReliabilityPolicy.RELIABLE]:
        sent.append(start.stamp_ns + 50_000_000 * len(sent))
        camera.play([replace(start, stamp_ns=sent[-1])])
    values = bench.status("/feature_odometry")
    assert [stamp_ns(message) for message in camera.odometry] == sent
    assert (values["restarts"], values["unpaired_images"]) == ("0", "0")


def test_a_right_stamp_that_is_one_millisecond_late(bench, flight, assert_tracks):
    bench.start(FeatureOdometryNode)
    assert_tracks(bench.camera(flight.rig).connect().play(flight.frames[:COUNT], right_late_ns=1_000_000))


@pytest.mark.parametrize(
    "when", ["before the images", "after the first pair", "latched before the node starts"]
)
def test_camera_info_with_stamp_zero_that_is_sent_once(bench, flight, assert_tracks, wait_until, when):
    camera = bench.camera(flight.rig, info_qos=LATCHED if "latched" in when else 10)
    if "latched" in when:
        camera.send_info()
    bench.start(FeatureOdometryNode)
    camera.connect()
    if when == "before the images":
        camera.send_info()
    camera.send(flight.frames[0], info=False)
    if when == "after the first pair":
        bench.status("/feature_odometry")
        camera.send_info()
    wait_until(lambda: camera.odometry)
    camera.play(flight.frames[1:COUNT], info=False)
    assert_tracks(camera.odometry)


def raw(encoding, convert=lambda grey: grey, padding=0):
    def encode(grey):
        pixels = convert(grey)
        rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(grey), -1)
        rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
        size = {"height": grey.shape[0], "width": grey.shape[1], "step": rows.shape[1]}
        data = array.array("B", rows.tobytes())
        return Image(encoding=encoding, is_bigendian=int(pixels.dtype.byteorder == ">"), data=data, **size)

    return encode


def coloured(*gains):
    return lambda grey: (grey[..., None] * np.array(gains)).astype(np.uint8)


def mosaic(grey):
    gains = np.resize([1.0, 0.9], grey.shape[1]), np.resize([0.9, 0.7], grey.shape[1])
    return (grey * np.resize(gains, grey.shape)).astype(np.uint8)


ENCODINGS = {
    "8UC1": raw("8UC1"),
    "10 bits in mono16": raw("mono16", lambda grey: grey.astype("<u2") << 2),
    "12 bits in mono16": raw("mono16", lambda grey: grey.astype("<u2") << 4),
    "big-endian": raw("mono16", lambda grey: (grey.astype("u2") << 4).astype(">u2")),
    "padded rows": raw("mono8", padding=11),
    "rgb8": raw("rgb8", coloured(1, 0.9, 0.7)),
    "bgr8": raw("bgr8", coloured(0.7, 0.9, 1)),
    "rgba8": raw("rgba8", coloured(1, 0.9, 0.7, 0)),
    "bgra8, padded": raw("bgra8", coloured(0.7, 0.9, 1, 0), padding=4),
    "bayer": raw("bayer_rggb8", mosaic),
}


@pytest.mark.parametrize("name", ENCODINGS)
def test_encodings(bench, flight, assert_tracks, name):
    bench.start(FeatureOdometryNode)
    assert_tracks(bench.camera(flight.rig, encode=ENCODINGS[name]).connect().play(flight.frames[:COUNT]))


@pytest.mark.parametrize("codec", ["jpeg", "png"])
def test_compressed_images_on_a_remapped_topic(bench, flight, assert_tracks, codec):
    def encode(grey):
        data = array.array("B", cv2.imencode(f".{codec}", grey)[1].tobytes())
        return CompressedImage(format=f"mono8; {codec} compressed mono8", data=data)

    rules = [f"{side}/image_rect:=/{side}/image_rect_mono" for side in ("left", "right")]
    bench.start(FeatureOdometryNode, arguments=["-r", rules[0], "-r", rules[1]], image_transport="compressed")
    camera = bench.camera(flight.rig, encode=encode, kind=CompressedImage, suffix="_mono/compressed")
    assert_tracks(camera.connect().play(flight.frames[:COUNT]))


def test_swapped_topics_can_be_swapped_back_by_remapping(bench, flight, assert_tracks):
    rules = ["-r", "left/image_rect:=right/image_rect", "-r", "right/image_rect:=left/image_rect"]
    bench.start(FeatureOdometryNode, arguments=rules)
    swapped = [replace(frame, left=frame.right, right=frame.left) for frame in flight.frames[:COUNT]]
    assert_tracks(bench.camera(flight.rig).connect().play(swapped))


def test_an_unknown_encoding_is_named(bench, flight):
    bench.start(FeatureOdometryNode)
    bench.camera(flight.rig, encode=raw("32FC1", np.float32)).connect().send(flight.frames[0])
    message = bench.status("/feature_odometry", lambda values: values["level"] == 2)["message"]
    assert "/left/image_rect" in message and "32FC1" in message


class Source(SlamNode):
    def __init__(self, **options):
        super().__init__("source", **options)
        self.output = StereoOutput(self, "rect")


def sink(on_pair):
    def make(**options):
        node = SlamNode("sink", **options)
        StereoInput(node, InputSettings(image_qos="reliable"), "rect", on_pair)
        return node

    return make


def test_within_a_process_the_very_arrays_are_handed_over(bench, flight, wait_until):
    received = []
    source = bench.start(Source)
    bench.start(sink(lambda *pair: received.append(pair)))
    cameras = Cameras.from_rig(flight.rig)
    source.output.publish(flight.frames[0], cameras)
    ((frame, received_cameras),) = wait_until(lambda: received)
    assert frame.left is flight.frames[0].left and received_cameras is cameras
    assert bench.probe.count_subscribers("/left/image_rect") == 0

    outside = bench.listen(Image, "/left/image_rect")
    bench.status("/source", lambda values: values["connected"] == "True")
    source.output.publish(flight.frames[1], cameras)
    assert bytes(wait_until(lambda: outside)[0].data) == flight.frames[1].left.tobytes()


def test_masks_arrive_with_the_first_pair(bench, flight, wait_until):
    received = []
    bench.start(sink(lambda _, cameras: received.append(cameras)))  # first, so that it listens on DDS
    source = bench.start(Source)
    mask = np.full(flight.rig.shape, 255, np.uint8)
    mask[:20, :50] = 0
    source.output.publish(flight.frames[0], Cameras.from_rig(replace(flight.rig, right_mask=mask)))
    (cameras,) = wait_until(lambda: received)
    assert cameras.left_mask is None and np.array_equal(cameras.right_mask, mask)


def test_camera_info_counts_as_new_only_when_more_than_its_stamp_changes(bench, flight, wait_until):
    received = []
    bench.start(sink(lambda _, cameras: received.append(cameras)))
    camera, frames = bench.camera(flight.rig).connect(), iter(flight.frames)

    def next_cameras():
        count = len(received)
        camera.send(next(frames))
        return wait_until(lambda: received[count:])[0]

    assert next_cameras() is next_cameras()
    camera.cameras.right.p[3] *= 2
    wait_until(lambda: next_cameras().right.p[3] == camera.cameras.right.p[3])


def test_overload_drops_the_oldest_pairs_and_counts_them(bench, flight, wait_until):
    may_go_on, seen = [], []

    def stuck(frame, _):
        seen.append(frame.stamp_ns)
        wait_until(lambda: may_go_on)

    bench.start(sink(stuck))
    camera = bench.camera(flight.rig).connect()
    frames = flight.frames[:10]
    camera.send(frames[0])
    wait_until(lambda: seen)
    for frame in frames[1:]:
        camera.send(frame)
    values = bench.status("/sink", lambda values: values["dropped_pairs"] == str(9 - QUEUE_DEPTH))
    may_go_on.append(True)
    wait_until(lambda: len(seen) > QUEUE_DEPTH)
    assert seen[1:] == [frame.stamp_ns for frame in frames[-QUEUE_DEPTH:]]
    assert values["level"] == 1 and f"{9 - QUEUE_DEPTH} pairs have been dropped" in values["message"]
