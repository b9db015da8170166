"""Live obstacles: ranges against truth, thin things, real frames, cost, and a plate before the running nodes.

Takes 2.5 minutes with cached renders. With the default arguments it writes its tables in docs/benchmarks.md.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import sequences
from reporting import DATA, hardware, publish, table
from sequences import progress

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.images import read_image
from semidense_slam.io.sources import open_source
from semidense_slam.obstacles.depth_camera import DepthCamera
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.simulation.props import with_rod
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import StereoFrame

FLIGHTS = ("room", "aggressive", "fisheye")
RANGE_M, TOLERANCE, CELL_DEG = 5.0, 0.1, 5
CELLS = (180 // CELL_DEG) ** 2
FRAMES_A_FLIGHT = 15
RODS = {  # diameter, distance and lean
    "Pole, 2 cm at 3 m": (0.02, 3.0, 0),
    "Cable, 1 cm at 1.5 m, 45° off the baseline": (0.01, 1.5, 45),
    "Cable, 1 cm at 1.5 m, 15° off the baseline": (0.01, 1.5, 75),
    "Cable, 1 cm at 1.5 m, along the baseline": (0.01, 1.5, 90),
}
REAL = {"MH_01": "euroc/MH_01_easy", "V1_01": "euroc/V1_01_easy_sparse", "KITTI 06": "kitti/sequences/06"}
MIDDLEBURY = {"cones": ("im2", "im6", "disp2", 4), "reindeer": ("view1", "view5", "disp1", 2)}

METHOD = """`python benchmarks/obstacles.py`, seeds {seeds}, about 15 frames a flight, on {hardware}.

- A cell is 5° of azimuth by 5° of elevation. It holds a surface if a tenth of it is within 5 m, textured
  (2 grey levels a pixel along the rows) and seen by both cameras.
- It is right if its nearest point of `obstacles` is at most 10 % beyond the nearest such surface, and at most
  10 % before the nearest of any kind. It is false if that point is within 5 m and further before it.
- A rod is plain grey, before the furnished room. It is cut into pieces of 2.5°, and a piece shows if a point
  lies within 1° and 10 % of its range.
- `StereoSGBM` has its default five paths, blocks of 5 and the same disparities. Times are CPU time.
- The plate's times count from the last frame before the change to the cloud's arrival."""


def percent(share: float, digits: int = 1) -> str:
    return f"{100 * share:.{digits}f} %"


def rectified(folder: Path, count: int) -> tuple[StereoRig, Iterator[tuple[int, StereoFrame]]]:
    """About `count` frames, evenly spread, with their indices."""
    source = open_source(folder)
    rectifier = StereoRectifier(source.calibration)
    chosen = islice(enumerate(source), 0, None, max(len(source) // count, 1))
    return rectifier.rig, ((index, rectifier.rectify(frame)) for index, frame in chosen)


def cells_of(points: Array) -> Array:
    x, y, z = np.moveaxis(points, -1, 0)
    angles = np.degrees([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))])
    azimuth, elevation = ((angles + 90) // CELL_DEG).astype(int)
    return azimuth * (180 // CELL_DEG) + elevation


def nearest(cells: Array, ranges: Array) -> Array:
    result = np.full(CELLS, np.inf)
    np.minimum.at(result, cells.ravel(), ranges.ravel().astype(float))
    return result


def flight_row(name: str, seeds: list[int]) -> list[str]:
    holding = right = in_view = false = 0
    for seed in seeds:
        progress(f"{name} {seed}")
        scene = make_scene(name, seed)
        rig, frames = rectified(sequences.rendered_folder(name, seed), FRAMES_A_FLIGHT)
        camera, (v, u) = DepthCamera(rig), np.indices(rig.shape)
        rays = rig.unproject(u, v, np.ones(rig.shape))
        cells, lengths = cells_of(rays), np.linalg.norm(rays, axis=2)
        least_pixels = 0.1 * np.maximum(np.bincount(cells.ravel(), minlength=CELLS), 500)
        for index, frame in frames:
            depth = scene.depth(index, rig)
            ranges, right_u = depth * lengths, u - rig.focal_baseline / depth
            unhidden = right_u <= np.minimum.accumulate(right_u[:, ::-1], axis=1)[:, ::-1] + 0.5
            textured = cv2.blur(abs(cv2.Sobel(frame.left, cv2.CV_32F, 1, 0, scale=1 / 8)), (5, 5)) > 2
            surface = (right_u >= 0) & unhidden & textured & (ranges < RANGE_M)
            holds = np.bincount(cells[surface], minlength=CELLS) >= least_pixels
            wanted, anything = nearest(cells[surface], ranges[surface]), nearest(cells, ranges)
            points = camera.points(camera.depth(frame.left, frame.right), 4 * RANGE_M)
            reported = nearest(cells_of(points), np.linalg.norm(points, axis=1))
            early = reported < (1 - TOLERANCE) * anything
            holding += holds.sum()
            right += np.sum(holds & ~early & (reported <= (1 + TOLERANCE) * wanted))
            in_view += np.isfinite(anything).sum()
            false += np.sum(early & (reported < RANGE_M))
    return [name, f"{holding:,}", percent(right / holding), percent(false / in_view, 2)]


def rod_row(name: str, seeds: list[int]) -> list[str]:
    diameter_m, distance_m, lean_deg = RODS[name]
    along = np.array([-np.sin(np.radians(lean_deg)), np.cos(np.radians(lean_deg)), 0])
    shares = []
    for seed in seeds:
        room = make_scene("hover", seed, 1, rectified=True, moving_object=False)
        camera, background = DepthCamera(room.rig), room.depth(0)
        for sideways in (-0.2, 0.0, 0.2):
            centre = distance_m * np.array([sideways, -0.1, 1])
            frame = with_rod(room, centre, diameter_m, 0.4 * distance_m, lean_deg).frame(0)
            points = camera.points(camera.depth(frame.left, frame.right), RANGE_M)
            pieces = centre + np.radians(2.5) * distance_m * np.arange(-4, 5)[:, None] * along
            u, v = room.rig.project(pieces).round().astype(int).T
            pieces = pieces[background[v, u] > 1.2 * distance_m]  # nothing else there could pass for it
            ranges, true_ranges = np.linalg.norm(points, axis=1), np.linalg.norm(pieces, axis=1)[:, None]
            aligned = pieces @ points.T > np.cos(np.radians(1)) * ranges * true_ranges
            shares.append(np.any(aligned & (abs(ranges / true_ranges - 1) < TOLERANCE), axis=1))
    seen = [share.any() for share in shares if len(share)]
    return [name, f"{sum(seen)} of {len(seen)}", percent(np.concatenate(shares).mean(), 0)]


def sgbm_of(camera: DepthCamera) -> Callable[[Image, Image], Array]:
    count = round(camera.stereo_rig.focal_baseline / camera.min_depth_m) // 16 * 16
    return partial(sgbm, count)


def sgbm(count: int, left: Image, right: Image) -> Array:
    return cv2.StereoSGBM.create(0, count, 5, 200, 800, 1, 0, 10, 100, 2).compute(left, right) / np.float32(
        16
    )


def timed(function: Callable[[Image, Image], Array], frame: StereoFrame) -> tuple[Array, float]:
    start = time.thread_time()
    return function(frame.left, frame.right), (time.thread_time() - start) * 1e3


def real_row(name: str) -> list[str]:
    progress(name)
    rig, frames = rectified(DATA / REAL[name], 25)
    camera, known, agreeing, alarms, times_ms = DepthCamera(rig), [], [], [], []
    for _, frame in frames:
        (depth, own_ms), (reference, reference_ms) = timed(camera.depth, frame), timed(sgbm_of(camera), frame)
        reference = reference[: 2 * len(depth) : 2, : 2 * depth.shape[1] : 2]
        both = (depth > 0) & (reference > 0)
        error_px = abs(rig.focal_baseline / depth - reference)[both]
        agreeing.append(error_px <= np.maximum(TOLERANCE * reference[both], 1))
        known.append(np.mean(depth > 0))
        alarms.append(np.any(depth == -np.inf))
        times_ms.append((own_ms, reference_ms))
    own_ms, reference_ms = np.median(times_ms, axis=0)
    shares = percent(np.mean(known), 0), percent(np.concatenate(agreeing).mean())
    cost = f"{own_ms:.1f} / {reference_ms:.0f} ms = {own_ms / reference_ms:.2f}"
    return [name, f"{camera.min_depth_m:.2f} m", *shares, f"{sum(alarms)} of {len(alarms)}", cost]


def middlebury_row(name: str) -> list[str]:
    *files, steps_per_px = MIDDLEBURY[name]
    left, right, truth = (read_image(DATA / "middlebury" / name / f"{file}.png") for file in files)
    rig = StereoRig(1, 1, 0, 0, 1, *left.shape[::-1])  # depth is 1 / disparity
    disparity = 1 / DepthCamera(rig).depth(left, right)
    truth = truth[: 2 * len(disparity) : 2, : 2 * disparity.shape[1] : 2] / steps_per_px
    known = (disparity > 0) & (truth > 0)
    ratios = truth[known] / disparity[known]
    shares = known.sum() / np.sum(truth > 0), np.mean(ratios < 1 - TOLERANCE), np.mean(ratios > 1 + TOLERANCE)
    return [name, *map(percent, shares)]


def near_pair(picture: Path | None) -> str:
    rectifier = StereoRectifier(open_source(DATA / REAL["MH_01"]).calibration)
    images = (read_image(DATA / "near_pair" / f"{side}.png") for side in ("left", "right"))
    rig, frame = rectifier.rig, rectifier.rectify(StereoFrame(0, *images))
    depth = DepthCamera(rig).depth(frame.left, frame.right).repeat(2, 0).repeat(2, 1)
    # A border on the left lets SGBM search there too.
    padded = (
        cv2.copyMakeBorder(image, 0, 0, 256, 0, cv2.BORDER_CONSTANT) for image in (frame.left, frame.right)
    )
    disparities = rig.focal_baseline / depth, sgbm(256, *padded)[:, 256:]
    parts = {  # outlines of what both cameras see, and the disparities that it has
        "The plank's edge": ([(290, 262), (660, 176), (660, 186), (290, 300)], 110, 290),
        "The net": ([(120, 130), (200, 118), (228, 145), (222, 190), (120, 205)], 70, 140),
        "The near plank's top": ([(420, 280), (720, 200), (720, 330), (460, 330)], 150, 440),
    }
    rows = []
    for name, (outline, least, most) in parts.items():
        inside = cv2.fillPoly(np.zeros(rig.shape, np.uint8), [np.array(outline)], (1,)) > 0
        rows.append(
            [
                name,
                *(
                    percent(np.mean((each[inside] > least) & (each[inside] < most)), 0)
                    for each in disparities
                ),
            ]
        )
    if picture:
        views = [cv2.cvtColor(frame.left, cv2.COLOR_GRAY2BGR)]
        cv2.polylines(views[0], [np.array(outline) for outline, _, _ in parts.values()], True, (0, 0, 255))
        for each in disparities:
            shade = 255 * np.sqrt(np.nan_to_num(each).clip(0, 450) / 450)
            views.append(
                cv2.applyColorMap(shade.astype(np.uint8), cv2.COLORMAP_TURBO) * (each > 0)[..., None]
            )
        views[1][depth == -np.inf] = 255
        cv2.imwrite(str(picture), np.hstack(views))
    return table(["`near_pair`: share with a plausible depth", "Here", "`StereoSGBM`, 256 disparities"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sequences.add_selection(parser, FLIGHTS)
    parser.add_argument(
        "--picture", type=Path, help="write near_pair beside its depth and SGBM's to this PNG"
    )
    parser.add_argument("--no-nodes", action="store_true", help="leave out what needs ROS")
    args = parser.parse_args()
    cv2.setNumThreads(0)
    DepthCamera.warm_up()
    real_header = ["Real frames", "Least depth", "Pixels with depth", "Within 10 % or 1 px of SGBM"]
    tables = [
        table(
            ["Flight", "Cells that hold a surface", "Right", "False, of all cells"],
            [flight_row(name, args.seeds) for name in args.names],
        ),
        table(
            ["On the EuRoC rig", "Found", "Share of its length"], [rod_row(name, args.seeds) for name in RODS]
        ),
        table(
            [*real_header, "Frames with a too-near area", "Time ÷ SGBM's"], [real_row(name) for name in REAL]
        ),
        table(
            ["Middlebury", "Pixels with depth", "Of those, over 10 % too near", "Over 10 % too far"],
            [middlebury_row(name) for name in MIDDLEBURY],
        ),
        near_pair(args.picture),
    ]
    if not args.no_nodes:
        import obstacles_live

        tables.append(obstacles_live.measure(args.seeds[0]))
    text = "\n\n".join([*tables, METHOD.format(seeds=", ".join(map(str, args.seeds)), hardware=hardware())])
    print(text)
    if not sys.argv[1:]:
        publish("obstacles", text)


if __name__ == "__main__":
    main()
