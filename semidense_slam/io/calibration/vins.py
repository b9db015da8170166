"""VINS-Fusion's configuration, and the camodocal file that it names for each camera."""

import os
from pathlib import Path, PureWindowsPath

from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.fields import Tree
from semidense_slam.io.calibration.request import Request

# The names of fx, fy, cx, cy and of the coefficients. Kannala and Brandt's k1 is 1, so theirs start at k2.
_MODELS: dict[str, tuple[type[lenses.Lens], str, str]] = {
    "PINHOLE": (lenses.RadialTangential, "fx fy cx cy", "k1 k2 p1 p2 k3"),
    "PINHOLE_FULL": (lenses.Rational, "fx fy cx cy", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "MEI": (lenses.Omnidirectional, "gamma1 gamma2 u0 v0", "xi k1 k2 p1 p2"),
    "KANNALA_BRANDT": (lenses.Equidistant, "mu mv u0 v0", "k2 k3 k4 k5"),
}
_SECTIONS = ("mirror_parameters", "distortion_parameters", "projection_parameters")


def is_vins(tree: Tree) -> bool:
    return "cam0_calib" in tree or "body_T_cam0" in tree


def is_camodocal(tree: Tree) -> bool:
    return "model_type" in tree and any(key in tree for key in (*_SECTIONS, "poly_parameters"))


def camera_files(tree: Tree, folder: Path, given: list[Path]) -> list[Path]:
    """The left and the right camera's. `given` are those that came with the configuration."""
    if "body_T_cam1" not in tree or ("cam1_calib" not in tree and len(given) != 2):
        raise SlamError("This VINS configuration is for one camera. Give that of a stereo pair.")
    names = [str(tree.get(f"cam{index}_calib")) for index in (0, 1)]
    by_name = {file.name: file for file in given}
    bare_names = [PureWindowsPath(name).name for name in names]  # splits at either slash
    if len(given) == 2 and by_name.keys() != set(bare_names):
        return given
    if unnamed := by_name.keys() - set(bare_names):
        raise SlamError(f"The configuration does not name {min(unnamed)}. Give both cameras' files, or none.")
    files = []
    for name, bare_name in zip(names, bare_names, strict=True):
        places = [by_name.get(bare_name), folder / name, folder / bare_name]
        found = next((place for place in places if place and os.path.isfile(place)), None)
        if found is None:
            raise SlamError(f"It names the camera file {name:.200}, which is not in {folder}. Put it there.")
        files.append(found)
    return files


def from_trees(config: Tree, left: Tree, right: Tree, request: Request) -> StereoCalibration:
    T_body_left, T_body_right = (fields.pose(config, f"body_T_cam{index}") for index in (0, 1))
    with fields.naming("cam0_calib"):
        left_camera = _camera(left, config, request)
    with fields.naming("cam1_calib"):
        right_camera = _camera(right, config, request)
    T_left_right = se3.between(T_body_left, T_body_right)
    if not fields.stated(config, "imu"):  # the body is then any frame
        return StereoCalibration(left_camera, right_camera, T_left_right)
    # acc_n and the like are tuned deviations of one sample, not densities.
    imu = Imu(se3.inverse(T_body_left), time_offset_s=fields.stated(config, "td"))
    return StereoCalibration(left_camera, right_camera, T_left_right, T_body_left, imu=imu)


def _camera(tree: Tree, config: Tree, request: Request) -> Camera:
    name = str(fields.entry(tree, "model_type")).upper()
    if name not in _MODELS:
        raise SlamError(
            f"The lens model '{name:.40}' is not supported. Calibrate with one of {', '.join(_MODELS)}, "
            "or give look-up tables."
        )
    model, intrinsics, distortion = _MODELS[name]
    values = {k: v for key in _SECTIONS if isinstance(tree.get(key), dict) for k, v in tree[key].items()}
    fx, fy, cx, cy = (fields.number(values, key) for key in intrinsics.split())
    lens = model(fx, fy, cx, cy, tuple(fields.stated(values, key) or 0.0 for key in distortion.split()))
    sized = tree if "image_width" in tree else config
    size = fields.whole(fields.number(sized, "image_width"), fields.number(sized, "image_height"))
    return request.nominal_camera(lens, size)
