"""Level maps, from keyframes whose drift and whose error of gravity the tests choose."""

from dataclasses import replace

import numpy as np
import pytest

from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.values import Constraint, DepthMap, Keyframe, TrackedFrame, Trajectory

RIG = StereoRig(30, 30, 16, 12, 0.2, 32, 24)
DEPTH = DepthMap(np.full(RIG.shape, 0.25, np.float32), np.full(RIG.shape, 1e-6, np.float32))
DOWN = np.array([0.3, 0.8, -0.2]) / np.linalg.norm([0.3, 0.8, -0.2])  # in the first camera
ACROSS = np.cross(DOWN, [0, 0, 1]) / np.linalg.norm(np.cross(DOWN, [0, 0, 1]))
CLAIMED = np.repeat([1e-4, 4e-5], 3)  # as on real cameras, which err several times as much
PERIOD_NS = 200_000_000


def turn(degrees, axis=ACROSS):
    return se3.exp(np.r_[0, 0, 0, np.radians(degrees) * axis])


def angles_deg(first, second):
    return np.degrees(np.linalg.norm(np.cross(first, second), axis=-1))


def flight(count, drift_deg=0.0, yaw_deg=0.0, error_deg=lambda index: (0.1, 0.2), lost_at=None, seed=0):
    """Keyframes and their true poses. `error_deg` gives gravity's error, in the camera, and its sigma."""
    rng, step = (
        np.random.default_rng(seed),
        se3.exp(np.r_[0.3 * np.cross(ACROSS, DOWN), np.radians(yaw_deg) * DOWN]),
    )
    keyframes, truth, pose = [], [np.eye(4)], np.eye(4)
    for index in range(count):
        constraints, stamp_ns = (), index * PERIOD_NS
        if index:
            motion = step @ turn(drift_deg) @ se3.exp(rng.normal(0, 4 * CLAIMED))
            constraints = (Constraint(stamp_ns - PERIOD_NS, stamp_ns, motion, np.diag(CLAIMED**-2)),)
            pose = pose @ motion
            truth.append(truth[-1] @ step)
        if index == lost_at:
            pose, constraints = pose @ turn(8), ()
        error, sigma = error_deg(index)
        down = turn(error)[:3, :3] @ truth[-1][:3, :3].T @ DOWN
        segment, image = int(lost_at is not None and index >= lost_at), np.zeros(RIG.shape, np.uint8)
        keyframes.append(
            Keyframe(stamp_ns, segment, image, DEPTH, pose, constraints, None, down, np.radians(sigma))
        )
    return keyframes, np.array(truth)


def without_gravity(keyframes):
    return [replace(keyframe, gravity=np.zeros(3), gravity_sigma_rad=np.inf) for keyframe in keyframes]


def fly(keyframes, on_keyframe=lambda graph: None):
    graph = KeyframeGraph(RIG, GraphConfig(), close_loops=False)
    for keyframe in keyframes:
        graph.add_frame(
            TrackedFrame(keyframe.stamp_ns, keyframe.T_reckoned_cam, np.eye(6), True, keyframe.segment, 99)
        )
        graph.add_keyframe(keyframe)
        on_keyframe(graph)
    graph.finish()
    return graph


def tilts_deg(graph, truth, down=DOWN):
    """Of each frame against the map's gravity."""
    return angles_deg(graph.gravity @ graph.trajectory().poses[:, :3, :3], down @ truth[:, :3, :3])


def test_a_long_chain_loses_its_tilt_without_a_loop_and_gravity_stays_steady():
    keyframes, truth = flight(900, drift_deg=0.004)
    live, downs = [], []

    def note(graph):
        T_map_cam = graph.T_map_reckoned @ keyframes[len(live)].T_reckoned_cam
        live.append(graph.gravity @ T_map_cam[:3, :3])
        downs.append(graph.gravity)

    graph, plain = fly(keyframes, note), fly(without_gravity(keyframes))
    assert plain.gravity is None and angles_deg(DOWN @ plain.trajectory().poses[-1, :3, :3], DOWN) > 3
    assert graph.keyframe_count < 400  # the others have handed their readings on
    assert angles_deg(live, DOWN).max() < 0.6 and np.median(tilts_deg(graph, truth)) < 0.15
    assert angles_deg(downs[1:], downs[:-1]).max() < 0.15 and angles_deg(downs, DOWN).max() < 0.5
    heights_m = graph.trajectory().poses[:, :3, 3] @ graph.gravity
    assert np.ptp(heights_m) < 0.1 * np.ptp(plain.trajectory().poses[:, :3, 3] @ DOWN)


@pytest.mark.parametrize("early_sigma_deg", [1.0, 0.2])  # honest, and overconfident
def test_an_early_shared_error_does_not_bend_a_good_trajectory(early_sigma_deg):
    errors_m = []
    for seed in range(5):
        keyframes, truth = flight(
            60, yaw_deg=6, error_deg=lambda i: (0.8, early_sigma_deg) if i < 15 else (0.15, 0.2), seed=seed
        )
        truth = Trajectory(np.arange(60) * PERIOD_NS, truth)
        graphs = fly(keyframes), fly(without_gravity(keyframes))
        errors_m.append([absolute_error(graph.trajectory(), truth).rmse_m for graph in graphs])
        assert angles_deg(graphs[0].gravity, DOWN) < 0.3
    levelled_m, plain_m = np.mean(errors_m, axis=0)
    assert levelled_m < 1.03 * plain_m


def test_a_segment_that_coasted_into_a_tilt_is_turned_upright():
    keyframes, truth = flight(60, lost_at=30)
    graph = fly(keyframes)
    assert graph.segment_count == 2 and tilts_deg(graph, truth).max() < 0.4
    np.testing.assert_allclose(graph.vertices()[30][:3, 3], keyframes[30].T_reckoned_cam[:3, 3], atol=1e-6)


def test_wild_and_unusable_readings_do_no_harm():
    keyframes, truth = flight(60, error_deg=lambda index: (60 if index in (20, 21) else 0, 0.2))
    keyframes[5] = replace(keyframes[5], gravity=np.full(3, np.nan))
    keyframes[6] = replace(keyframes[6], gravity_sigma_rad=np.nan)
    keyframes[7] = replace(keyframes[7], gravity_sigma_rad=0.0)
    assert tilts_deg(fly(keyframes), truth).max() < 0.2


def test_looking_at_the_graph_does_not_change_it():
    keyframes, _ = flight(40, drift_deg=0.05)
    np.testing.assert_array_equal(fly(keyframes, lambda graph: graph.edges()).gravity, fly(keyframes).gravity)


def test_loops_and_merges_keep_the_map_level(room):
    indices = [*range(18), *range(28, 70)]
    keyframes = room.keyframes(indices, bias=np.array([0, 0, 0, 0.002, 0, 0]), lost_at=[18], gravity=True)
    graph = room.fly(keyframes)
    assert graph.segment_count == 1 and graph.loop_closures > 0
    tilts = room.tilts_deg(graph, indices)
    assert tilts.max() < 0.5 * room.tilts_deg(room.fly(without_gravity(keyframes)), indices).max()
    assert tilts.max() < 0.7
