from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from std_msgs.msg import Header

from semidense_slam.geometry import se3
from semidense_slam.geometry.misalignment import DISPARITY_BIAS, SIZE
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.io.images import write_image
from semidense_slam.pipeline import Slam
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.stereo import Cameras, StereoOutput
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.links.transforms import T_BASE_FORWARD_CAMERA, TFMessage
from semidense_slam.ros.messages import standard
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.nodes import feature_odometry, obstacles
from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode
from semidense_slam.simulation.props import with_plate
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import Condition

NODE = "/feature_odometry"
STEP_NS = 50_000_000


@pytest.fixture(scope="module")
def hover():
    """The rig, a view of the room, and the same with a plate 0.3 m ahead."""
    scene = make_scene("hover", frames=1, rectified=True, scale=0.4, moving_object=False)
    return scene.rig, scene.frame(0), with_plate(scene, 0.3, 0.2).frame(0)


def points_of(message):
    assert [(field.name, field.datatype) for field in message.fields] == [(name, 7) for name in "xyz"]
    return np.frombuffer(message.data, np.float32).reshape(-1, 3)


def near_points(message):
    points = points_of(message)
    return points[np.linalg.norm(points, axis=1) < 0.7]


def subscribe(bench, wait_until, node, kind, topic):
    received = bench.listen(kind, topic)
    wait_until(lambda: any(p.topic_name == topic and p.get_subscription_count() for p in node.publishers))
    return received


def test_a_plate_comes_and_goes_before_a_still_camera(bench, hover, wait_until):
    rig, room, plate = hover
    node = bench.start(FeatureOdometryNode)
    camera = bench.camera(rig).connect()
    camera.play([replace(room, stamp_ns=STEP_NS)])
    assert bench.status(NODE)["obstacles_ms"] == "0"  # nobody has asked

    topics = (PointCloud2, "/obstacles"), (Image, "/depth/image_rect"), (CameraInfo, "/depth/camera_info")
    clouds, images, infos = (subscribe(bench, wait_until, node, *topic) for topic in topics)
    for count, frame in enumerate((room, plate, room), 1):
        camera.play([replace(frame, stamp_ns=(count + 1) * STEP_NS)])
        wait_until(lambda count=count: len(clouds) == len(images) == len(infos) == count)
    assert [len(near_points(cloud)) > 0 for cloud in clouds] == [False, True, False]
    assert np.median(near_points(clouds[1]), axis=0) == pytest.approx([0.3, -0.055, 0], abs=0.02)
    cloud, image, info = clouds[1], images[1], infos[1]
    assert (cloud.header.frame_id, stamp_ns(cloud)) == ("base_link", 3 * STEP_NS)
    assert image.header == info.header == standard.header(3 * STEP_NS, camera.FRAME)
    assert (image.encoding, image.width, image.height) == ("32FC1", info.width, info.height)

    depth = np.frombuffer(image.data, np.float32).reshape(image.height, image.width)
    v, u = np.nonzero(abs(depth - 0.3) < 0.01)
    x, y = 0.3 * (u - info.p[2]) / info.p[0], 0.3 * (v - info.p[6]) / info.p[5]
    assert [x.min(), x.max(), y.min(), y.max()] == pytest.approx([-0.045, 0.155, -0.1, 0.1], abs=0.015)


def test_odometrys_misalignment_and_faults_apply(bench, hover, wait_until, monkeypatch):
    rig, _, plate = hover
    findings, follow = {}, Slam.follow_features

    def follow_with_findings(*arguments):
        frame, candidate = follow(*arguments)
        return replace(frame, **findings), candidate

    monkeypatch.setattr(Slam, "follow_features", follow_with_findings)
    monkeypatch.setattr(feature_odometry, "FAULTS", Condition.CAMERAS_TURNED)
    node = bench.start(FeatureOdometryNode)
    camera = bench.camera(rig).connect()
    clouds = subscribe(bench, wait_until, node, PointCloud2, "/obstacles")
    biased = np.zeros(SIZE)
    biased[DISPARITY_BIAS.start] = rig.focal_baseline * (1 / 0.28 - 1 / 0.3)
    for count, more in enumerate(({"misalignment": biased}, {"conditions": Condition.CAMERAS_TURNED}), 1):
        findings |= more
        camera.play([replace(plate, stamp_ns=count * 2 * STEP_NS)])
        wait_until(lambda count=count: len(clouds) == count)
    assert np.median(near_points(clouds[0])[:, 0]) == pytest.approx(0.28, abs=0.005)
    assert clouds[1].width == 0


def test_frames_are_skipped_down_to_the_least_rate_and_time_may_jump_back(bench, hover, wait_until):
    rig, room, _ = hover
    node = bench.start(FeatureOdometryNode, obstacle_rate_hz=6.0)
    camera = bench.camera(rig).connect()
    clouds = subscribe(bench, wait_until, node, PointCloud2, "/obstacles")
    for count, steps in enumerate(([1], [2, 3, 4], [5, 6, 7], [6]), 1):
        camera.play([replace(room, stamp_ns=step * STEP_NS) for step in steps])
        wait_until(lambda count=count: len(clouds) >= count)
    assert [stamp_ns(cloud) // STEP_NS for cloud in clouds] == [1, 4, 7, 6]


@pytest.mark.skipif(not transforms.HAS_TF, reason="no tf2_msgs; run `semidense-slam build-tf`")
@pytest.mark.parametrize("composed", [False, True])
def test_a_second_pair_looks_left_and_goes_on_alone(bench, hover, wait_until, composed):
    rig, room, plate = hover
    if composed:
        output = StereoOutput(bench.start(partial(SlamNode, "rectify")), "rect", "pair2/")
        cameras = Cameras.from_rig(rig, ("side", "side"))
    else:
        side = bench.camera(rig, prefix="/pair2/")
        side.cameras = Cameras.from_rig(rig, ("side", "side"))
    node = bench.start(FeatureOdometryNode)
    front = bench.camera(rig).connect()
    bench.status(NODE, lambda values: "pair2/pairs" in values)
    front.play([replace(room, stamp_ns=STEP_NS // 2)])
    # Once its frame is known to have no mount, odometry has no use for it.
    wait_until(
        lambda: composed or side.send(room) or not bench.probe.count_subscribers("/pair2/left/image_rect")
    )
    clouds = bench.listen(PointCloud2, "/obstacles")
    steps = iter(range(1, 10**6))

    def film(until, with_front=True):
        def step():
            stamp = next(steps) * STEP_NS
            frame = replace(plate, stamp_ns=stamp)
            output.publish(frame, cameras) if composed else side.send(frame)
            if with_front:
                front.play([replace(room, stamp_ns=stamp)])
            return until()

        return wait_until(step)

    film(lambda: node.has_problem("pair2/mount"))  # to guess one would put obstacles in the wrong place
    assert not any(len(near_points(cloud)) for cloud in clouds)
    T_base_side = se3.from_parts(se3.exp(np.array([0, 0, 0, 0, 0, np.pi / 2]))[:3, :3], np.array([0, 0.1, 0]))
    link = standard.transform_message(
        T_base_side @ T_BASE_FORWARD_CAMERA, Header(frame_id="base_link"), "side"
    )
    bench.probe.create_publisher(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=[link]))

    def shows(front_too):
        cloud = clouds[-1] if clouds else None
        if cloud and len(near_points(cloud)):
            x, y, _ = points_of(cloud).T
            return cloud if np.any((x > 1) & (y < 0)) == front_too else None

    both = film(lambda: shows(front_too=True))
    assert np.median(near_points(both), axis=0) == pytest.approx([0.055, 0.4, 0], abs=0.02)
    film(lambda: shows(front_too=False), with_front=False)
    images = bench.listen(Image, "/pair2/depth/image_rect")
    assert film(lambda: images)[0].header.frame_id == "side"
    assert bench.probe.count_subscribers("/pair2/left/image_rect") == 0 or not composed


def test_pairs_are_joined_by_stamp_when_odometry_lags(bench, hover, wait_until, monkeypatch):
    rig, room, plate = hover
    monkeypatch.setattr(obstacles, "time", SimpleNamespace(monotonic=lambda: 0.0))  # no pair falls silent
    output = StereoOutput(bench.start(partial(SlamNode, "rectify")), "rect", "pair2/")
    cameras = Cameras.from_rig(rig, ("base_link", "base_link"))
    node = bench.start(FeatureOdometryNode)
    front = bench.camera(rig).connect()
    front.play([replace(room, stamp_ns=STEP_NS)])
    wait_until(lambda: "pair2/pairs" in bench.status(NODE))
    images = subscribe(bench, wait_until, node, Image, "/pair2/depth/image_rect")
    for step in range(2, 9):
        output.publish(replace(plate if step == 2 else room, stamp_ns=step * STEP_NS), cameras)
    bench.status(NODE, lambda values: values["pair2/pairs"] == "7")
    front.play([replace(room, stamp_ns=2 * STEP_NS)])
    (image,) = wait_until(lambda: images)
    assert stamp_ns(image) == 2 * STEP_NS and np.mean(np.frombuffer(image.data, np.float32) < 0.4) > 0.1


@pytest.mark.parametrize(("prefix", "name"), [("", "left_mask"), ("pair3/", "left_mask3")])
def test_a_mask_file_hides_its_part_of_a_rectified_pair(bench, hover, wait_until, tmp_path, prefix, name):
    rig, room, _ = hover
    mask = np.full(rig.shape, 255, np.uint8)
    mask[rig.height // 2 :] = 0
    write_image(tmp_path / "mask.png", mask)
    camera = bench.camera(rig, prefix=f"/{prefix}")
    node = bench.start(FeatureOdometryNode, **{f"rectify__{name}": str(tmp_path / "mask.png")})
    images = subscribe(bench, wait_until, node, Image, f"/{prefix}depth/image_rect")
    camera.connect().send(room)
    image = wait_until(lambda: images)[0]
    upper, lower = np.array_split(np.frombuffer(image.data, np.float32).reshape(image.height, -1), 2)
    assert np.isfinite(upper).mean() > 0.2 and np.isnan(lower[1:]).all()
