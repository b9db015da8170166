"""`salvage`: what can be read of a damaged map, as a new map."""

import argparse
from pathlib import Path

from semidense_slam.io.map_salvage import salvage

_MAX_NAMED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP", help="the damaged map, which is left as it is")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the new map")


def main(args: argparse.Namespace) -> int:
    report = salvage(args.map, args.out)
    counts = {
        "Flipped bits repaired": report.repaired_bits,
        "Records of cameras, poses and edges lost": report.lost_records,
        "Pieces that lost edges have cut off, and that stay where they were": report.new_segments,
    }
    keyframes = {
        "Keyframes lost": report.lost,
        **{f"Keyframes that lost their {part}": vertices for part, vertices in report.lost_parts.items()},
        "Keyframes that lost their pose, and are placed by their edges": report.placed,
        "Keyframes that lost their place, and wait for a run to find them": report.unplaced,
    }
    lines = [f"{label}: {count}" for label, count in counts.items() if count]
    lines += [f"{label}: {_named(vertices)}" for label, vertices in keyframes.items() if vertices]
    print(f"{args.out}: {len(report.saved)} of {len(report.saved) + len(report.lost)} keyframes saved")
    print(*lines or ["No damaged record was found."], sep="\n")
    return 0


def _named(vertices: list[int]) -> str:
    more = f" and {len(vertices) - _MAX_NAMED} more" * (len(vertices) > _MAX_NAMED)
    return "no. " + ", ".join(map(str, vertices[:_MAX_NAMED])) + more
