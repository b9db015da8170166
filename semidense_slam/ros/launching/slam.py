"""SLAM on the rectified topics of a camera or a bag."""

from dataclasses import dataclass
from typing import Any

from semidense_slam.parameters import parameter
from semidense_slam.ros.launching.plan import BEHIND_RECTIFY, CommonArguments, Graph, NodeSpec, back_end

SHOWN_PARAMETERS = ("image_transport", "calib", "base_frame", "out", "map_path", "localize")


@dataclass(frozen=True)
class Arguments(CommonArguments):
    left_image: str = parameter("", "Topic of the left image, in place of `left/image_rect` or `_raw`.")
    right_image: str = parameter("", "Topic of the right image, in place of `right/image_rect` or `_raw`.")
    left_info: str = parameter("", "Topic of the left CameraInfo, in place of `left/camera_info`.")
    right_info: str = parameter("", "Topic of the right CameraInfo, in place of `right/camera_info`.")
    raw: bool = parameter(False, "The images are not rectified: put a `rectify` node in front.")
    pose_graph: bool = parameter(True, "False leaves `pose_graph` to another computer.")


def describe(arguments: Arguments, parameters: dict[str, Any]) -> Graph:
    inputs: dict[str, str] = {}
    between = {}
    for side in ("left", "right"):
        image, info = getattr(arguments, f"{side}_image"), getattr(arguments, f"{side}_info")
        if arguments.raw:
            # A camera's CameraInfo describes its raw images, so the rectifier's makes way for it.
            inputs |= {f"{side}/image_raw": image, f"{side}/camera_info_raw": info or f"{side}/camera_info"}
            between[f"{side}/camera_info"] = f"{side}/camera_info_rect"
        else:
            inputs |= {f"{side}/image_rect": image, f"{side}/camera_info": info}
    inputs = {name: topic for name, topic in inputs.items() if topic}
    front = [NodeSpec("feature_odometry", remappings=inputs)]
    if arguments.raw:
        front = [
            NodeSpec("rectify", remappings=inputs | between),
            NodeSpec("feature_odometry", BEHIND_RECTIFY, between),
        ]
    return Graph((*front, *back_end(arguments.pose_graph)[1:]))
