"""Private: calibration files and CameraInfo messages."""

from semidense_slam.io.calibration.camera_info import camera_info_fields, from_camera_info
from semidense_slam.io.calibration.files import read_calibration

__all__ = ["camera_info_fields", "from_camera_info", "read_calibration"]
