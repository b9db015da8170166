"""Several pairs through the nodes."""

import json
import struct
import threading
import time
from functools import partial

import numpy as np
import pytest
from rclpy.serialization import serialize_message

from semidense_slam import Config
from semidense_slam.cli import main
from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.ros.links import stereo
from semidense_slam.ros.links.imu_output import imu_message
from semidense_slam.ros.links.rig_input import RigInput
from semidense_slam.ros.links.transforms import Listener
from semidense_slam.ros.messages.imu_message import imu_fields
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.nodes.feature_odometry import FeatureOdometryNode
from semidense_slam.ros.settings import InputSettings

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
    assert report["map_points"] == pytest.approx(expected["map_points"], rel=0.03)
    poses = (read_trajectory(tmp_path / own / "odometry.tum").poses for own in ("replay", "run"))
    np.testing.assert_allclose(*poses, atol=0.005)


def test_a_lossless_replay_waits_for_a_pair_that_is_held_up(bench, flight, wait_until):
    frames, node = (
        [],
        bench.start(partial(SlamNode, "reader"), pairs=2, mount2="0 0 0 0 0 0 1", pair_wait_ms=30000.0),
    )
    handlers = lambda frame, _: frames.append(frame), lambda *_: None, lambda _: False
    link = RigInput(node, Config(), InputSettings(), Listener(node), *handlers)
    cameras = stereo.Cameras.from_rig(flight.rig)
    for number in (0, 1):
        for frame in flight.frames[:5]:
            link._inputs[number]._on_local_pair(frame, cameras)
        wait_until(lambda number=number: link._inputs[number].status()[f"{PAIR_PREFIXES[number]}pairs"] == 5)
        time.sleep(0.8 * (not number))  # longer than a live rig would wait
    assert [sorted(frame.pairs) for frame in frames] == [[0, 1]] * 5


@pytest.mark.parametrize(
    ("pair_wait_ms", "expected"), [(0.0, [False, True, True, False]), (5000.0, [False] * 4)]
)
def test_only_live_odometry_is_told_that_frames_are_waiting(
    bench, flight, wait_until, monkeypatch, pair_wait_ms, expected
):
    told, all_sent = [], threading.Event()
    monkeypatch.setattr(Odometry, "postpone_keyframes", lambda _, flag: (told.append(flag), all_sent.wait()))
    node, cameras = (
        bench.start(FeatureOdometryNode, pair_wait_ms=pair_wait_ms),
        stereo.Cameras.from_rig(flight.rig),
    )
    for frame in flight.frames[:4]:
        node._input._inputs[0]._on_local_pair(frame, cameras)
        wait_until(lambda: told)
    all_sent.set()
    wait_until(lambda: len(told) == 4)
    assert told == expected


@pytest.mark.parametrize("frame", ["", "imu", "imu0", "vehicle/imu_link"])
def test_an_imu_message_is_read_from_its_bytes(frame):
    message = imu_message(1_700_000_000_123_456_789, frame, np.array([1.0, 2, 3]), np.array([4.0, 5, 6]))
    assert imu_fields(serialize_message(message)) == (1_700_000_000_123_456_789, frame, [1, 2, 3, 4, 5, 6])


def test_so_is_a_big_endian_one():
    serialized = struct.pack(">4xiII4s104x3d72x3d72x", 7, 5, 4, b"imu", 1, 2, 3, 4, 5, 6)
    assert imu_fields(serialized) == (7_000_000_005, "imu", [1, 2, 3, 4, 5, 6])
