"""`convert`: write a recording as a ROS 2 bag."""

import argparse
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from semidense_slam.cli.inputs import add_input_arguments, open_input
from semidense_slam.io.prefetch import Prefetcher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the bag's folder, which must be new or empty")
    add("--storage", choices=("mcap", "sqlite3"), default="mcap", help="the bag's format (default: mcap)")
    add("--compress", action="store_true", help="compress without loss, with zstd")
    add("--rectify", action="store_true", help="write rectified images, as graph `slam` takes them")


def main(args: argparse.Namespace) -> int:
    from semidense_slam.io.bags.writer import write_bag

    source = open_input(args)
    calibrations, frames = source.calibrations, (frame for _, frame in source.read_rig() if frame)
    samples = None if args.no_imu else source.imu_samples
    if args.rectify:
        from semidense_slam.rectify.config import RectifyConfig
        from semidense_slam.rectify.rig_rectifier import RigRectifier

        rectifier = RigRectifier(calibrations, RectifyConfig(periphery=False))
        calibrations = [
            replace(own.from_rig(pair.rig), imu=own.imu, T_first_left=own.T_first_left)
            for own, pair in zip(calibrations, rectifier.pairs, strict=True)
        ]
        frames = (rectifier.rectify(frame) for frame in frames)
    with (
        Prefetcher(frames) as ahead,
        tqdm(ahead, total=len(source), unit=" pairs", disable=None, leave=False) as progress,
    ):
        count, topics = write_bag(args.out, calibrations, progress, args.storage, args.compress, samples)
    print(f"Wrote {count} pairs to {args.out}, on {', '.join(topics)}.")
    return 0
