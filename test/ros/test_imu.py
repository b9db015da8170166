"""The nodes with an IMU: level frames, `odom_imu`, darkness, and what is missing named."""

from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu, PointCloud2
from std_msgs.msg import Header

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.io.imu import ImuFeed
from semidense_slam.ros.launching.imu import stated_imu
from semidense_slam.ros.launching.plan import make_plan
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.imu_output import imu_message
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.links.transforms import T_BASE_FORWARD_CAMERA, TFMessage
from semidense_slam.ros.messages import standard
from semidense_slam.ros.nodes import imu_topics
from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode
from semidense_slam.ros.nodes.keyframe_mapper import KeyframeMapperNode
from semidense_slam.ros.nodes.pose_graph import PoseGraphNode
from semidense_slam.simulation.scenes import make_scene

NODE = "/feature_odometry"
DARK = range(70, 82)


@pytest.fixture(scope="module")
def scene():
    """It starts pitched and rolled."""
    return make_scene("aggressive", 1, 100, rectified=True, scale=0.4, blackout=DARK, moving_object=False)


def fly(bench, scene, wait_until, frames, reliability=ReliabilityPolicy.RELIABLE):
    """Gives `odom`, and the stamps of the samples that came after its first message."""
    camera, feed, sent = bench.camera(scene.rig).connect(), ImuFeed(scene.imu_samples, None), []
    imu = bench.probe.create_publisher(Imu, "/sensor/imu", QoSProfile(depth=1000, reliability=reliability))
    wait_until(imu.get_subscription_count)
    for frame in frames:
        for _, sample_ns, rate, force in feed.before(frame.stamp_ns):
            imu.publish(imu_message(sample_ns, "imu", np.array(rate), np.array(force)))
            sent += [sample_ns] * (len(camera.odometry) > 1)
        camera.play([frame])
    return camera.odometry, sent


def tilt_deg(T_level_base, T_world_cam):
    return np.degrees(np.arccos(min((T_level_base @ T_BASE_FORWARD_CAMERA)[2, :3] @ T_world_cam[2, :3], 1)))


def test_odom_and_map_are_level_and_the_pose_comes_at_the_imus_rate(bench, scene, wait_until, pose_of):
    mount = stated_imu(scene.calibration.imu, {})
    bench.start(
        FeatureOdometryNode, imu="/sensor/imu", imu_wait_ms=2000.0, odometry__keyframe_flow_px=54.0, **mount
    )
    bench.start(KeyframeMapperNode)
    bench.start(PoseGraphNode)
    fast, corrected = bench.listen(Odometry, "/odom_imu"), bench.listen(PoseStamped, "/pose")
    odometry, sent = fly(bench, scene, wait_until, scene)

    assert tilt_deg(np.eye(4), scene.poses[0]) > 3
    assert max(map(tilt_deg, map(pose_of, odometry[20:]), scene.poses[20:])) < 1
    rise_m = [pose_of(message)[2, 3] for message in odometry] - (scene.poses[:, 2, 3] - scene.poses[0, 2, 3])
    assert np.abs(rise_m[20:]).max() < 0.05
    variances = [odometry[index].twist.covariance[0] for index in DARK]
    # The second dark frame takes in what the window has made of the last lit one.
    assert np.all(np.diff(variances[1:]) > 0) and variances[0] < variances[-1] < 0.01

    wait_until(lambda: len(corrected) == len(scene) and stamp_ns(fast[-1]) == sent[-1])
    assert tilt_deg(pose_of(corrected[-1]), scene.poses[-1]) < 0.7
    by_stamp = {stamp_ns(message): message for message in fast}
    assert set(sent) <= set(by_stamp)
    for message in odometry[20:]:
        ahead = by_stamp[stamp_ns(message)]
        assert np.allclose(pose_of(ahead), pose_of(message), atol=0.02) and ahead.twist.covariance[0] < 0.01
    bench.status(
        "/pose_graph", lambda values: values["waiting_keyframes"] == "0" and values["segments"] == "1"
    )
    heights_m = standard.table_from_message(bench.next(PointCloud2, "/cloud_map", qos=LATCHED))["z"]
    floor_m = heights_m[heights_m < 0.25 - scene.poses[0, 2, 3]] + scene.poses[0, 2, 3]
    assert len(floor_m) > 200 and np.median(np.abs(floor_m)) < 0.05


@pytest.mark.skipif(not transforms.HAS_TF, reason="no tf2_msgs; run `semidense-slam build-tf`")
def test_a_best_effort_imu_waits_for_its_mount_on_tf(bench, scene, wait_until, pose_of, monkeypatch):
    monkeypatch.setattr(imu_topics, "PATIENCE_S", 0.0)
    bench.start(FeatureOdometryNode, imu="/sensor/imu", imu_wait_ms=2000.0)
    frames = [scene.frame(index) for index in range(50)]
    fly(bench, scene, wait_until, frames[:5], ReliabilityPolicy.BEST_EFFORT)
    assert bench.status(
        NODE, lambda values: "TF has no transform from 'camera_optical' to 'imu'" in values["message"]
    )

    link = standard.transform_message(
        scene.calibration.imu.T_left_imu, Header(frame_id="camera_optical"), "imu"
    )
    bench.probe.create_publisher(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=[link]))
    bench.status(NODE)
    odometry, _ = fly(bench, scene, wait_until, frames[15:], ReliabilityPolicy.BEST_EFFORT)
    assert tilt_deg(pose_of(odometry[-1]), scene.poses[49]) < 1.5


def test_a_silent_imu_is_named_and_delays_no_pose(bench, scene):
    bench.start(FeatureOdometryNode, imu="/sensor/imu")
    odometry = bench.camera(scene.rig).connect().play(map(scene.frame, range(15)))
    assert odometry[-1].pose.covariance[0] < 1
    bench.status(NODE, lambda values: values["findings"] == "imu_gaps")


def test_graphs_hand_the_calibrations_imu_to_odometry(scene, tmp_path):
    from semidense_slam.io.calibration.refined import write_refined

    imu = replace(
        scene.calibration.imu, T_left_imu=se3.from_parts(np.eye(3), np.array([0.5, 0, 0])), time_offset_s=0.02
    )
    write_refined(tmp_path / "calib.yaml", replace(scene.calibration, imu=imu))

    def given(graph, **arguments):
        plan = make_plan(graph, {"calib": str(tmp_path / "calib.yaml"), **arguments})
        return next(
            process for process in plan.processes if process.executable == "feature_odometry"
        ).ros_arguments

    cameras = {"camera.pair1.left": "1", "camera.pair1.right": "2"}
    expected = {'imu:="/imu0"', 'imu_mount:="0.5 0.0 0.0 0.0 0.0 0.0 1.0"', "imu_time_offset_s:=0.02"}
    assert expected <= set(given("slam", imu="/imu0")) and expected <= set(
        given("mav", imu="/imu0", **cameras)
    )
    assert 'imu:="/oak/imu/data"' in given("slam", camera="oak")
    assert 'imu:="none"' in given("slam", camera="oak", imu="none") and 'imu:="none"' in given("slam")
    with pytest.raises(SlamError, match="must be 7 numbers"):
        given("slam", imu_mount="1 2 3")
