"""The JSON that depthai dumps from an OAK camera's EEPROM. Cameras go by socket, and lengths are in cm."""

from dataclasses import replace
from typing import Any

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.fields import Tree
from semidense_slam.io.calibration.request import Request

_MODELS = {0: lenses.RadialTangential, 1: lenses.Equidistant}
_USUAL_PAIR = (1, 2)  # CAM_B and CAM_C


def from_tree(tree: Tree, request: Request) -> StereoCalibration:
    cameras = _by_socket(tree["cameraData"])
    stereo = tree.get("stereoRectificationData")
    named = _socket(stereo, "leftCameraSocket"), _socket(stereo, "rightCameraSocket")
    sockets = request.cameras or (named if min(named) >= 0 else _USUAL_PAIR)
    fields.check_pair(sockets, sorted(cameras))
    left, right = (_camera(cameras[socket], request) for socket in sockets)
    T_left_right = _relative_pose(cameras, *sockets)
    if T_left_right is None:
        raise SlamError(
            f"No extrinsics link cameras {sockets[0]} and {sockets[1]}. Calibrate them as a pair."
        )
    imu = _imu(tree.get("imuExtrinsics"), cameras, sockets[0])
    if not request.rectified or sockets != named:
        return StereoCalibration(left, right, T_left_right, imu=imu)
    # The device rectifies both images to the right camera's matrix.
    view = replace(right, lens=fields.lens_from_matrix(lenses.Lens, right.lens.matrix, np.zeros(0)))
    R_rect_left = fields.rotation(stereo, "rectifiedRotationLeft")
    offset = np.array([np.sign(T_left_right[0, 3]) * se3.distance_m(T_left_right), 0, 0])
    return StereoCalibration(view, view, se3.from_parts(np.eye(3), offset), None, R_rect_left.T, imu)


def _by_socket(entries: Any) -> dict[int, Tree]:
    if not isinstance(entries, list) or not all(
        isinstance(entry, list) and len(entry) == 2 and isinstance(entry[1], dict) for entry in entries
    ):
        raise SlamError("'cameraData' must list a socket and its camera each. Dump the calibration again.")
    return {_socket({"socket": socket}, "socket"): camera for socket, camera in entries}


def _socket(tree: Any, key: str) -> int:
    socket = fields.stated(tree, key)
    return -1 if socket is None else int(socket)


def _camera(tree: Tree, request: Request) -> Camera:
    kind = int(fields.stated(tree, "cameraType") or 0)
    if kind not in _MODELS:
        raise SlamError(f"The lens model of 'cameraType' {kind} is not supported. Give look-up tables.")
    K, D = fields.numbers(tree, "intrinsicMatrix", 9), fields.numbers(tree, "distortionCoeff")
    lens = fields.lens_from_matrix(_MODELS[kind], K, D[:4] if _MODELS[kind].is_fisheye else D)
    camera = Camera(lens, *fields.whole(fields.number(tree, "width"), fields.number(tree, "height")))
    if request.image_size in (None, camera.size) or not camera.width:
        return camera
    return _resized(camera, *request.image_size or camera.size, request)


def _resized(camera: Camera, width: int, height: int, request: Request) -> Camera:
    """As the device makes its other resolutions: scaled to cover them, and cut about the centre."""
    scale = max(width / camera.width, height / camera.height)
    if width / height <= 1.34 and 1.5 < camera.width / camera.height <= 1.778:
        scale = width / camera.width  # depthai pads a wide sensor to 4:3 instead
    lens = camera.lens
    cx = scale * lens.cx + (width - scale * camera.width) / 2
    cy = scale * lens.cy + (height - scale * camera.height) / 2
    request.notices.append(
        f"The calibration is for {camera.width}×{camera.height}. It is scaled and cut to the images' "
        f"{width}×{height} as depthai does."
    )
    lens = replace(lens, fx=scale * lens.fx, fy=scale * lens.fy, cx=cx, cy=cy, skew=scale * lens.skew)
    return Camera(lens, width, height)


def _link(extrinsics: Tree) -> Pose:
    """T_next_this, where next is `toCameraSocket`. An IMU's place is often only known from the design."""
    key = "translation"
    if "specTranslation" in extrinsics and not any(
        fields.stated(extrinsics.get(key), axis) for axis in "xyz"
    ):
        key = "specTranslation"
    centimetres = np.array([fields.number(fields.entry(extrinsics, key), axis) for axis in "xyz"])
    return se3.from_parts(fields.rotation(extrinsics, "rotationMatrix"), centimetres / 100)


def _chain(cameras: dict[int, Tree], start: int) -> dict[int, Pose]:
    """T_socket_start of each socket that the links lead to."""
    poses, socket = {start: np.eye(4)}, start
    while True:
        extrinsics = cameras.get(socket, {}).get("extrinsics")
        following = _socket(extrinsics, "toCameraSocket")
        if following < 0 or following in poses:
            return poses
        poses[following] = _link(fields.entry(cameras[socket], "extrinsics")) @ poses[socket]
        socket = following


def _relative_pose(cameras: dict[int, Tree], a: int, b: int) -> Pose | None:
    from_a, from_b = _chain(cameras, a), _chain(cameras, b)
    common = next((socket for socket in from_a if socket in from_b), None)
    return None if common is None else se3.between(from_a[common], from_b[common])


def _imu(extrinsics: Any, cameras: dict[int, Tree], left: int) -> Imu | None:
    socket = _socket(extrinsics, "toCameraSocket")
    if socket < 0 or not fields.numbers(extrinsics, "rotationMatrix").any():
        return None
    T_left_socket = _relative_pose(cameras, left, socket)
    return None if T_left_socket is None else Imu(T_left_socket @ _link(extrinsics))
