"""The graph, its optimiser and the verifier of loops, on measurements alone."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.graph.closer import LoopCloser
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.consistency import LoopVerifier
from semidense_slam.graph.edges import Edge, edge_errors
from semidense_slam.graph.optimizer import optimize
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.graph.query import Query
from semidense_slam.graph.store import MemoryStore
from semidense_slam.io.g2o import read_g2o

LAP = 400
STEP = np.array([0, 0, 1.0, 0, 2 * np.pi / LAP, 0])
INFORMATION = np.diag(np.repeat([0.003, 0.0002], 3) ** -2)


def extend(graph, count, bias=0.0):
    """Drive on around a circle of 400 m."""
    motion = se3.exp(STEP + bias)
    for _ in range(count):
        if graph.size:
            vertex = graph.add_vertex(graph.poses[-1] @ motion, 10.0, *graph.rows[["segment", "part"]][-1])
            graph.set_edge(Edge(vertex - 1, vertex, motion, INFORMATION))
        else:
            graph.add_vertex(np.eye(4), 10.0, None, None)
    return graph


def loop(source, target, error_m=0.0):
    motion = se3.exp(STEP * (target - source)) @ se3.exp(np.array([0, 0, error_m, 0, 0, 0]))
    return Edge(source, target, motion, INFORMATION, True, True)


def gap_m(graph, vertex):
    return se3.distance_m(se3.between(se3.exp(STEP * vertex), graph.poses[vertex]))


def closer_of(graph, monkeypatch, measure):
    closer = LoopCloser(graph, MemoryStore(), GraphConfig(keyframe_spacing=0), 10)
    monkeypatch.setattr(closer, "_measure", lambda query: measure(query.vertex))

    def drive(count):
        for _ in range(count):
            closer.search(
                Query(
                    None,
                    extend(graph, 1).size - 1,
                    SimpleNamespace(
                        rig=None, T_body_cam=np.eye(4), view=(0, 0), further_views=(), stamp_ns=0
                    ),
                )
            )
            closer.optimize_if_due()
        closer.optimize()

    return drive


@pytest.mark.parametrize(("name", "least_cost"), [("sphere2500", 727.2), ("parking-garage", 1.239)])
def test_public_graphs_converge_from_their_stored_guess(shared_data, name, least_cost):
    vertices, edges = read_g2o(shared_data / "pose_graphs" / f"{name}.g2o")

    def cost(poses):
        return 6 * np.sum(edge_errors(np.array([poses[i] for i in range(len(poses))]), edges) ** 2)

    assert cost(vertices) > 1000 * least_cost
    assert cost(vertices | optimize(vertices, edges, {0})) == pytest.approx(least_cost, rel=0.01)


def test_g2o_weighs_edges_as_the_rest_of_the_project_does():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(2, 6, 6))
    first, second = (Edge(0, 1, se3.exp(0.5 + rng.normal(0, 1e-3, 6)), root @ root.T) for root in roots)
    result = optimize({0: np.eye(4), 1: first.T_source_target}, [first, second.towards(0)], {0})
    np.testing.assert_allclose(result[1], first.fused(second).T_source_target, atol=2e-5)


@pytest.mark.parametrize("gone", [range(1, 30, 2), range(10, 20), range(30, 39)])
def test_elimination_keeps_the_optimum(gone):
    results = []
    for eliminated in ((), gone):
        graph = extend(PoseGraph(), 40, bias=np.array([2e-3, 0, 0, 0, 0, 1e-4]))
        graph.add_edge(loop(0, 32))
        graph.optimize(0, 1e3)
        for vertex in eliminated:
            graph.eliminate(vertex)
        graph.add_edge(loop(4, 39, error_m=0.03))
        graph.optimize(0, 1e3)
        results.append(graph.all_poses()[:, :3, 3])
    assert np.abs(results[0] - results[1]).max() < 0.003


def test_ten_metres_and_ten_degrees_of_drift_close_once_confirmed(monkeypatch):
    graph = extend(PoseGraph(), LAP, bias=np.array([0, 10, 0, 0, np.radians(10), 0]) / LAP)
    drive = closer_of(graph, monkeypatch, lambda vertex: [loop(vertex - LAP, vertex)])
    drive(1)
    assert gap_m(graph, LAP) > 10
    drive(5)
    assert gap_m(graph, LAP + 5) < 0.1


def test_a_loop_that_drift_cannot_explain_is_refused_however_often_it_is_seen():
    graph = extend(PoseGraph(), 50)
    verifier = LoopVerifier(graph, max_drift=0.1, reach=20)
    for vertex in range(50, 80):
        extend(graph, 1)
        assert verifier.admit([replace(loop(vertex - 30, vertex), T_source_target=np.eye(4))]) == []


def test_a_false_loop_is_removed_when_more_contradict_it(monkeypatch):
    graph = extend(PoseGraph(), LAP)
    drive = closer_of(graph, monkeypatch, lambda v: [loop(v - LAP, v, error_m=8.0 if v < LAP + 2 else 0.0)])
    drive(2)
    assert gap_m(graph, LAP + 1) > 7
    drive(6)
    assert max(gap_m(graph, vertex) for vertex in range(graph.size)) < 0.01


def test_a_slightly_wrong_loop_is_removed_after_optimisation(monkeypatch):
    graph = extend(PoseGraph(), LAP)
    closer_of(graph, monkeypatch, lambda v: [loop(v - LAP, v, error_m=0.25 * (v == LAP + 5))])(10)
    assert (5, LAP + 5) not in graph.edges and (6, LAP + 6) in graph.edges
    assert gap_m(graph, LAP + 5) < 1e-3


def test_a_false_merge_is_undone(monkeypatch):
    graph = extend(PoseGraph(), 100)
    graph.add_vertex(np.eye(4), 10.0, None, None)
    turned = se3.exp(np.array([0, 0, 0, 0, 3.0, 0]))
    false = replace(loop(10, 101), T_source_target=turned)
    drive = closer_of(graph, monkeypatch, lambda vertex: [false if vertex == 101 else loop(95, vertex)])
    drive(1)
    assert graph.is_tied(0, 101) and gap_m(graph, 101) > 50
    drive(3)
    assert false.pair not in graph.edges and max(gap_m(graph, v) for v in range(graph.size)) < 1e-3


def test_a_lost_camera_that_matches_two_places_waits():
    graph = extend(PoseGraph(), 100)
    graph.add_vertex(np.eye(4), 10.0, None, None)
    verifier = LoopVerifier(graph, max_drift=0.1, reach=20)
    assert (
        verifier.admit([replace(loop(source, 100), T_source_target=np.eye(4)) for source in (10, 60)]) == []
    )
    assert len(verifier.admit([loop(10, 100), loop(60, 100)])) == 2
