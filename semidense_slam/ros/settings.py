"""The nodes of the package, and their parameters beside the tuning tree."""

import contextlib
import math
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from semidense_slam.errors import SlamError
from semidense_slam.parameters import Parameter, ParameterGroup, parameter

if TYPE_CHECKING:
    from semidense_slam.io.sources import Source

NODES = {
    "camera_driver": "camera_driver.node:CameraDriverNode",
    "rectify": "rectify_nodelet.node:RectifyNode",
    "feature_odometry": "semidense_slam.ros.nodes.feature_odometry:FeatureOdometryNode",
    "keyframe_mapper": "semidense_slam.ros.nodes.keyframe_mapper:KeyframeMapperNode",
    "pose_graph": "semidense_slam.ros.nodes.pose_graph:PoseGraphNode",
    "player": "semidense_slam.ros.nodes.player:PlayerNode",
    "autopilot": "semidense_slam.ros.nodes.autopilot:AutopilotNode",
}

# Every group that some node declares. One file configures all nodes, so a name is misspelt only if it is in
# none of them. Their modules must not import ROS.
GROUPS = (
    "semidense_slam.config:Config",
    f"{__name__}:InputSettings",
    f"{__name__}:ImuSettings",
    f"{__name__}:FrameSettings",
    f"{__name__}:ObstacleSettings",
    f"{__name__}:MapSettings",
    f"{__name__}:DatasetSettings",
    f"{__name__}:PlayerSettings",
    f"{__name__}:PairSettings",
    "camera_driver.config:DriverSettings",
    "semidense_slam.autopilot.config:AutopilotSettings",
)


@dataclass(frozen=True)
class InputSettings(ParameterGroup):
    sync_tolerance_ms: float = parameter(
        5.0, "Largest difference between the stamps of a left and a right image that pair.", 0.0, 1000.0
    )
    image_transport: str = parameter(
        "raw", "`compressed` reads CompressedImage from `<topic>/compressed`.", choices=("raw", "compressed")
    )
    image_qos: str = parameter(
        "auto",
        "Reliability of the image subscriptions; `auto` follows the camera.",
        choices=("auto", "reliable", "best_effort"),
    )


@dataclass(frozen=True)
class ImuSettings(ParameterGroup):
    imu: str = parameter("", "Topic of the IMU, which turns it on; `none` turns it off.")
    imu_mount: str = parameter(
        "", "The IMU in the left optical frame, as `x y z qx qy qz qw`; empty takes it from `calib` or TF."
    )
    imu_noise: str = parameter(
        "", "Noise density and random walk of the gyroscope, then of the accelerometer; 0 is unstated."
    )
    imu_time_offset_s: float = parameter(
        0.0, "An instant's stamp on the IMU, less that on an image.", -1e10, 1e10
    )
    imu_wait_ms: float = parameter(
        10.0, "Longest wait of a frame for the samples up to its stamp.", 0.0, 5000.0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        pose_numbers(self, "imu_mount")
        if any(value < 0 for value in numbers(self, "imu_noise", 4)):
            raise SlamError(f"imu_noise is '{self.imu_noise}', but no figure can be negative.")

    @property
    def topic(self) -> str:
        return "" if self.imu == "none" else self.imu


@dataclass(frozen=True)
class PairSettings(ParameterGroup):
    pairs: int = parameter(
        1, "Stereo pairs to rectify and wait for. The others' topics start with `pair2/` and `pair3/`.", 1, 3
    )
    max_pairs: int = parameter(
        3, "Pairs that odometry uses, of those whose images and mounts it finds.", 1, 3
    )
    calib2: str = parameter("", "As `calib`, for the second pair; not needed if `calib` holds it.")
    calib3: str = parameter("", "As `calib2`, for the third pair.")
    mount2: str = parameter(
        "", "The second pair's left optical frame in the first's, as `imu_mount`; empty takes `calib` or TF."
    )
    mount3: str = parameter("", "As `mount2`, for the third pair.")
    pair_wait_ms: float = parameter(
        0.0,
        "Longest wait for a pair that is over two frames late. A lossless replay sets 5000. "
        "Only at 0 do keyframes thin out under load.",
        0.0,
        30000.0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        pose_numbers(self, "mount2")
        pose_numbers(self, "mount3")


@dataclass(frozen=True)
class FrameSettings(ParameterGroup):
    map_frame: str = parameter("map", "Frame of the loop-corrected outputs.")
    odom_frame: str = parameter("odom", "Frame of the continuous odometry.")
    base_frame: str = parameter("base_link", "Frame of the vehicle; TF says where the camera sits on it.")
    publish_map_to_odom_tf: bool = parameter(True, "Broadcast `map_frame` → `odom_frame`.")
    transform_tolerance_s: float = parameter(
        1.0,
        "How far `map_frame` → `odom_frame` is dated ahead of its image, so that it covers newer odometry.",
        0.0,
        60.0,
    )
    publish_odom_to_base_tf: bool = parameter(
        True, "Broadcast `odom_frame` → `base_frame`. When false, the correction applies to the one on TF."
    )


@dataclass(frozen=True)
class ObstacleSettings(ParameterGroup):
    obstacle_rate_hz: float = parameter(
        12.0, "Least rate of `obstacles` and the depth images; frames beyond it are skipped.", 0.1, 1000.0
    )
    obstacle_max_range_m: float = parameter(20.0, "Farthest point in `obstacles`.", 0.1, 1000.0)


@dataclass(frozen=True)
class MapSettings(ParameterGroup):
    map_path: str = parameter("", "Map file that is created or extended, and that the services use.")
    localize: bool = parameter(False, "Find the pose in `map_path` and leave the file unchanged.")
    out: str = parameter("", "Folder that gets the files of `run --out` at the end.")
    map_period_s: float = parameter(1.0, "Shortest time between two updates of a map topic.", 0.05, 3600.0)
    max_cloud_points: int = parameter(500_000, "Largest number of points in `cloud_map`.", 100, 20_000_000)
    grid_max_range_m: float = parameter(8.0, "Farthest point that enters the occupancy grid.", 0.1, 200.0)
    grid_resolution_m: float = parameter(0.05, "Cell size of the occupancy grid.", 0.01, 10.0)
    grid_min_height_m: float = parameter(-0.5, "Lowest z in `map_frame` that is an obstacle.", -1e3, 1e3)
    grid_max_height_m: float = parameter(0.5, "Highest z in `map_frame` that is an obstacle.", -1e3, 1e3)


@dataclass(frozen=True)
class DatasetSettings(ParameterGroup):
    input: str = parameter("", "Bag or dataset folder to replay.")
    calib: str = parameter("", "Calibration files, separated by commas; they replace the input's own.")
    topics: str = parameter(
        "", "A bag's left and right image topics, separated by a comma; empty finds them."
    )
    imu_topic: str = parameter("", "A bag's IMU topic; empty finds it.")

    def open(self, sync_tolerance_ms: float = InputSettings.sync_tolerance_ms, pairs: int = 3) -> "Source":
        from semidense_slam.io.sources import open_source

        if not self.input:
            raise SlamError("There is nothing to replay. Give a bag or a dataset folder with input:=PATH.")
        topics, tolerance_ns = tuple(split_list(self.topics)), round(sync_tolerance_ms * 1e6)
        return open_source(
            self.input,
            split_list(self.calib),
            topics=topics,
            imu_topic=self.imu_topic,
            tolerance_ns=tolerance_ns,
            pairs=pairs,
        )


@dataclass(frozen=True)
class PlayerSettings(ParameterGroup):
    rate: float = parameter(1.0, "Speed of the replay; 0 is as fast as the nodes go.", 0.0, 1000.0)
    lossless: bool = parameter(True, "Slow down when the nodes fall behind, so that they drop no frame.")
    publish_raw: bool = parameter(False, "Publish `image_raw` even if the input is rectified.")
    wait_for: str = parameter("", "Nodes that must be ready before the first frame, separated by commas.")
    stay: bool = parameter(False, "Keep running after the last frame. With `rviz:=true` that is the default.")


def all_groups() -> list[ParameterGroup]:
    return [pkgutil.resolve_name(group)() for group in GROUPS]


def all_parameters() -> dict[str, Parameter]:
    return {entry.name: entry for group in all_groups() for entry in group.parameters()}


def values_for(group: ParameterGroup, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `values` that belong to `group`. YAML takes a serial number for a number: undo that."""
    return {
        entry.name: str(value) if isinstance(entry.value, str) and type(value) is int else value
        for entry in group.parameters()
        if (value := values.get(entry.name)) is not None
    }


def numbers(group: ParameterGroup, name: str, count: int) -> list[float]:
    """Of a text parameter that is empty or has so many."""
    with contextlib.suppress(ValueError):
        values = [float(word) for word in getattr(group, name).replace(",", " ").split()]
        if len(values) in (0, count) and all(map(math.isfinite, values)):
            return values
    raise SlamError(f"{name} is '{getattr(group, name)}', but must be {count} numbers.")


def pose_numbers(group: ParameterGroup, name: str) -> list[float]:
    """x y z qx qy qz qw, or none."""
    if (values := numbers(group, name, 7)) and abs(math.hypot(*values[3:]) - 1) > 0.01:
        raise SlamError(f"The quaternion in {name} '{getattr(group, name)}' does not have length 1.")
    return values


def split_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]
