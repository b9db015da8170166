"""Depth maps against Middlebury's and rendered truth, and the cloud against the rendered surfaces.

Takes a few minutes with cached renders. With the default arguments it writes its tables in
docs/benchmarks.md.
"""

import argparse
import sys

import numpy as np
import sequences
from reporting import DATA, publish, table
from sequences import RENDERED, progress

from semidense_slam.arrays import Array
from semidense_slam.config import Config
from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.config_file import apply_overrides
from semidense_slam.io.images import read_image
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.pipeline import Slam
from semidense_slam.runner import Runner
from semidense_slam.simulation.scene import Scene
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import Keyframe, Trajectory
from semidense_slam.warmup import warm_up

_MIDDLEBURY = {"cones": ("im2", "im6", "disp2", 4), "reindeer": ("view1", "view5", "disp1", 2)}
_KEYFRAMES = 15  # of each run, evenly spread
_CLOUD_POINTS = 20_000  # of each run

_METHOD = """`python benchmarks/depth_quality.py`, seeds {seeds}. Errors are in disparity, at every pixel
with a depth and a truth, occluded ones too. Gradient pixels are those over `mapping.min_gradient`, a window's
width inside the image. Rendered rows pool {keyframes} keyframes a run. The map's keyframes are placed once by
their estimated poses, after the ATE's alignment, and once by their true ones. Range is from the keyframe that
saw the point. The moving object is no true surface."""


class DepthScore:
    def __init__(self) -> None:
        self._errors_px: list[Array] = []
        self._gradient = self._gradient_kept = 0

    def add(self, disparity: Array, true_disparity: Array, gradient: Array) -> None:
        """`disparity` is 0 where there is none, and the truth NaN."""
        known, kept = np.isfinite(true_disparity), disparity > 0
        self._errors_px.append(abs(disparity - true_disparity)[known & kept])
        self._gradient += int((known & (gradient > 0)).sum())
        self._gradient_kept += int((known & kept & (gradient > 0)).sum())

    def cells(self) -> list[str]:
        errors = np.concatenate(self._errors_px)
        shares = float(np.mean(errors <= 1)), self._gradient_kept / self._gradient
        return [
            *map(_percent, shares),
            f"{np.median(errors):.3f}",
            f"{len(errors) // len(self._errors_px):,}",
        ]


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def middlebury_row(name: str, config: Config) -> list[str]:
    *files, steps_per_px = _MIDDLEBURY[name]
    left, right, truth = (read_image(DATA / "middlebury" / name / f"{file}.png") for file in files)
    height, width = left.shape
    rig = StereoRig(
        1000, 1000, width / 2, height / 2, 0.1, width, height
    )  # any rig gives the same disparities
    matcher, score = StereoMatcher(rig, config.mapping), DepthScore()
    disparity = matcher.match(left, right).inverse_depth * rig.focal_baseline
    score.add(disparity, np.where(truth > 0, truth / steps_per_px, np.nan), matcher.gradient_pixels(left))
    return [f"Middlebury {name}", "instant", *score.cells()]


def scene_rows(name: str, seeds: list[int], config: Config) -> tuple[list[list[str]], list[str]]:
    instant, fused, clouds = DepthScore(), DepthScore(), []
    for seed in seeds:
        progress(f"{name} {seed}")
        sequence, scene = sequences.load(name, seed), make_scene(name, seed)
        rig, keyframes = sequence.rig, list[Keyframe]()
        slam, matcher = Slam(rig, config), StereoMatcher(rig, config.mapping)
        with Runner(slam, keyframes.append) as runner:
            for frame in sequence.frames:
                runner.track(frame)
        indices = np.searchsorted(sequence.truth.stamps_ns, [keyframe.stamp_ns for keyframe in keyframes])
        for vertex in np.unique(np.linspace(1, len(keyframes) - 1, _KEYFRAMES).astype(int)):
            frame = sequence.frames[indices[vertex]]
            truth, gradient = (
                rig.focal_baseline / scene.depth(indices[vertex], rig),
                matcher.gradient_pixels(frame.left),
            )
            for score, depth in (
                (instant, matcher.match(frame.left, frame.right)),
                (fused, keyframes[vertex].depth),
            ):
                score.add(depth.inverse_depth * rig.focal_baseline, truth, gradient)
        clouds.append(cloud_errors(slam, scene, sequence.truth, indices))
    errors = np.concatenate(clouds, axis=1)
    cloud_row = [
        name,
        *(_percent(np.mean(row <= 0.02)) for row in errors),
        f"{100 * np.median(errors[0]):.2f} %",
    ]
    return [[name, "instant", *instant.cells()], [name, "fused", *fused.cells()]], cloud_row


def cloud_errors(slam: Slam, scene: Scene, truth: Trajectory, indices: Array) -> Array:
    """Distance to the true surface over range, for a sample of the map: by estimated and by true poses."""
    graph = slam.graph
    T_world_map = absolute_error(graph.trajectory(), truth).T_truth_estimate
    poses, rng = graph.mapped_keyframes(), np.random.default_rng(0)
    estimated, true, ranges = [], [], []
    for vertex, T_map_cam in poses.items():  # the same number from each, as the map's cloud takes them
        points = graph.keyframe_points(vertex)
        points = points[rng.permutation(len(points))[: _CLOUD_POINTS // len(poses)]]
        estimated.append(se3.transform(T_world_map @ T_map_cam, points))
        true.append(se3.transform(truth.poses[indices[vertex]], points))
        ranges.append(np.linalg.norm(points, axis=1))
    distances = [scene.surface_distance(np.concatenate(placed)) for placed in (estimated, true)]
    return np.array(distances) / np.concatenate(ranges)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sequences.add_selection(parser, (*_MIDDLEBURY, *RENDERED))
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter")
    args = parser.parse_args()
    config = apply_overrides(Config(), args.set)
    warm_up(progress)
    depth_rows = [middlebury_row(name, config) for name in args.names if name in _MIDDLEBURY]
    cases = [(name, args.seeds, config) for name in args.names if name not in _MIDDLEBURY]
    results = sequences.in_parallel(scene_rows, cases)
    depth_rows += [row for rows, _ in results for row in rows]
    cloud_rows = [cloud_row for _, cloud_row in results]
    depth_header = [
        "Images",
        "Depth",
        "Within 1 px",
        "Gradient pixels kept",
        "Median error, px",
        "Pixels a map",
    ]
    cloud_header = ["Cloud", "Within 2 % of range", "With true poses", "Median distance ÷ range"]
    method = _METHOD.format(seeds=", ".join(map(str, args.seeds)), keyframes=_KEYFRAMES)
    text = "\n\n".join([table(depth_header, depth_rows), table(cloud_header, cloud_rows), method])
    print(text)
    if not sys.argv[1:]:
        publish("depth_quality", text)


if __name__ == "__main__":
    main()
