"""Rendered flights on a rigid and a flexing rig, and real frames with a turned calibration.

A few minutes once the four renders are cached.
"""

import argparse
import math
from dataclasses import replace

import cv2
import numpy as np
from reporting import DATA, ROOT, publish, table
from sequences import REAL, REPORT_SEEDS, in_parallel, progress, rendered_folder

from semidense_slam.config import Config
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
FLEX_DEG = 0.6
DEFAULT, UNCALIBRATED, MAV = (None, {}), (None, {"odometry.self_calibration": False}), ("mav", {})
# By scene and degrees of flex: a shipped config, and the changes to it.
FLIGHTS = {
    ("fisheye", 0.0): [DEFAULT, MAV],
    ("fisheye", FLEX_DEG): [DEFAULT, UNCALIBRATED, MAV, ("mav", {ONLINE: False}), ("mav", {GAIN: 0.0})],
    ("room", 0.0): [DEFAULT],
    ("room", FLEX_DEG): [DEFAULT, UNCALIBRATED],
}
ALIGNED_PX = 0.3


def flight(name: str, flex_deg: float, seed: int) -> list[tuple[str, ...]]:
    progress(f"{name}, flex {flex_deg}°")
    source, variants = open_source(rendered_folder(name, seed, flex_deg)), FLIGHTS[name, flex_deg]
    assert source.truth
    configs = [
        (read_config(ROOT / "config" / f"{file}.yaml") if file else Config()).updated(changes)
        for file, changes in variants
    ]
    rectifiers = {
        config.rectify: StereoRectifier(source.calibration, config.rectify, self_calibrates=True)
        for config in configs
    }
    slams = [Slam(rectifiers[config.rectify].rig, config) for config in configs]
    for raw in source:  # decoding takes as long as SLAM, so all variants share it
        frames = {settings: rectifier.rectify(raw) for settings, rectifier in rectifiers.items()}
        for config, slam in zip(configs, slams, strict=True):
            slam.track(frames[config.rectify].left, frames[config.rectify].right, raw.stamp_ns)
    scene, rows = make_scene(name, seed), []
    for (file, changes), slam in zip(variants, slams, strict=True):
        final, live = slam.trajectory(), slam.graph.odometry()
        live = replace(live, poses=slam.rig.to_optical(live.poses))
        errors = (f"{absolute_error(poses, source.truth).rmse_m * 1e3:.2f} mm" for poses in (live, final))
        points = slam.point_cloud().points
        sample = se3.transform(scene.truth.poses[0], points[:: len(points) // 20_000 + 1])
        cloud = (
            f"{np.percentile(np.abs(scene.surface_distance(sample)), 90) * 1e3:.0f} mm"
            if len(points)
            else "–"
        )
        changed = (f"`{key}: {str(value).lower()}`" for key, value in changes.items())
        label = ", ".join([f"`{file}`" if file else "default", *changed])
        rows.append((name, f"{flex_deg:g}°", label, *errors, f"{len(points):,}", cloud))
    return rows


def flights(names: list[str], seed: int) -> str:
    cases = [(name, flex_deg, seed) for name, flex_deg in FLIGHTS if name in names]
    rows = [row for own in in_parallel(flight, cases) for row in own]
    header = "Flex", "Parameters", "Live ATE", "Final ATE", "Map points", "90 % of them within"
    return table((f"Scene (seed {seed})", *header), rows)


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
    return table(
        ("`image_rect` of MH_01, 0.5° turn", "Vertical disparity at first", "After 3 s", "Under 0.3 px from"),
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["fisheye", "room"], help="fisheye, room or both")
    parser.add_argument("--seed", type=int, default=REPORT_SEEDS[0])
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/benchmarks.md")
    args = parser.parse_args()
    cv2.setNumThreads(0)
    text = flights(args.names, args.seed) + (f"\n\n{recovery()}" if DATA.is_dir() else "")
    print(text)
    if args.publish:
        publish("flex", text)


if __name__ == "__main__":
    main()
