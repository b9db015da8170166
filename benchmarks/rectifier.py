"""The rectifier against plain `cv2.remap` plus conversion, on the MAV's fisheye rig. About 30 seconds."""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np
from reporting import hardware, publish, table

from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.rectify.view import look_up_table
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import StereoFrame

CONFIG = RectifyConfig(downsample=2, field_of_view_deg=100, bit_depth=10)
PAIRS = 3
ROUNDS = 15


def with_opencv(calibration: StereoCalibration, smooth: bool) -> Callable[[StereoFrame], object]:
    """Float maps, which OpenCV applies faster than fixed-point ones."""
    rig, cameras = StereoRectifier(calibration, CONFIG).rig, (calibration.left, calibration.right)
    maps = [
        cv2.split(look_up_table(camera, R_camera_rect, rig))
        for camera, R_camera_rect in zip(cameras, calibration.rectifying_rotations(), strict=True)
    ]

    def rectify(frame: StereoFrame) -> None:
        for raw, (x, y) in zip((frame.left, frame.right), maps, strict=True):
            source = cv2.GaussianBlur(raw, (3, 3), 0) if smooth else raw
            cv2.convertScaleAbs(cv2.remap(source, x, y, cv2.INTER_LINEAR), alpha=0.25)

    return rectify


def replay(rectify: Callable[[StereoFrame], object], frames: list[StereoFrame], lap: int) -> float:
    """CPU milliseconds a pair, at stamps of 30 Hz."""
    start = time.thread_time()
    for index, frame in enumerate(frames, lap * len(frames)):
        rectify(replace(frame, stamp_ns=index * 10**9 // 30))
    return (time.thread_time() - start) / len(frames) * 1e3


def pairs_per_second(calibration: StereoCalibration, frames: list[StereoFrame], threads: int) -> float:
    rectifiers = [StereoRectifier(calibration, CONFIG) for _ in range(PAIRS)]
    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda rectifier: replay(rectifier.rectify, frames * ROUNDS, 0), rectifiers))
    return PAIRS * ROUNDS * len(frames) / (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/benchmarks.md")
    args = parser.parse_args()
    cv2.setNumThreads(0)
    scene = make_scene("fisheye", frames=12, flex_deg=0.6)
    frames, calibration = list(scene), scene.calibration
    online = replace(CONFIG, online_extrinsics=True)
    methods = {
        "`cv2.remap` and conversion, which aliases": with_opencv(calibration, smooth=False),
        "the same after a 3×3 blur": with_opencv(calibration, smooth=True),
        "rectifier": StereoRectifier(calibration, CONFIG).rectify,
        "rectifier with online extrinsics, at 30 Hz": StereoRectifier(calibration, online).rectify,
    }
    laps = [[replay(method, frames, lap) for method in methods.values()] for lap in range(ROUNDS + 1)]
    times = np.median(laps[1:], axis=0)  # the first lap loads kernels
    rows = [(name, f"{ms:.2f}", f"{ms / times[0]:.2f}") for name, ms in zip(methods, times, strict=True)]
    serial, parallel = (pairs_per_second(calibration, frames, threads) for threads in (1, PAIRS))
    text = table(("1280×1024×16 bit to 640×512×8 bit", "CPU ms a pair", "Ratio"), rows) + (
        f"\n\nSix cameras: {serial / PAIRS:.0f} Hz on one thread and {parallel / PAIRS:.0f} Hz on three "
        f"({hardware()}, OpenCV {cv2.__version__})."
    )
    print(text)
    if args.publish:
        publish("rectifier", text)


if __name__ == "__main__":
    main()
