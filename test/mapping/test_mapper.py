import numpy as np

from semidense_slam import Config
from semidense_slam.mapping.mapper import KeyframeMapper
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.odometry.tracker import make_tracker


def test_fused_depth_beats_instant_stereo(small_room):
    scene, frames = small_room
    config = Config().updated({"odometry.keyframe_flow_px": 20})
    tracker, mapper = make_tracker(scene.rig, config), KeyframeMapper(scene.rig, config)
    keyframes = {i: mapper.map(c) for i, (_, c) in enumerate(map(tracker.track, frames)) if c}
    index, last = max(keyframes), keyframes[max(keyframes)]
    instant = StereoMatcher(scene.rig, config.mapping).match(frames[index].left, frames[index].right)
    errors = [abs(d.inverse_depth - 1 / scene.depth(index))[d.variance > 0] for d in (last.depth, instant)]
    assert len(errors[0]) >= len(errors[1])
    assert np.median(errors[0]) < 0.95 * np.median(errors[1])
    assert keyframes[0].constraints == ()
    assert last.constraints[-1].to_ns == last.stamp_ns
