"""ORB-SLAM3 and semidense_slam in turn on the same rectified frames; writes the tables in docs/benchmarks.md.

Takes about 11 minutes on 2 cores, and 10 more once to render the scenes (see sequences.py). ORB-SLAM3 needs
an environment of its own with `pip install pyorbslam3`, and Debian's libgl1 libegl1 libopengl0 libsm6
libice6. Results are kept by sequence and system, so a run on some of them renews only those.
"""

import argparse
import gzip
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import sequences
from compare_tables import Runs, tables
from reporting import CACHE, DATA, hardware, publish
from sequences import REAL, RENDERED, REPORT_SEEDS, Sequence, progress

from semidense_slam.errors import SlamError
from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.values import Trajectory
from semidense_slam.warmup import warm_up

_SYSTEMS = ("orb", "ours")
_REAL_REPEATS = 3
_TIMEOUT_S = 900
_BEGAN_S = time.time()  # tells the results of one call from those of another


def main() -> None:
    args = _arguments()
    chosen = _cases(args.names, args.seeds)
    systems = [] if args.rebuild else [args.only] if args.only else _SYSTEMS
    if "orb" in systems:
        _check_orb(args)
    if "ours" in systems:
        warm_up(progress)  # so that no start is measured with a compilation in it
    for name, seed in chosen if systems else ():
        sequence = sequences.load(name, seed)
        with tempfile.TemporaryDirectory() as scratch:
            job = lay_out(sequence, Path(scratch), args)
            for system in systems:
                repeats = _REAL_REPEATS if seed is None else 1
                runs = [run_system(system, job, sequence, Path(scratch), args) for _ in range(repeats)]
                _result_path(args, name, seed, system).write_text(json.dumps(runs))
                errors = ", ".join(
                    "{live_ate_m:.4f} / {ate_m:.4f}".format(**run) if run.get("live_ate_m") else "failed"
                    for run in runs
                )
                progress(f"{_label(name, seed)}, {system}: live / final ATE {errors}")

    print(tables(_kept(args, chosen)))
    report = _kept(args, _cases([*REAL, *RENDERED], REPORT_SEEDS))
    if not args.set and args.seeds == REPORT_SEEDS and all(len(runs) == 2 for runs in report.values()):
        publish("compare", tables(report))
    else:
        progress(
            "docs/benchmarks.md is written only from every sequence, with the default seeds and parameters."
        )


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    sequences.add_selection(parser, (*REAL, *RENDERED))
    add = parser.add_argument
    add("--orb-python", default=os.environ.get("ORB_PYTHON", sys.executable), help="default: $ORB_PYTHON")
    add("--vocabulary", type=Path, default=DATA.parent / "peers/orb_vocabulary.txt.gz", help="or ORBvoc.txt")
    add("--only", choices=_SYSTEMS, help="run one system, and take the other's kept results")
    add("--pace", action="store_true", help="feed ours at the camera's rate too: 4 minutes more")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter of ours")
    add("--results", type=Path, default=CACHE / "results", help="where raw results are kept")
    add("--rebuild", action="store_true", help="run nothing, and make the tables from the kept results")
    args = parser.parse_args()
    args.results.mkdir(parents=True, exist_ok=True)
    return args


def _check_orb(args: argparse.Namespace) -> None:
    if subprocess.run([args.orb_python, "-c", "import pyorbslam3"]).returncode:
        raise SlamError(f"{args.orb_python} cannot import pyorbslam3. Give one that can with --orb-python.")
    if not args.vocabulary.is_file():
        raise SlamError(f"{args.vocabulary} does not exist. Give ORB-SLAM3's ORBvoc.txt with --vocabulary.")


def _cases(names: list[str], seeds: list[int]) -> list[tuple[str, int | None]]:
    cases: list[tuple[str, int | None]] = [(name, None) for name in names if name in REAL]
    return cases + [(name, seed) for name in names if name not in REAL for seed in seeds]


def _label(name: str, seed: int | None) -> str:
    return name if seed is None else f"{name} {seed}"


def _result_path(args: argparse.Namespace, name: str, seed: int | None, system: str) -> Path:
    """Changed parameters never overwrite the results of the defaults."""
    variant = args.set if system == "ours" else []
    return args.results / ("-".join([*_label(name, seed).split(), system, *variant]) + ".json")


def _kept(args: argparse.Namespace, cases: list[tuple[str, int | None]]) -> dict[str, Runs]:
    kept = {}
    for case in cases:
        paths = {system: _result_path(args, *case, system) for system in _SYSTEMS}
        kept[_label(*case)] = {
            name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()
        }
    return kept


def lay_out(sequence: Sequence, folder: Path, args: argparse.Namespace) -> dict[str, Any]:
    with (folder / "frames").open("wb") as file:
        file.writelines(image.tobytes() for frame in sequence.frames for image in (frame.left, frame.right))
        os.fsync(file.fileno())  # or the kernel would write it out during the first system's turn
    rig, vocabulary = sequence.rig, args.vocabulary
    for name in ("left_mask", "right_mask"):
        if getattr(rig, name) is not None:
            np.save(folder / name, getattr(rig, name))
    if vocabulary.suffix == ".gz" and args.only != "ours":
        vocabulary = folder / vocabulary.stem
        vocabulary.write_bytes(gzip.decompress(args.vocabulary.read_bytes()))
    intrinsics = dict(zip(("fx", "fy", "cx", "cy", "baseline_m"), rig.intrinsics, strict=True))
    return {
        "rig": {**intrinsics, "width": int(rig.width), "height": int(rig.height)},
        "stamps_ns": [frame.stamp_ns - sequence.frames[0].stamp_ns for frame in sequence.frames],
        "vocabulary": str(vocabulary),
        "overrides": args.set,
    }


def run_system(
    system: str, job: dict[str, Any], sequence: Sequence, folder: Path, args: argparse.Namespace
) -> dict[str, Any]:
    """A run that crashes twice has no figures."""
    python = sys.executable if system == "ours" else args.orb_python
    command = [python, str(Path(__file__).with_name("compare_worker.py")), system, str(folder)]
    paced, result_path = system == "orb" or args.pace, folder / "result.json"
    run: dict[str, Any] = {"frames": len(sequence.frames), "paced": paced, "hardware": hardware()}
    run["began_s"] = _BEGAN_S
    if system == "orb":
        run["vocabulary"] = args.vocabulary.name
    result_path.unlink(missing_ok=True)
    for crashes in range(2):
        (folder / "job.json").write_text(json.dumps(job | {"paced": paced, "started_s": time.time()}))
        try:
            process = subprocess.run(command, capture_output=True, errors="replace", timeout=_TIMEOUT_S)
            cause = f"status {process.returncode}: {process.stderr[-2000:]}"
        except subprocess.TimeoutExpired:
            cause = "a timeout"
        if result_path.exists():
            run |= json.loads(result_path.read_text())
            return run | {
                "crashes": crashes,
                "ate_m": _error_m(run, sequence),
                "live_ate_m": _error_m(run["live"], sequence),
            }
        progress(f"{system} ended with {cause}")
    return run | {"crashes": 2, "untracked": len(sequence.frames)}


def _error_m(run: dict[str, Any], sequence: Sequence) -> float | None:
    if len(run["positions"]) < 3:
        return None
    poses = np.tile(np.eye(4), (len(run["positions"]), 1, 1))
    poses[:, :3, 3] = run["positions"]
    stamps_ns = np.array(run["stamps_ns"], np.int64) + sequence.frames[0].stamp_ns
    return absolute_error(Trajectory(stamps_ns, poses), sequence.truth).rmse_m


if __name__ == "__main__":
    try:
        main()
    except (SlamError, FileNotFoundError) as error:
        sys.exit(f"error: {error}")
