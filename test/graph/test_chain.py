import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.graph.chain import Chain
from semidense_slam.graph.pose_graph import PoseGraph
from semidense_slam.values import Constraint, Keyframe, TrackedFrame


def along(x):
    return se3.from_parts(np.eye(3), np.array([x, 0, 0]))


def keyframe(stamp, *steps, segment=0):
    """Odometry says a metre a tick. Each step is (from, to, metres)."""
    constraints = tuple(Constraint(a, b, along(x), 1e6 * np.eye(6)) for a, b, x in steps)
    return Keyframe(stamp, segment, None, None, along(stamp), constraints)


def frame(stamp, tracked=True, segment=0):
    return TrackedFrame(stamp, along(stamp), np.eye(6), tracked, segment, 0)


def chained(*items):
    graph = PoseGraph()
    chain = Chain(graph, 10)
    for item in items:
        chain.add_frame(item) if isinstance(item, TrackedFrame) else chain.add_keyframe(item, 5.0)
    return graph, chain


def positions(chain):
    return chain.trajectory().poses[:, 0, 3]


def test_frames_blend_the_corrections_on_both_sides_in_any_order():
    frames, keyframes = [frame(t) for t in range(6)], [keyframe(0), keyframe(4, (0, 4, 4.4))]
    for items in (frames + keyframes, keyframes + frames):
        _, chain = chained(*items)
        np.testing.assert_allclose(positions(chain), [0, 1.1, 2.2, 3.3, 4.4, 5.4])
        np.testing.assert_allclose(chain.T_map_reckoned, along(0.4), atol=1e-12)


def test_without_keyframes_the_trajectory_is_the_odometry():
    assert chained()[1].trajectory().poses.shape == (0, 4, 4)
    np.testing.assert_allclose(positions(chained(frame(2), frame(3))[1]), [2, 3])


def test_constraints_replace_earlier_ones():
    graph, _ = chained(keyframe(0), keyframe(1, (0, 1, 1.0)), keyframe(2, (0, 1, 1.5), (1, 2, 1.0)))
    np.testing.assert_allclose(graph.poses[:, 0, 3], [0, 1.5, 2.5])
    assert graph.edges[0, 1].strength == pytest.approx(1e6)


def test_constraints_are_joined_across_a_missing_keyframe():
    graph, _ = chained(keyframe(5, (4, 5, 9.0)), keyframe(7, (4, 5, 9.0), (5, 6, 1.2), (6, 7, 1.1)))
    np.testing.assert_allclose(graph.poses[:, 0, 3], [5, 7.3])
    assert 1e5 < graph.edges[0, 1].strength < 1e6


def test_a_longer_gap_is_bridged_weakly_by_odometry():
    graph, _ = chained(keyframe(0), keyframe(30, (28, 29, 1.2), (29, 30, 1.2)))
    np.testing.assert_allclose(graph.poses[:, 0, 3], [0, 30])
    assert graph.is_tied(0, 1) and graph.edges[0, 1].information[0, 0] < 10


def test_only_lost_frames_blend_across_segments():
    frames = [frame(0), frame(1), frame(2, tracked=False), frame(3, tracked=False), frame(4, segment=1)]
    graph, chain = chained(*frames, keyframe(0), keyframe(4, segment=1))
    graph.set_pose(1, along(14))
    np.testing.assert_allclose(positions(chain), [0, 1, 7, 13, 14])
    assert chain.trajectory().tracked.tolist() == [True, True, False, False, True]


def test_time_must_not_run_backwards():
    with pytest.raises(SlamError, match="order of time"):
        chained(keyframe(5), keyframe(5))
