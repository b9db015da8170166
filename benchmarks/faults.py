"""Seeded random troubles on real and rendered frames: the share of steps that are wrong, yet called tracked.

About 4 minutes on 2 cores, of which ORB-SLAM3 takes most; `--only-ours` leaves it out.
"""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import compare
import cv2
import numpy as np
import sequences
from reporting import DATA, publish, table
from sequences import Sequence

from semidense_slam.config import Config
from semidense_slam.evaluation.resampling import resample_truth
from semidense_slam.geometry import se3
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.simulation.spoiling import KINDS, Case, replayed
from semidense_slam.values import StereoFrame, Trajectory
from semidense_slam.warmup import warm_up

_BASES = (("kitti-06", None), ("MH_01", None), ("room", 11), ("street", 11))
_FRAMES, _AT_REST = 36, 8
_METHOD = """`python benchmarks/faults.py` paints {cases} seeded cases of each kind onto {frames} frames of
KITTI 06, MH_01 and the rendered room and street; a third start at rest. A step is wrong if both its frames
are called tracked and its translation is off by a quarter of the true one, which counts as at least a tenth
of the baseline. Shares are of all steps. ORB-SLAM3 gets the first {peer} cases of each kind, at the camera's
rate. Our thresholds were set on other seeds."""


@cache
def _base(index: int) -> Sequence:
    whole = sequences.load(*_BASES[index], frames=170)
    stamps_ns = np.array([frame.stamp_ns for frame in whole.frames])
    return Sequence(whole.rig, whole.frames, resample_truth(whole.truth, stamps_ns))


def draw(kind: str, seed: int) -> Sequence:
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    base = _base(seed % len(_BASES))
    first, rest = int(rng.integers(len(base.frames) - _FRAMES)), _AT_REST * (rng.random() < 1 / 3)
    indices = [first] * rest + list(range(first, first + _FRAMES - rest))
    case = Case(base.rig, replayed(base.frames, indices), rng)
    for k in range(rest):
        frame = case.frames[k]
        case.frames[k] = StereoFrame(frame.stamp_ns, case.noisy(frame.left), case.noisy(frame.right))
    frames = KINDS[kind](case)
    stamps_ns = np.array([frame.stamp_ns for frame in frames])
    return Sequence(base.rig, frames, Trajectory(stamps_ns, base.truth.poses[indices]))


def count(sequence: Sequence, poses: dict[int, np.ndarray]) -> np.ndarray:
    """Steps: all, tracked, and wrong. `poses` are those called tracked, by frame."""
    truth, tracked, wrong = sequence.truth.poses, 0, 0
    for index in poses.keys() & {before + 1 for before in poses}:
        step, true_step = (
            se3.between(poses[index - 1], poses[index]),
            se3.between(*truth[index - 1 : index + 1]),
        )
        length_m = max(se3.distance_m(true_step), 0.1 * sequence.rig.baseline_m)
        tracked, wrong = tracked + 1, wrong + (np.linalg.norm((step - true_step)[:3, 3]) > length_m / 4)
    return np.array([len(truth) - 1, tracked, wrong])


def ours(kind: str, seed: int) -> np.ndarray:
    sequence = draw(kind, seed)
    odometry = Odometry(sequence.rig, Config())
    frames = [odometry.track(frame)[0] for frame in sequence.frames]
    return count(sequence, {index: frame.T_odom_cam for index, frame in enumerate(frames) if frame.tracked})


def peer(args: argparse.Namespace, kind: str, seed: int) -> np.ndarray:
    sequence = draw(kind, seed)
    with tempfile.TemporaryDirectory() as folder:
        run = compare.run_system(
            "orb", compare.lay_out(sequence, Path(folder), args), sequence, Path(folder), args
        )
    rows = {int(t - sequence.truth.stamps_ns[0]): row for row, t in enumerate(sequence.truth.stamps_ns)}
    return count(sequence, {rows[int(t)]: np.array(pose) for t, pose in run.get("live_poses", {}).items()})


def shares(counts: np.ndarray) -> list[str]:
    steps, tracked, wrong = counts.reshape(-1, 3).sum(axis=0)
    return [f"{wrong / steps:.1%}", f"{tracked / steps:.0%}"] if steps else ["–", "–"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("kinds", nargs="*", default=list(KINDS))
    add("--cases", type=int, default=16, help="of each kind")
    add("--peer-cases", type=int, default=4)
    add("--first-seed", type=int, default=2000)
    add("--only-ours", action="store_true")
    add("--orb-python", default=os.environ.get("ORB_PYTHON", sys.executable), help="default: $ORB_PYTHON")
    add("--vocabulary", type=Path, default=DATA.parent / "peers/orb_vocabulary.txt.gz")
    parser.set_defaults(only=None, set=[], pace=False)
    args = parser.parse_args()
    warm_up(sequences.progress)
    cv2.setNumThreads(0)
    for index in range(len(_BASES)):
        _base(index)  # before forking
    seeds = range(args.first_seed, args.first_seed + args.cases)
    peer_seeds = seeds[: 0 if args.only_ours else args.peer_cases]
    with ProcessPoolExecutor(2) as pool:
        own = np.array([list(pool.map(partial(ours, kind), seeds)) for kind in args.kinds])
    theirs = np.array([[peer(args, kind, seed) for seed in peer_seeds] for kind in args.kinds])
    for kind, counts in zip(args.kinds, own, strict=True):
        for seed, (_, _, wrong) in zip(seeds, counts, strict=True):
            if wrong:
                sequences.progress(f"{kind} {seed}: {wrong} wrong")
    rows = [[kind, *shares(a), *shares(b)] for kind, a, b in zip(args.kinds, own, theirs, strict=True)]
    rows.append(["**All**", *shares(own), *shares(theirs)])
    header = ["Kind", "Wrong steps", "Tracked steps", "ORB-SLAM3's wrong", "ORB-SLAM3's tracked"]
    text = (
        f"{table(header, rows)}\n\n{_METHOD.format(cases=args.cases, frames=_FRAMES, peer=len(peer_seeds))}"
    )
    print(text)
    if not sys.argv[1:]:
        publish("faults", text)


if __name__ == "__main__":
    main()
