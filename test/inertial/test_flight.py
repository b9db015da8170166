"""What the IMU gives: gravity, velocity, its own calibration, and a pose where the cameras have none."""

from dataclasses import replace

import numpy as np
import pytest

from semidense_slam import Config, Imu, Slam, SlamError
from semidense_slam.geometry import se3
from semidense_slam.inertial.extrapolation import Extrapolator
from semidense_slam.inertial.model import ImuEstimate, ImuModel, Noise
from semidense_slam.odometry import egomotion, world
from semidense_slam.odometry.egomotion import Matches, Prediction
from semidense_slam.odometry.live_pose import LivePose
from semidense_slam.simulation import props
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import StereoFrame, TrackedFrame

DARK = range(80, 110)


def test_from_mid_air_it_finds_gravity_within_a_second_and_knows_the_velocity(flight):
    tracked = flight.fly()
    assert all(frame.tracked and not frame.conditions for frame in tracked)
    tilts = flight.tilts_deg(tracked)
    assert tilts[0] > 3 and tilts[20:].max() < 1 and tilts[-1] < 0.3
    poses = flight.scene.poses
    truth = np.einsum("nji,nj->ni", poses[:, :3, :3], np.gradient(poses[:, :3, 3], 0.05, axis=0))
    errors = np.array([frame.velocity[:3] for frame in tracked]) - truth
    assert np.sqrt(np.mean(errors[20:-1] ** 2) * 3) < 0.02


def test_it_starts_at_rest_upside_down(flight_of):
    scene = make_scene("hover", frames=24, rectified=True, scale=0.45, moving_object=False)
    pose = scene.poses[0] @ se3.exp(np.array([0, 0, 0, 0.3, 0, 2.9]))
    standing = flight_of(replace(scene, poses=np.array([pose] * 24), twists_per_s=np.zeros((24, 6))))
    tracked = standing.fly()
    assert (
        standing.tilts_deg(tracked)[[0, *range(10, 24)]].max() < 1
        and standing.errors_m(tracked).max() < 0.002
    )
    assert not any(frame.conditions for frame in tracked)


@pytest.mark.parametrize("offset_s", [0.03, -0.03])
def test_the_time_offset_and_the_mount_are_found(flight, offset_s):
    turn = se3.exp(np.radians(100 * offset_s) * np.array([0, 0, 0, 0.6, -0.64, 0.48]))
    imu = replace(flight.imu, T_left_imu=flight.imu.T_left_imu @ turn)
    tracked = flight.fly(imu=imu, stamps_ns=flight.samples.stamps_ns + round(offset_s * 1e9))
    assert tracked[-1].imu_time_offset_s == pytest.approx(offset_s, abs=0.001)
    assert np.degrees(se3.angle_rad(se3.between(tracked[-1].T_cam_imu, flight.imu.T_left_imu))) < 0.3
    assert not any(frame.conditions for frame in tracked)


def test_darkness_is_crossed_in_one_piece_with_an_honest_covariance(flight):
    slam = flight.slam()
    tracked = flight.fly(flight.darkened(DARK), slam=slam)
    assert all(frame.has_pose and frame.segment == 0 for frame in tracked) and slam.graph.segment_count == 1
    assert all(tracked[index].carried and not tracked[index].tracked for index in DARK)
    errors_m = flight.errors_m(tracked)
    sigmas_m = np.sqrt(np.cumsum([tracked[index].covariance[0, 0] for index in DARK]))
    assert np.all(np.diff(sigmas_m, 2) > 0) and errors_m[DARK[-1]] / 3 < sigmas_m[-1] < 0.15
    assert errors_m.max() < 0.05 and np.abs(np.diff(errors_m)).max() < 0.008  # and no jump
    assert np.degrees(np.arccos(-slam.graph.gravity @ flight.scene.poses[0, 2, :3])) < 0.3


def test_the_window_mends_what_the_dark_has_cost(flight):
    """A bias that sets in unseen shows afterwards, as a wrong velocity."""
    seconds = (flight.samples.stamps_ns - flight.frames[DARK[0]].stamp_ns) * 1e-9
    force = flight.samples.acceleration + np.outer((seconds > 0) & (seconds < 1.5), (0, 0, 0.06))
    errors_m = flight.errors_m(flight.fly(flight.darkened(DARK), acceleration=force))
    assert errors_m[DARK[-1]] > 0.05 and errors_m[-1] < 0.4 * errors_m[DARK[-1]]


def test_the_last_frame_seen_becomes_a_keyframe_and_is_found_again(flight_of):
    hovering = flight_of(make_scene("hover", frames=120, rectified=True, scale=0.45, moving_object=False))
    seconds = (hovering.samples.stamps_ns - hovering.frames[70].stamp_ns) * 1e-9
    force = hovering.samples.acceleration + np.outer(
        np.sin(seconds * 4.2) * (abs(seconds - 0.75) < 0.75), (0, 0.1, 0)
    )
    frames, slam = hovering.darkened(range(70, 100)), hovering.slam()
    hovering.fly(frames[:72], slam=slam, acceleration=force)
    assert slam.last_keyframe.stamp_ns == frames[69].stamp_ns

    tracked = hovering.fly(frames, acceleration=force)
    poses = hovering.scene.poses
    assert tracked[100].tracked and hovering.errors_m(tracked)[99] > 0.02
    assert se3.distance_m(se3.between(poses[0] @ tracked[100].T_reckoned_cam, poses[100])) < 0.005
    assert np.abs(np.diff(hovering.errors_m(tracked))).max() < 0.005  # `odom` gets there without a jump


def test_vibration_is_measured(flight):
    def density(shaking):
        slam, noise = flight.slam(), np.random.default_rng(0).normal(size=flight.samples.acceleration.shape)
        flight.fly(slam=slam, acceleration=flight.samples.acceleration + noise * shaking * 200**0.5)
        return slam.odometry.departure().noise.accelerometer

    assert density(0) < 0.012 and density(0.06) == pytest.approx(0.06, rel=0.35)


def test_when_the_imu_is_gone_too_the_pose_is_lost_and_found_again(flight):
    kept = np.abs(flight.samples.stamps_ns - flight.frames[95].stamp_ns) > 6e8
    columns = {name: column[kept] for name, column in vars(flight.samples).items()}
    tracked = flight.fly(flight.darkened(DARK), **columns)
    assert tracked[81].carried and not any(frame.has_pose for frame in tracked[95:110])
    assert tracked[-1].tracked and tracked[-1].segment == 1 and "imu_gaps" in tracked[100].findings


@pytest.mark.parametrize("share", [1, 0.72])
def test_something_that_fills_the_view_and_moves_is_not_taken_for_the_world(flight, share):
    scene, passing = flight.scene, range(60, 76)
    start = replace(scene, poses=scene.poses[60:], faces=scene.faces[:0])
    wall = props.with_panel(start, np.array([0, 0, 2.5]), (14, 0, 0), (0, -10, 0))
    frames = list(flight.frames[:100])
    for index in passing:
        shift = se3.from_parts(np.eye(3), scene.poses[60, :3, 0] * 0.04 * (index - 60))
        seen, rows = (
            replace(scene, faces=wall.faces, poses=shift @ scene.poses).frame(index),
            round(share * scene.rig.height),
        )
        sides = (
            np.vstack([getattr(seen, side)[:rows], getattr(frames[index], side)[rows:]])
            for side in ("left", "right")
        )
        frames[index] = StereoFrame(seen.stamp_ns, *sides)
    tracked = flight.fly(frames)
    assert sum(tracked[index].tracked for index in passing[2:]) == (0 if share == 1 else len(passing) - 2)
    assert flight.errors_m(tracked).max() < 0.05 and tracked[-1].tracked and tracked[-1].segment == 0


def test_of_two_motions_the_one_that_the_imu_admits_is_the_worlds(flight):
    """The other has more points, further off and wider apart."""
    rig, rng = flight.rig, np.random.default_rng(0)
    old = np.vstack(
        [
            rng.uniform((20, 20, 3), (320, 200, 6), (150, 3)),
            rng.uniform((20, 150, 8), (120, 200, 14), (30, 3)),
        ]
    )
    points = rig.unproject(*old.T[:2], old[:, 2] / rig.focal_baseline) + np.repeat(
        [(0.3, 0, 0), (0, 0, 0)], (150, 30), 0
    )
    matches = Matches.alike(rig, old, np.column_stack([rig.project(points), old[:, 2]]), 0.3)
    motion, votes = egomotion.estimate(matches, np.ones(180), np.eye(4)), np.ones(180)
    assert (
        se3.distance_m(world.by_prediction(matches, motion, votes, Prediction(np.eye(4)))[0].T_new_old) > 0.25
    )
    standing = Prediction(np.eye(4), lambda T, _: se3.distance_m(T) < 0.02)
    chosen, is_admitted = world.by_prediction(matches, motion, votes, standing)
    assert is_admitted and chosen.inliers.tolist() == [False] * 150 + [True] * 30


def test_it_gives_the_scale_where_the_scene_is_too_far_for_the_baseline(flight_of):
    scene = make_scene("short", seed=1, frames=130, rectified=True, scale=0.45, moving_object=False)
    ground = props.with_panel(
        replace(scene, faces=scene.faces[:0]), np.array([0, 0, 20]), (90, 0, 0), (0, -90, 0)
    )
    waves = np.sin(np.outer(np.arange(130) / 20, [1.9, 1.3, 1, 2.3, 1.7, 1.1])) * (
        1.2,
        1.2,
        0,
        0.05,
        0.05,
        0.2,
    )
    scene = replace(
        ground, poses=scene.poses[0] @ [se3.exp(twist) for twist in waves], twists_per_s=0 * waves
    )
    rig = scene.cameras
    far = flight_of(
        replace(scene, cameras=replace(rig, right=replace(rig.right, cx=rig.right.cx - 0.2))), scene.rig
    )

    def scale_error(tracked):
        steps = np.diff([frame.T_odom_cam[:3, 3] for frame in tracked[80::5]], axis=0)
        truth = np.diff(scene.poses[80::5, :3, 3], axis=0)
        return abs(np.linalg.norm(steps, axis=1).sum() / np.linalg.norm(truth, axis=1).sum() - 1)

    stereo = Slam(scene.rig)
    assert scale_error([stereo.follow_features(frame)[0] for frame in far.frames]) > 0.15
    assert scale_error(far.fly()) < 0.02


def test_between_frames_the_pose_follows_the_samples(flight):
    slam, extrapolator, samples = flight.slam(), Extrapolator(), flight.samples
    frame = flight.fly(flight.frames[:60], slam=slam)[-1]
    for stamp_ns, rate, force in zip(*vars(samples).values(), strict=True):
        extrapolator.add(int(stamp_ns), [*rate, *force])
    ahead = extrapolator.at(flight.frames[63].stamp_ns, frame, slam.odometry.departure())
    truth = se3.between(flight.scene.poses[59], flight.scene.poses[63])
    error = se3.between(truth, se3.between(frame.T_odom_cam, ahead.T_odom_cam))
    assert se3.distance_m(error) < 0.004 and se3.angle_rad(error) < 0.002
    assert ahead.velocity_covariance[0, 0] > frame.velocity_covariance[0, 0]
    assert not extrapolator.at(frame.stamp_ns + 11 * 10**9, frame, slam.odometry.departure()).has_pose


def test_far_from_the_start_a_drift_in_tilt_is_taken_out_about_the_vehicle(flight):
    live, down = LivePose(flight.scene.rig, Config()), np.array([0.0, 1.0, 0.0])
    drifted, far = (
        se3.exp(np.array([0, 0, 0, 0.03, 0, 0]))[:3, :3] @ down,
        se3.from_parts(np.eye(3), 100 * np.eye(3)[2]),
    )
    for index, (pose, gravity) in enumerate([(np.eye(4), down)] * 30 + [(far, drifted)] * 250):
        estimate = ImuEstimate(
            ImuModel(np.zeros(6), 0.0, np.eye(4), 9.81 * gravity), np.zeros((13, 13)), Noise()
        )
        live.level(estimate, pose, index * 50_000_000, is_news=True)
        frame = live.follow(TrackedFrame(index * 50_000_000, pose, np.eye(6), True, 0, 100), 20.0)
    assert np.allclose(frame.gravity, down) and np.allclose(frame.T_odom_cam[:3, 3], far[:3, 3], atol=1e-3)
    assert np.allclose(frame.T_odom_cam[:3, :3] @ drifted, down, atol=0.003)


def test_turned_off_it_changes_nothing(flight):
    off = Slam(flight.scene.rig, Config().updated({"odometry.use_imu": False}), imu=flight.imu)
    plain, frames = Slam(flight.scene.rig), flight.frames[:12]
    poses = [plain.follow_features(StereoFrame(**vars(frame)))[0].T_odom_cam for frame in frames]
    assert np.array_equal([frame.T_odom_cam for frame in flight.fly(frames, slam=off)], poses)
    with pytest.raises(SlamError, match="no IMU"):
        plain.add_imu((0, 0, 0), (0, 0, 9.8), 0)
    with pytest.raises(SlamError, match="three angular"):
        off.add_imu((0, 0), (0, 0, 9.8), 0)


@pytest.mark.parametrize("mount", [np.eye(3), np.diag([1.0, -1, 1, 1]), np.full((4, 4), np.nan)])
def test_a_mount_that_is_no_pose_is_refused(flight, mount):
    with pytest.raises(SlamError, match="no rigid motion"):
        Slam(flight.rig, imu=Imu(mount))


@pytest.mark.parametrize(
    "changes", [{"mode": "features"}, {"mode": "direct"}, {"odometry.patch_tracks": False}], ids=str
)
def test_without_the_window_the_filter_alone_crosses_the_dark(flight, changes):
    slam = Slam(flight.rig, Config().updated(changes), imu=flight.imu)
    tracked = flight.fly(flight.darkened(range(40, 50))[:56], slam=slam)
    assert all(frame.has_pose for frame in tracked) and tracked[-1].tracked
    assert slam.graph.segment_count == 1 and flight.errors_m(tracked).max() < 0.08
