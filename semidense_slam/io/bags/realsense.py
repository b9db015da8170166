"""Bags as librealsense and its Viewer record them, where each stream has an image, an info and a pose."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.io.calibration import fields

_IMAGE_TOPIC = re.compile(r"(/device_\d+)/sensor_\d+/\w+(?=/image/data$)")
# "Inverse" and "Modified Brown Conrady" differ from Brown's model, unless their coefficients are zero.
_MODELS = {"Brown Conrady": lenses.RadialTangential, "Kannala Brandt4": lenses.Equidistant}

FirstMessage = Callable[[str], Any]  # on a topic; None if there is none


def is_image_topic(topic: str) -> bool:
    return bool(_IMAGE_TOPIC.match(topic))


def read_calibration(
    images: tuple[str, str], topics: Collection[str], first: FirstMessage
) -> StereoCalibration:
    streams = [topic.removesuffix("/image/data") for topic in images]
    left, right = (_camera(stream, first(f"{stream}/info/camera_info")) for stream in streams)
    # A stream's pose is given against a reference stream, whose number ends the topic's name.
    prefix = f"{streams[0]}/tf/"
    reference = next((topic.removeprefix(prefix) for topic in topics if topic.startswith(prefix)), "0")
    T_left_reference, T_right_reference = (_pose(f"{stream}/tf/{reference}", first) for stream in streams)
    device = streams[0].split("/")[1]
    motion = sorted(
        t for t in topics if re.fullmatch(rf"/{device}/\w+/(Accel|Gyro)_0/tf/{re.escape(reference)}", t)
    )
    imu = Imu(T_left_reference @ se3.inverse(_pose(motion[0], first))) if motion else None
    return StereoCalibration(left, right, T_left_reference @ se3.inverse(T_right_reference), imu=imu)


def _camera(stream: str, info: Any) -> Camera:
    if info is None:
        raise SlamError(f"There is no CameraInfo on {stream}/info/camera_info.")
    K, D = (np.array(getattr(info, name if hasattr(info, name) else name.lower()), float) for name in "KD")
    if not K.any():
        raise SlamError(
            f"{stream} has no intrinsics. Record it as Y8, which the camera rectifies, not as Y16."
        )
    model = _MODELS.get(info.distortion_model, lenses.Lens)
    if model is lenses.Lens and (D.any() or info.distortion_model == "Ftheta"):
        raise SlamError(f"The lens model '{info.distortion_model:.40}' of {stream} is not supported.")
    return Camera(fields.lens_from_matrix(model, K, D), int(info.width), int(info.height))


def _pose(topic: str, first: FirstMessage) -> Pose:
    """T_stream_reference."""
    transform = first(topic)
    if transform is None:
        raise SlamError(f"There is no pose on {topic}.")
    quaternion = np.array([getattr(transform.rotation, axis) for axis in "xyzw"])
    if not abs(np.linalg.norm(quaternion) - 1) < 5e-3:
        raise SlamError(f"The quaternion on {topic} does not have length 1.")
    return se3.from_quaternion(quaternion, [getattr(transform.translation, axis) for axis in "xyz"])
