"""OpenCV FileStorage, with the names that its stereo sample and common scripts use."""

from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import MAX_BASELINE_M, Camera, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.camera_info import rectified_offset
from semidense_slam.io.calibration.fields import Tree

_MATRICES = ("K{}", "M{}", "cameraMatrix{}")
_DISTORTIONS = ("D{}", "distCoeffs{}")
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}


def is_opencv(tree: Tree) -> bool:
    names = [pattern.format(index) for pattern in _MATRICES for index in (1, 2)]
    return any(name in tree for name in (*names, "T", "P2", "length_unit"))


def parse_xml(text: str) -> dict[str, Any]:
    if "<!DOCTYPE" in text:  # it could declare entities that expand without bound
        raise SlamError("OpenCV's XML files have no DOCTYPE. Remove it.")
    try:
        root = ElementTree.fromstring(text.strip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise SlamError(f"The XML is damaged ({error}). Check that the file is complete.") from None
    return {node.tag: node.findtext("data", node.text or "").strip().strip('"') for node in root}


def from_trees(trees: list[Tree], rectified: bool) -> StereoCalibration:
    """The files, such as `intrinsics.yml` and `extrinsics.yml`, complete each other."""
    tree = _merged(trees)
    if rectified:
        P1, P2 = fields.numbers(tree, "P1", 12), fields.numbers(tree, "P2", 12)
        left, right = (fields.lens_from_matrix(lenses.Lens, P, np.zeros(0)) for P in (P1, P2))
        T_left_right = se3.from_parts(np.eye(3), rectified_offset(P1, P2))
    else:
        left, right = _lens(tree, 1), _lens(tree, 2)
        if "T" not in tree:
            raise SlamError(
                "There are intrinsics, but no extrinsics R and T between the cameras. "
                "Give the file that holds them too, usually extrinsics.yml."
            )
        R = fields.numbers(tree, "R", 3, 9)
        R = se3.exp(np.r_[0, 0, 0, R])[:3, :3] if len(R) == 3 else fields.checked_rotation(R, "R")
        T_left_right = se3.inverse(se3.from_parts(R, fields.numbers(tree, "T", 3)))
    T_left_right[:3, 3] *= _unit_m(tree, se3.distance_m(T_left_right))
    size = _size(tree)
    R_optical_left = fields.rotation(tree, "R1").T if rectified and "R1" in tree else np.eye(3)
    return StereoCalibration(Camera(left, *size), Camera(right, *size), T_left_right, None, R_optical_left)


def _merged(trees: list[Tree]) -> Tree:
    merged: dict[str, Any] = {}
    for tree in trees:
        for key, value in tree.items():
            if key in merged and (isinstance(value, Mapping) or key in ("R", "T")):
                old, new = fields.numbers(merged, key), fields.numbers(tree, key)
                if old.shape != new.shape or not np.allclose(old, new, rtol=1e-5, atol=1e-7):
                    raise SlamError(f"The files disagree on '{key}'. Give the files of one calibration.")
            merged[key] = value
    return merged


def _lens(tree: Tree, index: int) -> lenses.Lens:
    def key(patterns: tuple[str, ...]) -> str:
        names = [pattern.format(index) for pattern in patterns]
        found = [name for name in names if name in tree]
        if not found:
            raise SlamError(f"'{names[0]}' is missing. Give the file with the intrinsics too.")
        return found[0]

    K, D = fields.numbers(tree, key(_MATRICES), 9), fields.numbers(tree, key(_DISTORTIONS), 4, 5, 8, 12, 14)
    if f"xi{index}" in tree:
        return fields.lens_from_matrix(lenses.Omnidirectional, K, np.r_[fields.number(tree, f"xi{index}"), D])
    return fields.lens_from_matrix(fields.distortion_model(tree, D), K, D)


def _unit_m(tree: Tree, baseline: float) -> float:
    """OpenCV's lengths are in whatever unit the board's squares were given in."""
    if "length_unit" not in tree and baseline > MAX_BASELINE_M:
        raise SlamError(
            f"The baseline is {baseline:.5g}, too long for metres: it is probably in millimetres, but "
            "OpenCV doesn't record the unit. Add the line 'length_unit: mm' (or cm) to the file."
        )
    unit = str(tree.get("length_unit", "m")).lower()
    if unit not in _METRES:
        raise SlamError(f"'length_unit' is '{unit:.20}', but must be m, cm or mm.")
    return _METRES[unit]


def _size(tree: Tree) -> tuple[int, ...]:
    for key in ("image_size", "imageSize"):
        if key in tree:
            return fields.whole(*fields.numbers(tree, key, 2))
    if "image_width" in tree:
        return fields.whole(fields.number(tree, "image_width"), fields.number(tree, "image_height"))
    return 0, 0
