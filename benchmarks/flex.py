"""The fisheye flight on a rigid and a flexing rig, and real frames with a turned calibration.

About 2 minutes once the two renders are cached.
"""

import argparse
import math
from dataclasses import replace

import cv2
import numpy as np
from reporting import DATA, ROOT, publish, table
from sequences import REAL, REPORT_SEEDS, progress, rendered_folder

from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.geometry import se3
from semidense_slam.io.config_file import read_config
from semidense_slam.io.sources import open_source
from semidense_slam.pipeline import Slam
from semidense_slam.rectify.checks import survey
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.simulation.scenes import make_scene

ONLINE, GAIN = "rectify.online_extrinsics", "mapping.radial_variance_gain"
# Degrees of flex, and the changes to config/mav.yaml that are tried with it.
FLIGHTS = {0.0: [{}, {ONLINE: False}], 0.6: [{}, {ONLINE: False}, {GAIN: 0.0}]}
ALIGNED_PX = 0.3


def flights(seed: int) -> str:
    rows = []
    for flex_deg, changes in FLIGHTS.items():
        progress(f"flex {flex_deg}°")
        source = open_source(rendered_folder("fisheye", seed, flex_deg=flex_deg))
        assert source.truth
        configs = [read_config(ROOT / "config" / "mav.yaml").updated(change) for change in changes]
        rectifiers = {
            config.rectify: StereoRectifier(source.calibration, config.rectify) for config in configs
        }
        slams = [Slam(rectifiers[config.rectify].rig, config) for config in configs]
        for raw in source:  # decoding takes as long as SLAM, so all variants share it
            frames = {settings: rectifier.rectify(raw) for settings, rectifier in rectifiers.items()}
            for config, slam in zip(configs, slams, strict=True):
                slam.track(frames[config.rectify].left, frames[config.rectify].right, raw.stamp_ns)
        path_m = np.linalg.norm(np.diff(source.truth.poses[:, :3, 3], axis=0), axis=1).sum()
        scene = make_scene("fisheye", seed)
        for config, slam in zip(configs, slams, strict=True):
            ate_m = absolute_error(slam.trajectory(), source.truth).rmse_m
            points = slam.point_cloud().points
            sample = se3.transform(scene.truth.poses[0], points[:: len(points) // 20_000 + 1])
            cloud_m = np.percentile(np.abs(scene.surface_distance(sample)), 90)
            online = "on" if config.rectify.online_extrinsics else "off"
            rows.append(
                (
                    f"{flex_deg:g}°",
                    online,
                    f"{config.mapping.radial_variance_gain:g}",
                    f"{ate_m * 1e3:.2f} mm",
                    f"{ate_m / path_m:.4%}",
                    f"{len(points):,}",
                    f"{cloud_m * 1e3:.0f} mm",
                )
            )
    header = "Online extrinsics", "Radial gain", "ATE", "Of the path", "Map points", "90 % of them within"
    return table((f"Flex (seed {seed})", *header), rows)


def recovery() -> str:
    source = open_source(DATA / REAL["MH_01"])
    frames, rows = list(source)[:61], []
    for name, axis in {
        "none": np.zeros(3),
        **dict(zip(("pitch", "yaw", "roll"), np.eye(3), strict=True)),
    }.items():
        T_left_right = source.calibration.T_left_right @ se3.exp(np.r_[0, 0, 0, math.radians(0.5) * axis])
        calibration = replace(source.calibration, T_left_right=T_left_right)
        rectifier = StereoRectifier(calibration, RectifyConfig(online_extrinsics=True))
        pairs = map(rectifier.rectify, frames)
        errors = [survey(rectifier.rig, pair.left, pair.right, 400).epipolar_error_px for pair in pairs]
        settled = max((index + 1 for index, error in enumerate(errors) if not error < ALIGNED_PX), default=0)
        seconds = [f"{(frame.stamp_ns - frames[0].stamp_ns) / 1e9:.2f} s" for frame in frames] + ["never"]
        rows.append((name, f"{errors[0]:.2f} px", f"{errors[-1]:.2f} px", seconds[settled]))
    return table(("MH_01, 0.5° turn", "Vertical disparity at first", "After 3 s", "Under 0.3 px from"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=REPORT_SEEDS[0])
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/benchmarks.md")
    args = parser.parse_args()
    cv2.setNumThreads(0)
    text = flights(args.seed) + (f"\n\n{recovery()}" if DATA.is_dir() else "")
    print(text)
    if args.publish:
        publish("flex", text)


if __name__ == "__main__":
    main()
