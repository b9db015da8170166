"""`run`: SLAM on a folder, a bag or a video."""

import argparse
from pathlib import Path
from typing import Any

from semidense_slam.cli.inputs import add_input_arguments, open_input
from semidense_slam.config import MODES, Config
from semidense_slam.errors import SlamError
from semidense_slam.io.config_file import apply_overrides, find_config, read_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="where to write the results")
    add("--config", type=Path, metavar="FILE", help="parameters: a YAML file, or kitti, euroc, mav or paper")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change one parameter; repeatable")
    add("--mode", choices=MODES, help="the variant of the method (default: slam)")
    add("--map", type=Path, metavar="FILE", help="create this map, or extend it")
    add("--localize", action="store_true", help="find the pose in --map, and leave the map as it is")
    add("--view", nargs="?", const="", metavar="FILE.rrd", help="watch in Rerun, or record that to a file")


def main(args: argparse.Namespace) -> int:
    config = _config(args)
    if args.localize and not args.map:
        raise SlamError("--localize needs a map to find the pose in. Give it with --map FILE.")
    source = open_input(args)
    print(f"Input     {source.name}, {len(source)} pairs")
    form = "rectified" if source.calibration.is_ideal else "raw"
    print(f"Baseline  {source.calibration.baseline_m:.4f} m, {form} images", flush=True)
    if source.further_pairs:
        print(f"Rig       {len(source.calibrations)} stereo pairs, used together", flush=True)
    if config.odometry.use_imu and source.imu:
        print(f"IMU       {len(source.imu_samples or ())} samples, used with the cameras", flush=True)

    from semidense_slam.cli.session import conclude, run_source  # after the checks: numba is slow to import

    hooks: tuple[Any, ...] = ()
    if args.view is not None:
        from semidense_slam.io.viewer import Viewer

        viewer = Viewer(Path(args.view) if args.view else None)
        hooks = viewer.on_frame, viewer.on_keyframe, viewer.on_end
    return conclude(run_source(source, config, args.out, args.map, args.localize, *hooks), args.out)


def _config(args: argparse.Namespace) -> Config:
    config = read_config(find_config(args.config)) if args.config else Config()
    flags = [f"mode={args.mode}"] * bool(args.mode) + ["odometry.use_imu=false"] * args.no_imu
    return apply_overrides(config, [*args.set, *flags])
