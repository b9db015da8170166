"""The settings files of ORB-SLAM2, ORB-SLAM3 and stella_vslam, which name the rectified camera alike."""

from dataclasses import replace
from typing import Any

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.fields import Tree
from semidense_slam.io.calibration.request import Request

_ORB_MODELS = {
    "pinhole": lenses.RadialTangential,
    "rectified": lenses.Lens,
    "kannalabrandt8": lenses.Equidistant,
}
_STELLA_MODELS = {"perspective": lenses.RadialTangential, "fisheye": lenses.Equidistant}
_NOISES = ("IMU.NoiseGyro", "IMU.GyroWalk", "IMU.NoiseAcc", "IMU.AccWalk")
_NO_PAIR = "These settings are for a monocular or RGB-D camera. Give those of a stereo pair."


def is_stella(tree: Tree) -> bool:
    return any(key in _dotted(tree) for key in ("Camera.setup", "Camera.cols", "Camera.focal_x_baseline"))


def is_orb_slam(tree: Tree) -> bool:
    return any(key in tree for key in ("Camera.fx", "Camera1.fx", "LEFT.K"))


def from_stella(tree: Tree, request: Request) -> StereoCalibration:
    tree = _dotted(tree)
    if str(tree.get("Camera.setup", "stereo")).lower() != "stereo":
        raise SlamError(f"'Camera.setup' is '{tree['Camera.setup']!s:.20}', not stereo. {_NO_PAIR}")
    view = fields.named_lens(_model(tree, "Camera.model", _STELLA_MODELS), tree, "Camera.")
    size = _size(tree, "Camera.cols", "Camera.rows")
    baseline_m = fields.number(tree, "Camera.focal_x_baseline") / view.fx
    if "StereoRectifier.K_left" not in tree or request.rectified:
        R_rect_left = _rotation(tree, "StereoRectifier.R_left")
        return _parallel_pair(request.nominal_camera(view, size), baseline_m, R_rect_left)
    model = _model(tree, "StereoRectifier.model", _STELLA_MODELS)
    left, right = (
        Camera(_lens(tree, model, f"StereoRectifier.K_{side}", f"StereoRectifier.D_{side}"), *size)
        for side in ("left", "right")
    )
    rotations = (fields.rotation(tree, f"StereoRectifier.R_{side}") for side in ("left", "right"))
    return StereoCalibration(left, right, _unrectified_pose(baseline_m, *rotations))


def from_orb_slam(tree: Tree, request: Request) -> StereoCalibration:
    """Since ORB-SLAM3 1.0 the left camera is `Camera1`; before, `Camera` was the rectified or fisheye one."""
    model = _model(tree, "Camera.type", _ORB_MODELS)
    size = _size(tree, "Camera.width", "Camera.height")
    first = fields.named_lens(model, tree, "Camera1." if "Camera1.fx" in tree else "Camera.")
    mount = _mount(tree)
    has_raw_cameras = "LEFT.K" in tree and not first.is_fisheye
    pose_key = "Tlr" if "Tlr" in tree else "Stereo.T_c1_c2"
    is_pair = "Camera2.fx" in tree and (pose_key in tree or not {"Stereo.b", "Camera.bf"} & tree.keys())
    if is_pair and not has_raw_cameras and not (model is lenses.Lens and "Stereo.b" in tree):
        left, right = Camera(first, *size), Camera(fields.named_lens(model, tree, "Camera2."), *size)
        return StereoCalibration(left, right, fields.pose(tree, pose_key), **mount)
    if not has_raw_cameras and ("DepthMapFactor" in tree or "RGBD.DepthMapFactor" in tree):
        raise SlamError(_NO_PAIR)  # its baseline is a made-up one
    baseline_m = _orb_baseline_m(tree, first)
    if request.rectified or not has_raw_cameras:
        camera = request.nominal_camera(first, size)
        return replace(_parallel_pair(camera, baseline_m, _rotation(tree, "LEFT.R")), **mount)
    projected_m = -fields.numbers(tree, "RIGHT.P", 12)[3] / first.fx if "RIGHT.P" in tree else 0
    if projected_m and abs(projected_m - baseline_m) > 0.02 * abs(baseline_m):
        request.notices.append(
            f"Camera.bf gives a baseline of {baseline_m:.4g} m, but RIGHT.P one of {projected_m:.4g} m. The "
            "first counts, as in ORB-SLAM: compare it with a ruler."
        )
    left, right = (
        Camera(_lens(tree, model, f"{side}.K", f"{side}.D"), *_size(tree, f"{side}.width", f"{side}.height"))
        for side in ("LEFT", "RIGHT")
    )
    rotations = (fields.rotation(tree, f"{side}.R") for side in ("LEFT", "RIGHT"))
    return StereoCalibration(left, right, _unrectified_pose(baseline_m, *rotations), **mount)


def _dotted(tree: Tree) -> Tree:
    """stella_vslam nests what OpenVSLAM, its predecessor, wrote with dots."""
    sections = {
        name: tree[name] for name in ("Camera", "StereoRectifier") if isinstance(tree.get(name), dict)
    }
    return {**tree, **{f"{name}.{key}": value for name in sections for key, value in tree[name].items()}}


def _model(tree: Tree, key: str, models: dict[str, type[lenses.Lens]]) -> type[lenses.Lens]:
    name = str(tree.get(key, next(iter(models))))
    if name.lower() not in models:
        raise SlamError(f"The lens model '{name:.40}' is not supported. '{key}' may be {', '.join(models)}.")
    return models[name.lower()]


def _size(tree: Tree, width: str, height: str) -> tuple[int, ...]:
    return fields.whole(fields.number(tree, width), fields.number(tree, height)) if width in tree else (0, 0)


def _lens(tree: Tree, model: type[lenses.Lens], matrix: str, distortion: str) -> lenses.Lens:
    K, D = fields.numbers(tree, matrix, 9), fields.numbers(tree, distortion, 4, 5, 8, 12, 14)
    return fields.lens_from_matrix(model if model.is_fisheye else lenses.RadialTangential, K, D)


def _rotation(tree: Tree, key: str) -> Array:
    return fields.rotation(tree, key) if key in tree else np.eye(3)


def _orb_baseline_m(tree: Tree, view: lenses.Lens) -> float:
    if "Stereo.b" in tree:
        return fields.number(tree, "Stereo.b")
    if "Camera.bf" in tree:
        return fields.number(tree, "Camera.bf") / view.fx
    if "RIGHT.P" in tree:
        return -fields.numbers(tree, "RIGHT.P", 12)[3] / view.fx
    raise SlamError(_NO_PAIR)


def _mount(tree: Tree) -> dict[str, Any]:
    key = next((key for key in ("IMU.T_b_c1", "Tbc") if key in tree), None)
    if key is None:
        return {}
    T_imu_left = fields.pose(tree, key)
    noises = (fields.stated(tree, name) for name in _NOISES)
    return {"T_body_left": T_imu_left, "imu": Imu(se3.inverse(T_imu_left), *noises)}


def _parallel_pair(camera: Camera, baseline_m: float, R_rect_left: Array) -> StereoCalibration:
    T_left_right = _unrectified_pose(baseline_m, np.eye(3), np.eye(3))
    return StereoCalibration(camera, camera, T_left_right, R_optical_left=R_rect_left.T)


def _unrectified_pose(baseline_m: float, R_rect_left: Array, R_rect_right: Array) -> Pose:
    return se3.from_parts(R_rect_left.T @ R_rect_right, baseline_m * R_rect_left[0])
