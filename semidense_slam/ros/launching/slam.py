"""SLAM on the rectified topics of a camera or a bag."""

from dataclasses import dataclass, replace
from typing import Any

from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.parameters import parameter
from semidense_slam.ros.launching.imu import calibrated_imu, stated_imu
from semidense_slam.ros.launching.plan import (
    BEHIND_RECTIFY,
    CommonArguments,
    Graph,
    NodeSpec,
    autopilot_nodes,
    back_end,
)
from semidense_slam.ros.launching.rig import calibrated_pairs, for_odometry, stated_mounts
from semidense_slam.ros.presets import PRESETS

SHOWN_PARAMETERS = ("image_transport", "calib", "imu", "pairs", "base_frame", "out", "map_path", "localize")
_UNUSED_CALIBRATION = (
    "calib is not used: rectified images go by their CameraInfo. Add raw:=true to rectify them with it."
)


@dataclass(frozen=True)
class Arguments(CommonArguments):
    camera: str = parameter(
        "none",
        "Take the topics, the IMU and `base_frame` from what this camera's own ROS 2 driver publishes.",
        choices=("none", *PRESETS),
    )
    left_image: str = parameter("", "Topic of the left image, in place of `left/image_rect` or `_raw`.")
    right_image: str = parameter("", "Topic of the right image, in place of `right/image_rect` or `_raw`.")
    left_info: str = parameter("", "Topic of the left CameraInfo, in place of `left/camera_info`.")
    right_info: str = parameter("", "Topic of the right CameraInfo, in place of `right/camera_info`.")
    raw: bool = parameter(False, "The images are not rectified: put a `rectify` node in front.")
    pose_graph: bool = parameter(True, "False leaves `pose_graph` to another computer.")
    autopilot: str = parameter("", "Serial port or UDP address of PX4 or ArduPilot; starts `autopilot`.")


def describe(arguments: Arguments, parameters: dict[str, Any]) -> Graph:
    preset = PRESETS.get(arguments.camera)
    inputs: dict[str, str] = {}
    between = {}
    for index, side in enumerate(("left", "right")):
        image, info = getattr(arguments, f"{side}_image"), getattr(arguments, f"{side}_info")
        if preset:
            image, info = image or preset.images[index], info or preset.infos[index]
        if arguments.raw:
            # A camera's CameraInfo describes its raw images, so the rectifier's makes way for it.
            inputs |= {f"{side}/image_raw": image, f"{side}/camera_info_raw": info or f"{side}/camera_info"}
            between[f"{side}/camera_info"] = f"{side}/camera_info_rect"
        else:
            inputs |= {f"{side}/image_rect": image, f"{side}/camera_info": info}
    for side in (prefix + side for prefix in PAIR_PREFIXES[1:] for side in ("left", "right")):
        if arguments.raw and parameters.get("pairs", 1) > 1:
            inputs[f"{side}/camera_info_raw"] = f"{side}/camera_info"
            between[f"{side}/camera_info"] = f"{side}/camera_info_rect"
    inputs = {name: topic for name, topic in inputs.items() if topic}
    front = [NodeSpec("feature_odometry", remappings=inputs)]
    if arguments.raw:
        front = [
            NodeSpec("rectify", remappings=inputs | between),
            NodeSpec("feature_odometry", BEHIND_RECTIFY, between),
        ]
    nodes = [*front, *back_end(arguments.pose_graph)[1:], *autopilot_nodes(arguments.autopilot, parameters)]
    if preset and "base_frame" not in parameters:
        nodes = [
            replace(node, parameters={**node.parameters, "base_frame": preset.root_frame}) for node in nodes
        ]
    topic = parameters.get("imu") or (preset.imu if preset else "none")
    imu = calibrated_imu(topic, parameters)
    mounts = stated_mounts(calibrated_pairs(parameters), parameters)
    is_used = arguments.raw or imu or any(name.startswith("mount") for name in mounts)
    notices = (_UNUSED_CALIBRATION,) if parameters.get("calib") and not is_used else ()
    return Graph(for_odometry(nodes, stated_imu(imu, parameters) | mounts | {"imu": topic}), notices=notices)
