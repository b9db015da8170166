from dataclasses import replace

import numpy as np
import pytest

from semidense_slam import Config, Slam, SlamError, StereoRig
from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.geometry import se3
from semidense_slam.runner import Runner
from semidense_slam.simulation.scenes import make_scene


def run(rig, frames, config=None):
    slam = Slam(rig, config)
    with Runner(slam) as runner:
        for frame in frames:
            runner.track(frame)
    return slam


def test_odometry_beats_both_halves_and_slam_beats_odometry():
    scene = make_scene("room", seed=2, laps=1.3, rectified=True, scale=0.5)
    frames = list(scene)
    errors = {
        mode: absolute_error(run(scene.rig, frames, Config(mode=mode)).trajectory(), scene.truth).rmse_m
        for mode in ("features", "direct", "odometry", "slam")
    }
    assert errors["odometry"] < min(errors["features"], errors["direct"])
    assert errors["slam"] < errors["odometry"] < 0.02


def test_threads_and_reused_buffers_give_the_same_result(small_room):
    scene, frames = small_room
    slam, left, right = Slam(scene.rig), *np.empty((2, *scene.rig.shape), np.uint8)
    for frame in frames:
        left[:], right[:] = frame.left, frame.right
        slam.track(left, right, frame.stamp_ns)
    threaded = run(scene.rig, frames)
    np.testing.assert_array_equal(slam.trajectory().poses, threaded.trajectory().poses)
    np.testing.assert_array_equal(slam.point_cloud().points, threaded.point_cloud().points)
    assert len(slam.trajectory().poses) == len(frames)
    assert len(slam.point_cloud().points) > 10_000


def test_an_error_on_a_thread_reaches_the_caller(small_room):
    scene, frames = small_room

    def fail(_):
        raise SlamError("the disk is full")

    with pytest.raises(SlamError, match="disk"), Runner(Slam(scene.rig), fail) as runner:
        runner.track(frames[0])


def test_black_frames_still_get_a_row(small_room):
    slam, black = Slam(small_room[0].rig), np.zeros(small_room[0].rig.shape, np.uint8)
    assert len(slam.trajectory().poses) == 0
    for stamp_ns in range(3):
        assert not slam.track(black, black, stamp_ns).tracked
    assert slam.trajectory().tracked.tolist() == [False] * 3
    assert len(slam.point_cloud().points) == 0


@pytest.mark.parametrize(
    "image", [np.zeros((240, 376, 3), np.uint8), np.zeros((240, 376)), np.zeros((9, 9), np.uint8), None]
)
def test_a_wrong_image_is_refused(small_room, image):
    with pytest.raises(SlamError, match="needs grey uint8"):
        Slam(small_room[0].rig).track(image, image, 0)


def test_a_stamp_out_of_order_is_refused_and_the_run_goes_on(small_room):
    scene, (first, second, *_) = small_room
    slam = Slam(scene.rig)
    slam.track(first.left, first.right, first.stamp_ns)
    with pytest.raises(SlamError, match="is not after"):
        slam.track(second.left, second.right, first.stamp_ns)
    assert slam.track(second.left, second.right, second.stamp_ns).tracked
    assert len(slam.trajectory().poses) == 2


def test_a_tiny_rig_is_refused():
    with pytest.raises(SlamError, match="too small"):
        Slam(StereoRig(10, 10, 8, 8, 0.1, 16, 16))


def test_results_are_turned_into_the_physical_camera_s_frame(small_room):
    scene, frames = small_room
    turn = se3.exp(np.array([0, 0, 0, 0.2, -0.1, 0.3]))
    plain, turned = (
        run(rig, frames[:10]) for rig in (scene.rig, replace(scene.rig, R_optical_rect=turn[:3, :3]))
    )
    np.testing.assert_allclose(turned.trajectory().poses, turn @ plain.trajectory().poses @ turn.T, atol=1e-9)
    np.testing.assert_allclose(
        turned.point_cloud().points, plain.point_cloud().points @ turn[:3, :3].T, atol=1e-4
    )
