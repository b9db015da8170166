"""`pose_graph` on another computer: two network namespaces, joined by a cable that the test pulls."""

import json
import re
import shutil
import signal
import subprocess
import time
import uuid

import numpy as np
import pytest

from semidense_slam.cli import main

# What the vehicle sees: its own odometry, and the ground station's progress.
OBSERVER = """
import rclpy
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.messages.keyframe_topics import FRAMES, PROGRESS
def show(*words): print(*words, flush=True)
def on_frame(message): show("sent", (e := FRAMES.decode(message)[1]).frames, e.keyframes)
def on_progress(message): show("mapped", (p := PROGRESS.decode(message)[0]).frames, p.keyframes)
rclpy.init()
node = rclpy.create_node("observer")
node.create_subscription(Odometry, "odom", lambda m: show("odom", stamp_ns(m)), 1000)
node.create_subscription(PointCloud2, "keyframe/frames", on_frame, 1000)
node.create_subscription(PointCloud2, "keyframe/progress", on_progress, 1000)
while not node.count_publishers("keyframe/progress"): rclpy.spin_once(node, timeout_sec=0.2)
show("ground station found")
rclpy.spin(node)
"""


class Computer:
    """With its own /dev/shm and machine id, or DDS would go round the network through shared memory."""

    def __init__(self, folder):
        identity = folder / uuid.uuid4().hex
        identity.write_text(f"{identity.name}\n")
        script = (
            "set -e; mount -t tmpfs shm /dev/shm; ip link set lo up;"
            '[ ! -e /etc/machine-id ] || mount --bind "$0" /etc/machine-id; echo ready; exec cat'
        )
        command = ["unshare", "--net", "--mount", "sh", "-c", script, identity]
        self.holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not self.holder.stdout.readline():
            pytest.skip("making network namespaces needs root")
        self.enter = ["nsenter", "--target", str(self.holder.pid), "--net", "--mount", "--wd=."]
        self.enter += ["env", "ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET"]

    def ip(self, *commands):
        subprocess.run([*self.enter, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


@pytest.fixture
def computers(tmp_path):
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        pytest.skip("needs unshare, nsenter and ip")
    vehicle, ground = Computer(tmp_path), Computer(tmp_path)
    vehicle.ip(f"link add radio type veth peer name cable netns {ground.holder.pid}")
    ground.ip("link add radio type bridge mcast_snooping 0", "link set cable master radio up")
    for number, computer in enumerate((vehicle, ground), 1):
        computer.ip(
            f"address add 10.99.0.{number}/24 dev radio", "link set radio up", "route add default dev radio"
        )
    yield vehicle, ground
    for computer in (vehicle, ground):
        computer.holder.communicate()


def test_odom_goes_on_while_the_link_is_cut_and_the_map_recovers(computers, spawn, tmp_path):
    vehicle, ground = computers
    recording, out = tmp_path / "short", tmp_path / "out"
    assert main(["simulate", "short", "--rectified", "--scale", "0.4", "--out", str(recording)]) == 0

    def start(computer, *words, **parameters):
        settings = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
        return spawn("-m", "semidense_slam.ros", *words, "--ros-args", *settings, through=computer.enter)

    def latest(kind):
        return ([("0", "0"), *re.findall(rf"{kind} (\d+) (\d+)\n", observer.log)])[-1]

    station = start(ground, "pose_graph", input=recording, out=out)
    observer = spawn("-c", OBSERVER, through=vehicle.enter)
    observer.wait_for(lambda: "ground station found" in observer.log)
    nodes = "feature_odometry", "keyframe_mapper"
    awaited = ",".join([*nodes, "/pose_graph"])
    onboard = start(vehicle, "composed", "player", *nodes, input=recording, wait_for=awaited, stay="true")
    onboard.wait_for(lambda: int(latest("mapped")[1]) >= 5)

    ground.ip("link set cable nomaster")  # packets vanish, as they do out of radio range
    cut_at, odometry_before = time.monotonic(), observer.log.count("odom")
    time.sleep(1)
    stalled = latest("mapped")
    onboard.wait_for(
        lambda: time.monotonic() - cut_at > 5 and observer.log.count("odom") > odometry_before + 20
    )
    assert latest("mapped") == stalled != latest("sent")
    ground.ip("link set cable master radio")

    onboard.wait_for(lambda: latest("sent")[0] == "208" and latest("mapped") == latest("sent"))
    for command in (onboard, station):
        command.process.send_signal(signal.SIGTERM)
        command.finish()
    assert set(np.diff([int(stamp) for stamp in re.findall(r"odom (\d+)\n", observer.log)])) == {50_000_000}
    report = json.loads((out / "report.json").read_text())
    assert report["loop_closures"] > 0 and report["segments"] == 1 and report["ate_rmse_m"] < 0.1
    assert report["frames"] == 208
    assert "have not reached the graph" not in station.log or "dropped before mapping" in onboard.log
