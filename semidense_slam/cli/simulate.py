"""`simulate`: write a rendered sequence in the EuRoC layout."""

import argparse
from functools import partial
from pathlib import Path

from tqdm import tqdm

from semidense_slam.errors import SlamError
from semidense_slam.io.atomic import ensure_writable
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.simulation.euroc import write_sequence
from semidense_slam.simulation.recordings import read_recording
from semidense_slam.simulation.scenes import HALL, SCENES, make_scene


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scene", metavar="SCENE", help=", ".join((*SCENES, HALL)))
    add("--out", type=Path, required=True, metavar="DIR", help="where to write the sequence")
    add("--seed", type=int, default=0, help="changes world, path and noise (default: 0)")
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--frames", type=int, metavar="N", help="stop after this many pairs")
    length.add_argument("--laps", type=float, metavar="N", help="stop after this many laps")
    add("--rectified", action="store_true", help="render through an ideal rectified rig")
    add("--scale", type=float, default=1.0, metavar="FACTOR", help="resize the images (default: 1)")
    add(
        "--flex",
        type=float,
        default=0.0,
        metavar="DEGREES",
        help="let right cameras and mounts drift this far",
    )
    add("--blackout", type=int, nargs=2, metavar=("FIRST", "COUNT"), help="make these frames dark")
    add("--still", action="store_true", help="leave out the moving object")
    add(
        "--pairs",
        type=int,
        default=1,
        metavar="N",
        help="stereo pairs, spread round the vehicle (default: 1)",
    )
    add("--staggered", action="store_true", help="trigger the pairs up to half a period apart")
    add("--take-turns", action="store_true", help="let only one pair see at a time")
    add("--trajectory", type=Path, metavar="FILE", help="camera poses for `street` to follow, one a frame")
    add("--flight", type=Path, metavar="DIR", help="a recording whose path and IMU log `hall` follows")


def main(args: argparse.Namespace) -> int:
    first, count = args.blackout or (0, 0)
    scene = make_scene(
        args.scene,
        args.seed,
        args.frames,
        laps=args.laps,
        rectified=args.rectified,
        scale=args.scale,
        flex_deg=args.flex,
        blackout=range(first, first + count),
        moving_object=not args.still,
        trajectory=read_trajectory(args.trajectory).poses if args.trajectory else None,
        recording=read_recording(args.flight) if args.flight else None,
        pairs=args.pairs,
        staggered=args.staggered,
        take_turns=args.take_turns,
    )
    for flag, is_given in (("--staggered", args.staggered), ("--take-turns", args.take_turns)):
        if is_given and args.pairs == 1:
            raise SlamError(f"{flag} needs several pairs. Add --pairs 3.")
    if args.blackout and not (0 <= first < len(scene) and count > 0):
        raise SlamError(
            f"--blackout {first} {count} covers none of frames 0 to {len(scene) - 1}. Correct it."
        )
    if (args.out / "mav0").exists():
        raise SlamError(f"{args.out} already holds a sequence. Remove it, or choose another --out.")
    ensure_writable(args.out)
    print(
        f"Rendering {len(scene) * args.pairs} pairs. The very first also compiles the renderer: about 15 s.",
        flush=True,
    )
    write_sequence(args.out, scene, partial(tqdm, desc="rendering", unit=" pairs", disable=None))
    print(f"Done. Next: semidense-slam run {args.out} --out out")
    return 0
