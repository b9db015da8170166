"""`demo`: SLAM on a short rendered flight, with nothing to download."""

import argparse
from pathlib import Path

from semidense_slam.config import Config
from semidense_slam.io.atomic import ensure_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    out = Path("out/demo")
    parser.add_argument(
        "--out", type=Path, default=out, metavar="DIR", help=f"for the results (default: {out})"
    )


def main(args: argparse.Namespace) -> int:
    ensure_writable(args.out)

    # After the check: numba is slow to import.
    from semidense_slam.cli.session import conclude, run_source
    from semidense_slam.io.sources import Source
    from semidense_slam.simulation.scenes import make_scene

    scene = make_scene("short")
    name = "a rendered flight around a room"
    print(f"Input     {name}, {len(scene)} pairs", flush=True)
    source = Source.from_frames(name, scene.calibration, scene.truth.stamps_ns, scene.frame, scene.truth)
    return conclude(run_source(source, Config(), args.out), args.out)
