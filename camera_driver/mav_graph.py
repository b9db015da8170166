"""From the cameras to the map."""

from dataclasses import dataclass
from typing import Any

from camera_driver.config import DriverConfig, DriverSettings
from semidense_slam.errors import SlamError
from semidense_slam.parameters import parameter
from semidense_slam.ros.launching.imu import calibrated_imu, stated_imu
from semidense_slam.ros.launching.plan import (
    NO_MASK_FILES,
    CommonArguments,
    Graph,
    NodeSpec,
    autopilot_nodes,
    back_end,
)
from semidense_slam.ros.launching.rig import CALIBRATIONS, calibrated_pairs, for_odometry, stated_mounts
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


@dataclass(frozen=True)
class Arguments(CommonArguments):
    config: str = parameter("mav", "Parameter file, or the name of one that ships.")
    pose_graph: bool = parameter(True, "False leaves `pose_graph` to another computer.")
    autopilot: str = parameter("", "Serial port or UDP address of PX4 or ArduPilot; starts `autopilot`.")


def describe(arguments: Arguments, parameters: dict[str, Any]) -> Graph:
    camera = DriverSettings().updated(values_for(DriverSettings(), parameters)).camera
    calibrations = CALIBRATIONS[: len(camera.pairs)]
    rig = calibrated_pairs(parameters)[: len(camera.pairs)]
    for name, calibration in zip(calibrations, rig, strict=True):
        if not (parameters.get(name) or calibration) and camera.backend != "files":
            raise SlamError(f"The cameras have no calibration. Give its file or files with {name}:=FILE")
    if camera.backend == "files" and not any(rig) and _plays_one_recording(camera):
        from semidense_slam.io.sources import open_source  # slow to import

        rig = [*open_source(camera.pair1.left, rate_hz=camera.rate_hz, pairs=len(rig)).calibrations]
    nodes = [NodeSpec("feature_odometry", NO_MASK_FILES), *back_end(arguments.pose_graph)[1:]]
    if not camera.rectified:
        own: dict[str, Any] = {"pairs": len(calibrations), "image_transport": "raw"}
        if camera.downsample > 1:  # the files describe the whole sensor, the driver's CameraInfo these images
            own |= dict.fromkeys(calibrations, "")
        nodes.insert(0, NodeSpec("rectify", own))
    driver = NodeSpec("camera_driver", {"wait_for": ",".join(node.executable for node in nodes)})
    nodes += autopilot_nodes(arguments.autopilot, parameters)  # the cameras do not wait for its link
    stated = stated_imu(calibrated_imu(parameters.get("imu", ""), parameters), parameters)
    stated |= stated_mounts(rig, parameters) | {"pairs": len(calibrations)}
    return Graph((driver, *for_odometry(nodes, stated)), is_finite=camera.backend == "files")


def _plays_one_recording(camera: DriverConfig) -> bool:
    return len(camera.pairs) > 1 and all(
        (pair.left, pair.right) == (camera.pair1.left, "") for pair in camera.pairs
    )
