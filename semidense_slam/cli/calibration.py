"""`calibration`: what a calibration holds, and how well it rectifies a pair of images."""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.config_file import apply_overrides, find_config, read_config
from semidense_slam.io.images import read_image, write_image
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.view import choose_view
from semidense_slam.values import StereoFrame

_CELLS = 1000
_LEGEND = ((0.3, (0, 220, 0)), (1.0, (0, 220, 255)), (math.inf, (0, 0, 255)))  # error up to, BGR


def add_calibration_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="the calibration; the left camera's file first")
    add("--cameras", nargs=2, type=int, default=(0, 1), metavar="N", help="the pair, in a file with more")
    add("--rectified", action="store_true", help="the images are already rectified")
    add("--config", type=Path, metavar="FILE", help="take the rectify.* parameters from this file")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change one parameter; repeatable")


def load(args: argparse.Namespace, size: tuple[int, int] | None) -> tuple[StereoCalibration, RectifyConfig]:
    config = apply_overrides(read_config(find_config(args.config)) if args.config else Config(), args.set)
    return read_calibration(args.files, tuple(args.cameras), args.rectified or None, size), config.rectify


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_calibration_arguments(parser)
    add = parser.add_argument
    add("--images", nargs=2, type=Path, metavar=("LEFT", "RIGHT"), help="measure the epipolar error on these")
    add("--out", type=Path, default=Path("epipolar.png"), metavar="PNG", help="default: %(default)s")


def main(args: argparse.Namespace) -> int:
    images = [read_image(path) for path in args.images or ()]
    calibration, config = load(args, (images[0].shape[1], images[0].shape[0]) if images else None)
    config = replace(config, online_extrinsics=False, check_images=False)
    print(f"Left      {_describe_camera(calibration.left)}")
    print(f"Right     {_describe_camera(calibration.right)}")
    x, y, z = calibration.T_left_right[:3, 3].round(4) + 0.0
    print(
        f"Baseline  {calibration.baseline_m:.4f} m; the right camera is at ({x:.4f}, {y:.4f}, {z:.4f}) "
        f"and turned by {math.degrees(se3.angle_rad(calibration.T_left_right)):.2f}°"
    )
    if calibration.left.width:
        print(f"Rectified {describe_view(choose_view(calibration, config))}")
    if images:
        try:
            _measure(calibration, config, StereoFrame(0, *images), args.out)
        except SlamError as error:
            raise SlamError(f"{args.images[0]} and {args.images[1]}: {error}") from None
    return 0


def describe_view(rig: StereoRig) -> str:
    camera = StereoCalibration.from_rig(rig).left
    return f"{rig.width}×{rig.height}, focal length {rig.fx:.2f} px, field of view {_field_of_view(camera)}"


def _describe_camera(camera: Camera) -> str:
    lens = camera.lens
    size = "image size not stated"
    if camera.width:
        size = f"{camera.width}×{camera.height}, field of view {_field_of_view(camera)}"
    values = [("fx", lens.fx), ("fy", lens.fy), ("cx", lens.cx), ("cy", lens.cy)]
    values += zip(lens.coefficient_names, lens.coefficients, strict=True)
    return f"{lens.model}, {size}\n          " + ", ".join(f"{name} {value:.6g}" for name, value in values)


def _field_of_view(camera: Camera) -> str:
    """Horizontal × vertical, as far as both the image and the model reach."""
    angles = np.radians(np.arange(-179.99, 180, 0.02))
    spans = []
    for axis in np.eye(3)[:2]:
        rays = np.outer(np.sin(angles), axis) + np.outer(np.cos(angles), (0, 0, 1))
        spans.append(camera.contains(camera.project(rays)).sum() * 0.02)
    return f"{spans[0]:.1f}° × {spans[1]:.1f}°"


def _measure(calibration: StereoCalibration, config: RectifyConfig, raw: StereoFrame, out: Path) -> None:
    from semidense_slam.rectify.checks import MIN_MATCHES, survey  # numba is slow to import
    from semidense_slam.rectify.rectifier import StereoRectifier

    rectifier = StereoRectifier(calibration, config)
    frame = rectifier.rectify(raw)
    matches = survey(rectifier.rig, frame.left, frame.right, _CELLS)
    write_image(out, _picture(frame, matches.u, matches.v, matches.disparity, matches.vertical))
    if len(matches) >= MIN_MATCHES:
        print(
            f"Epipolar  error {matches.epipolar_error_px:.2f} px: the median vertical disparity of "
            f"{len(matches)} matches; 90 % are under {np.percentile(np.abs(matches.vertical), 90):.2f} px"
        )
    print(f"Picture   {out}: green matches are within 0.3 px of their row, yellow ones within 1 px")
    rectifier.check.judge((raw.left, raw.right), matches)
    if len(matches) < MIN_MATCHES:
        raise SlamError(
            f"Only {len(matches)} points match, too few to measure. Give a sharp, well-lit pair of a "
            "textured scene, taken at one instant by the calibrated cameras."
        )
    if rectifier.check.warning:
        print(rectifier.check.warning)


def _picture(frame: StereoFrame, u: Array, v: Array, disparity: Array, vertical: Array) -> Array:
    """The rectified pair side by side, with ruled lines and the matches."""
    picture = cv2.cvtColor(np.hstack([frame.left, frame.right]), cv2.COLOR_GRAY2BGR)
    picture[16::32] = picture[16::32] // 2 + np.array([127, 90, 0], np.uint8)
    for x, y, right_x, error in zip(u, v, u - disparity + frame.left.shape[1], vertical, strict=True):
        colour = next(colour for limit, colour in _LEGEND if abs(error) <= limit)
        for centre in ((round(x), round(y)), (round(right_x), round(y + error))):
            cv2.circle(picture, centre, 3, colour, 1, cv2.LINE_AA)
    return picture
