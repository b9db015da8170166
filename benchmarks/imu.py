"""The IMU on real images, with a wrong clock and mount, and its covariance in the dark. Takes 4 minutes."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import sequences
from flights import darkened
from reporting import publish, table
from sequences import FLIGHTS, REPORT_SEEDS, Sequence, progress

from semidense_slam import Slam
from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.evaluation.resampling import resample_truth
from semidense_slam.geometry import se3
from semidense_slam.io.imu import ImuFeed
from semidense_slam.values import TrackedFrame
from semidense_slam.warmup import warm_up

_OFFSET_NS, _TURN = 30_000_000, se3.exp(np.radians(3) * np.array([0, 0, 0, 0.6, -0.64, 0.48]))
_METHOD = """`python benchmarks/imu.py`. Gravity's error is that of `report.json`, against the truth's
vertical at the first frame. The true velocity is the central difference of the true positions. For CPU, two
runs of all stages take turns every ten frames, over at most 50 s. The spoilt IMU's stamps are 30 ms late and
its mount is turned by 3°; its errors are against the dataset's own calibration, and in brackets against what
the unspoilt run finds. The drift is that of `odom` over each 1.5 s of darkness."""


def steps(sequence: Sequence, slam: Slam, with_imu: bool, maps: bool = True) -> Iterator[TrackedFrame]:
    assert sequence.samples
    feed = ImuFeed(sequence.samples, None)
    for pair in sequence.frames:
        for _, stamp_ns, rate, force in feed.before(pair.stamp_ns) if with_imu else ():
            slam.add_imu(rate, force, stamp_ns)
        yield slam.track(pair.left, pair.right, pair.stamp_ns) if maps else slam.follow_features(pair)[0]


def fly(sequence: Sequence, with_imu: bool = True, maps: bool = True) -> tuple[Slam, list[TrackedFrame]]:
    slam = Slam(sequence.rig, imu=sequence.imu if with_imu else None)
    return slam, list(steps(sequence, slam, with_imu, maps))


def cpu_ratio(sequence: Sequence) -> str:
    """With the IMU over without. They take turns, as the machine's speed drifts by more than they differ."""
    runs = [steps(sequence, Slam(sequence.rig, imu=imu), imu is not None) for imu in (sequence.imu, None)]
    cpu_s = [0.0, 0.0]
    for turn in range(0, len(sequence.frames), 10):
        for side in (0, 1) if turn % 20 else (1, 0):
            started_s = time.process_time()
            list(islice(runs[side], 10))
            cpu_s[side] += time.process_time() - started_s
    return f"{cpu_s[0] / cpu_s[1]:.2f}"


def true_poses(sequence: Sequence) -> np.ndarray:
    return resample_truth(sequence.truth, np.array([frame.stamp_ns for frame in sequence.frames])).poses


def real_row(name: str) -> list[str]:
    sequence = sequences.load(name)
    (slam, frames), (alone, _) = fly(sequence), fly(sequence, with_imu=False)
    truth, times_s = (
        true_poses(sequence),
        np.array([frame.stamp_ns - frames[0].stamp_ns for frame in frames]) / 1e9,
    )
    velocities = np.einsum("nji,nj->ni", truth[:, :3, :3], np.gradient(truth[:, :3, 3], times_s, axis=0))
    errors = (velocities - [frame.velocity[:3] for frame in frames])[1:-1]

    def both_mm(kind: str) -> str:
        paths = (getattr(own.graph, kind)() for own in (slam, alone))
        return " / ".join(f"{absolute_error(path, sequence.truth).rmse_m * 1e3:.2f}" for path in paths)

    return [
        name,
        both_mm("odometry"),
        both_mm("trajectory"),
        f"{se3.distance_m(frames[-1].T_odom_cam) * 1e3:.2f}" if "rest" in name else "",
        f"{np.degrees(np.arccos(-truth[0, 2, :3] @ slam.gravity(frames[-1]))):.2f}°",
        f"{np.sqrt(np.mean(errors**2) * 3):.3f}",
        cpu_ratio(sequence),
    ]


def calibration_row(label: str, sequence: Sequence) -> list[str]:
    assert sequence.imu and sequence.samples
    late = replace(sequence.samples, stamps_ns=sequence.samples.stamps_ns + _OFFSET_NS)
    spoilt = replace(
        sequence, samples=late, imu=replace(sequence.imu, T_left_imu=sequence.imu.T_left_imu @ _TURN)
    )
    found, plain = (fly(own, maps=False)[1][-1] for own in (spoilt, sequence))
    error_ms = found.imu_time_offset_s * 1e3 - _OFFSET_NS / 1e6
    angles = (
        se3.angle_rad(se3.between(found.T_cam_imu, T)) for T in (sequence.imu.T_left_imu, plain.T_cam_imu)
    )
    mount = "{:.2f}° ({:.2f}°)".format(*map(np.degrees, angles))
    return [label, f"{error_ms:.2f} ({error_ms - plain.imu_time_offset_s * 1e3:.2f})", mount]


def darkness_row(name: str, sequence: Sequence) -> list[str]:
    frames, truth = fly(darkened(sequence), maps=False)[1], true_poses(sequence)
    edges = np.flatnonzero(np.diff([frame.carried for frame in frames]))
    drifts, sigmas = [], []
    for lit, last in zip(edges[::2], edges[1::2], strict=False):
        if last - lit >= 30:
            motion = se3.between(frames[lit].T_odom_cam, frames[last].T_odom_cam)
            drifts.append((motion - se3.between(truth[lit], truth[last]))[:3, 3])
            sigmas.append([np.sqrt(sum(frame.covariance[0, 0] for frame in frames[lit + 1 : last + 1]))])
    rms_m = np.sqrt(np.mean(np.square(drifts)))
    within = np.mean(np.abs(drifts) < 3 * np.array(sigmas))
    return [name, str(len(drifts)), f"{rms_m * 1e3:.0f}", f"{np.mean(sigmas) / rms_m:.1f}", f"{within:.0%}"]


def main() -> None:
    warm_up(progress, with_imu=True)
    real = [real_row(name) for name in ("MH_01", "V1_01_at_rest")]
    calibrated, dark = [calibration_row("MH_01, real images, 8.5 s", sequences.load("MH_01"))], []
    for name in FLIGHTS[:3]:
        sequence = sequences.load(name, REPORT_SEEDS[0])
        calibrated.append(
            calibration_row(f"{name}, rendered, 30 s", replace(sequence, frames=sequence.frames[:600]))
        )
        dark.append(
            [
                *darkness_row(f"{name}, rendered", sequence),
                cpu_ratio(replace(sequence, frames=sequence.frames[:1000])),
            ]
        )
    header = ["Real images", "Live ATE with / without, mm", "Final ATE, mm", "Drift at rest, mm", "Gravity"]
    tables = [
        table([*header, "Velocity, RMS m/s", "CPU ÷ without"], real),
        table(["Spoilt IMU", "Error of the time offset, ms", "Error of the mount"], calibrated),
        table(
            [
                "In the dark",
                "Gaps",
                "Drift, RMS mm an axis",
                "Stated ÷ real",
                "Within 3 σ",
                "CPU ÷ without, lit",
            ],
            dark,
        ),
    ]
    text = "\n\n".join([*tables, _METHOD])
    print(text)
    publish("imu", text)


if __name__ == "__main__":
    main()
