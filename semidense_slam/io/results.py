"""The files of `--out`, for `run`, `demo` and the pose_graph node."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.evaluation.metrics import AbsoluteError, absolute_error
from semidense_slam.evaluation.resampling import resample
from semidense_slam.evaluation.summary import error_fields, error_lines
from semidense_slam.findings import Finding
from semidense_slam.geometry.calibration import Imu, StereoCalibration
from semidense_slam.io import atomic
from semidense_slam.io.calibration.refined import write_refined
from semidense_slam.io.clouds import write_cloud
from semidense_slam.io.g2o import write_g2o
from semidense_slam.io.trajectories import write_kitti, write_tum
from semidense_slam.pipeline import Slam
from semidense_slam.rectify.refinement import refined
from semidense_slam.timing import STAGES
from semidense_slam.values import TrackedFrame, Trajectory

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Results:
    slam: Slam
    cpu_seconds: float
    findings: Sequence[Finding] = ()
    calibrations: Sequence[StereoCalibration] = ()  # of the pairs, before the run refined them
    stamps_ns: Array | None = None  # of all pairs, so that those which `slam` never saw get rows too
    shown_stamps_ns: Array | None = None  # in their place, where the input's did not increase
    truth: Trajectory | None = None
    title: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)  # further fields of the report
    last_frame: TrackedFrame | None = None

    def refined_calibrations(self) -> list[StereoCalibration]:
        frame, rig, calibrations = self.last_frame, self.slam.whole_rig, list(self.calibrations)
        if not (calibrations and frame):
            return calibrations
        if frame.gravity.any():
            T_left_imu = rig.first.T_optical_rect @ frame.T_cam_imu
            imu = replace(calibrations[0].imu or Imu(T_left_imu), T_left_imu=T_left_imu)
            calibrations[0] = replace(
                calibrations[0], imu=replace(imu, time_offset_s=frame.imu_time_offset_s)
            )
        for number, own in enumerate(calibrations):
            if (state := frame.pair(number)) and number in rig.centres:
                stereo = rig.centres[number].stereo
                if number:
                    T_first_left = rig.first.T_optical_rect @ state.T_body_cam @ stereo.T_optical_rect.T
                    own = replace(own, T_body_left=None, T_first_left=T_first_left)
                calibrations[number] = refined(own, stereo, state.misalignment)
        return calibrations

    def rows(self, rectified: Trajectory) -> Trajectory:
        """The physical left camera's pose for every pair."""
        rows = (
            rectified if self.stamps_ns is None else resample(rectified, np.asarray(self.stamps_ns, np.int64))
        )
        stamps_ns = rows.stamps_ns if self.shown_stamps_ns is None else self.shown_stamps_ns
        return Trajectory(stamps_ns, self.slam.rig.to_optical(rows.poses), rows.tracked)


def write_results(out: Path | str, results: Results) -> dict[str, Any]:
    """Write every file, the quick and precious ones first, and return the report."""
    out, graph = Path(out), results.slam.graph
    seen = graph.odometry()
    trajectory, odometry = results.rows(graph.trajectory()), results.rows(seen)
    write_tum(out / "trajectory.tum", trajectory)
    write_tum(out / "odometry.tum", odometry)
    write_kitti(out / "trajectory.kitti", trajectory)
    write_g2o(out / "graph.g2o", graph.vertices(), graph.edges())
    if calibrations := results.refined_calibrations():
        write_refined(out / "refined_calibration.yaml", calibrations[0], calibrations[1:])
    cloud = graph.point_cloud()
    cloud = replace(cloud, points=cloud.points @ results.slam.rig.R_optical_rect.T.astype(np.float32))
    write_cloud(out / "map.ply", cloud)
    error = _error(trajectory, results.truth)
    report = _report(results, trajectory, len(cloud.points), error)
    if error and (live := _error(odometry, results.truth)):
        report["odometry_ate_rmse_m"] = live.rmse_m
    if (frame := results.last_frame) and frame.gravity.any():
        report["gravity"] = (results.slam.rig.R_optical_rect @ results.slam.gravity(frame)).tolist()
        report["imu_time_offset_ms"] = round(frame.imu_time_offset_s * 1e3, 3)
    stamps_ns = seen.stamps_ns if results.stamps_ns is None else results.stamps_ns
    report["findings"] = _finding_fields(results.findings, stamps_ns)
    atomic.write_text(out / "report.json", json.dumps(report, indent=2) + "\n")
    if len(trajectory.poses):
        from semidense_slam.evaluation.plots import draw_overview  # matplotlib is slow to import

        caption = _caption(report)
        draw_overview(
            out / "overview.png",
            results.title,
            caption,
            trajectory,
            cloud,
            results.slam.last_keyframe,
            error,
            report["findings"],
        )
    return report


def summary_lines(report: Mapping[str, Any]) -> list[str]:
    frames = "Frames    {frames}, of which {tracked_frames} tracked".format(**report)
    if spans := [f"{first}–{last}" if last > first else str(first) for first, last in report["untracked"]]:
        frames += f"; not tracked: {', '.join(spans[:8])}{', …' if spans[8:] else ''}"
    if report.get("skipped_frames"):
        frames += f" ({report['skipped_frames']} unreadable)"
    speed = (
        "Speed     {ms[tracking][median]:.1f} ms to track a frame, {cpu_ms_per_frame:.1f} ms of CPU for SLAM"
    )
    if report.get("rectify_ms_per_frame", 0) >= 0.05:
        speed += ", and {rectify_ms_per_frame:.1f} ms to rectify"
    lines = [frames, f"Map       {_map_facts(report)}", speed.format(**report)]
    if "ate_rmse_m" in report:
        lines += [
            *error_lines(report),
            "Live ATE  RMSE {odometry_ate_rmse_m:.4f} m, of odom".format(**report),
        ]
    if "gravity" in report:
        down = ", ".join(f"{value:.3f}" for value in report["gravity"])
        lines.append(f"IMU       gravity along ({down}), time offset {report['imu_time_offset_ms']:.1f} ms")
    if found := ["{code} {first_frame}–{last_frame}".format(**entry) for entry in report["findings"]]:
        lines.append(f"Findings  {', '.join(found[:8])}{', …' if found[8:] else ''}")
    return lines


def _finding_fields(findings: Sequence[Finding], stamps_ns: Array) -> list[dict[str, Any]]:
    rows = np.searchsorted(stamps_ns, [(finding.first_ns, finding.last_ns) for finding in findings]).tolist()
    return [
        {"code": finding.code, "first_frame": first, "last_frame": last, "message": finding.message}
        for finding, (first, last) in zip(findings, rows, strict=True)
    ]


def _error(trajectory: Trajectory, truth: Trajectory | None) -> AbsoluteError | None:
    try:
        return absolute_error(trajectory, truth) if truth is not None else None
    except SlamError as error:
        _log.warning("There is no error to report. %s", error)
        return None


def _report(
    results: Results, trajectory: Trajectory, map_points: int, error: AbsoluteError | None
) -> dict[str, Any]:
    frames = len(trajectory.poses)
    tracked = np.ones(frames, bool) if trajectory.tracked is None else trajectory.tracked
    changes = np.flatnonzero(np.diff(np.r_[True, tracked, True]))
    processed = frames - results.details.get("skipped_frames", 0)
    return {
        "frames": frames,
        "tracked_frames": int(tracked.sum()),
        "pairs": max(len(results.last_frame.pairs if results.last_frame else ()), 1),
        "keyframes": results.slam.graph.keyframe_count,
        "loop_closures": results.slam.graph.loop_closures,
        "map_points": map_points,
        "cpu_ms_per_frame": round(1e3 * results.cpu_seconds / max(processed, 1), 3),
        "ms": {stage: _statistics(results.slam.timings_ms[stage]) for stage in STAGES},
        **(error_fields(error) if error else {}),
        "untracked": (changes.reshape(-1, 2) - (0, 1)).tolist(),
        "segments": results.slam.graph.segment_count,
        **results.details,
    }


def _statistics(times_ms: Sequence[float]) -> dict[str, float]:
    median, p99 = np.percentile(times_ms if len(times_ms) else [0.0], [50, 99]).round(3).tolist()
    return {"median": median, "p99": p99}


def _map_facts(report: Mapping[str, Any]) -> str:
    counts = {
        "keyframe": report["keyframes"],
        "loop closure": report["loop_closures"],
        "point": report["map_points"],
    }
    return ", ".join(f"{count:,} {name}{'' if count == 1 else 's'}" for name, count in counts.items())


def _caption(report: Mapping[str, Any]) -> str:
    facts = ["{tracked_frames:,} of {frames:,} frames tracked".format(**report), _map_facts(report)]
    if "ate_rmse_m" in report:
        facts.append("ATE {ate_rmse_m:.4f} m over {path_length_m:.1f} m".format(**report))
    return "   ·   ".join(facts)
