"""Whether the covariances of `odom` hold its errors on the real excerpts (15 seconds)."""

import argparse
from dataclasses import replace

import numpy as np
import sequences
from reporting import publish, table
from sequences import REAL, Sequence, progress

from semidense_slam.arrays import Array
from semidense_slam.config import Config
from semidense_slam.evaluation.consistency import Consistency, consistency
from semidense_slam.geometry import se3
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.values import StereoFrame, TrackedFrame
from semidense_slam.warmup import warm_up

AXES = ("x", "y", "z", "Pitch", "Yaw", "Roll")
UNITS = np.repeat([1e3, np.degrees(1)], 3)  # mm and degrees
BLACK_FRAMES = 5
METHOD = f"""`python benchmarks/covariance.py`. Axes are the camera's: x right, y down, z forward. Over every
stretch of 1 s, the steps' covariances are summed as a filter would, as independent. Errors include those of
the truth, whose positions are poor in raw-0005.
The twist is that of the first frame after {BLACK_FRAMES} black ones, which start at every tenth
frame in turn."""


def track(sequence: Sequence, pairs: list[StereoFrame]) -> list[TrackedFrame]:
    odometry = Odometry(sequence.rig, Config())
    return [odometry.track(pair)[0] for pair in pairs]


def with_truth(sequence: Sequence) -> tuple[list[StereoFrame], Array]:
    """The pairs that the truth covers, and their true poses."""
    stamps_ns, poses = sequence.truth.stamps_ns, sequence.truth.poses
    pairs = [pair for pair in sequence.frames if stamps_ns[0] <= pair.stamp_ns <= stamps_ns[-1]]
    true_poses = []
    for pair in pairs:
        after = max(int(np.searchsorted(stamps_ns, pair.stamp_ns)), 1)
        share = (pair.stamp_ns - stamps_ns[after - 1]) / (stamps_ns[after] - stamps_ns[after - 1])
        true_poses.append(se3.interpolate(poses[after - 1], poses[after], share))
    return pairs, np.array(true_poses)


def rows(label: str, unit: str, result: Consistency) -> list[list[str]]:
    errors = np.sqrt(np.mean(result.errors**2, axis=0)) * UNITS
    return [
        [f"{label} ({len(result.errors)})", f"RMS error, {unit}", *(f"{value:.3g}" for value in errors)],
        ["", "Stated ÷ real", *(f"{value:.1f}" for value in result.overstatement)],
        ["", "Within 3 σ", *(f"{100 * value:.0f} %" for value in result.within_three)],
    ]


def over_a_second(sequence: Sequence) -> Consistency:
    pairs, true_poses = with_truth(sequence)
    steps = round(1e9 / np.median(np.diff([pair.stamp_ns for pair in pairs])))
    return consistency(track(sequence, pairs), true_poses, steps)


def after_dropouts(sequence: Sequence) -> Consistency:
    """A frame that is not tracked states no twist, and is left out."""
    pairs, true_poses = with_truth(sequence)
    black, errors, deviations = np.zeros(sequence.rig.shape, np.uint8), [], []
    for start in range(10, len(pairs) - BLACK_FRAMES, 10):
        end = start + BLACK_FRAMES
        dark = [replace(pair, left=black, right=black) for pair in pairs[start:end]]
        frame = track(sequence, [*pairs[max(start - 20, 0) : start], *dark, pairs[end]])[-1]
        if frame.tracked:
            step_s = (pairs[end].stamp_ns - pairs[end - 1].stamp_ns) / 1e9
            errors.append(frame.velocity - se3.log(se3.between(*true_poses[end - 1 : end + 1])) / step_s)
            deviations.append(np.sqrt(np.diag(frame.velocity_covariance)))
    return Consistency(np.reshape(errors, (-1, 6)), np.reshape(deviations, (-1, 6)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(REAL), help=" ".join(REAL))
    parser.add_argument("--publish", action="store_true", help="write the table into docs/benchmarks.md")
    args = parser.parse_args()
    warm_up(progress)
    found = []
    for name in args.names:
        sequence = sequences.load(name)
        found += rows(f"{name}, over 1 s", "mm and °", over_a_second(sequence))
        if name == "MH_01":
            found += rows(f"{name}, twist after a dropout", "mm/s and °/s", after_dropouts(sequence))
    text = f"{METHOD}\n\n{table(('Case (samples)', 'Figure', *AXES), found)}"
    print(text)
    if args.publish:
        publish("covariance", text)


if __name__ == "__main__":
    main()
