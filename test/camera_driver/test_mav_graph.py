import json
import os
import subprocess
import sys

import pytest

from semidense_slam.errors import SlamError
from semidense_slam.evaluation.metrics import absolute_error
from semidense_slam.io.config_file import read_config
from semidense_slam.io.sources import open_source
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.ros.launching.plan import make_plan
from semidense_slam.share import share_path
from semidense_slam.values import Trajectory

SERIALS = {"camera.pair1.left": "0123", "camera.pair1.right": "0456"}


def test_raw_fisheye_files_become_a_map_through_five_processes(fisheye, tmp_path):
    pytest.importorskip("rclpy", reason='needs ROS 2: pip install ".[ros]"')
    arguments = [
        "camera.backend:=files",
        f"camera.pair1.left:={fisheye}",
        "camera.rate_hz:=10",
        f"out:={tmp_path}",
    ]
    graph = subprocess.Popen(
        [sys.executable, "-m", "semidense_slam", "launch", "mav", "rectify.downsample:=1", *arguments],
        env=os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "90"},
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        _, messages = graph.communicate(timeout=600)
    finally:
        graph.terminate()
    assert graph.returncode == 0, messages

    report, truth = json.loads((tmp_path / "report.json").read_text()), open_source(fisheye).truth
    assert report["frames"] == 24 and report["keyframes"] > 1 and report["map_points"] > 5000
    estimate = read_trajectory(tmp_path / "trajectory.tum")
    assert absolute_error(Trajectory(truth.stamps_ns, estimate.poses), truth).rmse_m < 0.05  # of 2.4 m


def test_the_plan_follows_the_cameras():
    second = {"camera.pair2.left": "7", "camera.pair2.right": "8"}
    driver, rectify, *rest = make_plan("mav", SERIALS | second | {"calib": "a", "calib2": "b"}).processes
    assert 'camera.pair1.left:="0123"' in driver.ros_arguments
    assert {"pairs:=2", 'calib2:="b"'} <= set(rectify.ros_arguments)
    assert [process.executable for process in rest] == ["feature_odometry", "keyframe_mapper", "pose_graph"]

    driver, rectify, *_ = make_plan("mav", SERIALS | {"calib": "a", "camera.downsample": "2"}).processes
    assert 'calib:="a"' in driver.ros_arguments and 'calib:=""' in rectify.ros_arguments
    plan = make_plan("mav", SERIALS | {"calib": "a", "camera.rectified": "true"})
    assert "rectify" not in [process.executable for process in plan.processes] and not plan.is_finite
    with pytest.raises(SlamError, match="calib2:=FILE"):
        make_plan("mav", SERIALS | second | {"calib": "a"})


def test_the_config_file_serves_run_too():
    config = read_config(share_path("config", "mav.yaml"))
    assert config.rectify.online_extrinsics and config.mapping.radial_variance_gain > 0
