"""SLAM on a bag or a dataset folder. It ends by itself, unless RViz is open."""

from dataclasses import dataclass
from typing import Any

from semidense_slam.config import Config
from semidense_slam.geometry.lenses import LookupTable
from semidense_slam.parameters import parameter
from semidense_slam.ros.launching.imu import stated_imu
from semidense_slam.ros.launching.plan import BEHIND_RECTIFY, CommonArguments, Graph, NodeSpec, back_end
from semidense_slam.ros.launching.rig import for_odometry, stated_mounts
from semidense_slam.ros.settings import DatasetSettings, InputSettings, PlayerSettings, values_for

SHOWN_PARAMETERS = (
    "input",
    "calib",
    "topics",
    "rate",
    "lossless",
    "imu",
    "pairs",
    "out",
    "map_path",
    "localize",
)
_RESAMPLING = ("downsample", "field_of_view_deg", "online_extrinsics")


@dataclass(frozen=True)
class Arguments(CommonArguments):
    use_sim_time: bool = parameter(True, "Take the time from /clock, which the player publishes.")


def describe(arguments: Arguments, parameters: dict[str, Any]) -> Graph:
    tolerance_ms = parameters.get("sync_tolerance_ms", InputSettings.sync_tolerance_ms)
    source = (
        DatasetSettings()
        .updated(values_for(DatasetSettings(), parameters))
        .open(tolerance_ms, parameters.get("pairs", 3))
    )
    config = Config().updated(values_for(Config(), parameters))
    rectify = config.rectify
    is_resampled = any(getattr(rectify, name) != getattr(Config().rectify, name) for name in _RESAMPLING)
    is_raw = (
        is_resampled
        or not all(own.is_rectified for own in source.calibrations)
        or parameters.get("publish_raw", False)
    )
    pairs = {"pairs": len(source.calibrations)} if source.further_pairs or "pairs" in parameters else {}
    # The player publishes uncompressed and reliably, whatever a config file says about the vehicle's camera.
    from_player: dict[str, Any] = {"image_transport": "raw", "image_qos": "reliable", **pairs}
    if not isinstance(source.calibration.left.lens, LookupTable):  # which does not fit into CameraInfo
        from_player["calib"] = ""
    front = [NodeSpec("rectify", from_player), NodeSpec("feature_odometry", BEHIND_RECTIFY)]
    nodes = [*(front if is_raw else [NodeSpec("feature_odometry", from_player)]), *back_end()[1:]]
    player = {
        "publish_raw": is_raw,
        "wait_for": ",".join(node.executable for node in nodes),
        "stay": parameters.get("stay", arguments.rviz),
        "use_sim_time": False,
        **pairs,
    }
    imu = source.imu if config.odometry.use_imu and parameters.get("imu") != "none" else None
    player["imu"] = (parameters.get("imu") or "imu") if imu else "none"
    # A recording can wait for its samples and pairs, so the result does not depend on the machine's load.
    own = stated_imu(imu, parameters) | {"imu": player["imu"], "imu_wait_ms": 1000.0}
    if parameters.get("lossless", PlayerSettings.lossless):
        own["pair_wait_ms"] = parameters.get("pair_wait_ms", 5000.0)
    own |= pairs | stated_mounts(source.calibrations, parameters)
    return Graph((NodeSpec("player", player), *for_odometry(nodes, own)), is_finite=True)
