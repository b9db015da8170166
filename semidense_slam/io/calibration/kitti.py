"""KITTI's `calib.txt` (odometry) and `calib_cam_to_cam.txt` (raw drives).

The body is the rectified camera 0, whose poses KITTI gives as truth.
"""

import re

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.camera_info import projection_centre, rectified_offset
from semidense_slam.io.calibration.fields import Tree

_NUMBER = r"[-+]?\.?\d"
_MATRIX_LINE = re.compile(
    rf"^[ \t]*(?:(?:P\d|P_rect_\d\d|K_\d\d)[ \t]*[: \t][ \t]*{_NUMBER}"
    rf"|(?:{_NUMBER}\S*[ \t]+){{11}}\S+[ \t]*(?:#.*)?$)",
    re.M,
)
_LINE = re.compile(r"([A-Za-z_]\w*)?\s*:?(.*)")


def is_kitti(text: str) -> bool:
    return bool(_MATRIX_LINE.search(text)) and not re.search(r"^[ \t]*(data *:|[<{])", text, re.M)


def parse(text: str) -> dict[str, str]:
    """The text after each label. Lines without one count as P0, P1, …"""
    tree: dict[str, str] = {}
    unlabelled = 0
    for line in text.splitlines():
        match = _LINE.match(line.partition("#")[0].strip())
        if match and match[2]:
            label = match[1] or f"P{unlabelled}"
            unlabelled += not match[1]
            if tree.setdefault(label, match[2]).split() != match[2].split():
                raise SlamError(f"'{label}' is there twice, with different values. Remove one.")
    return tree


def from_odometry(tree: Tree, cameras: tuple[int, int]) -> StereoCalibration:
    fields.check_pair(cameras, [index for index in range(4) if f"P{index}" in tree])
    P_left, P_right = (fields.numbers(tree, f"P{index}", 12) for index in cameras)
    left, right = (Camera(fields.lens_from_matrix(lenses.Lens, P, np.zeros(0))) for P in (P_left, P_right))
    return _rectified_pair(left, right, P_left, P_right)


def has_raw_size(tree: Tree, camera: int, image_size: tuple[int, int] | None) -> bool:
    key = f"S_0{camera}"
    return key in tree and tuple(fields.numbers(tree, key, 2)) == image_size


def from_raw(tree: Tree, cameras: tuple[int, int], rectified: bool) -> StereoCalibration:
    prefix = "P_rect" if rectified else "K"
    fields.check_pair(cameras, [index for index in range(4) if f"{prefix}_0{index}" in tree])
    left, right = (_raw_camera(tree, index, rectified) for index in cameras)
    if rectified:
        return _rectified_pair(left, right, *(fields.numbers(tree, f"P_rect_0{i}", 12) for i in cameras))
    T_left_cam0, T_right_cam0 = (
        se3.from_parts(fields.rotation(tree, f"R_0{index}"), fields.numbers(tree, f"T_0{index}", 3))
        for index in cameras
    )
    T_body_left = se3.from_parts(fields.rotation(tree, "R_rect_00"), np.zeros(3)) @ se3.inverse(T_left_cam0)
    return StereoCalibration(left, right, T_left_cam0 @ se3.inverse(T_right_cam0), T_body_left)


def _rectified_pair(left: Camera, right: Camera, P_left: Array, P_right: Array) -> StereoCalibration:
    T_left_right = se3.from_parts(np.eye(3), rectified_offset(P_left, P_right))
    return StereoCalibration(left, right, T_left_right, se3.from_parts(np.eye(3), projection_centre(P_left)))


def _raw_camera(tree: Tree, index: int, rectified: bool) -> Camera:
    if rectified:
        lens = fields.lens_from_matrix(lenses.Lens, fields.numbers(tree, f"P_rect_0{index}", 12), np.zeros(0))
    else:
        K, D = fields.numbers(tree, f"K_0{index}", 9), fields.numbers(tree, f"D_0{index}", 5)
        lens = fields.lens_from_matrix(lenses.RadialTangential, K, D)
    size = fields.numbers(tree, f"S_rect_0{index}" if rectified else f"S_0{index}", 2)
    return Camera(lens, *fields.whole(*size))
