"""The arguments that name a recording, which `run` and `convert` share."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path

from semidense_slam.io.pairing import DEFAULT_TOLERANCE_NS
from semidense_slam.io.sources import Source, open_source

_log = logging.getLogger(__name__)


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=Path,
        metavar="INPUT",
        help="a KITTI, EuRoC or TUM-VI folder, one with left/ and right/, a bag, or a side-by-side video",
    )
    add = parser.add_argument_group("input").add_argument
    add(
        "--calib",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="calibration, in place of the input's own",
    )
    add("--rectified", action="store_true", help="the images are rectified already")
    add("--topics", nargs=2, default=(), metavar=("LEFT", "RIGHT"), help="a bag's images (default: found)")
    add("--imu", default="", metavar="TOPIC", help="a bag's IMU (default: found)")
    add("--no-imu", action="store_true", help="leave the IMU out")
    add(
        "--pairs",
        type=int,
        choices=(1, 2, 3),
        default=3,
        metavar="N",
        help="use only the first N stereo pairs",
    )
    add("--colour", "--color", action="store_true", help="take KITTI's colour cameras, not the grey ones")
    add("--rate", type=number(0.001, 10_000), metavar="HZ", help="frame rate of input without stamps")
    add(
        "--sync-tolerance-ms",
        type=number(0, 10_000),
        default=DEFAULT_TOLERANCE_NS / 1e6,
        metavar="MS",
        help="how far the stamps of a pair may differ (default: %(default)g)",
    )


def open_input(args: argparse.Namespace) -> Source:
    source = open_source(
        args.input,
        args.calib,
        topics=tuple(args.topics),
        imu_topic=args.imu,
        colour=args.colour,
        rate_hz=args.rate,
        tolerance_ns=round(args.sync_tolerance_ms * 1e6),
        rectified=args.rectified,
        pairs=args.pairs,
    )
    has_tolerance = args.sync_tolerance_ms != DEFAULT_TOLERANCE_NS / 1e6
    for option, is_given, flag, cause in (
        ("topics", args.topics, "--topics", "this is no bag"),
        ("imu_topic", args.imu, "--imu", "this is no bag"),
        ("colour", args.colour, "--colour", "there are no colour cameras to choose"),
        ("rate_hz", args.rate, "--rate", "the input has its own stamps"),
        ("tolerance_ns", has_tolerance, "--sync-tolerance-ms", "the images are not paired by their stamps"),
    ):
        if is_given and option not in source.options_used:
            say_unused(flag, cause)
    return source


def say_unused(flag: str, cause: str) -> None:
    _log.warning("%s has no effect: %s.", flag, cause)


def number(low: float, high: float) -> Callable[[str], float]:
    """An argument type."""

    def number(text: str) -> float:
        if not low <= float(text) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not from {low:g} to {high:g}")
        return float(text)

    return number
