"""`evaluate`: compare a trajectory with the truth."""

import argparse
import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from semidense_slam.cli.inputs import number, say_unused
from semidense_slam.errors import SlamError
from semidense_slam.evaluation.metrics import MAX_STAMP_DIFFERENCE_NS, absolute_error
from semidense_slam.evaluation.summary import error_fields, error_lines
from semidense_slam.io.sources import open_source
from semidense_slam.io.trajectories import read_trajectory_and_format
from semidense_slam.values import Trajectory

_log = logging.getLogger(__name__)
_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "estimate",
        type=Path,
        metavar="ESTIMATE",
        help="a TUM, KITTI or EuRoC trajectory, or the --out of a run",
    )
    add("truth", type=Path, metavar="TRUTH", help="such a trajectory, or a dataset folder that has one")
    add("--plot", type=Path, metavar="FILE", help="where to draw (default: ESTIMATE_error.png)")
    add("--no-plot", action="store_true", help="draw nothing")
    add("--json", action="store_true", help="print the errors as JSON")
    add(
        "--max-difference-ms",
        type=number(0, 1e6),
        default=MAX_STAMP_DIFFERENCE_NS / 1e6,
        metavar="MS",
        help="how far the stamps of matched poses may differ (default: %(default)g)",
    )


def main(args: argparse.Namespace) -> int:
    path = _in_results(args.estimate)
    plot = args.plot or path.with_name(f"{path.stem}_error.png")
    if plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise SlamError(f"{plot} does not name a picture format. End it with {', '.join(_PLOT_SUFFIXES)}.")
    if args.plot and args.no_plot:
        say_unused("--plot", "--no-plot is given too")
    estimate, kind = read_trajectory_and_format(path)
    truth, truth_has_stamps = _read_truth(_in_results(args.truth))
    has_stamps = kind != "kitti" and truth_has_stamps
    if not has_stamps:
        if args.max_difference_ms != MAX_STAMP_DIFFERENCE_NS / 1e6:
            say_unused("--max-difference-ms", "KITTI's format has no stamps")
        if len(estimate.poses) != len(truth.poses):
            raise SlamError(
                f"{path} has {len(estimate.poses)} poses and {args.truth} has {len(truth.poses)}, but "
                "KITTI's format has no stamps to match them by. Give a TUM file and the dataset's folder."
            )
        stamps_ns = np.arange(len(truth.poses)) * 10**9
        estimate, truth = replace(estimate, stamps_ns=stamps_ns), replace(truth, stamps_ns=stamps_ns)
    try:
        error = absolute_error(estimate, truth, round(args.max_difference_ms * 1e6))
    except SlamError as cause:
        raise SlamError(f"{path} and {args.truth}: {cause}") from None
    fields = error_fields(error)
    print(json.dumps(fields, indent=2) if args.json else "\n".join(error_lines(fields)), flush=True)

    if not args.no_plot:
        from semidense_slam.evaluation.plots import draw_comparison  # matplotlib is slow to import

        caption = "   ·   ".join(" ".join(line.split()) for line in error_lines(fields))
        try:
            draw_comparison(plot, f"{path} against {args.truth.name}", caption, error, has_stamps)
        except SlamError as cause:
            if args.plot:
                raise
            _log.warning("There is no plot. %s --plot FILE names it.", cause)
        else:
            if not args.json:
                print(f"Plot      {plot}")
    return 0


def _in_results(path: Path) -> Path:
    return path / "trajectory.tum" if (path / "trajectory.tum").is_file() else path


def _read_truth(path: Path) -> tuple[Trajectory, bool]:
    """The truth, and whether its stamps are real."""
    if path.is_dir():
        truth = open_source(path).read_truth()
        if truth is None:
            raise SlamError(f"{path} has no truth. Give a trajectory file.")
        return truth, True
    truth, kind = read_trajectory_and_format(path)
    if kind == "euroc" and (path.absolute().parent.parent / "cam0").is_dir():
        _log.warning(
            "%s follows the body, not the camera. Give the dataset's folder to correct for that.", path
        )
    return truth, kind != "kitti"
