"""Checked values from the tree of a calibration file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3

Tree = Mapping[str, Any]

# The spellings of ROS, Kalibr, EuRoC and OpenCV, without case, hyphens and underscores.
_MODELS: dict[str, type[lenses.Lens]] = {
    **dict.fromkeys(("", "none", "pinhole"), lenses.Lens),
    **dict.fromkeys(("plumbbob", "radtan", "radialtangential"), lenses.RadialTangential),
    **dict.fromkeys(("rationalpolynomial", "rational", "radtan8"), lenses.Rational),
    "thinprism": lenses.ThinPrism,
    **dict.fromkeys(("equidistant", "equi", "fisheye", "kb4", "kannalabrandt"), lenses.Equidistant),
    **dict.fromkeys(("omnidirectional", "omni", "mei"), lenses.Omnidirectional),
    **dict.fromkeys(("doublesphere", "ds"), lenses.DoubleSphere),
    **dict.fromkeys(("extendedunified", "eucm"), lenses.ExtendedUnified),
}


class UnnamedModelError(SlamError):
    """The coefficients fit two lens models."""


@contextmanager
def naming(origin: object) -> Iterator[None]:
    """Put the origin before an error's message, and keep its type."""
    try:
        yield
    except SlamError as error:
        error.args = (f"{origin}: {error}",)
        raise


def lens_model(name: Any) -> type[lenses.Lens]:
    key = "".join(filter(str.isalnum, str(name or "").lower()))
    if key not in _MODELS:
        known = ", ".join(dict.fromkeys(model.model for model in _MODELS.values()))
        raise SlamError(
            f"The lens model '{name!s:.40}' is not supported. "
            f"Calibrate with one of {known}, or give look-up tables."
        )
    return _MODELS[key]


def distortion_model(tree: Tree, coefficients: Array) -> type[lenses.Lens]:
    """The model that a ROS or OpenCV calibration names, or else implies."""
    if not tree.get("distortion_model") and len(coefficients) == 4 and coefficients.any():
        raise UnnamedModelError(
            "Four distortion coefficients fit both cv::fisheye and the ordinary model. Add "
            "'distortion_model: equidistant' or 'distortion_model: plumb_bob' to the file, or to a further "
            "YAML file given with it."
        )
    return lens_model(tree.get("distortion_model") or "plumb_bob")


def lens_from_matrix(model: type[lenses.Lens], K: Array, coefficients: Array) -> lenses.Lens:
    (fx, skew, cx), (below, fy, cy), last_row = K.reshape(3, -1)[:, :3].tolist()
    if fx and (below or last_row != [0, 0, 1]):
        raise SlamError("A camera matrix is not [fx 0 cx, 0 fy cy, 0 0 1]. Write it row by row.")
    if model in (lenses.Lens, lenses.RadialTangential) and any(coefficients[5:]):
        model = lenses.Rational  # OpenCV tells the two apart by the count alone
    if model is lenses.Rational and any(coefficients[8:]):
        model = lenses.ThinPrism
    if model is lenses.Lens and any(coefficients):
        raise SlamError("There are distortion coefficients, but no distortion model. Name the model.")
    return model(fx, fy, cx, cy, tuple(coefficients), skew)


def entry(tree: Any, key: str) -> Any:
    if not isinstance(tree, Mapping) or tree.get(key) is None:
        raise SlamError(f"'{key}' is missing. Check that the file is complete.")
    return tree[key]


def numbers(tree: Any, key: str, *counts: int) -> Array:
    """The flattened number, list, list of rows or {data: …} matrix at `key`, with one of these counts."""
    value = entry(tree, key)
    if isinstance(value, Mapping):
        value = value.get("data")
    try:
        values = np.array(value.split() if isinstance(value, str) else value, float).ravel()
    except (TypeError, ValueError, OverflowError):
        values = np.array([np.nan])
    if not (np.abs(values) < 1e12).all():
        raise SlamError(f"'{key}' must hold finite numbers with decimal points, but is {value!s:.80}.")
    if counts and len(values) not in counts:
        raise SlamError(
            f"'{key}' has {len(values)} numbers, but needs {' or '.join(map(str, counts))}. "
            "Check that it is complete and uses decimal points."
        )
    return values


def number(tree: Any, key: str) -> float:
    return float(numbers(tree, key, 1)[0])


def stated(tree: Any, key: str) -> float | None:
    return number(tree, key) if isinstance(tree, Mapping) and tree.get(key) is not None else None


def named_lens(model: type[lenses.Lens], tree: Tree, prefix: str = "") -> lenses.Lens:
    """From entries that are named like the lens's own fields. Absent coefficients are zero."""
    fx, fy, cx, cy = (number(tree, prefix + name) for name in ("fx", "fy", "cx", "cy"))
    coefficients = [stated(tree, prefix + name) or 0.0 for name in model.coefficient_names]
    return model(fx, fy, cx, cy, tuple(coefficients))


def whole(*sides: float) -> tuple[int, ...]:
    if any(side != int(side) for side in sides):
        raise SlamError(f"The image size is {'×'.join(map(str, sides))}, but must be in whole pixels.")
    return tuple(map(int, sides))


def checked_rotation(values: Array, key: str) -> Array:
    """The rotation nearest to nine numbers that were rounded for printing."""
    matrix = values.reshape(3, 3)
    if np.abs(matrix @ matrix.T - np.eye(3)).max() > 5e-3 or np.linalg.det(matrix) < 0:
        raise SlamError(f"'{key}' holds no rotation matrix. Check its numbers and their order.")
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def rotation(tree: Any, key: str) -> Array:
    return checked_rotation(numbers(tree, key, 9), key)


def pose(tree: Any, key: str) -> Pose:
    rows = numbers(tree, key, 12, 16).reshape(-1, 4)
    if len(rows) == 4 and not np.allclose(rows[3], (0, 0, 0, 1)):
        raise SlamError(f"The last row of '{key}' is not 0 0 0 1. Write the matrix row by row.")
    return se3.from_parts(checked_rotation(rows[:3, :3], key), rows[:3, 3])


def check_pair(cameras: tuple[int, int], available: list[int]) -> None:
    if not set(cameras) <= set(available):
        raise SlamError(
            f"Cameras {cameras[0]} and {cameras[1]} are needed, but the calibration has "
            f"{', '.join(map(str, available)) or 'none'}. Calibrate both cameras as a pair."
        )
