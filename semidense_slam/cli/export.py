"""`export`: the cloud of a saved map."""

import argparse
import logging
from pathlib import Path

import numpy as np

from semidense_slam.errors import SlamError
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io.clouds import check_cloud_path, write_cloud
from semidense_slam.io.map_file import MapFile
from semidense_slam.values import PointCloud

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP", help="a file made by `run --map` or `save_map`")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="ending in .ply or .pcd")
    parser.add_argument(
        "--max-points",
        type=int,
        default=GraphConfig.max_cloud_points,
        metavar="N",
        help="thin a larger cloud evenly (default: %(default)s)",
    )


def main(args: argparse.Namespace) -> int:
    check_cloud_path(args.out)
    config = GraphConfig(max_cloud_points=args.max_points)
    if args.out.resolve() == args.map.resolve():
        raise SlamError(f"{args.out} is the map itself. Choose another name for the cloud.")
    with MapFile(args.map, read_only=True) as store:
        rig = store.saved_rig()
        graph = KeyframeGraph(rig, config, close_loops=False, store=store)
        cloud = graph.point_cloud()
    if graph.segment_count > 1:
        _log.warning(
            f"{args.map} has {graph.segment_count} segments that no loop joins. Those of separate runs have "
            "no common frame, so only the largest such group is written."
        )
    points = cloud.points @ rig.R_optical_rect.T.astype(np.float32)
    write_cloud(args.out, PointCloud(points, cloud.intensities))
    print(f"{args.out}: {len(points):,} points of {len(graph.mapped_keyframes())} keyframes")
    return 0
