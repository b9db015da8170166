"""What the ROS 2 drivers of common cameras publish, under their default names."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    images: tuple[str, str]  # rectified: left, right
    infos: tuple[str, str]
    root_frame: str  # of the driver's static transforms, with the axes of a vehicle
    imu: str
    driver_settings: str  # without which it publishes no stereo pair


PRESETS = {
    "realsense": Preset(
        ("/camera/camera/infra1/image_rect_raw", "/camera/camera/infra2/image_rect_raw"),
        ("/camera/camera/infra1/camera_info", "/camera/camera/infra2/camera_info"),
        "camera_link",
        "/camera/camera/imu",
        "enable_infra1 and enable_infra2 on, as in config/examples/realsense.yaml",
    ),
    "zed": Preset(
        ("/zed/zed_node/left/gray/rect/image", "/zed/zed_node/right/gray/rect/image"),
        ("/zed/zed_node/left/gray/rect/camera_info", "/zed/zed_node/right/gray/rect/camera_info"),
        "zed_camera_link",
        "/zed/zed_node/imu/data",
        "video.publish_left_right and video.publish_gray on, as in config/examples/zed.yaml",
    ),
    "oak": Preset(
        ("/oak/left/image_rect", "/oak/right/image_rect"),
        ("/oak/left/camera_info", "/oak/right/camera_info"),
        "oak-d-base-frame",
        "/oak/imu/data",
        "stereo.i_left_rect_publish_topic and its right twin on, as in config/examples/oak.yaml",
    ),
}
