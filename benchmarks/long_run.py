"""Memory and time over long runs, fed at the camera's rate, against their own beginning.

`kitti-00` drives 4,500 rendered frames along KITTI 00 (8 minutes); `laps` flies ten laps of a room
(2 minutes). The first call also renders 6 GB of frames into the cache (20 minutes).
"""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
from reporting import CACHE, DATA, hardware, peak_memory_mb, publish, table
from sequences import cached_render, progress

from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.sources import open_source
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.pipeline import Slam
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.runner import Runner
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.timing import timed
from semidense_slam.warmup import warm_up

BEGINNINGS = {"kitti-00": 0.1, "laps": 0.2}  # the share of the run that the whole is compared with
METHOD = """`python benchmarks/long_run.py` feeds rendered frames at the camera's rate and writes a map file,
on {hardware}. `kitti-00` is a town along the path of KITTI 00; `laps` is ten laps of the room.
Times are wall times; search and optimisation are per keyframe. Peak memory includes building the cloud.
Scenery and the machine's speed change during a run. So each frame also goes to a control: a tracker without a
map that starts afresh every {control} frames. Tracking that slowed with age would rise against it."""
CONTROL_FRAMES = 200


def rendered_folder(name: str, frames: int | None) -> Path:
    if name == "laps":
        scene = make_scene("room", 11, frames, laps=10)
    else:
        path = read_trajectory(DATA / "trajectories" / "kitti_00.txt").poses
        scene = make_scene("street", 11, frames or 4500, trajectory=path)
    return cached_render(f"{name}-{len(scene)}", scene)


def measure(folder: Path, beginning: float) -> list[dict[str, str]]:
    """The figures after the beginning and at the end."""
    warm_up(progress)
    source = open_source(folder)
    rectifier = StereoRectifier(source.calibration)
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch, MapFile(Path(scratch) / "map") as store:
        slam, columns, waits_ms = Slam(rectifier.rig, store=store), [], []
        frames, control_ms = iter(source), []
        for end in (round(len(source) * beginning), len(source)):
            with Runner(slam) as runner:
                offset_s = None
                while len(waits_ms) < end:
                    frame = rectifier.rectify(next(frames))
                    offset_s = offset_s or time.perf_counter() - frame.stamp_ns / 1e9
                    time.sleep(max(0, offset_s + frame.stamp_ns / 1e9 - time.perf_counter()))
                    start = time.perf_counter()
                    runner.track(frame)
                    waits_ms.append((time.perf_counter() - start) * 1e3 - slam.timings_ms["tracking"][-1])
                    if len(control_ms) % CONTROL_FRAMES == 0:
                        control = Odometry(slam.rig, slam.config)
                    with timed(control_ms):
                        control.track(frame)
            slam.point_cloud()  # counts towards the peak
            times = {stage: list(own) for stage, own in slam.timings_ms.items()}
            columns.append(
                {
                    "Frames": f"{end}",
                    "Keyframes mapped": f"{len(times['mapping'])}",
                    "Keyframes kept": f"{slam.graph.keyframe_count}",
                    "Loop edges": f"{slam.graph.loop_closures}",
                    "Segments": f"{slam.graph.segment_count}",
                    "ATE, m": f"{absolute_error(slam.trajectory(), source.truth).rmse_m:.4f}",
                    "Peak memory, MB": f"{peak_memory_mb():.0f}",
                    "Map file, MB": f"{store.path.stat().st_size / 1e6:.0f}",
                    "Tracking, median ms": f"{np.median(times['tracking']):.2f}",
                    "Control, median ms": f"{np.median(control_ms):.2f}",
                    "Tracking ÷ control": f"{np.median(times['tracking']) / np.median(control_ms):.3f}",
                    "Constraint search, mean ms": f"{np.mean(times['constraint_search']):.1f}",
                    "Constraint search, longest ms": f"{max(times['constraint_search']):.0f}",
                    "Optimisation, mean ms": f"{np.mean(times['optimization']):.1f}",
                    "Optimisation, longest ms": f"{max(times['optimization']):.0f}",
                    "Longest wait of tracking for the back end, ms": f"{max(waits_ms):.1f}",
                }
            )
    return columns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BEGINNINGS), help="kitti-00, laps or both")
    parser.add_argument("--frames", type=int, help="end early")
    parser.add_argument("--render-only", action="store_true")
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/benchmarks.md")
    args = parser.parse_args()
    parts = [METHOD.format(hardware=hardware(), control=CONTROL_FRAMES)]
    for name in args.names:
        folder = rendered_folder(name, args.frames)
        if not args.render_only:
            with multiprocessing.get_context("spawn").Pool(1) as pool:  # with a peak memory of its own
                first, whole = pool.apply(measure, (folder, BEGINNINGS[name]))
            rows = [(key, first[key], whole[key], ratio(whole[key], first[key])) for key in first]
            parts.append(table((name, f"First {BEGINNINGS[name]:.0%}", "Whole", "Ratio"), rows))
            print(parts[-1], end="\n\n", flush=True)
    if args.publish and len(parts) > 1:
        publish("long_run", "\n\n".join(parts))


def ratio(whole: str, first: str) -> str:
    return f"{float(whole) / float(first):.2f}" if float(first) else ""


if __name__ == "__main__":
    main()
