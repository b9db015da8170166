"""`refined_calibration.yaml`: the one text format that holds every calibration whole."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.geometry.lenses import LookupTable
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io import atomic
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.fields import Tree
from semidense_slam.io.calibration.tables import write_tables

KEY = "semidense_slam_calibration"
_VERSION = 1
_FURTHER = "further_pairs"
_PINHOLE = ("fx", "fy", "cx", "cy")
_IMU_FIGURES = [field.name for field in dataclasses.fields(Imu)][1:]


def write_refined(
    path: Path, calibration: StereoCalibration, further: Sequence[StereoCalibration] = ()
) -> None:
    """Look-up tables are too large for text: they go into files beside it, which it names."""
    tree = {KEY: _VERSION} | _pair_tree(path, calibration)
    if further:
        paths = (path.with_stem(f"{path.stem}{number}") for number in range(2, 2 + len(further)))
        tree[_FURTHER] = [*map(_pair_tree, paths, further)]
    atomic.write_text(path, yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, width=200))


def _pair_tree(path: Path, calibration: StereoCalibration) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    if calibration.T_first_left is not None:
        tree["T_first_left"] = calibration.T_first_left.tolist()
    left, right = calibration.left.lens, calibration.right.lens
    if isinstance(left, LookupTable) and isinstance(right, LookupTable):
        size = left.table.shape[1::-1]
        view = StereoRig(left.fx, left.fy, left.cx, left.cy, calibration.baseline_m, *size)
        view = dataclasses.replace(view, R_optical_rect=calibration.R_optical_left)
        write_tables(path.with_suffix(".npz"), calibration, view, (left.table, right.table))
        tree["tables"] = path.with_suffix(".npz").name
    else:
        tree |= {"left": _camera_tree(calibration.left), "right": _camera_tree(calibration.right)}
        for name in ("T_left_right", "T_body_left", "R_optical_left"):
            if (matrix := getattr(calibration, name)) is not None:
                tree[name] = matrix.tolist()
    if imu := calibration.imu:
        stated = {name: float(value) for name in _IMU_FIGURES if (value := getattr(imu, name)) is not None}
        tree["imu"] = {"T_left_imu": imu.T_left_imu.tolist()} | stated
    return tree


def pair_trees(tree: Tree) -> list[Tree]:
    """Each as a file of its own would have it."""
    further = tree.get(_FURTHER) or []
    if not (isinstance(further, list) and all(isinstance(own, dict) for own in further)):
        raise SlamError(f"'{_FURTHER}' must be a list with an entry for each pair.")
    return [tree, *({**own, KEY: tree[KEY]} for own in further)]


def mount_of(tree: Tree) -> Pose | None:
    return fields.pose(tree, "T_first_left") if "T_first_left" in tree else None


def tables_file(tree: Tree, file: Path) -> Path | None:
    return file.parent / Path(str(tree["tables"])).with_suffix(".npz").name if tree.get("tables") else None


def from_tree(tree: Tree) -> StereoCalibration:
    if (version := fields.number(tree, KEY)) != _VERSION:
        raise SlamError(
            f"The calibration has format version {version:g}, but this program reads version {_VERSION}. "
            "Update semidense-slam."
        )
    return StereoCalibration(
        _camera(fields.entry(tree, "left")),
        _camera(fields.entry(tree, "right")),
        fields.pose(tree, "T_left_right"),
        fields.pose(tree, "T_body_left") if "T_body_left" in tree else None,
        fields.rotation(tree, "R_optical_left"),
        imu_of(tree),
        mount_of(tree),
    )


def imu_of(tree: Tree) -> Imu | None:
    if "imu" not in tree:
        return None
    T_left_imu = fields.pose(tree["imu"], "T_left_imu")
    return Imu(T_left_imu, *(fields.stated(tree["imu"], name) for name in _IMU_FIGURES))


def _camera_tree(camera: Camera) -> dict[str, Any]:
    lens = camera.lens
    return {
        "model": lens.model,
        "resolution": [int(side) for side in camera.size],
        **{name: float(getattr(lens, name)) for name in (*_PINHOLE, "skew")},
        "coefficients": list(lens.coefficients),
    }


def _camera(tree: Tree) -> Camera:
    model = fields.lens_model(fields.entry(tree, "model"))
    fx, fy, cx, cy, skew = (fields.number(tree, name) for name in (*_PINHOLE, "skew"))
    coefficients = fields.numbers(tree, "coefficients", len(model.coefficient_names)).tolist()
    size = fields.whole(*fields.numbers(tree, "resolution", 2))
    return Camera(model(fx, fy, cx, cy, tuple(coefficients), skew), *size)
