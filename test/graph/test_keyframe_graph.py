import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.consistency import LoopVerifier
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.io.map_file import MapFile
from semidense_slam.values import DepthMap

LAP = 50


@pytest.fixture(scope="module")
def closed(room):
    return room.fly(room.keyframes())


@pytest.fixture(scope="module")
def first_lap(room, tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "first lap.map"
    with MapFile(path) as store:
        room.fly(room.keyframes(range(LAP + 5)), store=store)
    return path


def test_loops_cut_the_error_of_every_frame_including_those_of_culled_keyframes(room, closed):
    open_errors = room.errors_m(room.fly(room.keyframes(), close_loops=False))
    assert closed.keyframe_count < LAP and closed.loop_closures > 20
    assert room.errors_m(closed).mean() < 0.4 * open_errors.mean()
    assert room.errors_m(closed).max() < 0.5 * open_errors.max()


def test_the_visible_graph_joins_the_kept_keyframes_and_is_true(room, closed):
    vertices = closed.vertices()
    assert len(vertices) == closed.keyframe_count and np.allclose(vertices[0], np.eye(4))
    assert any(edge.is_loop for edge in closed.edges())
    for edge in closed.edges():
        truth = se3.between(room.views[edge.source].T_reckoned_cam, room.views[edge.target].T_reckoned_cam)
        assert set(edge.pair) <= vertices.keys() and edge.error < 3
        assert se3.distance_m(se3.between(truth, edge.T_source_target)) < 0.05


def test_the_result_is_the_same_on_disk_and_whatever_is_asked_in_between(room, closed):
    with MapFile(None) as store:
        graph = KeyframeGraph(room.scene.rig, GraphConfig(), store=store)
        for keyframe in room.keyframes():
            graph.add_keyframe(keyframe)
            if keyframe.stamp_ns % 2_000_000_000 == 0:
                graph.edges(), graph.trajectory(), graph.point_cloud(5000)
        graph.finish()
        np.testing.assert_array_equal(graph.point_cloud().points, closed.point_cloud().points)


@pytest.mark.parametrize("recognition", [True, False])
def test_drift_beyond_the_search_radius_closes_by_appearance_alone(room, recognition):
    indices = range(LAP + 20)
    keyframes = room.keyframes(indices, bias=np.array([0, 0.025, 0, 0, 0, 0]), biased=LAP)
    graph = room.fly(keyframes, place_recognition=recognition, search_distance=0.25)
    assert (room.errors_m(graph, indices)[LAP] < 0.05) == recognition
    assert (graph.loop_closures > 0) == recognition


def test_look_alike_corridors_are_seen_but_refused(corridors, monkeypatch):
    measured, admit = [], LoopVerifier.admit
    monkeypatch.setattr(
        LoopVerifier, "admit", lambda verifier, edges: measured.extend(edges) or admit(verifier, edges)
    )
    graph = corridors.fly(corridors.keyframes())

    def is_false(edge):
        truth = se3.between(
            corridors.views[edge.source].T_reckoned_cam, corridors.views[edge.target].T_reckoned_cam
        )
        return se3.distance_m(se3.between(truth, edge.T_source_target)) > 0.15

    assert sum(map(is_false, measured)) >= 3
    assert not any(map(is_false, graph.edges()))
    away_m = [
        se3.distance_m(se3.between(corridors.views[0].T_reckoned_cam, v.T_reckoned_cam))
        for v in corridors.views
    ]
    back_at_start = 20 + np.argmin(away_m[20:])
    assert graph.loop_closures > 0 and corridors.errors_m(graph)[back_at_start] < 0.03


def test_a_lost_segment_is_merged_when_it_sees_a_known_place(room, closed):
    indices = [*range(18), *range(28, 2 * LAP)]
    keyframes = room.keyframes(indices, lost_at=[18])
    apart = room.fly(keyframes[:24])
    assert apart.segment_count == 2 and not apart.localized
    graph = room.fly(keyframes)
    assert graph.segment_count == 1 and graph.localized
    assert room.errors_m(graph, indices).mean() < 2 * room.errors_m(closed).mean()


def test_laps_and_hovering_stop_adding_keyframes_and_memory(room):
    def cost(indices):
        keyframes = room.keyframes(indices)
        tracemalloc.start()
        with MapFile(None) as store:
            graph = room.fly(keyframes, store=store)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return np.array([graph.keyframe_count, len(graph.edges()), held])

    laps = list(range(2 * LAP))
    assert np.all(cost(laps * 5) < 1.5 * cost(laps))
    assert room.fly(room.keyframes([0, 1] * 40)).keyframe_count <= 2


def test_localizing_finds_any_start_and_leaves_the_file_alone(room, first_lap):
    before = first_lap.read_bytes()
    for start in range(LAP + 5, 2 * LAP - 2, 3):
        indices = range(start, start + 2)
        with MapFile(first_lap, read_only=True) as store:
            graph = room.fly(room.keyframes(indices), store=store, localize=True)
        assert graph.localized and room.errors_m(graph, indices).max() < 0.08, start
    assert first_lap.read_bytes() == before and list(first_lap.parent.iterdir()) == [first_lap]


def test_localizing_holds_the_map_still_and_the_camera_on_it(room, first_lap):
    indices = range(LAP, 2 * LAP)
    with MapFile(first_lap, read_only=True) as store:
        before = room.fly([], store=store, localize=True)
        graph = room.fly(room.keyframes(indices, bias=np.full(6, 0.002)), store=store, localize=True)
    assert not before.localized and room.errors_m(graph, indices).max() < 0.08
    np.testing.assert_equal(graph.vertices(), before.vertices())


def test_another_place_is_not_localized(room, corridors, first_lap):
    def fitted(image):
        return np.pad(image, [(0, a - b) for a, b in zip(room.scene.rig.shape, image.shape, strict=True)])

    elsewhere = [
        replace(
            k, image=fitted(k.image), depth=DepthMap(fitted(k.depth.inverse_depth), fitted(k.depth.variance))
        )
        for k in corridors.keyframes(range(25))
    ]
    with MapFile(first_lap, read_only=True) as store:
        graph = room.fly(elsewhere, store=store, localize=True)
        assert not graph.localized and len(graph.point_cloud(1000).points) > 900


@pytest.mark.parametrize("closed_loops", [True, False])
def test_a_second_run_extends_the_map_in_its_frame(room, tmp_path, closed_loops):
    indices = range(20, LAP + 8)  # starts in the unknown
    with MapFile(tmp_path / "map") as store:
        count = room.fly(room.keyframes(range(8)), closed_loops, store).keyframe_count
    with MapFile(tmp_path / "map") as store:
        graph = room.fly(room.keyframes(indices), store=store)
    assert graph.segment_count == 1 and graph.keyframe_count > count + 8
    assert room.errors_m(graph, indices)[-10:].max() < 0.03
    with MapFile(tmp_path / "map", read_only=True) as store:
        np.testing.assert_equal(room.fly([], False, store).vertices(), graph.vertices())


def test_keyframes_without_depth_or_texture_do_no_harm(room):
    keyframes = room.keyframes(range(30))
    nothing = np.zeros(room.scene.rig.shape, np.float32)
    for index in (0, 12, 13, 29):
        keyframes[index] = replace(
            keyframes[index], image=nothing.astype(np.uint8), depth=DepthMap(nothing, nothing)
        )
    graph = room.fly(keyframes)
    assert room.errors_m(graph, range(30)).max() < 0.1 and np.isfinite(graph.point_cloud().points).all()


def test_a_still_camera_keeps_trying_to_localise(room, first_lap):
    """Its view is blocked for longer than the first eager tries last."""
    (view,) = room.keyframes([7])
    blocked = replace(view, image=np.zeros_like(view.image))
    with MapFile(first_lap, read_only=True) as store:
        graph = KeyframeGraph(room.scene.rig, GraphConfig(), True, store, True)
        for count, keyframe in enumerate([blocked] * 12 + [view] * 3):
            assert not graph.localized or count > 12
            graph.add_keyframe(replace(keyframe, stamp_ns=count * 2 * 10**9))
        assert graph.localized
