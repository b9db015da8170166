"""OpenCV's matrices, in FileStorage or an `.npz`, by the names of its stereo sample and common scripts."""

import re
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
from semidense_slam.io.calibration.request import Request

# Other spellings of each of the sample's names, in lower case and without separators.
_OF_A_CAMERA = {
    "K": "k|m|mtx|matrix|cam(?:era)?(?:matrix|mtx|mat)|intrinsics?(?:matrix)?",
    "D": "d|dist(?:ortion)?(?:coef+s?|coefficients)?",
    "R": "r|rect(?:ification)?",
    "P": "p|proj(?:ection)?(?:matrix)?",
    "xi": "xi",
}
_OF_THE_PAIR = {
    "R": "r|rot(?:ation)?(?:matrix)?",
    "T": "t|trans(?:lation)?(?:vector|matrix)?",
    "image_size": "(?:image|img|frame)?size",
}
_SIDES = {"1": "1|l|left|one", "2": "2|r|right|two"}
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_USUAL_BASELINE_M = 1.0


def is_opencv(tree: Tree) -> bool:
    """Also a file that only states what OpenCV's leave open."""
    names = _with_usual_names(tree)
    if any(isinstance(names.get(name), Mapping | list | str | np.ndarray) for name in ("K1", "K2", "P2")):
        return True
    additions = {"length_unit", "distortion_model", "image_width", "image_height"}
    return bool({"T", "length_unit"} & tree.keys()) or {"R", "T"} <= names.keys() or {*tree} <= additions


def is_complete(tree: Tree) -> bool:
    return {"K1", "D1", "K2", "D2", "R", "T"} <= _with_usual_names(tree).keys()


def _with_usual_names(tree: Tree) -> Tree:
    plain = {key: re.sub(r"[\W_]", "", str(key).lower()) for key in tree}
    from_zero = any(re.fullmatch(f"(?:{_OF_A_CAMERA['K']})0", name) for name in plain.values())
    from_zero &= not any(re.fullmatch(f"(?:{_OF_A_CAMERA['K']})2", name) for name in plain.values())
    patterns = _OF_THE_PAIR | {
        name + number: f"(?:{quantity})(?:{side})|(?:{side})(?:{quantity})"
        for name, quantity in _OF_A_CAMERA.items()
        for number, side in ({"1": "0", "2": "1"} if from_zero else _SIDES).items()
    }
    named = {} if from_zero else dict(tree)
    for key, name in plain.items():
        if name in ("dleftfe", "drightfe"):  # Stereolabs' mark of a fisheye
            name = name.removesuffix("fe")
            named.setdefault("distortion_model", "equidistant")
        usual = next((usual for usual, pattern in patterns.items() if re.fullmatch(pattern, name)), key)
        named.setdefault(usual, tree[key])
    return named


def parse_xml(text: str) -> dict[str, Any]:
    if "<!DOCTYPE" in text:  # it could declare entities that expand without bound
        raise SlamError("OpenCV's XML files have no DOCTYPE. Remove it.")
    try:
        root = ElementTree.fromstring(text.strip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise SlamError(f"The XML is damaged ({error}). Check that the file is complete.") from None
    return {node.tag: node.findtext("data", node.text or "").strip().strip('"') for node in root}


def from_trees(trees: list[Tree], request: Request) -> StereoCalibration:
    """The files, such as `intrinsics.yml` and `extrinsics.yml`, complete each other."""
    tree, rectified = _merged([_with_usual_names(tree) for tree in trees]), request.rectified
    if rectified:
        P1, P2 = fields.numbers(tree, "P1", 12), fields.numbers(tree, "P2", 12)
        left, right = (fields.lens_from_matrix(lenses.Lens, P, np.zeros(0)) for P in (P1, P2))
        T_left_right = se3.from_parts(np.eye(3), rectified_offset(P1, P2))
    else:
        tree = {"distortion_model": request.unnamed_model, **tree}
        left, right = _lens(tree, 1), _lens(tree, 2)
        if "T" not in tree:
            raise SlamError(
                "There are intrinsics, but no extrinsics R and T between the cameras. "
                "Give the file that holds them too, usually extrinsics.yml."
            )
        R = fields.numbers(tree, "R", 3, 9)
        R = se3.exp(np.r_[0, 0, 0, R])[:3, :3] if len(R) == 3 else fields.checked_rotation(R, "R")
        T_left_right = se3.inverse(se3.from_parts(R, fields.numbers(tree, "T", 3)))
    T_left_right[:3, 3] *= _unit_m(tree, se3.distance_m(T_left_right), request)
    size = _size(tree, request)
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
    for key in (f"K{index}", f"D{index}"):
        if key not in tree:
            raise SlamError(f"'{key}' is missing. Give the file with the intrinsics too.")
    K, D = fields.numbers(tree, f"K{index}", 9), fields.numbers(tree, f"D{index}", 4, 5, 8, 12, 14)
    if f"xi{index}" in tree:
        return fields.lens_from_matrix(lenses.Omnidirectional, K, np.r_[fields.number(tree, f"xi{index}"), D])
    return fields.lens_from_matrix(fields.distortion_model(tree, D), K, D)


def _unit_m(tree: Tree, baseline: float, request: Request) -> float:
    """OpenCV's lengths are in whatever unit the board's squares were given in."""
    if "length_unit" not in tree and baseline > MAX_BASELINE_M:
        raise SlamError(
            f"The baseline is {baseline:.5g}, too long for metres: it is probably in millimetres, but "
            "OpenCV doesn't record the unit. Add the line 'length_unit: mm' (or cm) to the file, or to a "
            "further YAML file given with it."
        )
    if "length_unit" not in tree and baseline > _USUAL_BASELINE_M:
        request.notices.append(
            f"The baseline is {baseline:.4g} without a unit, which is long for metres, and every distance "
            "scales with it. If it counts the board's squares, state their size in the calibration, as in "
            "'length_unit: 25 mm'; 'length_unit: m' confirms it."
        )
    text = str(tree.get("length_unit", "m")).lower()
    unit = re.fullmatch(r"([0-9]{0,6}\.?[0-9]{1,9})? *(m|cm|mm)", text)
    if unit is None:
        raise SlamError(f"'length_unit' is '{text:.20}', but must be m, cm or mm, or a length such as 25 mm.")
    return float(unit[1] or 1) * _METRES[unit[2]]


def _size(tree: Tree, request: Request) -> tuple[int, ...]:
    if "image_size" in tree and (len(fields.numbers(tree, "image_size")) == 2 or "size" not in tree):
        size = fields.whole(*fields.numbers(tree, "image_size", 2))
        return size[::-1] if size[::-1] == request.image_size else size  # scripts also save NumPy's shape
    if "image_width" in tree:
        return fields.whole(fields.number(tree, "image_width"), fields.number(tree, "image_height"))
    return 0, 0
