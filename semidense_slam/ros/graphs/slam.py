"""SLAM on the rectified topics of a camera or a bag."""

from dataclasses import dataclass, replace
from typing import Any

from semidense_slam.parameters import parameter
from semidense_slam.ros.graphs.plan import CommonArguments, Graph, NodeSpec, back_end

SHOWN_PARAMETERS = ("image_transport", "calib", "base_frame", "out", "map_path", "localize")


@dataclass(frozen=True)
class Arguments(CommonArguments):
    left_image: str = parameter("", "Topic of the left image, in place of `left/image_rect`.")
    right_image: str = parameter("", "Topic of the right image, in place of `right/image_rect`.")
    left_info: str = parameter("", "Topic of the left CameraInfo, in place of `left/camera_info`.")
    right_info: str = parameter("", "Topic of the right CameraInfo, in place of `right/camera_info`.")
    raw: bool = parameter(False, "The images are not rectified: put a `rectify` node in front.")
    pose_graph: bool = parameter(True, "False leaves `pose_graph` to another computer.")


def describe(arguments: Arguments, parameters: dict[str, Any]) -> Graph:
    image, info = ("image_raw", "camera_info_raw") if arguments.raw else ("image_rect", "camera_info")
    topics = {
        f"left/{image}": arguments.left_image,
        f"right/{image}": arguments.right_image,
        f"left/{info}": arguments.left_info,
        f"right/{info}": arguments.right_info,
    }
    nodes = list(back_end(arguments.pose_graph))
    if arguments.raw:
        # `image_transport` is about the camera; the rectifier's own output is never compressed.
        nodes[0] = replace(nodes[0], parameters={"image_transport": "raw", "image_qos": "reliable"})
        nodes.insert(0, NodeSpec("rectify"))
    nodes[0] = replace(nodes[0], remappings={name: topic for name, topic in topics.items() if topic})
    return Graph(tuple(nodes))
