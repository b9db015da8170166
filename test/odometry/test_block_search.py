import numpy as np

from semidense_slam.config import Config
from semidense_slam.odometry.block_search import find_blocks
from semidense_slam.odometry.matching import Matcher
from semidense_slam.odometry.odometry import Odometry


def test_blocks_are_found_within_their_reach(texture):
    old = np.array([[60.2, 40.0, 0], [120.0, 55.0, 0], [3.0, 50.0, 0]])
    found = find_blocks(texture, old, np.roll(texture, (3, -25), (0, 1)), old + np.array([-20, 0, 0]))
    np.testing.assert_allclose(found, [[35.2, 43], [95, 58], [np.nan, np.nan]])


def test_healthy_tracks_need_features_only_at_keyframes(small_room, monkeypatch):
    (scene, frames), detections, detect = small_room, [], Matcher.detect
    monkeypatch.setattr(Matcher, "detect", lambda *arguments: detections.append(1) or detect(*arguments))
    odometry = Odometry(scene.rig, Config())
    tracked, candidates = zip(*map(odometry.track, frames), strict=True)
    assert all(frame.tracked for frame in tracked)
    assert len(detections) <= 2 * (sum(map(bool, candidates)) + 8)
    shared = np.intersect1d(*[candidate().tracks["id"] for candidate in candidates if candidate][:2])
    assert len(shared) > 50 and 0.4 < np.mean(shared % 2) < 0.6  # those that waited are caught up
