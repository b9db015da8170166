"""ROS calibration: CameraInfo messages of rclpy or rosbags, and the YAML files that hold the same fields."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, ReversedPairError, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.fields import Tree

# The keys of a camera_calibration file, by the name of the message's field.
_FILE_KEYS = {
    "width": "image_width",
    "height": "image_height",
    "d": "distortion_coefficients",
    "k": "camera_matrix",
    "r": "rectification_matrix",
    "p": "projection_matrix",
}
_ROS_MODELS = {
    **dict.fromkeys(("pinhole", "radial-tangential"), "plumb_bob"),
    **dict.fromkeys(("rational", "thin-prism"), "rational_polynomial"),
}
SHIFT_ON_LEFT = "The negative P[3] is in the left camera's CameraInfo, where depthai-ros puts it."

_log = logging.getLogger(__name__)


def from_camera_info(left: Any, right: Any, rectified: bool) -> StereoCalibration:
    """The calibration of the raw images, or of the rectified ones, that two messages describe."""
    try:
        return from_messages(left, right, rectified)
    except ReversedPairError as error:
        if not has_shift_on_left(left, right):
            raise
        _log.warning("%s The topics' names are trusted, and the images are checked.", SHIFT_ON_LEFT)
        return with_opposite_baseline(error.pair)


def from_messages(left: Any, right: Any, rectified: bool) -> StereoCalibration:
    """By the letter of the message's definition."""
    with fields.naming("CameraInfo"):
        return from_trees(_message_tree(left), _message_tree(right), rectified)


def has_shift_on_left(left: Any, right: Any) -> bool:
    """Either depthai-ros wrote these, or the cameras are swapped. Only the images can tell."""
    left_shift, right_shift = (
        _with_file_keys(_message_tree(message))["projection_matrix"][3] for message in (left, right)
    )
    return bool(left_shift < 0 and right_shift == 0)


def with_opposite_baseline(pair: StereoCalibration) -> StereoCalibration:
    return replace(pair, T_left_right=se3.from_parts(pair.T_left_right[:3, :3], -pair.T_left_right[:3, 3]))


def camera_info_fields(calibration: StereoCalibration) -> tuple[dict[str, Any], dict[str, Any]]:
    """`width`, `height`, `distortion_model`, `d`, `k`, `r` and `p` of the left and the right message.

    For rectified images pass `StereoCalibration.from_rig(rig)`. A model that ROS has no name for goes by its
    own, with its coefficients in `d`.
    """
    lens = calibration.left.lens
    if isinstance(lens, lenses.LookupTable):  # zeros are how ROS says that there is no model
        blank = {"distortion_model": "", "d": [], "k": [0.0] * 9, "r": [0.0] * 9, "p": [0.0] * 12}
        left, right = ({"width": c.width, "height": c.height, **blank} for c in _cameras(calibration))
        return left, right
    rotations = calibration.rectifying_rotations()
    if calibration.is_rectified:
        rotations = (calibration.R_optical_left,) * 2
    view = replace(lens, skew=0.0).matrix
    left, right = (
        {
            "width": int(camera.width),
            "height": int(camera.height),
            "distortion_model": _ROS_MODELS.get(camera.lens.model, camera.lens.model.replace("-", "_")),
            "d": list(camera.lens.coefficients or (0.0,) * 5),
            "k": camera.lens.matrix.ravel().tolist(),
            "r": R_camera_rect.T.ravel().tolist(),
            "p": np.column_stack([view, (lens.fx * shift_m, 0, 0)]).ravel().tolist(),
        }
        for camera, R_camera_rect, shift_m in zip(
            _cameras(calibration), rotations, (0, -calibration.baseline_m), strict=True
        )
    )
    return left, right


def is_camera_info(tree: Tree) -> bool:
    return "camera_matrix" in tree or ("distortion_model" in tree and ("k" in tree or "K" in tree))


def from_trees(left: Tree, right: Tree, rectified: bool) -> StereoCalibration:
    """From camera_calibration files, or from messages as `ros2 topic echo` prints them."""
    left, right = _with_file_keys(left), _with_file_keys(right)
    cameras = _camera(left, "left", rectified), _camera(right, "right", rectified)
    R_rect_left, R_rect_right = _rectifying_rotation(left), _rectifying_rotation(right)
    offset = rectified_offset(*(fields.numbers(tree, "projection_matrix", 12) for tree in (left, right)))
    if rectified:
        return StereoCalibration(*cameras, se3.from_parts(np.eye(3), offset), R_optical_left=R_rect_left.T)
    return StereoCalibration(*cameras, se3.from_parts(R_rect_left.T @ R_rect_right, R_rect_left.T @ offset))


def projection_centre(P: Array) -> Array:
    lens = fields.lens_from_matrix(lenses.Lens, P, np.zeros(0))
    return -np.linalg.solve(lens.matrix, P.reshape(3, 4)[:, 3])


def rectified_offset(P_left: Array, P_right: Array) -> Array:
    """The right camera's place in the left one's frame: on the x axis, or on y for a vertical pair."""
    offset = projection_centre(P_right) - projection_centre(P_left)
    return offset * np.eye(3)[np.argmax(np.abs(offset))]


def _cameras(calibration: StereoCalibration) -> tuple[Camera, Camera]:
    return calibration.left, calibration.right


def _message_tree(message: Any) -> Tree:
    names = [*_FILE_KEYS, "D", "K", "R", "P", "distortion_model", "binning_x", "binning_y"]
    tree = {name: getattr(message, name) for name in names if hasattr(message, name)}
    roi = getattr(message, "roi", None)
    tree["roi"] = {name: getattr(roi, name, 0) for name in ("x_offset", "y_offset", "width", "height")}
    return tree


def _with_file_keys(tree: Tree) -> Tree:
    return {_FILE_KEYS.get(str(key).lower(), key): value for key, value in tree.items()}


def _rectifying_rotation(tree: Tree) -> Array:
    if "rectification_matrix" not in tree or not fields.numbers(tree, "rectification_matrix").any():
        return np.eye(3)  # drivers of rectified cameras often leave it empty
    return fields.rotation(tree, "rectification_matrix")


def _camera(tree: Tree, side: str, rectified: bool) -> Camera:
    key, count = ("projection_matrix", 12) if rectified else ("camera_matrix", 9)
    matrix = fields.numbers(tree, key, count)
    if not matrix.any():
        raise SlamError(
            f"The {side} camera is not calibrated: its {key} is all zeros. "
            "Load a calibration in the camera's driver, or give a calibration file."
        )
    if rectified:
        lens = fields.lens_from_matrix(lenses.Lens, matrix, np.zeros(0))
    else:
        coefficients = fields.numbers(tree, "distortion_coefficients", 0, 2, 4, 5, 8, 12, 14)
        lens = fields.lens_from_matrix(fields.distortion_model(tree, coefficients), matrix, coefficients)
    size = fields.whole(fields.number(tree, "image_width"), fields.number(tree, "image_height"))
    return _cropped_and_binned(Camera(lens, *size), tree)


def _cropped_and_binned(camera: Camera, tree: Tree) -> Camera:
    """The matrices describe the whole sensor; the images are its region of interest, binned."""
    x, y, width, height = 0, 0, *camera.size
    if tree.get("roi") and fields.number(tree["roi"], "width"):
        names = ("x_offset", "y_offset", "width", "height")
        x, y, width, height = fields.whole(*(fields.number(tree["roi"], name) for name in names))
    bin_x, bin_y = (
        max(int(fields.number(tree, key)), 1) if key in tree else 1 for key in ("binning_x", "binning_y")
    )
    lens = camera.lens
    cx, cy = (lens.cx - x - (bin_x - 1) / 2) / bin_x, (lens.cy - y - (bin_y - 1) / 2) / bin_y
    lens = replace(lens, fx=lens.fx / bin_x, fy=lens.fy / bin_y, cx=cx, cy=cy, skew=lens.skew / bin_x)
    return Camera(lens, width // bin_x, height // bin_y)
