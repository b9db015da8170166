"""ORB-SLAM3 and semidense_slam in turn on the same rectified frames; writes the tables in docs/benchmarks.md.

Takes about 10 minutes on 2 cores, and 3 more once to render the scenes (see sequences.py). ORB-SLAM3 needs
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
from semidense_slam.io import atomic
from semidense_slam.values import Trajectory
from semidense_slam.warmup import warm_up

_SYSTEMS = ("orb", "ours")
_REAL_REPEATS = 3
_TIMEOUT_S = 900
_SEEDS = REPORT_SEEDS[:1]
_INERTIAL = "MH_01+IMU"
_NAMES = *REAL, _INERTIAL, *RENDERED
_ONE_THREAD = dict.fromkeys(("OPENCV_FOR_THREADS_NUM", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_BRANCHES, _LEVELS = 10, 6  # of the stock vocabulary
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
        sequence = sequences.load(name.partition("+")[0], seed)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            job = lay_out(sequence, folder, args)
            job = with_imu(job, sequence, folder) if name == _INERTIAL else job
            # The systems take turns, since the machine's speed drifts.
            turns = [
                [run_system(system, job, sequence, folder, args) for system in systems]
                for _ in range(_REAL_REPEATS if seed is None else 1)
            ]
            for system, runs in zip(systems, zip(*turns, strict=True), strict=True):
                if name in REAL:
                    runs[0]["full_memory_mb"] = _full_memory_mb(system, name, job, folder, args)
                _result_path(args, name, seed, system).write_text(json.dumps(runs))
                errors = ", ".join(
                    "{live_ate_m:.4f} / {ate_m:.4f}".format(**run) if run.get("live_ate_m") else "failed"
                    for run in runs
                )
                progress(f"{_label(name, seed)}, {system}: live / final ATE {errors}")

    print(tables(_kept(args, chosen)))
    report = _kept(args, _cases(list(_NAMES), _SEEDS))
    if not args.set and args.seeds == _SEEDS and all(len(runs) == 2 for runs in report.values()):
        publish("compare", tables(report))
    else:
        progress(
            "docs/benchmarks.md is written only from every sequence, with the default seeds and parameters."
        )


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    sequences.add_selection(parser, _NAMES)
    parser.set_defaults(seeds=_SEEDS, pace=True)
    add = parser.add_argument
    add("--orb-python", default=os.environ.get("ORB_PYTHON", sys.executable), help="default: $ORB_PYTHON")
    add("--vocabulary", type=Path, default=DATA.parent / "peers/orb_vocabulary.txt.gz", help="or ORBvoc.txt")
    add("--only", choices=_SYSTEMS, help="run one system, and take the other's kept results")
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
    cases: list[tuple[str, int | None]] = [(name, None) for name in names if name not in RENDERED]
    return cases + [(name, seed) for name in names if name in RENDERED for seed in seeds]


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


def with_imu(job: dict[str, Any], sequence: Sequence, folder: Path) -> dict[str, Any]:
    assert sequence.imu and sequence.samples
    samples = sequence.samples
    times_s = (samples.stamps_ns - sequence.frames[0].stamp_ns) / 1e9
    rows = np.column_stack([times_s, samples.angular_velocity, samples.acceleration])
    np.save(folder / "imu", rows[times_s > -0.1])
    return job | {"imu": vars(sequence.imu) | {"T_left_imu": sequence.imu.T_left_imu.tolist()}}


def run_system(
    system: str, job: dict[str, Any], sequence: Sequence, folder: Path, args: argparse.Namespace
) -> dict[str, Any]:
    """A run that crashes twice has no figures."""
    run: dict[str, Any] = {"frames": len(sequence.frames), "hardware": hardware(), "began_s": _BEGAN_S}
    if system == "orb":
        run["vocabulary"] = args.vocabulary.name
    for crashes in range(2):
        if result := _work(system, job | {"paced": system == "orb" or args.pace}, folder, args):
            errors = {"ate_m": _error_m(result, sequence), "live_ate_m": _error_m(result["live"], sequence)}
            return run | result | errors | {"crashes": crashes}
    return run | {"crashes": 2, "untracked": len(sequence.frames)}


def _work(system: str, job: dict[str, Any], folder: Path, args: argparse.Namespace) -> dict[str, Any]:
    python = args.orb_python if system in ("orb", "spectacular") else sys.executable
    command = [python, str(Path(__file__).with_name("compare_worker.py")), system, str(folder)]
    environment = os.environ | (_ONE_THREAD if system in _SYSTEMS else {})
    (result_path := folder / "result.json").unlink(missing_ok=True)
    (folder / "job.json").write_text(json.dumps(job | {"started_s": time.time()}))
    try:
        ended = subprocess.run(
            command, capture_output=True, errors="replace", timeout=_TIMEOUT_S, env=environment
        )
        cause = f"status {ended.returncode}: {ended.stderr[-2000:]}"
    except subprocess.TimeoutExpired:
        cause = "a timeout"
    if result_path.exists():
        return json.loads(result_path.read_text())
    progress(f"{system} ended with {cause}")
    return {}


def _full_memory_mb(
    system: str, name: str, job: dict[str, Any], folder: Path, args: argparse.Namespace
) -> float | None:
    """The peak as a user meets it: of our whole command, and of ORB-SLAM3 with a million words."""
    if system == "ours":
        return _work("command", {"input": str(DATA / REAL[name])}, folder, args).get("memory_mb")
    vocabulary = args.vocabulary if args.vocabulary.name == "ORBvoc.txt" else _random_vocabulary()
    return _work(system, job | {"vocabulary": str(vocabulary), "paced": True}, folder, args).get("memory_mb")


def _random_vocabulary() -> Path:
    """In DBoW2's text format: each node's parent, whether it is a word, its descriptor and its weight."""
    path, rng = CACHE / "random_vocabulary.txt", np.random.default_rng(0)
    if not path.exists():
        nodes = np.arange(sum(_BRANCHES**level for level in range(1, _LEVELS + 1)))
        is_word = nodes >= len(nodes) - _BRANCHES**_LEVELS
        rows = np.column_stack([nodes // _BRANCHES, is_word, rng.integers(0, 256, (len(nodes), 32)), is_word])
        lines = (" ".join(map(str, row.tolist())) for row in rows)
        atomic.write_text(path, f"{_BRANCHES} {_LEVELS} 0 0\n" + "\n".join(lines))
    return path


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
