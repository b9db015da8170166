"""`calibration`: what a calibration holds, and how well it rectifies a pair of images."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import cv2
import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.cli.inputs import say_unused
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.calibration.files import CalibrationFiles
from semidense_slam.io.calibration.readings import Hints, Reading, choose
from semidense_slam.io.calibration.request import Request
from semidense_slam.io.config_file import apply_overrides, find_config, read_config
from semidense_slam.io.images import read_image, write_image
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.view import choose_view
from semidense_slam.values import StereoFrame

_CELLS = 1000
_PICTURE = Path("epipolar.png")
_LEGEND = ((0.3, (0, 220, 0)), (1.0, (0, 220, 255)), (math.inf, (0, 0, 255)))  # error up to, BGR


def add_calibration_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="the calibration; the left camera's file first")
    add("--cameras", nargs=2, type=int, metavar="N", help="the pair, in a file with more")
    add("--rectified", action="store_true", help="the images are already rectified")
    add("--config", type=Path, metavar="FILE", help="take the rectify.* parameters from this file")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change one parameter; repeatable")


def load(
    args: argparse.Namespace, size: tuple[int, int] | None, frames: Sequence[StereoFrame] = ()
) -> tuple[Reading, RectifyConfig]:
    config = apply_overrides(read_config(find_config(args.config)) if args.config else Config(), args.set)
    for assignment in args.set:
        if not assignment.strip().startswith("rectify"):
            say_unused(f"--set {assignment}", "only the rectify.* parameters count here")
    request = Request(args.cameras and tuple(args.cameras), args.rectified or None, size)
    hints = Hints(("that of the first image", "that of the second image"))
    reading = choose(CalibrationFiles(args.files).read, request, frames, hints)
    if args.rectified and not reading.calibration.is_ideal:
        say_unused("--rectified", f"{args.files[0]} describes only the raw images")
    return reading, config.rectify


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_calibration_arguments(parser)
    add = parser.add_argument
    add("--images", nargs=2, type=Path, metavar=("LEFT", "RIGHT"), help="measure the epipolar error on these")
    add("--out", type=Path, metavar="PNG", help=f"the picture of --images (default: {_PICTURE})")


def main(args: argparse.Namespace) -> int:
    images = [read_image(path) for path in args.images or ()]
    size = (images[0].shape[1], images[0].shape[0]) if images else None
    reading, config = load(args, size, [StereoFrame(0, *images)] if images else [])
    calibration, images = reading.calibration, images[::-1] if reading.exchanges_images else images
    config = replace(config, online_extrinsics=False, check_images=False)
    print(f"Left      {_describe_camera(calibration.left)}")
    print(f"Right     {_describe_camera(calibration.right)}")
    x, y, z = calibration.T_left_right[:3, 3].round(4) + 0.0
    print(
        f"Baseline  {calibration.baseline_m:.4f} m; the right camera is at ({x:.4f}, {y:.4f}, {z:.4f}) "
        f"and turned by {math.degrees(se3.angle_rad(calibration.T_left_right)):.2f}°"
    )
    if calibration.imu:
        print(f"IMU       {_describe_imu(calibration.imu)}")
    if calibration.left.width:
        print(f"Rectified {describe_view(choose_view(calibration, config))}")
    if images:
        try:
            _measure(calibration, config, StereoFrame(0, *images), args.out or _PICTURE)
        except SlamError as error:
            raise SlamError(f"{args.images[0]} and {args.images[1]}: {error}") from None
    elif args.out:
        say_unused("--out", "there is no picture without --images")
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


def _describe_imu(imu: Imu) -> str:
    x, y, z = imu.T_left_imu[:3, 3].round(4) + 0.0
    place = f"at ({x:.4f}, {y:.4f}, {z:.4f}) and turned by {math.degrees(se3.angle_rad(imu.T_left_imu)):.2f}°"
    stated = [f"{name} {value:.6g}" for name, value in asdict(imu).items() if isinstance(value, float)]
    return "\n          ".join([place, *(", ".join(stated[i : i + 2]) for i in range(0, len(stated), 2))])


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
    rectifier.check.evaluate((raw.left, raw.right), matches)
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
