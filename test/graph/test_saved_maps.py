"""Maps of a rendered room that outlive their run: their gravity, their camera and their format."""

import os
import shutil
import signal
import sqlite3
import zlib
from contextlib import closing
from dataclasses import replace

import cv2
import numpy as np
import pytest

from semidense_slam.cli import main
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.graph.features import detect_features
from semidense_slam.graph.pixels import pixel_points, sort_pixels
from semidense_slam.graph.pose_graph import GraphChanges
from semidense_slam.io import map_records
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.map_salvage import salvage
from semidense_slam.values import Constraint, DepthMap

MAPPED = range(12)
REVISIT = range(53, 56)


@pytest.fixture(scope="module")
def level_map(room, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "level.map"
    with MapFile(path) as store:
        return path, room.fly(room.keyframes(MAPPED, gravity=True), store=store).gravity


def localized(room, path, keyframes):
    with MapFile(path, read_only=True) as store:
        return room.fly(keyframes, store=store, localize=True)


def exported(path, *options):
    out = path.with_suffix(".pcd")
    assert main(["export", str(path), "--out", str(out), *options]) == 0
    return np.frombuffer(out.read_bytes().partition(b"DATA binary\n")[2], "<f4").reshape(-1, 4)


def seen_with(rig, room, keyframes):
    """The keyframes as another rectification of the same camera gives them."""
    own, R, T = room.scene.rig, rig.R_optical_rect, se3.from_parts(rig.R_optical_rect, np.zeros(3))
    v, u = np.indices(rig.shape)
    rays = rig.unproject(u, v, np.ones(rig.shape)) @ R.T
    pixels, result = own.project(rays).astype(np.float32), []
    for keyframe in keyframes:
        image = cv2.GaussianBlur(keyframe.image, (0, 0), 0.4 * own.fx / rig.fx)
        rho = cv2.remap(keyframe.depth.inverse_depth, pixels, None, cv2.INTER_NEAREST) * rays[..., 2].astype(
            np.float32
        )
        steps = [
            Constraint(c.from_ns, c.to_ns, T.T @ c.T_from_to @ T, c.information) for c in keyframe.constraints
        ]
        fields = {
            "image": cv2.remap(image, pixels, None, cv2.INTER_CUBIC),
            "depth": DepthMap(rho, np.square(rho * np.float32(0.005))),
            "T_reckoned_cam": T.T @ keyframe.T_reckoned_cam @ T,
        }
        result.append(replace(keyframe, rig=rig, constraints=tuple(steps), **fields))
    return result


def test_a_saved_map_keeps_its_gravity_and_localizing_holds_it_still(room, level_map):
    path, down = level_map
    assert np.degrees(np.arccos(down @ room.down(0))) < 0.4  # what this odometry tilts in 12 steps
    askew = se3.exp(np.array([0, 0, 0, 0.01, 0, 0]))[:3, :3]
    keyframes = [replace(k, gravity=askew @ k.gravity) for k in room.keyframes(REVISIT, gravity=True)]
    for flown in ([], keyframes):
        graph = localized(room, path, flown)
        assert graph.localized == bool(flown)
        np.testing.assert_array_equal(graph.gravity, down)


def test_an_extended_map_has_the_first_runs_gravity_once_it_is_found(room, level_map, tmp_path):
    path, indices = shutil.copy(level_map[0], tmp_path), range(25, 2, -2)
    with MapFile(path) as store:
        graph = room.fly(room.keyframes(indices, gravity=True), store=store)
    assert graph.segment_count == 1 and np.degrees(np.arccos(graph.gravity @ room.down(0))) < 0.3
    assert room.tilts_deg(graph, indices).max() < 0.6
    np.testing.assert_array_equal(localized(room, path, []).gravity, graph.gravity)


def test_export_levels_by_gravity_whatever_the_mount_says(room, level_map):
    path, down = level_map
    heights_m = exported(path)[:, :3] @ -down
    levelled = exported(path, "--mount", "0", "0", "0", "0", "0", "0", "1")
    np.testing.assert_allclose(levelled[:, 2], heights_m, atol=1e-4)


@pytest.mark.parametrize("change", ["recalibrated", "halved", "tripled"])
def test_another_camera_localizes_and_extends_in_the_maps_own_frame(room, tmp_path, change):
    own, path = room.scene.rig, tmp_path / "room.map"
    turn = se3.exp(np.array([0, 0, 0, 0.03, -0.06, 0.02]))[:3, :3]
    other = replace(
        own, fx=1.2 * own.fx, fy=1.22 * own.fy, width=own.width - 30, baseline_m=0.3, R_optical_rect=turn
    )
    larger = replace(own, fx=1.5 * own.fx, fy=1.5 * own.fy, cx=282, cy=180, width=564, height=360)
    first, second = {
        "recalibrated": (own, other),
        "halved": (own, own.halved),
        "tripled": (own.halved, larger),
    }[change]
    with MapFile(path) as store:
        before = room.fly(seen_with(first, room, room.keyframes(range(7))), store=store).vertices()
    indices = range(53, 64)
    keyframes = seen_with(second, room, room.keyframes(indices))
    graph = localized(room, path, keyframes[:1])
    truth = se3.between(room.views[0].T_reckoned_cam, room.views[53].T_reckoned_cam)
    error = se3.between(truth, second.to_optical(graph.trajectory().poses[0]))
    assert graph.localized and se3.distance_m(error) < 0.03 and se3.angle_rad(error) < 0.01

    with MapFile(path) as store:
        assert room.fly(keyframes, store=store).segment_count == 1
    after = localized(room, path, []).vertices()
    assert len(after) > len(before) and all(np.allclose(after[v], before[v], atol=0.02) for v in before)
    points = se3.transform(room.views[0].T_reckoned_cam, exported(path)[-20_000::20, :3])
    assert np.median(room.scene.surface_distance(points)) < 0.04


def test_every_view_of_a_keyframe_is_kept_exported_and_recognised(room, tmp_path):
    """One keyframe gets the view of another, from across the room, as if from a second pair."""
    path, truth = tmp_path / "rig.map", [view.T_reckoned_cam for view in room.views]
    with MapFile(None) as store:
        room.fly(seen_with(room.scene.rig.halved, room, room.keyframes([25])), store=store)
        (rear,) = store.views(0)
    rear = replace(rear, camera=replace(rear.camera, T_body_cam=se3.between(truth[0], truth[25])))
    with MapFile(path) as store:
        room.fly(room.keyframes([0]), store=store)
        (front,) = store.views(0)
        store.commit(GraphChanges({}, {}), {0: [front, rear]})
    points = se3.transform(truth[0], exported(path)[:, :3])
    assert len(points) == len(front.cloud_pixels()) + len(rear.cloud_pixels())
    assert np.median(room.scene.surface_distance(points[-len(rear.cloud_pixels()) :: 20])) < 0.03
    graph = localized(room, path, room.keyframes([76]))
    assert graph.localized and room.errors_m(graph, [76]).max() < 0.03

    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM views WHERE number = 1")
    with pytest.raises(SlamError, match="lacks a view"):
        localized(room, path, [])
    assert salvage(path, tmp_path / "front.map").lost_parts == {"other views": [0]}


@pytest.fixture(scope="module")
def format1(room, tmp_path_factory):
    """A file written to the letter of that format, and the cloud that it holds."""

    def sealed(key, *parts):
        data = b"".join(np.asarray(part).tobytes() for part in parts)
        return zlib.crc32(" ".join(map(str, key)).encode() + data).to_bytes(4, "little") + data

    path, rig, clouds = tmp_path_factory.mktemp("saved") / "old.map", room.scene.rig, []
    views = room.views[:8:2]
    poses = [se3.between(views[0].T_reckoned_cam, view.T_reckoned_cam) for view in views]
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript(
            "PRAGMA page_size = 16384; PRAGMA application_id = 1396986701; PRAGMA user_version = 1;"
            "CREATE TABLE camera (id INTEGER PRIMARY KEY, record BLOB);"
            "CREATE TABLE vertices (id INTEGER PRIMARY KEY, record BLOB);"
            "CREATE TABLE edges (source INTEGER, target INTEGER, record BLOB, PRIMARY KEY (source, target));"
            "CREATE TABLE views (id INTEGER PRIMARY KEY, features BLOB, cloud BLOB, rest BLOB, jpeg BLOB);"
        )
        camera = sealed([0], rig.intrinsics, np.int32([rig.width, rig.height]), np.eye(3))
        database.execute("INSERT INTO camera VALUES (0, ?)", [camera])
        for index, (view, pose) in enumerate(zip(views, poses, strict=True)):
            vertex = sealed([index], pose, np.int32([0, 0]), np.float32(3), True)
            database.execute("INSERT INTO vertices VALUES (?, ?)", [index, vertex])
            if index:
                pair, motion = [index - 1, index], se3.between(poses[index - 1], pose)
                edge = sealed(pair, motion, 1e6 * np.eye(6), False, False)
                database.execute("INSERT INTO edges VALUES (?, ?, ?)", [*pair, edge])
            cloud, rest = sort_pixels(rig, view, 0.015)
            parts = (
                detect_features(rig, view.image, view.depth),
                cloud,
                rest,
                cv2.imencode(".jpg", view.image)[1],
            )
            database.execute(
                "INSERT INTO views VALUES (?, ?, ?, ?, ?)",
                [index, *(sealed([index], part) for part in parts)],
            )
            points = se3.transform(pose.astype(np.float32), pixel_points(rig, cloud))
            clouds.append(np.column_stack([points, cloud["intensity"]]))
    return path, np.concatenate(clouds)


def contents(room, path):
    with MapFile(path, read_only=True) as store:
        saved = store.load(room.scene.rig)
        views = [
            vars(view) | {"camera": vars(view.camera.stereo)}
            for v in saved.vertices
            for view in store.views(v)
        ]
        edges = [(e.pair, e.T_source_target, e.information, e.is_loop) for e in saved.edges.values()]
    return [row.item() for row in saved.vertices.values()], edges, views


def version(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_format_1_is_exported_and_localized_in_and_gets_the_runs_gravity(room, format1):
    path, cloud = format1
    before = path.read_bytes()
    np.testing.assert_allclose(exported(path), cloud, atol=1e-5)
    assert localized(room, path, room.keyframes([30], gravity=True)).gravity is None  # elsewhere
    graph = localized(room, path, room.keyframes(REVISIT, gravity=True))
    assert graph.localized and room.errors_m(graph, REVISIT).max() < 0.02
    assert np.degrees(np.arccos(graph.gravity @ room.down(0))) < 0.3 and path.read_bytes() == before


def test_format_1_is_migrated_without_loss_and_extended(room, format1, tmp_path):
    path = tmp_path / "old.map"
    shutil.copy(format1[0], path)
    with MapFile(path, read_only=True) as reader, MapFile(path) as writer:
        reader.load(room.scene.rig), writer.load(room.scene.rig)
        assert version(path) == 2 and reader.views(3)[0].cloud == writer.views(3)[0].cloud
    np.testing.assert_equal(contents(room, path), contents(room, format1[0]))
    with MapFile(path) as store:
        graph = room.fly(room.keyframes(range(53, 66)), store=store)
    assert graph.segment_count == 1 and graph.keyframe_count > 4
    np.testing.assert_array_equal(exported(path)[: len(format1[1]), 3], format1[1][:, 3])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_in_mid_migration_leaves_format_1_whole(room, format1, tmp_path):
    path, write_views = tmp_path / "old.map", map_records.write_views
    shutil.copy(format1[0], path)

    def dying(database, vertex, views):
        database.execute("PRAGMA cache_size = 1")  # so that the changes reach the file
        write_views(database, vertex, views)
        if vertex == 2:
            os.kill(os.getpid(), signal.SIGKILL)

    if (child := os.fork()) == 0:
        try:
            map_records.write_views = dying
            MapFile(path).load(room.scene.rig)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    torn = path.read_bytes()
    assert torn != format1[0].read_bytes()
    salvage(path, tmp_path / "salvaged.map")
    assert path.read_bytes() == torn
    for whole in (tmp_path / "salvaged.map", path):
        np.testing.assert_equal(contents(room, whole), contents(room, format1[0]))
    assert version(path) == 1


def test_damage_to_format_1_costs_one_part_of_one_keyframe(room, format1, tmp_path):
    data = bytearray(format1[0].read_bytes())
    vertices, edges, views = contents(room, format1[0])
    data[data.index(views[1]["jpeg"][-40:])] ^= 4
    data[data.index(np.float64(room.scene.rig.fx).tobytes())] ^= 1
    (path := tmp_path / "damaged.map").write_bytes(data)
    report = salvage(path, tmp_path / "new.map")
    assert (report.saved, report.lost_parts, report.repaired_bits) == ([0, 1, 2, 3], {"image": [1]}, 1)
    views[1]["jpeg"] = b""
    np.testing.assert_equal(contents(room, tmp_path / "new.map"), (vertices, edges, views))
    assert localized(room, tmp_path / "new.map", room.keyframes(range(52, 55))).localized


def test_the_released_map_of_format_1_opens_whole(shared_data, tmp_path):
    if not (released := shared_data.parent / "released" / "mh01_v1.map").exists():
        pytest.skip(f"no {released}")
    path = shutil.copyfile(released, tmp_path / "mh01.map")
    cloud = exported(path)
    with MapFile(path) as store:
        store.load(store.saved_rig())
    assert len(cloud) == 313_385 and version(path) == 2
    np.testing.assert_array_equal(exported(path), cloud)
