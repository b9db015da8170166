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
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io import atomic
from semidense_slam.io.clouds import write_cloud
from semidense_slam.io.g2o import write_g2o
from semidense_slam.io.trajectories import write_kitti, write_tum
from semidense_slam.timing import STAGES
from semidense_slam.values import Keyframe, Trajectory

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Results:
    rig: StereoRig
    graph: KeyframeGraph
    trajectory: Trajectory  # from `optical_trajectory`
    timings_ms: Mapping[str, Sequence[float]]  # by stage
    cpu_seconds: float
    last_keyframe: Keyframe | None = None
    truth: Trajectory | None = None
    title: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)  # further fields of the report


def optical_trajectory(graph: KeyframeGraph, rig: StereoRig, stamps_ns: Array | None = None) -> Trajectory:
    """The physical left camera's poses. Given `stamps_ns`, frames that the graph never saw get rows too."""
    trajectory = graph.trajectory()
    if stamps_ns is not None:
        trajectory = resample(trajectory, np.asarray(stamps_ns, np.int64))
    return replace(trajectory, poses=rig.to_optical(trajectory.poses))


def write_results(out: Path | str, results: Results) -> dict[str, Any]:
    """Write every file, the quick and precious ones first, and return the report."""
    out, trajectory, graph = Path(out), results.trajectory, results.graph
    write_tum(out / "trajectory.tum", trajectory)
    write_kitti(out / "trajectory.kitti", trajectory)
    write_g2o(out / "graph.g2o", graph.vertices(), graph.edges())
    cloud = graph.point_cloud()
    cloud = replace(cloud, points=cloud.points @ results.rig.R_optical_rect.T.astype(np.float32))
    write_cloud(out / "map.ply", cloud)
    error = _error(results)
    report = _report(results, len(cloud.points), error)
    atomic.write_text(out / "report.json", json.dumps(report, indent=2) + "\n")
    if len(trajectory.poses):
        from semidense_slam.evaluation.plots import draw_overview  # matplotlib is slow to import

        caption = _caption(report)
        draw_overview(
            out / "overview.png", results.title, caption, trajectory, cloud, results.last_keyframe, error
        )
    return report


def summary_lines(report: Mapping[str, Any]) -> list[str]:
    frames = "Frames    {frames}, of which {tracked_frames} tracked".format(**report)
    if spans := [f"{first}–{last}" if last > first else str(first) for first, last in report["untracked"]]:
        frames += f"; not tracked: {', '.join(spans[:8])}{', …' if spans[8:] else ''}"
    if report.get("skipped_frames"):
        frames += f" ({report['skipped_frames']} unreadable)"
    speed = (
        "Speed     {ms[tracking][median]:.1f} ms to track a frame, {cpu_ms_per_frame:.1f} ms of CPU in all"
    )
    lines = [frames, f"Map       {_map_facts(report)}", speed.format(**report)]
    return lines + (error_lines(report) if "ate_rmse_m" in report else [])


def _error(results: Results) -> AbsoluteError | None:
    try:
        return absolute_error(results.trajectory, results.truth) if results.truth is not None else None
    except SlamError as error:
        _log.warning("There is no error to report. %s", error)
        return None


def _report(results: Results, map_points: int, error: AbsoluteError | None) -> dict[str, Any]:
    frames = len(results.trajectory.poses)
    tracked = np.ones(frames, bool) if results.trajectory.tracked is None else results.trajectory.tracked
    changes = np.flatnonzero(np.diff(np.r_[True, tracked, True]))
    processed = frames - results.details.get("skipped_frames", 0)
    return {
        "frames": frames,
        "tracked_frames": int(tracked.sum()),
        "keyframes": results.graph.keyframe_count,
        "loop_closures": results.graph.loop_closures,
        "map_points": map_points,
        "cpu_ms_per_frame": round(1e3 * results.cpu_seconds / max(processed, 1), 3),
        "ms": {stage: _statistics(results.timings_ms.get(stage, ())) for stage in STAGES},
        **(error_fields(error) if error else {}),
        "untracked": (changes.reshape(-1, 2) - (0, 1)).tolist(),
        "segments": results.graph.segment_count,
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
