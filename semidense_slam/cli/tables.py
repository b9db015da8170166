"""`tables`: write the look-up tables that rectify a calibration."""

import argparse
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.cli.calibration import add_calibration_arguments, describe_view, load
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Camera
from semidense_slam.io.calibration.tables import write_tables
from semidense_slam.io.masks import read_mask
from semidense_slam.rectify.resampling import unmasked
from semidense_slam.rectify.view import choose_view, look_up_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_calibration_arguments(parser)
    add = parser.add_argument
    add(
        "--out", type=Path, required=True, metavar="NPZ", help="the file to write; it serves as a calibration"
    )
    add("--size", nargs=2, type=int, metavar=("WIDTH", "HEIGHT"), help="of the raw images, if not stated")
    add(
        "--masks",
        nargs=2,
        type=Path,
        metavar=("LEFT", "RIGHT"),
        help="raw-size images, black where to ignore",
    )


def main(args: argparse.Namespace) -> int:
    if args.out.suffix.lower() != ".npz":
        raise SlamError(f"{args.out}: tables are recognised by their suffix. End the name with .npz.")
    reading, config = load(args, tuple(args.size) if args.size else None)
    calibration = reading.calibration
    if not calibration.left.width:
        raise SlamError(f"{args.files[0]} states no image size. Give it with --size WIDTH HEIGHT.")
    rig = choose_view(calibration, config)
    cameras = calibration.left, calibration.right
    left, right = (
        _masked(look_up_table(camera, R_camera_rect, rig), camera, mask)
        for camera, R_camera_rect, mask in zip(
            cameras, calibration.rectifying_rotations(), args.masks or (None, None), strict=True
        )
    )
    write_tables(args.out, calibration, rig, (left, right))
    print(f"Wrote {args.out}: {describe_view(rig)}; {np.isfinite([left, right]).mean():.1%} of it is valid")
    return 0


def _masked(table: Array, camera: Camera, path: Path | None) -> Array:
    if path is None:
        return table
    table[~unmasked(table, read_mask(path, camera))] = np.nan
    if np.isnan(table).all():
        raise SlamError(f"{path} hides the whole view. Paint what the camera may use white.")
    return table
