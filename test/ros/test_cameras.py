"""`camera:=…` against stand-ins for the vendors' drivers, and the arguments that the warning offers."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header

from semidense_slam.geometry import se3
from semidense_slam.ros.launching.plan import make_plan
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.offers import describe_offers
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.links.transforms import T_BASE_FORWARD_CAMERA, TFMessage
from semidense_slam.ros.messages import standard
from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode

IMAGE, COMPRESSED, INFO = ([f"sensor_msgs/msg/{name}"] for name in ("Image", "CompressedImage", "CameraInfo"))


class Driver(NamedTuple):
    folders: tuple[str, str]
    image: str
    frames: tuple[str, ...]  # from its root to the left camera's optical frame


# As in the source of realsense-ros 4.56, zed-ros2-wrapper 5.4 and depthai-ros 2.9.
DRIVERS = {
    "realsense": Driver(
        ("/camera/camera/infra1", "/camera/camera/infra2"),
        "image_rect_raw",
        ("camera_link", "camera_infra1_frame", "camera_infra1_optical_frame"),
    ),
    "zed": Driver(
        ("/zed/zed_node/left/gray/rect", "/zed/zed_node/right/gray/rect"),
        "image",
        ("zed_camera_link", "zed_camera_center", "zed_left_camera_frame", "zed_left_camera_frame_optical"),
    ),
    "oak": Driver(
        ("/oak/left", "/oak/right"),
        "image_rect",
        ("oak-d-base-frame", "oak", "oak_left_camera_frame", "oak_left_camera_optical_frame"),
    ),
}


def topics(folders, image, kind=IMAGE):
    return {f"{folder}/{end}": k for folder in folders for end, k in ((image, kind), ("camera_info", INFO))}


def offered(published):
    return describe_offers(published, "/left/image_rect").split("\n  ")[1:]


@pytest.mark.skipif(not transforms.HAS_TF, reason="no tf2_msgs; run `semidense-slam build-tf`")
@pytest.mark.parametrize("name", DRIVERS)
def test_one_argument_gives_the_pose_of_the_drivers_root_frame(bench, flight, pose_of, wait_until, name):
    driver, create = DRIVERS[name], bench.probe.create_publisher
    camera = bench.camera(flight.rig, prefix=f"/{name}_stand_in/")
    camera.images = [create(Image, f"{folder}/{driver.image}", 10) for folder in driver.folders]
    camera.infos = [create(CameraInfo, f"{folder}/camera_info", 10) for folder in driver.folders]
    camera.cameras.left.header.frame_id = driver.frames[-1]
    if name == "oak":  # which puts the baseline on the left
        camera.cameras.left.p[3], camera.cameras.right.p[3] = camera.cameras.right.p[3], 0
    T_root_cam = se3.exp(np.array([0, 0, 0, 0, 0, np.pi / 2])) @ T_BASE_FORWARD_CAMERA  # so that TF matters
    poses = [*[np.eye(4)] * (len(driver.frames) - 2), T_root_cam]
    links = [
        standard.transform_message(T, Header(frame_id=parent), child)
        for T, (parent, child) in zip(poses, pairwise(driver.frames), strict=True)
    ]
    create(TFMessage, "/tf_static", LATCHED).publish(TFMessage(transforms=links))
    arguments = make_plan("slam", {"camera": name}).processes[0].ros_arguments
    node = bench.start(FeatureOdometryNode, f"/{name}_stand_in", arguments)
    wait_until(lambda: node._mount.listener.revision)

    last = camera.connect().play(flight.frames[:8])[-1]
    assert last.child_frame_id == driver.frames[0]
    assert np.allclose(pose_of(last)[:3, 3], T_root_cam[:3, :3] @ flight.poses[7, :3, 3], atol=0.03)


def test_what_the_user_gives_wins_over_the_preset():
    given = {"camera": "zed", "base_frame": "base_link", "left_image": "/mine"}
    arguments = make_plan("slam", given).processes[0].ros_arguments
    assert {'base_frame:="base_link"', "left/image_rect:=/mine"} <= set(arguments)
    assert "right/image_rect:=/zed/zed_node/right/gray/rect/image" in arguments
    assert "zed_camera_link" not in str(arguments)


@pytest.mark.parametrize("name", DRIVERS)
def test_a_known_driver_is_offered_by_its_name(name):
    assert offered(topics(*DRIVERS[name][:2])) == [f"camera:={name}"]


def test_a_driver_whose_stereo_streams_are_off_is_told_so():
    hint = "For camera:=realsense, start its driver with enable_infra1 and enable_infra2 on"
    assert hint in describe_offers(topics(["/camera/camera/color"], "image_raw"), "/left/image_rect")
    assert hint in describe_offers({}, "/camera/camera/infra1/image_rect_raw")
    assert describe_offers(topics(["/webcam"], "image_raw"), "/left/image_rect") == ""


def test_other_cameras_are_offered_as_arguments_that_work():
    published = (
        topics(["/a/left", "/a/right"], "image_raw/compressed", COMPRESSED)
        | {"/b/cam0/image_raw": IMAGE, "/b/cam1/image_raw": IMAGE}
        | topics(["/zed/zed_node/left", "/zed/zed_node/right"], "image_rect_color")  # before version 5.1
        | topics(["/zed/zed_node/left_gray", "/zed/zed_node/right_gray"], "image_rect_gray")
        | {"/c/left/mask": IMAGE, "/c/right/mask": IMAGE}
    )
    lines = offered(published)
    grey, colour, compressed, bare = (dict(word.split(":=") for word in line.split()) for line in lines)
    assert grey == {
        "left_image": "/zed/zed_node/left_gray/image_rect_gray",
        "right_image": "/zed/zed_node/right_gray/image_rect_gray",
        "left_info": "/zed/zed_node/left_gray/camera_info",
        "right_info": "/zed/zed_node/right_gray/camera_info",
    }
    assert colour["left_image"] == "/zed/zed_node/left/image_rect_color" and "raw" not in colour
    assert lines[3] == "left_image:=/b/cam0/image_raw right_image:=/b/cam1/image_raw raw:=true calib:=FILE"
    assert make_plan("slam", bare).processes[0].executable == "rectify"
    first = make_plan("slam", compressed).processes[0]
    assert first.executable == "rectify"
    assert {"left/image_raw:=/a/left/image_raw", 'image_transport:="compressed"'} <= set(first.ros_arguments)
