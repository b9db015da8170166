import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.io.clouds import write_cloud
from semidense_slam.values import PointCloud

POINTS = np.array([[1.5, -2, 3], [4, 5, 6e3]], np.float32)


@pytest.mark.parametrize("count", [0, 2])
def test_ply_holds_what_its_header_declares(tmp_path, count):
    write_cloud(tmp_path / "map.ply", PointCloud(POINTS[:count], np.array([7, 255], np.uint8)[:count]))
    header, body = (tmp_path / "map.ply").read_bytes().split(b"end_header\n")
    lines = [line.split() for line in header.decode().splitlines()]
    assert lines[:3] == [
        ["ply"],
        ["format", "binary_little_endian", "1.0"],
        ["element", "vertex", str(count)],
    ]
    records = np.frombuffer(
        body, [(name, {"float": "<f4", "uchar": "u1"}[kind]) for _, kind, name in lines[3:]]
    )
    assert records.dtype.names == ("x", "y", "z", "red", "green", "blue")
    assert records.tolist() == [(1.5, -2, 3, 7, 7, 7), (4, 5, 6e3, 255, 255, 255)][:count]


def test_pcd_holds_what_its_header_declares(tmp_path):
    write_cloud(tmp_path / "map.PCD", PointCloud(POINTS, np.array([7, 255], np.uint8)))
    header, body = (tmp_path / "map.PCD").read_bytes().split(b"DATA binary\n")
    assert {"FIELDS x y z intensity", "SIZE 4 4 4 4", "WIDTH 2", "POINTS 2"} < set(
        header.decode().splitlines()
    )
    assert np.frombuffer(body, "<f4").tolist() == [1.5, -2, 3, 7, 4, 5, 6e3, 255]


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(SlamError, match=r"End it with \.ply or \.pcd"):
        write_cloud(tmp_path / "map.las", PointCloud(POINTS, np.zeros(2, np.uint8)))
