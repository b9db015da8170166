"""The benchmark sequences as rectified frames. Run this file to fill the cache of renders (10 minutes)."""

import argparse
import hashlib
import multiprocessing
import os
import shutil
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from reporting import CACHE, DATA

from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.imu import ImuSamples
from semidense_slam.io.sources import open_source
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.simulation.euroc import write_sequence
from semidense_slam.simulation.recordings import read_recording
from semidense_slam.simulation.scene import Scene
from semidense_slam.simulation.scenes import HALL, make_scene
from semidense_slam.values import StereoFrame, Trajectory
from semidense_slam.warmup import warm_up

REAL = {
    "kitti-06": "kitti/sequences/06",
    "raw-0005": "kitti_raw/2011_09_26/2011_09_26_drive_0005_sync",
    "MH_01": "euroc/MH_01_easy",
}
AT_REST = {"V1_01_at_rest": "euroc/V1_01_at_rest"}
RENDERED = ("room", "aggressive", "street", "fisheye")
FLIGHTS = ("V1_02_medium", "V2_03_difficult", "MH_04_difficult", "tumvi_room5")  # real paths and IMU logs
REPORT_SEEDS = [11, 12, 13]  # tune on others
_MAX_WORKERS = 4  # each holds a sequence in memory


@dataclass(frozen=True)
class Sequence:
    rig: StereoRig
    frames: list[StereoFrame]
    truth: Trajectory  # of the rectified left camera
    imu: Imu | None = None  # mounted on that camera
    samples: ImuSamples | None = None


def load(name: str, seed: int | None = None, frames: int | None = None) -> Sequence:
    """A real sequence, or with a seed a rendered one. Of a fisheye pair it has `image_rect` alone."""
    source = open_source(DATA / (REAL | AT_REST)[name] if seed is None else rendered_folder(name, seed))
    if source.truth is None:
        raise SystemExit(f"{source.name} has no true trajectory.")
    config = Config().updated({"rectify.periphery": False})
    rectifier = StereoRectifier(source.calibration, config.rectify, config.self_calibrates)
    T_optical_rect = rectifier.rig.T_optical_rect
    truth = replace(source.truth, poses=source.truth.poses @ T_optical_rect)
    imu = source.calibration.imu
    imu = imu and replace(imu, T_left_imu=se3.between(T_optical_rect, imu.T_left_imu))
    rig = replace(rectifier.rig, R_optical_rect=np.eye(3))
    rectified = [rectifier.rectify(frame) for frame in islice(source, frames)]
    return Sequence(rig, rectified, truth, imu, source.imu_samples)


def rendered_folder(name: str, seed: int, flex_deg: float = 0.0) -> Path:
    """Named after the scene's path and one of its images, so that a changed scene is rendered afresh."""
    recording = read_recording(DATA / "flights" / name) if name in FLIGHTS else None
    scene = make_scene(HALL if recording else name, seed, flex_deg=flex_deg, recording=recording)
    label = f"{name}-{seed}" + (f"+flex{flex_deg:g}" if flex_deg else "")
    return cached_render(label, scene)


def cached_render(label: str, scene: Scene) -> Path:
    """The scene's folder in the cache, rendered anew if the scene has changed."""
    content = scene.poses.astype(np.float32).tobytes() + scene.frame(len(scene) // 2).right.tobytes()
    folder = CACHE / "renders" / f"{label}-{hashlib.sha256(content).hexdigest()[:10]}"
    if not (folder / "mav0").exists():
        for outdated in folder.parent.glob(f"{label}-*"):
            shutil.rmtree(outdated)
        progress(f"rendering {folder}")
        write_sequence(folder, scene)
    return folder


def in_parallel(function: Callable[..., Any], cases: list[tuple]) -> list[Any]:
    """`function(*case)` of each, for figures without times."""
    warm_up(progress)  # here, because numba's cache is not safe for two writers
    scene = make_scene("room", frames=1, scale=0.25)
    scene.frame(0)
    StereoRectifier(scene.calibration).warm_up()
    workers = max(min(os.cpu_count() or 1, len(cases), _MAX_WORKERS), 1)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), cv2.setNumThreads, (0,)) as pool:
        return [result.result() for result in [pool.submit(function, *case) for case in cases]]


def add_selection(parser: argparse.ArgumentParser, default: tuple[str, ...]) -> None:
    parser.add_argument("names", nargs="*", default=list(default), help=f"default: {' '.join(default)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=REPORT_SEEDS, help="of the rendered scenes")


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_selection(parser, (*RENDERED, "bare"))
    args = parser.parse_args()
    cv2.setNumThreads(0)
    for name in args.names:
        for seed in args.seeds:
            rendered_folder(name, seed)
