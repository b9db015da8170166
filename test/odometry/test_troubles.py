"""Each kind of trouble is survived or named, and no wrong step is called tracked."""

from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest

from semidense_slam import Config, Slam, StereoRig
from semidense_slam.evaluation.consistency import consistency
from semidense_slam.geometry import se3
from semidense_slam.odometry.fixed_parts import FixedParts
from semidense_slam.odometry.matching import Matcher
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.odometry.projector import DotFilter
from semidense_slam.odometry.tracker import Tracker
from semidense_slam.simulation import spoiling
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.simulation.spoiling import Case, replayed
from semidense_slam.values import Condition, StereoFrame

FAULTY = range(12, 24)


class Timed(Case):
    def span(self):
        return FAULTY


def follow(rig, frames, **changes):
    odometry = Odometry(rig, Config().updated(changes))
    return [odometry.track(frame)[0] for frame in frames]


def step_errors_m(tracked, poses):
    steps = (
        (se3.between(a.T_odom_cam, b.T_odom_cam), se3.between(poses[index], poses[index + 1]))
        for index, (a, b) in enumerate(pairwise(tracked))
        if a.tracked and b.tracked
    )
    return np.array([np.linalg.norm((step - truth)[:3, 3]) for step, truth in steps])


def frames_with(tracked, condition):
    return [index for index, frame in enumerate(tracked) if frame.conditions & condition]


def at_rest(case, count):
    """With a sensor's noise."""
    still = replayed(case.frames, [0] * count)
    return [replace(frame, left=case.noisy(frame.left), right=case.noisy(frame.right)) for frame in still]


@pytest.fixture
def case(small_room):
    return lambda seed=0: Timed(small_room[0].rig, small_room[1][:36], np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "condition"),
    [
        (spoiling.out_of_step, Condition.OUT_OF_STEP),
        (spoiling.identical, Condition.IDENTICAL_IMAGES),
        (spoiling.frozen, Condition.FROZEN),
        (spoiling.swapped, Condition.SWAPPED),
        (spoiling.one_side_blind, Condition.ONE_SIDE_BLIND),
        (lambda case: spoiling.turned_camera(case, np.array([7, 0, 3])), Condition.ROWS_MISALIGNED),
    ],
)
def test_a_stereo_fault_is_named_stops_tracking_and_is_recovered_from(
    small_room, case, kind, condition, seed
):
    tracked = follow(small_room[0].rig, kind(case(seed)))
    named = frames_with(tracked, condition)
    assert set(range(17, 24)) <= set(named) <= set(range(12, 27))
    assert not any(tracked[index].tracked for index in named)
    assert all(frame.tracked and not frame.conditions for frame in tracked[:12] + tracked[29:])
    assert step_errors_m(tracked, small_room[0].poses).max() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_part_of_the_vehicle_is_masked_within_a_second_and_kept_out_of_the_map(small_room, case, seed):
    scene, moving = small_room[0], case(seed)
    indices = [0] * 6 + list(range(30))
    frames = spoiling.vehicle_part(replace(moving, frames=replayed(moving.frames, indices)), share=0.35)
    slam = Slam(scene.rig, Config().updated({"graph.cloud_depth_sigma": 0.03}))
    tracked = [slam.track(frame.left, frame.right, frame.stamp_ns) for frame in frames]
    assert (
        all(frame.tracked for frame in tracked) and step_errors_m(tracked, scene.poses[indices]).max() < 0.01
    )
    assert 6 < frames_with(tracked, Condition.FIXED_PART)[0] <= 26
    assert 0.33 < np.mean(slam.masked_rig.left_mask == 0) < 0.55
    points = se3.transform(scene.poses[0], slam.point_cloud().points[::5])
    assert len(points) > 300 and np.mean(np.abs(scene.surface_distance(points)) > 0.3) < 0.02


def test_blur_is_not_taken_for_rows_that_are_off():
    scene = make_scene("room", seed=2, frames=16, rectified=True, moving_object=False)
    sharp = [scene.frame(index) for index in range(12)]
    for twist in ([0, 0, 0, 7, 0, 0], [0, 0, 0, 10, 2, 0], [0, 0, 0, 6, 6, 0]):
        smeared = replace(scene, twists_per_s=np.tile(twist, (16, 1)))
        assert not any(
            frame.conditions for frame in follow(scene.rig, [*sharp, *map(smeared.frame, range(12, 15))])
        )


def test_a_mask_is_forgotten_once_the_part_has_gone(small_room):
    scene, frames = small_room
    covered = spoiling.vehicle_part(Case(scene.rig, frames[:20], np.random.default_rng(0)), share=0.2)
    masked = frames_with(follow(scene.rig, covered + frames[20:]), Condition.FIXED_PART)
    assert masked[0] < 20 and masked[-1] < 50


@pytest.mark.parametrize("seed", range(4))
def test_a_still_camera_does_not_follow_a_passer_by(small_room, case, seed):
    standing = case(seed)
    tracked = follow(
        standing.rig, spoiling.passer_by(replace(standing, frames=at_rest(standing, 24)), share=0.35)
    )
    assert all(frame.tracked for frame in tracked)
    # In its very first step, a figure that moves by under a pixel cannot be told from parallax.
    assert max(se3.distance_m(frame.T_odom_cam) for frame in tracked[2:]) < 0.01


def test_a_lorry_that_comes_to_fill_most_of_the_view_is_outvoted_by_where_the_world_was(case):
    """It is hardly nearer than the world, so only the past tells the two apart."""
    standing = case()
    frames, (height, width) = at_rest(standing, 25), standing.rig.shape
    layers, disparity = standing.print_of(np.ones((height, width))), standing.nearness(1, 1)
    tracked = follow(
        standing.rig,
        replace(standing, frames=frames).changed(
            range(25), lambda index: standing.pasted(frames[index], layers, 9 * index - width, 0, disparity)
        ),
    )
    assert max(se3.distance_m(frame.T_odom_cam) for frame in tracked) < 0.01


def test_a_projector_is_named_and_its_dots_do_not_hold_the_pose_still(small_room):
    scene = make_scene("room", seed=2, frames=12, rectified=True, moving_object=False)
    tracked = follow(scene.rig, spoiling.projector(Case(scene.rig, list(scene), np.random.default_rng(0))))
    assert all(frame.tracked for frame in tracked) and tracked[-1].conditions == Condition.PROJECTOR
    assert step_errors_m(tracked, scene.poses).max() < 0.005


@pytest.mark.parametrize(("indices", "noticed"), [((0, 1), [False, True]), ((0, 0), [False, False])])
def test_sparse_dots_are_a_projectors_once_they_stay_while_the_world_moves(indices, noticed):
    scene = make_scene("room", seed=2, frames=2, rectified=True, moving_object=False)
    dots = np.zeros(scene.rig.shape, np.float32)
    dots.flat[np.random.default_rng(0).integers(dots.size, size=260)] = 1200
    dots = cv2.GaussianBlur(dots, (0, 0), 1.1).astype(np.uint8)
    matcher, dot_filter = Matcher(scene.rig, Config().odometry), DotFilter()
    frames = (
        replace(frame, left=cv2.add(frame.left, dots), right=cv2.add(frame.right, np.roll(dots, -12, axis=1)))
        for frame in map(scene.frame, indices)
    )
    assert [dot_filter.notices(matcher.extract(frame)) for frame in frames] == noticed


def film_wall(texture, rig, positions, texel_m):
    """A wall at z = 0 that faces the cameras, which never turn."""

    def image(x, y, z):
        scale = -z / rig.fx / texel_m
        shift = np.array([x, y]) / texel_m - scale * np.array([rig.cx, rig.cy]) + np.array(texture.shape) / 2
        warp = np.array([[scale, 0, shift[0]], [0, scale, shift[1]]])
        flags = cv2.WARP_INVERSE_MAP | cv2.INTER_CUBIC
        seen = cv2.warpAffine(texture, warp, rig.shape[::-1], flags=flags, borderMode=cv2.BORDER_WRAP)
        return np.clip(seen + rng.normal(0, 1, seen.shape), 0, 255).astype(np.uint8)

    rng = np.random.default_rng(0)
    frames = [
        StereoFrame(index * 10**8, image(x, y, z), image(x + rig.baseline_m, y, z))
        for index, (x, y, z) in enumerate(positions)
    ]
    return frames, np.array([se3.from_parts(np.eye(3), position) for position in positions])


WALL_RIG = StereoRig(300, 300, 240, 160, 0.12, 480, 320)
GRAIN = cv2.GaussianBlur(np.random.default_rng(0).normal(128, 260, (900, 900)).astype(np.float32), (0, 0), 2)


def test_the_search_follows_a_wall_that_comes_nearer_than_it_reached():
    positions = np.linspace((0, 0, -0.7), (0.05, 0, -0.2), 25)  # from 51 to 180 px
    frames, poses = film_wall(GRAIN, WALL_RIG, positions, 0.0012)
    slam = Slam(WALL_RIG, Config().updated({"odometry.max_disparity_px": 64, "mapping.max_disparity_px": 64}))
    tracked = [slam.track(frame.left, frame.right, frame.stamp_ns) for frame in frames]
    assert all(frame.tracked for frame in tracked) and step_errors_m(tracked, poses).sum() < 0.005
    depth = slam.last_keyframe.depth.inverse_depth
    assert np.count_nonzero(depth) > 20_000 and np.median(depth[depth > 0]) > 1 / 0.3


def test_the_search_reaches_ahead_of_the_wall_before_any_match_is_lost():
    positions = np.linspace((0, 0, -0.7), (0.05, 0, -0.3), 20)
    frames, _ = film_wall(GRAIN, WALL_RIG, positions, 0.0012)
    tracker = Tracker(WALL_RIG, Config().updated({"odometry.max_disparity_px": 64}))
    for frame, (_, _, z) in zip(frames, positions, strict=True):
        assert tracker.views[0, 0].front.matcher.reach_px > WALL_RIG.fx * WALL_RIG.baseline_m / -z
        tracker.track(frame)


def test_a_scene_too_far_for_the_baseline_is_named_and_the_covariance_holds_the_error():
    frames, poses = film_wall(GRAIN, WALL_RIG, np.linspace((0, 0, -60), (0, 10, -60), 25), 0.2)
    shift = np.float32([[1, 0, 0.2], [0, 1, 0]])
    frames = [
        replace(f, right=cv2.warpAffine(f.right, shift, (480, 320), flags=cv2.INTER_LANCZOS4)) for f in frames
    ]
    tracked = follow(WALL_RIG, frames)
    assert frames_with(tracked, Condition.TOO_FAR) == list(range(1, 25))
    result = consistency(tracked, poses, 10)
    assert np.abs(result.errors[:, 1]).min() > 1 and result.within_three.min() == 1


@pytest.mark.parametrize("period_px", [28, 41])
def test_tiles_pull_no_match_a_period_off(period_px):
    tiles = np.tile(GRAIN[:period_px, :period_px], (900 // period_px,) * 2)
    stains = np.kron(np.random.default_rng(1).random((20, 20)) < 0.1, np.ones((45, 45)))[
        : len(tiles), : len(tiles)
    ]
    texture = np.where(stains, GRAIN[: len(tiles), : len(tiles)], tiles)
    frames, poses = film_wall(texture, WALL_RIG, np.linspace((0, 0, -0.6), (0.4, 0.1, -0.62), 20), 0.002)
    tracked = follow(WALL_RIG, frames)
    assert all(frame.tracked and not frame.conditions for frame in tracked)
    assert step_errors_m(tracked, poses).max() < 0.001


def test_the_fallback_does_not_pass_a_picture_of_the_scene_for_the_scene(small_room):
    """The left image fits a step, but the depths contradict it."""
    scene, frames = small_room
    blurred = [
        replace(f, left=cv2.GaussianBlur(f.left, (0, 0), 3), right=cv2.GaussianBlur(f.right, (0, 0), 3))
        for f in frames[:4]
    ]
    blurred[3] = replace(blurred[3], right=np.roll(blurred[3].left, -30, axis=1))
    tracked = follow(scene.rig, blurred, **{"odometry.min_inliers": 60, "odometry.watch_stereo": False})
    assert [frame.tracked for frame in tracked] == [True, True, True, False]


@pytest.mark.parametrize("kind", ["still", "still without noise", "halts without noise", "turning", "flying"])
def test_nothing_is_found_where_nothing_is_amiss(small_room, case, kind):
    scene, frames = small_room
    if kind == "turning":
        turns = np.array([se3.exp(np.array([0, 0, 0, 0.002, 0.012, 0.004]) * index) for index in range(30)])
        frames = list(replace(scene, poses=scene.poses[0] @ turns))
    elif kind == "still":
        frames = at_rest(case(), 30)
    elif kind != "flying":
        frames = replayed(frames, [0] * 30 if kind.startswith("still") else [0, 0, 0, *range(10), *[9] * 15])
    assert all(frame.tracked and not frame.conditions for frame in follow(scene.rig, frames))


def test_a_still_camera_keeps_its_map_fresh(case):
    standing = case()
    layers = standing.print_of(np.pad(np.ones((120, 150)), ((60, 60), (113, 113))))
    frames = [replace(frame, stamp_ns=index * 5 * 10**8) for index, frame in enumerate(at_rest(standing, 36))]
    frames = replace(standing, frames=frames).changed(
        range(3, 20), lambda i: standing.pasted(frames[i], layers, 0, 0, 25)
    )
    slam, near_points = Slam(standing.rig, Config().updated({"graph.cloud_depth_sigma": 0.03})), []
    for frame in frames:
        slam.track(frame.left, frame.right, frame.stamp_ns)
        near_points.append(
            np.count_nonzero(
                np.abs(slam.point_cloud().points[:, 2] * 25 / standing.rig.focal_baseline - 1) < 0.05
            )
        )
    assert near_points[2] < 50 and near_points[12] > 3000 and near_points[-1] < 50
    assert slam.graph.keyframe_count == 3


def test_a_bonnet_is_found_without_a_turn(monkeypatch):
    """Only its own depth says that it should have moved."""
    positions = np.linspace((0, 0, -2), (0.6, 0, -1.9), 12)
    frames, depths_on_it, observe = film_wall(GRAIN, WALL_RIG, positions, 0.005)[0], [], FixedParts.observe
    bonnet = np.clip(GRAIN[:34, :520], 0, 255).astype(np.uint8)
    for frame in frames:
        frame.left[-34:], frame.right[-34:] = bonnet[:, :-40], bonnet[:, 40:]

    def counting(parts, stamp_ns, image, pose, points):
        depths_on_it.append(np.count_nonzero(points[:, 1] > WALL_RIG.height - 30))
        return observe(parts, stamp_ns, image, pose, points)

    monkeypatch.setattr(FixedParts, "observe", counting)
    tracked = follow(WALL_RIG, frames)
    assert all(frame.tracked for frame in tracked) and frames_with(tracked, Condition.FIXED_PART)
    assert min(depths_on_it[:3]) > 5
