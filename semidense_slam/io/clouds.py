"""Point clouds as binary PLY or PCD."""

from pathlib import Path

import numpy as np

from semidense_slam.errors import SlamError
from semidense_slam.io import atomic
from semidense_slam.values import PointCloud

# Viewers of PLY show colours and ignore an intensity, so grey is written three times.
_PLY_HEADER = """ply
format binary_little_endian 1.0
element vertex {count}
property float x
property float y
property float z
property uchar red
property uchar green
property uchar blue
end_header
"""
_PCD_HEADER = """VERSION 0.7
FIELDS x y z intensity
SIZE 4 4 4 4
TYPE F F F F
COUNT 1 1 1 1
WIDTH {count}
HEIGHT 1
VIEWPOINT 0 0 0 1 0 0 0
POINTS {count}
DATA binary
"""
_FORMATS = {".ply": (_PLY_HEADER, "(3,)u1"), ".pcd": (_PCD_HEADER, "(1,)<f4")}


def check_cloud_path(path: Path | str) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise SlamError(f"{path} does not name a cloud format. End it with .ply or .pcd.")


def write_cloud(path: Path | str, cloud: PointCloud) -> None:
    """In the format of the path's suffix."""
    check_cloud_path(path)
    header, shade_type = _FORMATS[Path(path).suffix.lower()]
    records = np.empty(len(cloud.points), [("position", "(3,)<f4"), ("shade", shade_type)])
    records["position"] = cloud.points
    records["shade"] = cloud.intensities[:, None]
    atomic.write_bytes(path, header.format(count=len(records)).encode(), records.view(np.uint8).data)
