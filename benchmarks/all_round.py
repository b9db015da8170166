"""Three pairs and the whole fisheye view: turns, blank walls, coverage, real lenses, and there and back.

Takes about 4 minutes on 2 cores, and as long again once to render the scenes.
"""

import argparse
import math
from itertools import pairwise

import numpy as np
import sequences
from reporting import DATA, publish, table
from sequences import REPORT_SEEDS, cached_render

from semidense_slam import Slam
from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.geometry import se3
from semidense_slam.graph.pixels import pixel_points
from semidense_slam.graph.store import MemoryStore
from semidense_slam.io.sources import open_source
from semidense_slam.rectify.checks import survey
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rig_rectifier import RigRectifier
from semidense_slam.runner import Runner
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import RigFrame, Trajectory

_FALSE_M, _FALSE_DEG = 0.15, 3.0
_QUARTER_SECOND = 8  # frames
_BANDS, _SECTORS, _LEAST_POINTS = 40, 120, 3  # cells of equal area, about 3° wide
_OFF_AXIS_DEG = 50
# Model-labelled in TUM-VI's first pair: the view, its columns and its rows.
_SURFACES = {
    "floor": (2, (80, 481), (0, 101)),
    "wall": (0, (140, 420), (100, 280)),
    "ceiling lamps": (1, (90, 440), (40, 85)),
}
_STAGGERED, _ONE_AND_THREE = {"frames": 240, "staggered": True}, {"one pair": 1, "three pairs": 3}
_SCENES = {
    "staggered": ("room", _STAGGERED, {"staggered, all see": 3}),
    "turns": ("room", _STAGGERED | {"take_turns": True}, {"staggered, one sees at a time": 3}),
    "walls": ("walls", {}, _ONE_AND_THREE),
    "return": ("return", {}, _ONE_AND_THREE),
}
_METHOD = f"""`python benchmarks/all_round.py`, without an IMU. The rendered pairs look 120° apart. Staggered
pairs are half and a quarter of a period off the first. Those that take turns never see together, so frames
between two of them are carried. A loop is false if it is off by {_FALSE_M} m or {_FALSE_DEG:g}°. Coverage
counts the cells of about 3°, seen from the first camera, that hold {_LEAST_POINTS} points of the map. A point
is right if its range is within 3 % of the true one along its own ray. Vertical disparity is the median of
matches that are free to leave their row, in pixels of the view that they are in. TUM-VI's surfaces are
model-labelled boxes in the first keyframe. Each gets a least-squares plane, but the lamps hang in a row, so
theirs is held parallel to the floor."""


def fly(label, scene, pairs=3):
    source = open_source(cached_render(f"{label}-{scene.seed}", scene), pairs=pairs)
    rectifier, stamps_ns = RigRectifier(source.calibrations, RectifyConfig(), True), []
    slam = Slam(rectifier.rig)
    with Runner(slam, lambda keyframe: stamps_ns.append(keyframe.stamp_ns)) as runner:
        frames = [runner.track(rectifier.rectify(frame)) for _, frame in source.read_rig()]
    live = slam.graph.odometry()
    errors_mm = [
        1e3 * absolute_error(own, source.truth).rmse_m
        for own in (Trajectory(live.stamps_ns, slam.rig.to_optical(live.poses)), slam.trajectory())
    ]
    true = scene.poses[np.searchsorted(scene.truth.stamps_ns, stamps_ns)] @ slam.rig.T_optical_rect
    loops = [edge for edge in slam.graph.edges() if edge.is_loop]
    offs = [
        se3.between(se3.between(true[edge.source], true[edge.target]), edge.T_source_target) for edge in loops
    ]
    false = sum(se3.distance_m(T) > _FALSE_M or math.degrees(se3.angle_rad(T)) > _FALSE_DEG for T in offs)
    opposed = sum(edge.T_source_target[2, 2] < 0 for edge in loops)
    lost, carried = sum(not frame.has_pose for frame in frames), sum(frame.carried for frame in frames)
    return "{:.1f} / {:.1f}".format(*errors_mm), f"{lost} / {carried}", f"{opposed} / {false}"


def flights(label, seed):
    name, options, cases = _SCENES[label]
    scene = make_scene(name, seed, pairs=3, **options)
    return {f"`{name}`, {case}": fly(label, scene, pairs) for case, pairs in cases.items()}


def coverage(seed, pairs, periphery):
    """In steradians, and the share of right points beyond the angle."""
    scene = make_scene("fisheye", seed, _QUARTER_SECOND, pairs=pairs, moving_object=False)
    scenes, store, stamps_ns = (scene, *scene.further_pairs), MemoryStore(), []
    rectifier = RigRectifier([own.calibration for own in scenes], RectifyConfig(periphery=periphery), True)
    slam = Slam(rectifier.rig, store=store)
    with Runner(slam, lambda keyframe: stamps_ns.append(keyframe.stamp_ns)) as runner:
        for frames in zip(*scenes, strict=True):
            runner.track(rectifier.rectify(RigFrame(frames[0].stamp_ns, dict(enumerate(frames)))))
    rays = slam.point_cloud().points
    heights = (rays[:, 1] / np.linalg.norm(rays, axis=1) + 1) / 2.0001
    cells = (heights * _BANDS).astype(int) * _SECTORS + (
        np.arctan2(rays[:, 0], rays[:, 2]) / (2 * np.pi) % 1 * _SECTORS
    ).astype(int)
    steradians = 4 * np.pi * np.count_nonzero(np.bincount(cells) >= _LEAST_POINTS) / (_BANDS * _SECTORS)
    right = []
    for vertex in slam.graph.vertices():
        index = int(np.searchsorted(scene.truth.stamps_ns, stamps_ns[vertex]))
        for view in store.views(vertex):
            rig, pixels = view.camera.stereo, view.cloud_pixels(shaded=False)
            points, true_m = pixel_points(rig, pixels), scenes[view.camera.id.pair].depth(index, rig)
            cosines = points @ rig.R_optical_rect[2] / np.linalg.norm(points, axis=1)
            is_right = np.abs(points[:, 2] / true_m[pixels["v"], pixels["u"]] - 1) < 0.03
            right.append(is_right[cosines < math.cos(math.radians(_OFF_AXIS_DEG))])
    return steradians, np.concatenate(right).mean()


def real_lenses():
    source = open_source(DATA / "tumvi_dso")
    rectifier = RigRectifier(source.calibrations, RectifyConfig()).pairs[0]
    angles, errors = [], []
    for frame in map(rectifier.rectify, source):
        for part, rig in enumerate(rectifier.views):
            images = frame.view(part)
            matches = survey(rig, images.left, images.right, cells=400)
            rays = rig.unproject(matches.u, matches.v, np.ones(len(matches)))
            angles.append(np.degrees(np.arccos(rays @ rig.R_optical_rect[2] / np.linalg.norm(rays, axis=1))))
            errors.append(np.abs(matches.vertical))
    angles, errors, limits = np.concatenate(angles), np.concatenate(errors), (0, 30, 50, 65, 75, 88)
    bands = [errors[(angles >= low) & (angles < high)] for low, high in pairwise(limits)]
    header = [
        "Real 195° lenses (TUM-VI), off the axis",
        *(f"{low}–{high}°" for low, high in pairwise(limits)),
    ]
    return table(
        header,
        [["Vertical disparity, px (matches)", *(f"{np.median(band):.2f} ({len(band)})" for band in bands)]],
    )


def real_surfaces():
    source, store = open_source(DATA / "tumvi_dso"), MemoryStore()
    rectifier = RigRectifier(source.calibrations, RectifyConfig(), True)
    with Runner(Slam(rectifier.rig, store=store)) as runner:
        for _, frame in source.read_rig():
            runner.track(rectifier.rectify(frame))
    views, normals, rows = {view.camera.id.part: view for view in store.views(0)}, [], []
    for name, (part, (left, right), (top, bottom)) in _SURFACES.items():
        rig, pixels = views[part].camera.stereo, views[part].cloud_pixels(shaded=False)
        u, v = pixels["u"], pixels["v"]
        inside = pixels[(u >= left) & (u < right) & (v >= top) & (v < bottom)]
        points = pixel_points(rig, inside) @ rig.R_optical_rect.T
        centred = points - points.mean(axis=0)
        normals.append(normals[0] if "lamps" in name else np.linalg.eigh(centred.T @ centred)[1][:, 0])
        off_m, range_m = np.abs(centred @ normals[-1]), np.linalg.norm(points, axis=1)
        tilt_deg = math.degrees(math.acos(min(abs(normals[-1] @ normals[0]), 1)))
        figures = (
            f"{np.median(range_m):.1f}",
            f"{1e3 * np.median(off_m):.0f}",
            f"{np.mean(off_m < 0.03 * range_m):.0%}",
        )
        rows.append([name, str(len(points)), *figures, f"{tilt_deg:.0f}°" if name == "wall" else ""])
    header = ["Points", "Range, m", "Median off the plane, mm", "Within 3 % of range", "Angle to the floor"]
    return table(["TUM-VI's cloud", *header], rows)


def flights_table(seeds):
    results = iter(sequences.in_parallel(flights, [(label, seed) for seed in seeds for label in _SCENES]))
    by_seed = [{name: row for _ in _SCENES for name, row in next(results).items()} for _ in seeds]
    rows = [[name, *(", ".join(own[name][k] for own in by_seed) for k in range(3))] for name in by_seed[0]]
    named = f"Rendered, seeds {', '.join(map(str, seeds))}"
    return table([named, "ATE live / final, mm", "Frames lost / carried", "Loops facing back / false"], rows)


def coverage_table(seeds):
    rigs, rows = (
        {"one pair, `image_rect` alone": (1, False), "one pair": (1, True), "three pairs": (3, True)},
        [],
    )
    for name, rig in rigs.items():
        steradians, shares = zip(*(coverage(seed, *rig) for seed in seeds), strict=True)
        rows.append(
            [name, ", ".join(f"{own:.1f}" for own in steradians), ", ".join(f"{own:.1%}" for own in shares)]
        )
    header = [
        "The map after 0.25 s of `fisheye`",
        "Coverage, sr",
        f"Right beyond {_OFF_AXIS_DEG}° off the axis",
    ]
    return table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=REPORT_SEEDS)
    seeds = parser.parse_args().seeds
    tables = flights_table(seeds), coverage_table(seeds), real_lenses(), real_surfaces()
    print(text := "\n\n".join([*tables, _METHOD]))
    if seeds == REPORT_SEEDS:
        publish("all_round", text)


if __name__ == "__main__":
    main()
