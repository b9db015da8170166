"""The periphery between two processes: on request from `rectify`, or as a stream from a bag."""

import threading
from functools import partial

import numpy as np
import pytest
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import Header

from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.links import periphery, stereo
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.messages.standard import header
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.settings import InputSettings


class Unrectified(list):
    """Views that note being looked at, as that is when the rectifier works."""

    is_looked_at = False

    def __iter__(self):
        self.is_looked_at = True
        return super().__iter__()


class Reader:
    def __init__(self, bench, flight, wait_until, patience_s=1e3):
        self.frames, self._wait_until = [], wait_until
        node = bench.start(partial(SlamNode, "reader"))
        self.link = stereo.StereoInput(
            node,
            InputSettings(),
            "rect",
            lambda frame, _: self.frames.append(frame),
            periphery_wait_s=patience_s,
        )
        self._camera = bench.camera(flight.rig).connect()
        wait_until(lambda: self.link._periphery.rigs)

    def receive(self, frame):
        count = len(self.frames)
        self._camera.send(frame)
        return self._wait_until(lambda: self.frames[count:])[0]


@pytest.fixture
def served(bench, flight, wait_until):
    output = periphery.PeripheryOutput(bench.start(partial(SlamNode, "rectify")), "")
    output.describe([flight.rig], 0)
    reader = Reader(bench, flight, wait_until, patience_s=30.0)
    wait_until(lambda: not reader.link._periphery._stream and not output._stream.get_subscription_count())

    def send(frame):
        views = Unrectified([(frame.right, frame.left)])
        output.offer(views, frame.stamp_ns, "")
        return views, reader.receive(frame)

    return output, send


@pytest.fixture
def bag(bench, flight):
    described = bench.probe.create_publisher(PointCloud2, "/periphery/cameras", LATCHED)
    described.publish(periphery.cameras_message([flight.rig], 0))
    return bench.probe.create_publisher(Image, "/periphery/image", 10)


def recorded(frame):
    return periphery.image_message([(frame.right, frame.left)], header(frame.stamp_ns, ""))


def test_only_the_views_that_odometry_looks_at_are_rectified_and_sent(served, flight):
    views, frames = zip(*map(served[1], flight.frames[:4]), strict=True)
    assert np.array_equal(frames[1].view(1).left, frames[1].right)
    assert [own.is_looked_at for own in views] == [False, True, False, False]


def test_a_frame_that_is_no_longer_kept_has_no_periphery(served, flight):
    first, *_, last = (served[1](frame)[1] for frame in flight.frames[: periphery.KEPT_FRAMES + 1])
    assert first.view(1) is None and last.view(1) is not None


def test_a_look_at_one_pair_requests_the_others_too(served, flight, wait_until):
    views, frames = zip(*map(served[1], flight.frames[:2]), strict=True)
    periphery.fetch_together(frame.periphery for frame in frames)
    assert frames[0].view(1) is not None
    wait_until(lambda: views[1].is_looked_at)


def test_a_recorder_gets_every_frames(served, bench, flight, wait_until):
    (output, send), images = served, bench.listen(Image, "/periphery/image")
    wait_until(output._stream.get_subscription_count)
    stamps_ns = [send(frame)[1].stamp_ns for frame in flight.frames[:3]]
    wait_until(lambda: len(images) == 3)
    assert [*map(stamp_ns, images)] == stamps_ns


def test_the_stream_is_taken_again_when_nobody_replies_any_more(served, wait_until):
    output = served[0]
    requests = next(own for own in output._node.subscriptions if own.msg_type is Header)
    wait_until(output._node.executor.create_task(output._node.destroy_subscription, requests).done)
    wait_until(output._stream.get_subscription_count)


def test_a_bags_image_is_awaited_unless_a_later_one_has_come(bag, bench, flight, wait_until):
    reader = Reader(bench, flight, wait_until, patience_s=30.0)
    wait_until(bag.get_subscription_count)
    reader.link._periphery._on_reply(periphery.image_message((), header(0, "")))  # recorded with the rest
    lost, late = map(reader.receive, flight.frames[:2])
    threading.Timer(0.2, bag.publish, [recorded(late)]).start()
    assert np.array_equal(late.view(1).left, late.right) and lost.view(1) is None


def test_a_bag_without_the_images_is_awaited_once(bag, bench, flight, wait_until):
    reader = Reader(bench, flight, wait_until, patience_s=0.01)
    first, second = map(reader.receive, flight.frames[:2])
    assert first.view(1) is None
    reader.link._periphery._patience_s = None  # for ever
    assert second.view(1) is None
