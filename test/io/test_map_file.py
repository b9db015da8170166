import itertools
import os
import resource
import signal
import sqlite3
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from semidense_slam.cli import main
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io.map_file import MapFile
from semidense_slam.values import Constraint, DepthMap, Keyframe

RIG = StereoRig(100, 100, 48, 32, 0.2, 96, 64)


def keyframe(index):
    """Along a wall 2 m away, in steps so wide that every keyframe is kept."""
    step = np.array([2.0, 0, 0, 0, 0, 0])
    image = np.random.default_rng(index).integers(0, 256, RIG.shape, np.uint8)
    depth = DepthMap(np.full(RIG.shape, 0.5, np.float32), np.full(RIG.shape, 1e-6, np.float32))
    constraint = Constraint(index - 1, index, se3.exp(step), 1e4 * np.eye(6))
    return Keyframe(index, 0, image, depth, se3.exp(index * step), (constraint,))


def graph_of(store, count=0):
    graph = KeyframeGraph(RIG, GraphConfig(), False, store)
    for index in range(count):
        graph.add_keyframe(keyframe(index))
    return graph


def saved_count(path):
    with MapFile(path, read_only=True) as store:
        return graph_of(store).keyframe_count


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "hall #2 é?.map"
    with MapFile(path) as store:
        graph_of(store, 4)
    return path


def refused(path, match):
    """For reading and for writing, with the file's name, and without a change to it."""
    before = path.read_bytes()
    for read_only in (True, False):
        with pytest.raises(SlamError, match=match) as error, MapFile(path, read_only) as store:
            graph_of(store)
        assert str(path) in str(error.value) and path.read_bytes() == before


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(statement)


@contextmanager
def file_size_limit(size):
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)


def test_a_temporary_map_is_saved_whole(saved):
    with MapFile(None) as store:
        graph = graph_of(store, 6)
        store.save_as(saved)
        cloud = graph.point_cloud()
    with MapFile(saved, read_only=True) as store:
        loaded = graph_of(store)
        np.testing.assert_equal(loaded.vertices(), graph.vertices())
        np.testing.assert_equal(vars(loaded.point_cloud()), vars(cloud))
        np.testing.assert_equal(
            [e.information for e in loaded.edges()], [e.information for e in graph.edges()]
        )
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_replaces_nothing_but_a_map(tmp_path):
    (tmp_path / "notes").write_text("Not a map, but dear to someone.")
    with MapFile(None) as store, pytest.raises(SlamError, match="not a map"):
        store.save_as(tmp_path / "notes")
    assert (tmp_path / "notes").read_text().endswith("someone.")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_writer_loses_no_keyframe_that_it_had_added(saved, tmp_path):
    for attempt, delay_s in enumerate(np.random.default_rng(0).uniform(0, 0.05, 20)):
        path, (reader, writer) = tmp_path / f"{attempt}.map", os.pipe()
        if (child := os.fork()) == 0:
            try:
                graph = graph_of(MapFile(path))
                for index in itertools.count():
                    graph.add_keyframe(keyframe(index))
                    os.write(writer, b".")
            finally:
                os._exit(1)
        os.close(writer)
        with open(reader, "rb") as pipe:
            assert pipe.read(1)
            time.sleep(delay_s)
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            assert saved_count(path) - 1 - len(pipe.read()) in (0, 1)


def test_a_full_disk_is_reported_and_the_run_and_the_map_live_on(saved, tmp_path):
    with MapFile(saved) as store:
        graph = graph_of(store, 1)
        with file_size_limit(saved.stat().st_size):
            for index in range(1, 4):
                with pytest.raises(SlamError, match="Make room"):
                    graph.add_keyframe(keyframe(index))
            assert saved_count(saved) == 5
        with file_size_limit(20_000), pytest.raises(SlamError, match=r"copy\.map.*Make room"):
            store.save_as(tmp_path / "copy.map")
        graph.add_keyframe(keyframe(4))
        np.testing.assert_allclose(graph.vertices()[8], keyframe(4).T_reckoned_cam, atol=1e-9)
    assert saved_count(saved) == 6 and list(tmp_path.iterdir()) == [saved]


def test_damage_is_refused_or_does_not_matter(saved):
    whole, rng = saved.read_bytes(), np.random.default_rng(0)
    with MapFile(saved, read_only=True) as store:
        expected = graph_of(store).point_cloud().points
    noticed = 0
    for place in [*range(0, 108, 3), *rng.choice(np.flatnonzero(np.frombuffer(whole, np.uint8)), 100)]:
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            with MapFile(saved, read_only=True) as store:
                np.testing.assert_array_equal(graph_of(store).point_cloud().points, expected)
        except SlamError:
            noticed += 1
    assert noticed > 100


@pytest.mark.parametrize("size", [1, 50, 20_000, -20_000])
def test_a_file_cut_short_is_refused(saved, size):
    saved.write_bytes(saved.read_bytes()[:size])
    refused(saved, "damaged|not a map")


@pytest.mark.parametrize(
    ("statement", "match"),
    [
        ("PRAGMA user_version = 3", "newer.*Upgrade"),
        ("PRAGMA user_version = 1", "damaged"),
        ("PRAGMA user_version = 0", "damaged"),
        ("PRAGMA application_id = 7", "not a map"),
        ("CREATE TRIGGER t AFTER INSERT ON views BEGIN DELETE FROM edges; END", "damaged"),
        ("DELETE FROM vertices WHERE id = 2", "damaged"),
        ("DELETE FROM cameras", "damaged"),
        ("UPDATE edges SET record = 'text'", "damaged"),
        ("UPDATE views SET jpeg = (SELECT jpeg FROM views WHERE vertex = 0)", "checksum"),
    ],
)
def test_a_changed_file_is_refused(saved, statement, match):
    execute(saved, statement)
    refused(saved, match)


def test_a_second_writer_is_stopped(saved):
    with MapFile(saved) as first, MapFile(saved) as second:
        late = graph_of(second)
        graph_of(first, 1)
        with pytest.raises(SlamError, match="Another program"):
            late.add_keyframe(keyframe(0))
    assert saved_count(saved) == 5


def test_missing_and_empty_maps_cannot_be_read(tmp_path):
    (tmp_path / "empty").touch()
    for name, match in (("absent", "does not exist"), ("empty", "no keyframes"), (".", "not a file")):
        with pytest.raises(SlamError, match=match):
            saved_count(tmp_path / name)
    assert not (tmp_path / "absent").exists()


def test_export_writes_the_cloud(saved, tmp_path, capsys):
    assert main(["export", str(saved), "--out", str(tmp_path / "cloud.pcd"), "--max-points", "1000"]) == 0
    rows = np.frombuffer((tmp_path / "cloud.pcd").read_bytes().partition(b"DATA binary\n")[2], "<f4").reshape(
        -1, 4
    )
    assert len(rows) == 1000 and np.allclose(rows[:, 2], 2) and rows[:, 0].max() > 6.5
    assert main(["export", str(saved), "--out", str(tmp_path / "cloud.ply")]) == 0
    assert (tmp_path / "cloud.ply").read_bytes().startswith(b"ply\n")
    assert main(["export", str(tmp_path / "cloud.ply"), "--out", str(tmp_path / "again.ply")]) == 2
    assert "not a map" in capsys.readouterr().err
