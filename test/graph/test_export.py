"""Exported maps of a rendered room, read as Nav2 and OctoMap read them, against the room itself."""

import re
import shutil
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import yaml
from PIL import Image

from semidense_slam.cli import main
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.graph.occupancy import FREE, OCCUPIED, UNKNOWN
from semidense_slam.graph.voxels import VoxelMap
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.octomap import write_octomap

needs_octomap = pytest.mark.skipif(not shutil.which("convert_octree"), reason="apt install octomap-tools")


@pytest.fixture(scope="module")
def export(room, tmp_path_factory):
    """With the camera's first pose as its mount, the export is in the frame of the scene."""
    folder = tmp_path_factory.mktemp("export")
    start = room.views[0].T_reckoned_cam
    keyframes = [
        replace(view, T_reckoned_cam=se3.between(start, view.T_reckoned_cam)) for view in room.views[:50]
    ]
    with MapFile(folder / "room.map") as store:
        room.fly(keyframes, close_loops=False, store=store)
    own_mount = [f"{value:.9f}" for value in (*start[:3, 3], *se3.to_quaternion(start))]

    def run(name, *options, mount=own_mount, status=0):
        options += ("--mount", *mount) if mount else ()
        assert main(["export", str(folder / "room.map"), "--out", str(folder / name), *options]) == status
        return folder / name

    return run


def as_nav2_loads(path):
    settings = yaml.safe_load(path.read_text())
    assert (settings["mode"], settings["negate"], settings["origin"][2]) == ("trinary", 0, 0)
    darkness = 1 - np.asarray(Image.open(path.parent / settings["image"]))[::-1] / 255
    known = [darkness > settings["occupied_thresh"], darkness < settings["free_thresh"]]
    cells = np.select(known, [OCCUPIED, FREE], UNKNOWN)

    def states_at(points):
        x, y = ((points[:, :2] - settings["origin"][:2]) // settings["resolution"]).astype(int).T
        return cells[y, x]

    return states_at


def as_octomap_reads(path):
    """Its own tool writes the tree out in full: a log-odds and a byte of children for each node."""
    full = path.with_suffix(".ot")
    subprocess.run(["convert_octree", path, full], check=True, capture_output=True)
    header, _, data = full.read_bytes().partition(b"\ndata\n")
    resolution_m, nodes = float(header.split()[-1]), struct.iter_unpack("<fB", data)

    def read():
        log_odds, present = next(nodes)
        children = {index: read() for index in range(8) if present >> index & 1}
        return children or (OCCUPIED if log_odds > 0 else FREE)

    def state_at(key, node):
        for bit in range(15, -1, -1):
            if isinstance(node, dict):
                node = node.get(sum((key[axis] >> bit & 1) << axis for axis in range(3)), UNKNOWN)
        return node

    root = read()
    return lambda points: np.array(
        [state_at(key, root) for key in (np.floor(points / resolution_m).astype(int) + 2**15).tolist()]
    )


def seen_points(room, share):
    """That share of the way from a camera to the textured surfaces within 5 m of it that stand still."""
    points = []
    for view in room.views[:50:5]:
        v, u = (index[::200] for index in np.nonzero(view.depth.inverse_depth > 0.2))
        ends = room.scene.rig.unproject(u, v, view.depth.inverse_depth[v, u])
        ends = ends[room.scene.surface_distance(se3.transform(view.T_reckoned_cam, ends)) < 0.01]
        points.append(se3.transform(view.T_reckoned_cam, share * ends))
    return np.concatenate(points)


@needs_octomap
def test_the_octomap_is_free_before_surfaces_occupied_on_them_and_unknown_behind(room, export):
    states_at = as_octomap_reads(export("room.bt", "--resolution", "0.17"))
    air = seen_points(room, 0.6)
    from_walker_m = np.linalg.norm(room.scene.mover_poses[:250, None, :2, 3] - air[:, :2], axis=2).min(axis=0)
    air = air[(room.scene.surface_distance(air) > 0.4) & (from_walker_m > 0.6)]
    assert len(air) > 500 and np.mean(states_at(air) == FREE) > 0.98 and OCCUPIED not in states_at(air)
    surfaces = states_at(seen_points(room, 1.0))
    assert np.mean(surfaces == OCCUPIED) > 0.98 and FREE not in surfaces
    assert set(states_at(np.array([[5.6, 0, 1.5], [0, -5.1, 1.5], [2, 0, -0.6]]))) == {UNKNOWN}


@needs_octomap
def test_octomap_finds_each_voxel_where_it_was_put(tmp_path):
    mixed = np.random.default_rng(0).choice([UNKNOWN, FREE, OCCUPIED], (16, 16, 16))
    lone = np.full_like(mixed, UNKNOWN)
    lone[1, 2, 3] = OCCUPIED
    blocks = {(-16, 32, 0): mixed, (0, 0, -16): np.full_like(mixed, FREE), (32752, -32768, 16): lone}
    write_octomap(path := tmp_path / "tree.bt", VoxelMap(blocks, 0.25))
    states_at = as_octomap_reads(path)
    for corner, block in blocks.items():
        centres = (np.argwhere(np.ones_like(block)) + corner + 0.5) * 0.25
        np.testing.assert_array_equal(states_at(centres), block.ravel())

    write_octomap(path, VoxelMap({(-16, 32, 0): lone, (0, 0, -16): blocks[0, 0, -16]}, 0.25))
    subprocess.run(["bt2vrml", path], check=True, capture_output=True)
    assert re.findall(r"translation (.*\d)", (tmp_path / "tree.bt.wrl").read_text()) == ["-3.625 8.625 0.875"]
    assert path.stat().st_size < 200  # the free block is one leaf
    with pytest.raises(SlamError, match=r"reaches 8192 m.*coarser"):
        write_octomap(path, VoxelMap({(32768, 0, 0): lone}, 0.25))


def test_nav2_loads_free_occupied_and_unknown_cells_where_they_are(room, export):
    states_at = as_nav2_loads(export("room.yaml", "--heights", "0.3", "1.8", "--resolution", "0.07"))
    surfaces = seen_points(room, 1.0)
    surfaces = surfaces[(surfaces[:, 2] > 0.4) & (surfaces[:, 2] < 1.7)]
    assert np.mean(states_at(surfaces) == OCCUPIED) > 0.95
    assert states_at(room.views[0].T_reckoned_cam[None, :3, 3]) == FREE  # where a planner starts
    assert np.mean(states_at(room.scene.surface_points(0.1, (0.3, 1.8))) == FREE) < 0.01
    assert set(states_at(np.array([[5.6, 0], [0, -5.1]]))) == {UNKNOWN}


def test_without_a_mount_the_camera_looks_along_x(room, export):
    states_at = as_nav2_loads(export("ahead.yaml", "--resolution", "0.1", mount=()))
    view = room.views[0]
    v, u = np.nonzero(view.depth.inverse_depth > 0.2)
    right, down, ahead = room.scene.rig.unproject(u, v, view.depth.inverse_depth[v, u]).T
    assert np.mean(states_at(np.column_stack([ahead, -right])[abs(down) < 0.4]) == OCCUPIED) > 0.85


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["room.png"], ".ply, .pcd, .yaml, .bt"),
        (["bad.yaml", "--heights", "1", "0"], "heights rise"),
        (["bad.bt", "--resolution", "0.001"], "at most 400 voxels"),
        (["bad.bt", "--mount", *["0"] * 7], "length 0, not 1"),
    ],
)
def test_mistakes_are_named_and_write_nothing(export, capsys, arguments, message):
    assert not export(*arguments, mount=(), status=2).exists()
    assert message in capsys.readouterr().err


def test_nav2s_image_does_not_replace_the_map(tmp_path, capsys):
    assert main(["export", str(tmp_path / "hall.pgm"), "--out", str(tmp_path / "hall.yaml")]) == 2
    assert "is the map itself" in capsys.readouterr().err
