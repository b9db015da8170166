"""What other users of TF find there."""

import numpy as np
import pytest
from std_msgs.msg import Header

from semidense_slam.geometry import se3
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.links.transforms import TFMessage
from semidense_slam.ros.messages import standard
from semidense_slam.ros.messages.keyframe_topics import Envelope
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.nodes.correction import Correction
from semidense_slam.ros.settings import FrameSettings
from semidense_slam.values import TrackedFrame

pytestmark = pytest.mark.skipif(not transforms.HAS_TF, reason="no tf2_msgs; run `semidense-slam build-tf`")

ENVELOPE = Envelope(1, 0, 0, np.eye(4), 0.0, 0.0)
T_MAP_ODOM = se3.exp(np.array([1.0, 2, 0, 0, 0, 0.3]))
SECOND = 10**9


def frame(time_ns, tracked=True):
    return TrackedFrame(time_ns, np.eye(4), np.eye(6), tracked, 0, 100)


@pytest.fixture
def start(bench, wait_until):
    def start(**settings):
        """The correction, and a user's view of TF, which like tf2 interpolates and does not extrapolate."""
        node = bench.start(lambda **options: SlamNode("pose_graph", **options))
        correction, user = Correction(node, FrameSettings(**settings)), transforms.Listener(bench.probe)
        correction.latest = 1, T_MAP_ODOM, None
        wait_until(lambda: correction._tf._publisher.get_subscription_count())
        return correction, user

    return start


@pytest.mark.parametrize(("settings", "reach_ms"), [({}, 1000), ({"transform_tolerance_s": 0.2}, 200)])
def test_the_correction_covers_odometry_that_is_newer_than_the_images(start, wait_until, settings, reach_ms):
    """Nav2 asks at the newest stamp of odometry, and gives the goal up if TF does not reach it."""
    correction, user = start(**settings)
    for second in (10, 11, 12):
        correction.publish(frame(second * SECOND), ENVELOPE)
    wait_until(lambda: user.revision == 3)
    for ahead_ms in (0, 150, reach_ms):
        assert np.allclose(user.lookup("map", "odom", 12 * SECOND + ahead_ms * 10**6), T_MAP_ODOM)
    assert user.lookup("map", "odom", 12 * SECOND + reach_ms * 10**6 + 1) is None


def test_under_a_filter_the_last_correction_stands_while_tracking_is_lost(bench, start, wait_until, pose_of):
    correction, _ = start(publish_odom_to_base_tf=False)
    heard, wheels = bench.listen(TFMessage, "/tf"), bench.probe.create_publisher(TFMessage, "/tf", 100)
    listener = correction._foreign_odometry
    for seconds, tracked in (([10], True), (range(11, 311), False)):  # longer than TF's history
        links = [standard.header(second * SECOND, "odom") for second in seconds]
        links = [standard.transform_message(np.eye(4), stamped, "base_link") for stamped in links]
        wheels.publish(TFMessage(transforms=links))
        time_ns = seconds[-1] * SECOND
        wait_until(lambda time_ns=time_ns: listener.lookup("odom", "base_link", time_ns) is not None)
        correction.publish(frame(time_ns, tracked), ENVELOPE)
    wait_until(lambda: len(heard) == 4)
    last = [message.transforms[0] for message in heard if message.transforms[0].child_frame_id == "odom"][-1]
    assert stamp_ns(last) == 311 * SECOND and np.allclose(pose_of(last), T_MAP_ODOM)


def test_a_frame_that_has_a_parent_already_is_named(bench, wait_until, capfd):
    link = standard.transform_message(np.eye(4), Header(frame_id="base_link"), "camera_link")
    bench.probe.create_publisher(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=[link]))
    broadcaster = transforms.Broadcaster(bench.start(lambda **options: SlamNode("odometry", **options)), True)
    wait_until(lambda: broadcaster._static.revision)
    for child in ("base_link", "camera_link", "camera_link"):
        broadcaster.send(np.eye(4), Header(frame_id="odom"), child)
    said = capfd.readouterr().err
    assert said.count("only one parent") == 1 and "set base_frame:=base_link." in said
