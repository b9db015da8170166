from dataclasses import replace

import numpy as np
import pytest
from std_msgs.msg import Header

from semidense_slam.geometry import se3
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.links.transforms import T_BASE_FORWARD_CAMERA, TFMessage
from semidense_slam.ros.messages import standard
from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode
from semidense_slam.simulation.scenes import make_scene

needs_tf = pytest.mark.skipif(not transforms.HAS_TF, reason="no tf2_msgs; run `semidense-slam build-tf`")
NODE = "/feature_odometry"


def turn(axis, degrees):
    return se3.exp(np.radians(degrees) * np.eye(6)[3 + axis])


def velocity(message):
    twist = message.twist.twist
    return np.array([getattr(part, axis) for part in (twist.linear, twist.angular) for axis in "xyz"])


@pytest.mark.parametrize(("factor", "word"), [(0, "zero"), (-1, "sign"), (1000, "millimetres")])
def test_a_wrong_baseline_is_named_and_a_right_one_is_then_taken(bench, flight, factor, word):
    bench.start(FeatureOdometryNode)
    camera = bench.camera(flight.rig).connect()
    right_value = camera.cameras.right.p[3]
    camera.cameras.right.p[3] *= factor
    camera.send(flight.frames[0])
    message = bench.status(NODE, lambda values: values["level"] == 2)["message"]
    assert "baseline" in message and word in message
    assert not camera.odometry

    camera.cameras.right.p[3] = right_value
    for frame in flight.frames[1:4]:
        camera.send(frame)
    bench.status(NODE, lambda values: values["state"] == "tracking" and values["level"] < 2)


def test_time_that_jumps_back_restarts_odometry(bench, flight, pose_of):
    bench.start(FeatureOdometryNode)
    camera = bench.camera(flight.rig).connect()
    once, again = camera.play(flight.frames[:30]), camera.play(flight.frames[:30])
    assert np.array_equal([pose_of(message) for message in once], [pose_of(message) for message in again])
    assert bench.status(NODE)["restarts"] == "1"


def test_a_short_bag_may_loop_at_once(bench, flight):
    bench.start(FeatureOdometryNode)
    camera = bench.camera(flight.rig).connect()
    stamps_ns = []
    while bench.probe.count_subscribers("/left/image_rect") == 1:  # until the subscriptions overlap
        stamps_ns += [stamp_ns(message) for message in camera.play(flight.frames[:3])]
    stamps_ns += [stamp_ns(message) for message in camera.play(flight.frames[:3] * 3)]
    assert stamps_ns == [frame.stamp_ns for frame in flight.frames[:3]] * (len(stamps_ns) // 3)


@needs_tf
def test_a_camera_mounted_sideways(bench, pose_of, wait_until):
    """The vehicle goes 1 m forward. Its camera looks left, from the end of an arm."""
    T_base_arm = se3.from_parts(turn(2, 90)[:3, :3], np.array([0.3, 0.2, 0.1]))
    T_base_cam = T_base_arm @ T_BASE_FORWARD_CAMERA
    scene = make_scene("short", rectified=True, scale=0.4, frames=21, moving_object=False)
    forward = [se3.exp(np.array([step, 0, 0, 0, 0, 0])) for step in np.linspace(0, 1, 21)]
    poses = scene.truth.poses[0] @ se3.inverse(T_base_cam) @ np.array(forward) @ T_base_cam
    scene = replace(scene, poses=poses, twists_per_s=np.zeros((21, 6)))
    camera = bench.camera(scene.rig)
    links = [
        standard.transform_message(T_base_arm, Header(frame_id="body"), "arm"),
        standard.transform_message(T_BASE_FORWARD_CAMERA, Header(frame_id="/arm"), camera.FRAME),
    ]
    bench.probe.create_publisher(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=links))
    broadcast = bench.listen(TFMessage, "/tf")
    bench.start(FeatureOdometryNode, base_frame="body")
    bench.status(NODE)

    odometry = camera.connect().play(scene)
    assert np.allclose(pose_of(odometry[-1]), forward[-1], atol=0.03)
    assert (odometry[-1].header.frame_id, odometry[-1].child_frame_id) == ("odom", "body")
    assert np.allclose(np.mean([velocity(m) for m in odometry[1:]], axis=0), [1, 0, 0, 0, 0, 0], atol=0.05)
    (transform,) = wait_until(lambda: broadcast[20:])[0].transforms
    assert (transform.header, transform.child_frame_id) == (odometry[-1].header, "body")
    assert np.allclose(pose_of(transform), pose_of(odometry[-1]))


def test_without_a_mount_the_camera_looks_forward_and_that_is_said_once(bench, flight, pose_of, capfd):
    bench.start(FeatureOdometryNode)
    odometry = bench.camera(flight.rig).connect().play(flight.frames[:30])
    assert np.allclose(pose_of(odometry[-1])[:3, 3], flight.vehicle_position(29), atol=0.1)
    assert capfd.readouterr().err.count("assuming a camera that looks forward") == 1
    step = se3.log(se3.between(pose_of(odometry[-2]), pose_of(odometry[-1])))
    assert np.allclose(velocity(odometry[-1]), step * 20, atol=0.02)  # in the child frame, after a turn
    for covariance in (odometry[-1].pose.covariance, odometry[-1].twist.covariance):
        assert 0 < np.linalg.eigvalsh(covariance.reshape(6, 6)).min() < 1


def test_the_rectifying_rotation_is_taken_out(bench, flight, pose_of):
    """CameraInfo's R turns the physical camera's directions into those of the rectified image."""
    R_optical_rect = turn(1, 30)[:3, :3]
    bench.start(FeatureOdometryNode)
    camera = bench.camera(flight.rig).connect()
    camera.cameras.left.r = camera.cameras.right.r = R_optical_rect.T.ravel()
    expected = T_BASE_FORWARD_CAMERA[:3, :3] @ R_optical_rect @ flight.poses[14, :3, 3]
    assert np.allclose(pose_of(camera.play(flight.frames[:15])[-1])[:3, 3], expected, atol=0.06)


def test_lost_tracking_has_a_large_covariance_a_diagnostic_and_a_pose_that_coasts(bench, flight, pose_of):
    bench.start(FeatureOdometryNode)
    camera = bench.camera(flight.rig).connect()
    black = np.zeros(flight.rig.shape, np.uint8)
    camera.play(flight.frames[:10])
    lost = camera.play([replace(frame, left=black, right=black) for frame in flight.frames[10:15]])
    values = bench.status(NODE, lambda values: values["lost_frames"] == "5")
    assert (values["state"], values["level"]) == ("lost", 2) and "Tracking is lost" in values["message"]
    for message in lost:
        turned = message.pose.pose.orientation
        assert np.isclose(np.linalg.norm([turned.x, turned.y, turned.z, turned.w]), 1)
        assert min(*message.pose.covariance[::7], *message.twist.covariance[::7]) > 1000

    assert camera.play(flight.frames[15:20])[-1].pose.covariance[0] < 1
    steps_m = np.linalg.norm(np.diff([pose_of(m)[:3, 3] for m in camera.odometry], axis=0), axis=1)
    assert steps_m[9:14].min() > 0.2 * steps_m[8] and steps_m.max() < 3 * steps_m[8]
    bench.status(NODE, lambda values: values["state"] == "tracking" and "lost" not in values["message"])


@needs_tf
@pytest.mark.parametrize(
    ("T_base_frame", "said"),
    [
        (np.eye(4), "straight up"),  # Gazebo's link, or a camera that does look up
        (turn(1, 20), "up, 20° off the vertical"),
        (turn(1, 180), None),
        (T_BASE_FORWARD_CAMERA, None),
    ],
)
def test_tf_is_followed_and_a_lens_that_points_up_is_doubted(
    bench, flight, pose_of, capfd, wait_until, T_base_frame, said
):
    camera = bench.camera(flight.rig)
    link = standard.transform_message(T_base_frame, Header(frame_id="base_link"), camera.FRAME)
    bench.probe.create_publisher(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=[link]))
    node = bench.start(FeatureOdometryNode)
    wait_until(lambda: node._mount.listener.revision)
    odometry = camera.connect().play(flight.frames[:15])
    expected = T_base_frame[:3, :3] @ flight.poses[14, :3, 3]
    assert np.allclose(pose_of(odometry[-1])[:3, 3], expected, atol=0.06)
    log = capfd.readouterr().err
    assert log.count("the lens seems to point") == bool(said) and (said or "") in log


def test_a_finding_is_a_diagnostic_while_it_lasts(bench, flight):
    bench.start(FeatureOdometryNode)
    camera = bench.camera(flight.rig).connect()
    swapped = [replace(frame, left=frame.right, right=frame.left) for frame in flight.frames[5:8]]
    assert camera.play(flight.frames[:5] + swapped)[-1].twist.covariance[0] > 1000
    status = bench.status(NODE, lambda values: values["findings"] == "swapped")
    assert status["level"] == 2 and "changed places" in status["message"]
    camera.play(flight.frames[8:35])
    bench.status(NODE, lambda values: values["findings"] == "" and values["state"] == "tracking")
