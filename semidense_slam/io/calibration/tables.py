"""Look-up tables as a NumPy `.npz` archive of plain arrays, which any tool can write."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.geometry.lenses import LookupTable
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.atomic import write_bytes
from semidense_slam.io.calibration import fields

_VERSION = 1
_SIDES = ("left", "right")


def write_tables(
    path: Path, calibration: StereoCalibration, rig: StereoRig, tables: tuple[Array, Array]
) -> None:
    """`tables` hold the raw (x, y) of each pixel of `rig`, and NaN where there is none."""
    mounts: dict[str, Pose] = {"T_left_imu": calibration.imu.T_left_imu} if calibration.imu else {}
    if calibration.T_body_left is not None:
        mounts["T_body_left"] = calibration.T_body_left
    file = io.BytesIO()
    np.savez_compressed(
        file,
        version=_VERSION,
        left=tables[0].astype(np.float32),
        right=tables[1].astype(np.float32),
        raw_size=[calibration.left.size, calibration.right.size],
        intrinsics=rig.intrinsics[:4],
        baseline_m=rig.baseline_m,
        R_optical_rect=rig.R_optical_rect,
        **mounts,  # type: ignore[arg-type]
    )
    write_bytes(path, file.getbuffer())


def is_tables(arrays: Mapping[str, Array]) -> bool:
    return len({"version", "raw_size", "baseline_m", *_SIDES} & arrays.keys()) > 2


def from_arrays(arrays: Mapping[str, Array]) -> StereoCalibration:
    version = fields.number(arrays, "version")
    if version != _VERSION:
        raise SlamError(
            f"The tables have format version {version:g}, but this program reads version {_VERSION}. "
            "Update semidense-slam, or write the tables again."
        )
    fx, fy, cx, cy = fields.numbers(arrays, "intrinsics", 4).tolist()
    sizes = np.resize(fields.numbers(arrays, "raw_size", 2, 4), (2, 2))
    left, right = (
        _camera(LookupTable(fx, fy, cx, cy, table=_table(arrays, side)), size)
        for side, size in zip(_SIDES, sizes, strict=True)
    )
    if arrays["left"].shape != arrays["right"].shape:
        raise SlamError("The left and the right table differ in size. Both must describe the same view.")
    return StereoCalibration(
        left,
        right,
        se3.from_parts(np.eye(3), np.array([fields.number(arrays, "baseline_m"), 0, 0])),
        fields.pose(arrays, "T_body_left") if "T_body_left" in arrays else None,
        fields.rotation(arrays, "R_optical_rect") if "R_optical_rect" in arrays else np.eye(3),
        Imu(fields.pose(arrays, "T_left_imu")) if "T_left_imu" in arrays else None,
    )


def _table(arrays: Mapping[str, Array], side: str) -> Array:
    table = fields.entry(arrays, side)
    if table.dtype.kind != "f" or table.ndim != 3 or table.shape[2] != 2 or min(table.shape[:2]) < 16:
        raise SlamError(
            f"'{side}' is {table.dtype} of shape {table.shape}, but must be floats of shape "
            "(rows, columns, 2): the raw x and y of each rectified pixel."
        )
    return table.astype(np.float32)


def _camera(lens: LookupTable, size: Array) -> Camera:
    camera = Camera(lens, *fields.whole(*size))
    seen = camera.contains(lens.table)
    if not seen.any():
        raise SlamError("No entry of a table lies in the raw image. Check the tables and 'raw_size'.")
    lens.table[~seen] = np.nan  # tools mark invalid entries in many ways, such as -1
    return camera
