import sqlite3
from contextlib import closing

import numpy as np
import pytest

from semidense_slam.cli import main
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io import map_records
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.map_repair import restored
from semidense_slam.io.map_salvage import salvage
from semidense_slam.values import Constraint, DepthMap, Keyframe

RIG = StereoRig(100, 100, 64, 48, 0.2, 128, 96)
COUNT = 6
PAGE = map_records.PAGE_BYTES


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path, step = tmp_path_factory.mktemp("whole") / "wall.map", np.array([2.0, 0, 0, 0, 0.1, 0])
    with MapFile(path) as store:
        graph = KeyframeGraph(RIG, GraphConfig(), False, store)
        for index in range(COUNT):
            rng = np.random.default_rng(index)
            depth = DepthMap(
                rng.normal(0.5, 1e-3, RIG.shape).astype(np.float32), np.full(RIG.shape, 1e-6, np.float32)
            )
            constraints = (Constraint(index - 1, index, se3.exp(step), 1e4 * np.eye(6)),)
            image = rng.integers(80, 120, RIG.shape, np.uint8)
            graph.add_keyframe(Keyframe(index, 0, image, depth, se3.exp(index * step), constraints))
    return path


def keyframes(path):
    """The pose and the view of each, which opening the map has checked."""
    with MapFile(path, read_only=True) as store:
        rig = store.saved_rig()
        assert (rig.intrinsics, rig.shape) == (RIG.intrinsics, RIG.shape)
        poses = KeyframeGraph(rig, GraphConfig(), False, store).vertices()
        views = {vertex: store.views(vertex)[0] for vertex in poses}
    return {
        v: (poses[v].round(9), view.jpeg, view.depth, view.cloud, view.features) for v, view in views.items()
    }


def salvaged(data, folder):
    path, out = folder / "damaged.map", folder / "new.map"
    path.write_bytes(data)
    out.unlink(missing_ok=True)
    report = salvage(path, out)
    assert path.read_bytes() == data and sorted(folder.iterdir()) == [path, out]
    return report, keyframes(out)


def zeroed(whole, *tables):
    data = bytearray(whole.read_bytes())
    with closing(sqlite3.connect(whole)) as database:
        pages = dict(database.execute("SELECT name, rootpage FROM sqlite_master")) | {"schema": 1}
    for table in tables:
        data[(pages[table] - 1) * PAGE : pages[table] * PAGE] = bytes(PAGE)
    return data


def test_a_flipped_bit_is_repaired_and_no_wrong_value_is_taken(whole, tmp_path):
    data, expected, complete, repaired = whole.read_bytes(), keyframes(whole), 0, 0
    for bit in np.random.default_rng(0).integers(8 * len(data), size=50):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        report, found = salvaged(damaged, tmp_path)
        np.testing.assert_equal(found, {vertex: expected[vertex] for vertex in report.saved})
        complete, repaired = complete + (len(found) == COUNT), repaired + report.repaired_bits
    assert complete >= 48 and repaired > 25


def test_two_bits_in_each_block_are_found_and_damage_that_mimics_them_is_not_repaired():
    blob, rng = map_records.seal(bytes(range(250)) * 5, 7), np.random.default_rng(0)

    def flipped(pattern):
        return (int.from_bytes(blob, "little") ^ pattern).to_bytes(len(blob), "little")

    for bit in [*range(120), *range(8200, 8250), *range(8 * len(blob) - 100, 8 * len(blob))]:
        assert restored(flipped(1 << bit), [7]) == blob
    for _ in range(10):
        bits = [*rng.choice(8000, 2, False).tolist(), *(8300 + rng.choice(1700, 2, False)).tolist()]
        assert restored(flipped(sum(1 << bit for bit in bits)), [7]) == blob
    unseen = 0x1DB710641 << 300  # the CRC's own polynomial
    assert restored(flipped(unseen ^ 1 << 500), [7]) is None and restored(blob, [8]) is None


@pytest.mark.parametrize("table", ["schema", "cameras", "views", "edges"])
def test_a_lost_page_of_a_table_costs_no_keyframe(whole, tmp_path, table):
    report, found = salvaged(zeroed(whole, table), tmp_path)
    np.testing.assert_equal(found, keyframes(whole))
    assert report.new_segments == (COUNT - 1 if table == "edges" else 0)


def test_lost_poses_follow_from_the_edges_or_wait_for_a_run(whole, tmp_path):
    data, expected = bytearray(whole.read_bytes()), keyframes(whole)
    with closing(sqlite3.connect(whole)) as database:
        (record,) = database.execute("SELECT record FROM vertices WHERE id = 3").fetchone()
    data[data.index(record) : data.index(record) + 50] = bytes(50)
    report, found = salvaged(data, tmp_path)
    assert (report.placed, report.lost_records) == ([3], 1)
    np.testing.assert_equal(found, expected)
    assert salvaged(zeroed(whole, "vertices", "edges"), tmp_path)[0].unplaced == list(range(COUNT))
    with MapFile(tmp_path / "new.map", read_only=True) as store:
        assert len(KeyframeGraph(RIG, GraphConfig(), False, store).mapped_keyframes()) == 1


def test_a_file_cut_short_keeps_its_first_keyframes(whole, tmp_path):
    data, expected = whole.read_bytes(), keyframes(whole)
    report, found = salvaged(data[: len(data) * 2 // 3 + 1], tmp_path)
    assert len(found) >= COUNT // 2 and report.lost == list(range(len(found), COUNT))
    np.testing.assert_equal(found, {vertex: expected[vertex] for vertex in found})


def test_the_command_says_what_was_lost_and_replaces_nothing(whole, tmp_path, capsys):
    data, expected = bytearray(whole.read_bytes()), keyframes(whole)
    for part in (expected[2][1], expected[4][4].tobytes()):
        at = data.index(part[-12:])
        data[at : at + 4] = bytes(255 - byte for byte in data[at : at + 4])
    (path := tmp_path / "damaged.map").write_bytes(data)
    (notes := tmp_path / "notes").write_text("Not a map. " * 999)
    (empty := tmp_path / "empty").touch()
    assert main(["export", str(path), "--out", str(tmp_path / "cloud.ply")]) == 2
    assert "semidense-slam salvage" in capsys.readouterr().err
    new = tmp_path / "new.map"
    assert main(["salvage", str(path), "--out", str(new)]) == 0
    assert capsys.readouterr().out == f"{new}: 5 of 6 keyframes saved\nKeyframes lost: no. 2\n"
    del expected[2]
    np.testing.assert_equal(keyframes(new), expected)  # the features are found again
    for source, out, cause in [
        (path, path, "replaces nothing"),
        (path, notes, "replaces nothing"),
        (notes, tmp_path / "x", "No keyframe"),
        (empty, tmp_path / "x", "No keyframe"),
        (tmp_path / "absent", tmp_path / "x", "does not exist"),
    ]:
        assert main(["salvage", str(source), "--out", str(out)]) == 2 and cause in capsys.readouterr().err
    assert path.read_bytes() == data and set(tmp_path.iterdir()) == {path, notes, empty, new}
