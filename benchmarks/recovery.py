"""Loops under drift, recovery, saved maps and obstacles (4 minutes, with cached renders)."""

import argparse
import multiprocessing
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import sequences
from reporting import publish, table

from semidense_slam.config import Config
from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.geometry import se3
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.graph.occupancy import FREE, OCCUPIED, OccupancyMapper
from semidense_slam.io.map_file import MapFile
from semidense_slam.pipeline import Slam
from semidense_slam.runner import Runner
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import StereoFrame, TrackedFrame, Trajectory
from semidense_slam.warmup import warm_up

DRIFT_M, DRIFT_DEG = 10.0, 10.0
BAND_M = (0.3, 1.8)  # above the floor
METHOD = """`python benchmarks/recovery.py` runs the whole method on rendered scenes of seed {seed}. The
drift is 10 m of height and 10° of heading, spread over the lap's constraints. Localisation starts in the
room's second lap, in a map of its first. The killed runs are fed at the camera's rate. Truly occupied cells
hold a still surface 0.3 to 1.8 m above the floor, seen or not. The corridors are rendered at half size."""


def run(rig, frames, store=None, on_keyframe=None):
    slam = Slam(rig, store=store)
    with Runner(slam, on_keyframe) as runner:
        for frame in frames:
            runner.track(frame)
    return slam.graph


def ate_m(graph, truth, chosen=slice(None)):
    estimate = graph.trajectory()
    return absolute_error(Trajectory(estimate.stamps_ns[chosen], estimate.poses[chosen]), truth).rmse_m


def drift(seed):
    """The lap's constraints are bent alike, but keep their information: it ends 10 m up and 10° round."""
    street, keyframes = sequences.load("street", seed), []
    run(street.rig, street.frames, on_keyframe=keyframes.append)
    positions = street.truth.poses[:, :3, 3]
    half = len(positions) // 2
    lap_ns = street.truth.stamps_ns[half + np.linalg.norm(positions[half:] - positions[0], axis=1).argmin()]
    lap = [keyframe.constraints[-1].T_from_to for keyframe in keyframes[1:] if keyframe.stamp_ns <= lap_ns]
    bend = se3.exp(np.array([0, -DRIFT_M, 0, 0, np.radians(DRIFT_DEG), 0]) / len(lap))
    gaps = []
    for close_loops in (False, True):
        graph = KeyframeGraph(street.rig, Config().graph, close_loops)
        for keyframe in keyframes:
            bent = tuple(
                replace(entry, T_from_to=entry.T_from_to @ bend) if entry.to_ns <= lap_ns else entry
                for entry in keyframe.constraints
            )
            graph.add_keyframe(replace(keyframe, constraints=bent))
            graph.add_frame(TrackedFrame(keyframe.stamp_ns, keyframe.T_reckoned_cam, np.eye(6), True, 0, 0))
        graph.finish()
        estimate = graph.trajectory()
        first, lap_end = street.truth.poses[
            [0, np.searchsorted(street.truth.stamps_ns, estimate.stamps_ns[len(lap)])]
        ]
        gaps.append(size(se3.between(se3.between(first, lap_end), estimate.poses[len(lap)])))
    return (
        "Street loop with drift injected",
        f"the lap's end is off by {gaps[0]} without loops, by {gaps[1]} with them",
    )


def size(motion):
    return f"{se3.distance_m(motion):.2f} m and {np.degrees(se3.angle_rad(motion)):.2f}°"


def blackout(seed):
    room, rng = sequences.load("room", seed), np.random.default_rng(seed)
    lit = np.ones(len(room.frames), bool)
    lit[140:180] = False
    frames = [
        frame if is_lit else StereoFrame(frame.stamp_ns, *rng.integers(0, 4, (2, *room.rig.shape), np.uint8))
        for frame, is_lit in zip(room.frames, lit, strict=True)
    ]
    undisturbed, graph = run(room.rig, room.frames), run(room.rig, frames)
    before, after = (ate_m(entry, room.truth, lit) for entry in (undisturbed, graph))
    return (
        "2 s of black frames in the room",
        f"{graph.segment_count} segment; ATE of the lit frames {after * 1e3:.2f} mm, "
        f"{after / before:.2f}× the undisturbed run's",
    )


def localization(seed, tries=100):
    """The map is of the first lap; the starts are in the second, which follows another line."""
    room = sequences.load("room", seed)
    lap, needed, errors_m = len(room.frames) // 2, [], []
    with tempfile.TemporaryDirectory() as folder:
        with MapFile(Path(folder) / "map") as store:
            run(room.rig, room.frames[:lap], store)
        for start in np.random.default_rng(seed).integers(lap, len(room.frames) - 10, tries):
            with MapFile(Path(folder) / "map", read_only=True) as store:
                slam = Slam(room.rig, store=store, localize=True)
                for index, frame in enumerate(room.frames[start : start + 10], start):
                    T_reckoned_cam = slam.track(frame.left, frame.right, frame.stamp_ns).T_reckoned_cam
                    if slam.graph.localized:
                        truth = se3.between(room.truth.poses[0], room.truth.poses[index])
                        errors_m.append(
                            se3.distance_m(se3.between(truth, slam.graph.T_map_reckoned @ T_reckoned_cam))
                        )
                        needed.append(index - start + 1)
                        break
    return (
        "Start at a random place in a saved map",
        f"{len(needed)} of {tries} within 10 frames, {needed.count(1)} at the first; "
        f"largest error {max(errors_m) * 1e3:.0f} mm",
    )


def _fly(rig, frames, path, fed):
    """At the camera's rate. `fed` counts the frames."""
    with MapFile(path) as store, Runner(Slam(rig, store=store)) as runner:
        start = time.perf_counter()
        for frame in frames:
            time.sleep(max(0, start + (frame.stamp_ns - frames[0].stamp_ns) / 1e9 - time.perf_counter()))
            fed.value += 1
            runner.track(frame)


def kill(seed, tries=20):
    room, stamps_ns, lags_s = sequences.load("room", seed), [], []
    frames, context = room.frames[:200], multiprocessing.get_context("fork")
    run(room.rig, frames, on_keyframe=lambda keyframe: stamps_ns.append(keyframe.stamp_ns))  # by vertex
    for delay_s in np.random.default_rng(seed).uniform(1, 8, tries):
        with tempfile.TemporaryDirectory() as folder:
            path, fed = Path(folder) / "map", context.Value("i", 0, lock=False)
            process = context.Process(target=_fly, args=(room.rig, frames, path, fed))
            process.start()
            time.sleep(delay_s)
            os.kill(process.pid, 9)
            process.join()
            with MapFile(path) as store:
                newest = max(KeyframeGraph(room.rig, Config().graph, False, store).vertices(), default=0)
            lags_s.append((frames[max(fed.value - 1, 0)].stamp_ns - stamps_ns[newest]) / 1e9)
    return (
        f"`kill -9` at {tries} random moments",
        f"{len(lags_s)} maps open; their newest keyframe is at most {max(lags_s):.2f} s old",
    )


def occupancy(seed):
    room, scene = sequences.load("room", seed), make_scene("room", seed)
    grid = OccupancyMapper(room.truth.poses[0], 0.05, *BAND_M).update(run(room.rig, room.frames))
    truth = np.zeros(grid.cells.shape, bool)
    x, y = (
        np.floor((scene.surface_points(0.02, BAND_M)[:, :2] - grid.origin_m) / grid.resolution_m)
        .astype(int)
        .T
    )
    truth[y, x] = True
    cells, area_m2 = grid.cells[truth], np.sum(grid.cells == FREE) * grid.resolution_m**2
    return (
        "Occupancy of the room in 5 cm cells",
        f"of the truly occupied, {np.mean(cells == FREE):.2%} free and "
        f"{np.mean(cells == OCCUPIED):.0%} occupied; {area_m2:.0f} m² free in all",
    )


def corridors(seed):
    scene, stamps_ns = make_scene("corridors", seed, rectified=True, scale=0.5), []
    graph = run(scene.rig, scene, on_keyframe=lambda keyframe: stamps_ns.append(keyframe.stamp_ns))
    truth = scene.truth.poses[np.searchsorted(scene.truth.stamps_ns, stamps_ns)]  # by vertex
    errors = [
        se3.between(se3.between(truth[e.source], truth[e.target]), e.T_source_target) for e in graph.edges()
    ]
    return (
        "Look-alike corridors",
        f"{graph.loop_closures} loop edges; the worst edge is off by {size(max(errors, key=se3.distance_m))}",
    )


def main():
    cases = {case.__name__: case for case in (drift, blackout, localization, kill, occupancy, corridors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases), help=" ".join(cases))
    parser.add_argument("--seed", type=int, default=sequences.REPORT_SEEDS[0])
    parser.add_argument("--publish", action="store_true", help="write the table into docs/benchmarks.md")
    args = parser.parse_args()
    warm_up(sequences.progress)
    rows = [cases[name](args.seed) for name in args.names]
    text = f"{METHOD.format(seed=args.seed)}\n\n{table(('Case', 'Result'), rows)}"
    print(text)
    if args.publish:
        publish("recovery", text)


if __name__ == "__main__":
    main()
