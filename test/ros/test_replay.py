"""`semidense-slam launch replay`, in processes of its own, against `run` on the same input."""

import itertools
import json
import signal

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rosbags.highlevel import AnyReader
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image

from semidense_slam.cli import main
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.trajectories import read_trajectory

FILES = {"trajectory.tum", "trajectory.kitti", "map.ply", "graph.g2o", "overview.png", "report.json"}
FILES |= {"odometry.tum", "refined_calibration.yaml"}


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    """Distorted images, so that the graph has a `rectify` node."""
    folder = tmp_path_factory.mktemp("loop") / "short"
    assert main(["simulate", "short", "--scale", "0.4", "--out", str(folder)]) == 0
    return folder


def replay(spawn, recording, out, *arguments):
    return spawn("-m", "semidense_slam", "launch", "replay", f"input:={recording}", f"out:={out}", *arguments)


def report_of(out):
    assert {file.name for file in out.iterdir()} == FILES
    return json.loads((out / "report.json").read_text())


def assert_replay_matches_run(spawn, recording, folder, *arguments):
    running = replay(spawn, recording, folder / "replay é", "rate:=0", *arguments)
    assert main(["run", str(recording), "--out", str(folder / "run")]) == 0
    running.finish()
    expected, report = report_of(folder / "run"), report_of(folder / "replay é")
    assert abs(report["ate_rmse_m"] - expected["ate_rmse_m"]) <= max(0.2 * expected["ate_rmse_m"], 0.01)
    for count in ("frames", "tracked_frames", "keyframes", "loop_closures"):
        assert report[count] == expected[count]
    assert report["cpu_ms_per_frame"] > 0 and all(stage["median"] >= 0 for stage in report["ms"].values())
    for file in ("trajectory.tum", "odometry.tum"):
        ours, theirs = (read_trajectory(folder / name / file) for name in ("replay é", "run"))
        assert np.array_equal(ours.stamps_ns, theirs.stamps_ns)
        assert np.allclose(ours.poses, theirs.poses, atol=0.01)  # in the same frame, without an alignment
    assert report["odometry_ate_rmse_m"] == pytest.approx(expected["odometry_ate_rmse_m"], rel=0.01)
    assert report["findings"] == expected["findings"]
    ours, theirs = (
        read_calibration(folder / name / "refined_calibration.yaml") for name in ("replay é", "run")
    )
    assert np.allclose(ours.T_left_right, theirs.T_left_right, atol=1e-5)
    return report


def test_real_kitti_frames(spawn, shared_data, tmp_path):
    report = assert_replay_matches_run(spawn, shared_data / "kitti/sequences/06", tmp_path)
    assert report["tracked_frames"] == 51


def test_a_rendered_loop_in_a_namespace(spawn, loop, tmp_path):
    assert assert_replay_matches_run(spawn, loop, tmp_path, "namespace:=mav1")["loop_closures"] > 0


def test_a_bag_too_fast_for_one_process_still_has_a_row_for_every_frame(spawn, bench, loop, tmp_path):
    assert main(["convert", str(loop), "--out", str(tmp_path / "bag")]) == 0
    clock = bench.listen(Clock, "/clock")
    arguments = "composed:=true", "rate:=0", "lossless:=false"
    arguments += ("stay:=true",)  # or it may be over before DDS has found the listener
    running = replay(spawn, tmp_path / "bag", tmp_path / "out", *arguments)
    running.wait_for(lambda: "Played 208 pairs" in running.log)
    bench.next(Clock, "/clock")
    running.wait_for(lambda: clock)
    running.process.send_signal(signal.SIGINT)
    running.finish()
    report, trajectory = report_of(tmp_path / "out"), read_trajectory(tmp_path / "out" / "trajectory.tum")
    assert report["frames"] == len(trajectory.poses) == 208
    assert report["tracked_frames"] <= 208 - report["skipped_frames"] < 208
    times_ns = [message.clock.sec * 10**9 + message.clock.nanosec for message in clock]
    assert times_ns == sorted(times_ns) and times_ns[-1] == trajectory.stamps_ns[-1]


def test_sigterm_in_mid_replay_leaves_results(spawn, bench, loop, tmp_path):
    odometry = bench.listen(Odometry, "/odom")
    running = replay(spawn, loop, tmp_path, "composed:=true", "rate:=0.5")
    running.wait_for(lambda: len(odometry) >= 20)
    running.process.send_signal(signal.SIGTERM)
    running.finish()
    assert 20 <= report_of(tmp_path)["frames"] < 208


def test_slam_on_a_looping_bag_of_raw_images_without_tf2_msgs(spawn, bench, loop, tmp_path, pose_of):
    """The bag's bytes go out on its own topics, as `ros2 bag play --loop` sends them."""
    (tmp_path / "tf2_msgs.py").write_text("raise ImportError")
    arguments = "launch", "slam", "raw:=true", "composed:=true", "remap:=odom:=vo"
    running = spawn("-m", "semidense_slam", *arguments, through=["env", f"PYTHONPATH={tmp_path}"])
    assert main(["convert", str(loop), "--out", str(tmp_path / "bag")]) == 0
    kinds = {"sensor_msgs/msg/Image": Image, "sensor_msgs/msg/CameraInfo": CameraInfo}
    with AnyReader([tmp_path / "bag"]) as bag:
        connections = [entry for entry in bag.connections if entry.msgtype in kinds]
        publishers = {
            c.topic: bench.probe.create_publisher(kinds[c.msgtype], c.topic, 10) for c in connections
        }
        records = [(c.topic, bytes(data)) for c, _, data in itertools.islice(bag.messages(connections), 40)]
    odometry = bench.listen(Odometry, "/vo")
    running.wait_for(lambda: all(publisher.get_subscription_count() for publisher in publishers.values()))
    bench.status("/feature_odometry")
    bench.status("/rectify")
    for count, (topic, data) in enumerate(records * 2, 1):
        publishers[topic].publish(data)
        running.wait_for(lambda count=count: len(odometry) >= count // 4)
    assert np.linalg.norm(pose_of(odometry[9])[:3, 3]) > 0.3
    assert np.array_equal(pose_of(odometry[9]), pose_of(odometry[19]))
    assert bench.probe.count_publishers("/tf") == 0
    running.process.send_signal(signal.SIGINT)
    assert running.finish().count("TF is off") == 1
