"""From the cameras to the map. SLAM runs on the first pair; further ones add to `obstacles`."""

from dataclasses import dataclass
from typing import Any

from camera_driver.config import DriverSettings
from semidense_slam.errors import SlamError
from semidense_slam.parameters import parameter
from semidense_slam.ros.launching.imu import calibrated_imu, stated_imu, with_imu
from semidense_slam.ros.launching.plan import (
    NO_MASK_FILES,
    CommonArguments,
    Graph,
    NodeSpec,
    autopilot_nodes,
    back_end,
)
from semidense_slam.ros.settings import values_for

SHOWN_PARAMETERS = (
    "camera.backend",
    "camera.pair1.left",
    "camera.pair1.right",
    "calib",
    "imu",
    "out",
    "map_path",
)
_CALIBRATIONS = ("calib", "calib2", "calib3")


@dataclass(frozen=True)
class Arguments(CommonArguments):
    config: str = parameter("mav", "Parameter file, or the name of one that ships.")
    pose_graph: bool = parameter(True, "False leaves `pose_graph` to another computer.")
    autopilot: str = parameter("", "Serial port or UDP address of PX4 or ArduPilot; starts `autopilot`.")


def describe(arguments: Arguments, parameters: dict[str, Any]) -> Graph:
    camera = DriverSettings().updated(values_for(DriverSettings(), parameters)).camera
    calibrations = _CALIBRATIONS[: len(camera.pairs)]
    for name in calibrations:
        if not parameters.get(name) and camera.backend != "files":
            raise SlamError(f"The cameras have no calibration. Give its file or files with {name}:=FILE")
    nodes = [NodeSpec("feature_odometry", NO_MASK_FILES), *back_end(arguments.pose_graph)[1:]]
    if not camera.rectified:
        own: dict[str, Any] = {"pairs": len(calibrations), "image_transport": "raw"}
        if camera.downsample > 1:  # the files describe the whole sensor, the driver's CameraInfo these images
            own |= dict.fromkeys(calibrations, "")
        nodes.insert(0, NodeSpec("rectify", own))
    driver = NodeSpec("camera_driver", {"wait_for": ",".join(node.executable for node in nodes)})
    nodes += autopilot_nodes(arguments.autopilot, parameters)  # the cameras do not wait for its link
    imu = stated_imu(calibrated_imu(parameters.get("imu", ""), parameters), parameters)
    return Graph((driver, *with_imu(nodes, imu)), is_finite=camera.backend == "files")
