"""Real flights' paths and IMU logs under rendered images, beside ORB-SLAM3 and Spectacular AI.

Takes about 20 minutes, and 6 more once to render. The peers' environment needs `pip install pyorbslam3
spectacularai`, and Debian's ffmpeg besides what compare.py names.
"""

import argparse
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sequences
from compare import lay_out, run_system, with_imu
from reporting import DATA, hardware, publish, table
from sequences import FLIGHTS, REPORT_SEEDS, Sequence, progress

from semidense_slam.warmup import warm_up

_SYSTEMS = "ours", "stereo", "orb", "spectacular"
_DARK_S, _DARK_PERIOD_S = 1.5, 10.0
_METHOD = """`python benchmarks/flights.py --publish`, on {}; one run each. **The images are rendered,** with
a 10 ms shutter and steps in exposure; the paths and the IMU logs are real and whole. All systems get the same
rectified frames. Our live poses are levelled as the node publishes them. ORB-SLAM3 is stereo-inertial, is fed
at the camera's rate, has the vocabulary `orb_vocabulary.txt.gz` rather than its stock one, and is judged on
the frames of its largest map. Spectacular AI has its defaults and lossless video. Darkness is 1.5 s of every
10 s. Our inertial constants were chosen on these four logs and MH_01."""
Runs = dict[str, dict[str, Any]]


def main() -> None:
    args = _arguments()
    warm_up(progress, with_imu=True)
    lit, dark = {}, {}
    for name in args.names:
        sequence = sequences.load(name, args.seed)
        lit[name] = _run(sequence, args.systems, args)
        if name in FLIGHTS[:3]:
            dark[name] = _run(darkened(sequence), [own for own in args.systems if own != "orb"], args)
    text = f"{_lit_table(lit)}\n\n{_dark_table(dark)}\n\n{_METHOD.format(hardware())}"
    print(text)
    if args.publish:
        publish("flights", text)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", default=FLIGHTS, help=f"default: {' '.join(FLIGHTS)}")
    add("--seed", type=int, default=REPORT_SEEDS[0], help="of the hall")
    add("--systems", nargs="+", choices=_SYSTEMS, default=_SYSTEMS, help="`stereo` is ours without the IMU")
    add("--orb-python", default=os.environ.get("ORB_PYTHON", sys.executable), help="default: $ORB_PYTHON")
    add("--vocabulary", type=Path, default=DATA.parent / "peers/orb_vocabulary.txt.gz", help="or ORBvoc.txt")
    add("--publish", action="store_true", help="write the tables into docs/benchmarks.md")
    parser.set_defaults(only=None, set=[], pace=False)
    return parser.parse_args()


def darkened(sequence: Sequence) -> Sequence:
    rng, frames = np.random.default_rng(0), list(sequence.frames)
    for index, frame in enumerate(frames):
        period, phase_s = divmod((frame.stamp_ns - frames[0].stamp_ns) / 1e9 + 1e-3, _DARK_PERIOD_S)
        if period and phase_s < _DARK_S:
            left, right = rng.normal(0.5, 1.2, (2, *frame.left.shape)).clip(0).astype(np.uint8)
            frames[index] = replace(frame, left=left, right=right)
    return replace(sequence, frames=frames)


def _run(sequence: Sequence, systems: list[str], args: argparse.Namespace) -> Runs:
    runs = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        job = lay_out(sequence, folder, args)
        inertial = with_imu(job, sequence, folder)
        for system in systems:
            own = ("ours", job) if system == "stereo" else (system, inertial)
            run = runs[system] = run_system(*own, sequence, folder, args)
            progress(f"{system}: live {_mm(run, 'live_ate_m')}, final {_mm(run, 'ate_m')} mm")
    return runs


def _mm(run: dict[str, Any] | None, key: str) -> str:
    return f"{run[key] * 1e3:.1f}" if run and run.get(key) else "–"


def _without_pose(runs: Runs, *systems: str) -> str:
    return " / ".join(str(runs[system]["untracked"]) if system in runs else "–" for system in systems)


def _ratio(runs: Runs, key: str, other: str) -> str:
    values = [runs.get(system, {}).get(key) for system in ("ours", other)]
    return f"{values[0] / values[1]:.2f}" if all(values) else "–"


def _table(header: list[str], rows: list[list[Any]]) -> str:
    """Without the columns of systems that were not run."""
    columns = [column for column in zip(header, *rows, strict=True) if set(column[1:]) != {"–"}]
    header, *rows = map(list, zip(*columns, strict=True))
    return table(header, rows)


def _lit_table(results: dict[str, Runs]) -> str:
    header = ["Rendered along", "Live ATE, mm", "without the IMU", "Spectacular AI", "Final ATE, mm"]
    header += ["without the IMU", "ORB-SLAM3", "Frames without a pose: ours / Spectacular AI / ORB-SLAM3"]
    rows = [
        [
            name,
            *(_mm(runs.get(system), "live_ate_m") for system in ("ours", "stereo", "spectacular")),
            *(_mm(runs.get(system), "ate_m") for system in ("ours", "stereo", "orb")),
            _without_pose(runs, "ours", "spectacular", "orb"),
        ]
        for name, runs in results.items()
    ]
    return _table(header, rows)


def _dark_table(results: dict[str, Runs]) -> str:
    header = ["With darkness", "Live ATE, mm", "without the IMU", "Spectacular AI", "Ours ÷ Spectacular AI's"]
    rows = [
        [
            name,
            *(_mm(runs.get(system), "live_ate_m") for system in ("ours", "stereo", "spectacular")),
            _ratio(runs, "live_ate_m", "spectacular"),
            _mm(runs.get("ours"), "ate_m"),
            runs.get("ours", {}).get("segments", "–"),
            _without_pose(runs, "ours", "spectacular"),
        ]
        for name, runs in results.items()
    ]
    return _table(
        [*header, "Final ATE, mm", "Segments", "Frames without a pose: ours / Spectacular AI"], rows
    )


if __name__ == "__main__":
    main()
