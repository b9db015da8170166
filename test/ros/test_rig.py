"""Several pairs and the periphery through the nodes."""

import json
import struct

import numpy as np
import pytest
from rclpy.serialization import serialize_message

from semidense_slam.cli import main
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.ros.links.imu_output import imu_message
from semidense_slam.ros.messages.imu_message import imu_fields

RIGS = {
    "separate": ("fisheye --pairs 2 --staggered --frames 16 --scale 0.5", ["rectify.downsample:=1"]),
    "composed": ("room --pairs 3 --staggered --take-turns --frames 36 --scale 0.4", ["composed:=true"]),
}


@pytest.mark.parametrize("name", RIGS)
def test_a_replay_of_several_pairs_equals_run(spawn, tmp_path, name):
    (simulation, arguments), folder = RIGS[name], tmp_path / "in"
    assert main(["simulate", *simulation.split(), "--out", str(folder)]) == 0
    given = f"input:={folder}", f"out:={tmp_path / 'replay'}", "rate:=0", "imu:=none", *arguments
    replay = spawn("-m", "semidense_slam", "launch", "replay", *given)
    options = ["--set", "rectify.downsample=1"] if name == "separate" else []
    assert main(["run", str(folder), "--no-imu", "--out", str(tmp_path / "run"), *options]) == 0
    replay.finish()
    report, expected = (json.loads((tmp_path / own / "report.json").read_text()) for own in ("replay", "run"))
    assert report["pairs"] == expected["pairs"] > 1 and report["tracked_frames"] == expected["tracked_frames"]
    # Between processes, variances are rounded to powers of two, which moves points across the cloud's limit.
    assert report["map_points"] == pytest.approx(expected["map_points"], rel=0.15)
    poses = (read_trajectory(tmp_path / own / "odometry.tum").poses for own in ("replay", "run"))
    np.testing.assert_allclose(*poses, atol=0.005)


@pytest.mark.parametrize("frame", ["", "imu", "imu0", "vehicle/imu_link"])
def test_an_imu_message_is_read_from_its_bytes(frame):
    message = imu_message(1_700_000_000_123_456_789, frame, np.array([1.0, 2, 3]), np.array([4.0, 5, 6]))
    assert imu_fields(serialize_message(message)) == (1_700_000_000_123_456_789, frame, [1, 2, 3, 4, 5, 6])


def test_so_is_a_big_endian_one():
    serialized = struct.pack(">4xiII4s104x3d72x3d72x", 7, 5, 4, b"imu", 1, 2, 3, 4, 5, 6)
    assert imu_fields(serialized) == (7_000_000_005, "imu", [1, 2, 3, 4, 5, 6])
