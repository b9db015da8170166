"""`export`: a saved map as a cloud, as Nav2's map files or as an OctoMap."""

import argparse
import logging
import math
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.gravity import levelled
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.graph.occupancy import FREE, OCCUPIED, OccupancyMapper
from semidense_slam.graph.voxels import cast_voxels
from semidense_slam.io.clouds import write_cloud
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.nav2_map import image_path, write_nav2_map
from semidense_slam.io.octomap import write_octomap
from semidense_slam.values import PointCloud

_log = logging.getLogger(__name__)
_FORWARD_MOUNT = (0.0, 0.0, 0.0, -0.5, 0.5, -0.5, 0.5)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP", help="a file made by `run --map` or `save_map`")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="ending in .ply or .pcd for the cloud, in .yaml for Nav2, or in .bt for OctoMap",
    )
    parser.add_argument(
        "--max-points",
        type=int,
        default=GraphConfig.max_cloud_points,
        metavar="N",
        help="thin a larger cloud evenly (default: %(default)s)",
    )
    parser.add_argument(
        "--mount",
        type=_finite,
        nargs=7,
        metavar=("X", "Y", "Z", "QX", "QY", "QZ", "QW"),
        help="the left camera's optical frame in base_link (default: it looks forward; a cloud stays in it)",
    )
    parser.add_argument(
        "--resolution", type=_positive, metavar="M", help="of cells (default: 0.05) and voxels (default: 0.1)"
    )
    parser.add_argument(
        "--max-range",
        type=_positive,
        default=8.0,
        metavar="M",
        help="how far a keyframe's rays are followed (default: %(default)s)",
    )
    parser.add_argument(
        "--heights",
        type=_finite,
        nargs=2,
        default=(-0.5, 0.5),
        metavar=("LOW", "HIGH"),
        help="the z between which points are obstacles to Nav2 (default: -0.5 0.5)",
    )


def main(args: argparse.Namespace) -> int:
    write = _WRITERS.get(args.out.suffix.lower())
    if not write:
        raise SlamError(f"{args.out} does not name a format. End it with one of {', '.join(_WRITERS)}.")
    for path in (args.out, image_path(args.out)) if write is _grid else (args.out,):
        if path.resolve() == args.map.resolve():
            raise SlamError(f"{path} is the map itself. Choose another name for the export.")
    is_optical = write is _cloud and not args.mount
    T_base_optical = np.eye(4) if is_optical else _mount(args.mount or _FORWARD_MOUNT)
    config = GraphConfig(max_cloud_points=args.max_points)
    with MapFile(args.map, read_only=True) as store:
        rig = store.saved_rig()
        graph = KeyframeGraph(rig, config, close_loops=False, store=store)
        T_base_map = T_base_optical @ rig.T_optical_rect
        content = write(args, graph, T_base_map if is_optical else levelled(T_base_map, graph.gravity))
    if graph.segment_count > 1:
        _log.warning(
            f"{args.map} has {graph.segment_count} segments that no loop joins. Those of separate runs have "
            "no common frame, so only the largest such group is written."
        )
    print(f"{args.out}: {content} of {len(graph.mapped_keyframes())} keyframes")
    return 0


def _cloud(args: argparse.Namespace, graph: KeyframeGraph, T_out_map: Pose) -> str:
    cloud = graph.point_cloud()
    points = se3.transform(T_out_map.astype(np.float32), cloud.points)
    write_cloud(args.out, PointCloud(points, cloud.intensities))
    return f"{len(points):,} points"


def _grid(args: argparse.Namespace, graph: KeyframeGraph, T_out_map: Pose) -> str:
    low_m, high_m = args.heights
    grid = OccupancyMapper(T_out_map, args.resolution or 0.05, low_m, high_m, args.max_range).update(graph)
    if grid is None:
        raise SlamError(f"{args.map} holds no keyframe with points.")
    write_nav2_map(args.out, grid)
    free, occupied = (np.count_nonzero(grid.cells == state) for state in (FREE, OCCUPIED))
    return f"{free:,} free and {occupied:,} occupied cells, {grid.resolution_m:g} m wide,"


def _octree(args: argparse.Namespace, graph: KeyframeGraph, T_out_map: Pose) -> str:
    voxels = cast_voxels(graph, T_out_map, args.resolution or 0.1, args.max_range)
    write_octomap(args.out, voxels)
    free, occupied = (
        sum(np.count_nonzero(block == state) for block in voxels.blocks.values())
        for state in (FREE, OCCUPIED)
    )
    return f"{free:,} free and {occupied:,} occupied voxels, {voxels.resolution_m:g} m wide,"


_WRITERS = {".ply": _cloud, ".pcd": _cloud, ".yaml": _grid, ".bt": _octree}


def _mount(values: tuple[float, ...]) -> Pose:
    if abs((length := math.hypot(*values[3:])) - 1) > 0.01:
        raise SlamError(f"The quaternion of --mount has length {length:.3g}, not 1. Give X Y Z QX QY QZ QW.")
    return se3.from_quaternion(values[3:], values[:3])


def _finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a finite number")


def _positive(text: str) -> float:
    if (value := _finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return value
