"""One estimate and one map from several pairs, through the public interface."""

import numpy as np
import pytest

from semidense_slam import Slam, SlamError
from semidense_slam.geometry import se3
from semidense_slam.io.map_file import MapFile


def findings(tracked):
    return {code for frame in tracked for code in frame.findings}


def live_error_m(ring, tracked):
    return ring.errors_m([frame.T_odom_cam for frame in tracked]).max()


def test_staggered_pairs_give_one_path_and_a_map_all_round(ring):
    slam, tracked = ring.fly()
    assert all(frame.tracked for frame in tracked) and not findings(tracked)
    assert live_error_m(ring, tracked) < 0.012
    points = se3.transform(ring.scene.poses[0], slam.point_cloud().points)
    assert np.mean(ring.scene.surface_distance(points[::50]) < 0.1) > 0.85
    assert [view.view.pair for view in slam.last_keyframe.views] == [0, 1, 2]


def test_no_frame_is_lost_when_one_pair_sees_at_a_time(ring):
    _, tracked = ring.fly(lambda pair, index, frame: frame if pair == index // 20 else ring.black(frame))
    assert all(frame.has_pose and frame.segment == 0 for frame in tracked)
    assert sum(frame.carried for frame in tracked) <= 4
    assert live_error_m(ring, tracked) < 0.03


@pytest.mark.parametrize("unplugged", [0, 2])
def test_a_pair_is_unplugged_and_comes_back(ring, unplugged):
    slam, tracked = ring.fly(
        lambda pair, index, frame: None if pair == unplugged and 10 <= index < 30 else frame
    )
    assert all(frame.tracked for frame in tracked) and live_error_m(ring, tracked) < 0.015
    assert findings(tracked[22:30]) == {"pair_silent"} and not findings(tracked[30:])
    assert len(slam.last_keyframe.views) == 3


def test_a_turned_mount_is_refined_and_named(ring):
    _, tracked = ring.fly(turn_deg=1.5)
    error = se3.between(ring.scenes[1].T_first_left, tracked[-1].pair(1).T_body_cam)
    assert np.degrees(se3.angle_rad(error)) < 0.3
    assert findings(tracked) == {"mount_turned"} and live_error_m(ring, tracked) < 0.015


def test_a_pair_whose_mount_is_plainly_wrong_is_outvoted(ring):
    _, tracked = ring.fly(turn_deg=90)
    assert "pair_outvoted" in tracked[-1].findings
    assert all(frame.tracked for frame in tracked) and live_error_m(ring, tracked) < 0.03


def test_the_way_back_is_recognised_by_another_pair(there_and_back):
    def opposed_loops(pairs):
        slam, _ = there_and_back.fly(pairs=pairs)
        assert there_and_back.errors_m(slam.trajectory().poses).max() < (0.05 if pairs == 3 else np.inf)
        return sum(edge.is_loop and edge.T_source_target[2, 2] < -0.5 for edge in slam.graph.edges())

    assert opposed_loops(3) >= 3 and opposed_loops(1) == 0


def test_one_pair_localises_by_a_view_that_another_pair_mapped(ring, tmp_path):
    with MapFile(tmp_path / "map.db") as store:
        ring.fly(store=store)[0].trajectory()
    with MapFile(tmp_path / "map.db", read_only=True) as store:
        slam = Slam(ring.scenes[2].rig, None, store, True)
        for frame in ring.frames[2][20:30]:
            slam.track(frame.left, frame.right, frame.stamp_ns)
        true = se3.between(ring.scene.poses[0], ring.scenes[2].poses[29])
        assert slam.graph.localized and se3.distance_m(se3.between(true, slam.trajectory().poses[-1])) < 0.03


def test_mistakes_are_named(ring):
    rig, frame = ring.scene.rig, ring.frames[0][0]
    with pytest.raises(SlamError, match="no rigid motion"):
        Slam(rig, further_pairs=[(rig, 2 * np.eye(4))])
    with pytest.raises(SlamError, match="at most 3"):
        Slam(rig, further_pairs=[(rig, np.eye(4))] * 3)
    with pytest.raises(SlamError, match="no further pair 1"):
        Slam(rig).add_pair(1, frame.left, frame.right, 0)
