"""The part of obstacles.py that runs the `slam` graph: this process is camera and subscriber."""

import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from reporting import table
from sensor_msgs.msg import PointCloud2
from sequences import progress
from spinning import spinning

from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.links.stereo import Cameras, StereoOutput
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.process import use_dds_profile
from semidense_slam.simulation.props import with_plate
from semidense_slam.simulation.scenes import make_scene

RIGS = {"EuRoC, plate at 0.3 m": ("hover", 0.3), "The paper's, plate at 1 m": ("fisheye", 1.0)}
ROUNDS, SPELL_S = 4, 1.5
_PLATE_POINTS = 20


class Hover(SlamNode):
    def __init__(self, scene_name: str, distance_m: float, seed: int) -> None:
        super().__init__("camera")
        scene = make_scene(scene_name, seed, 4, rectified=True, moving_object=False)
        scene = replace(scene, poses=scene.poses[[0] * 4], twists_per_s=np.zeros((4, 6)))
        self._views = [
            itertools.cycle(list(each)) for each in (scene, with_plate(scene, distance_m, distance_m / 2))
        ]
        self.rate_hz, self._distance_m = scene.cameras.rate_hz, distance_m
        self._stamps_ns = itertools.count(10**9, round(1e9 / self.rate_hz))
        self._cameras, self._output = Cameras.from_rig(scene.rig), StereoOutput(self, "rect")
        self.answered_at: dict[int, float] = {}
        self.clouds: list[tuple[float, bool]] = []  # when each came, and whether it shows the plate
        self.create_subscription(Odometry, "odom", self._on_odometry, 100)

    def _on_odometry(self, message: Odometry) -> None:
        self.answered_at[stamp_ns(message)] = time.monotonic()

    def on_cloud(self, message: PointCloud2) -> None:
        ahead = np.frombuffer(message.data, np.float32)[::3]
        self.clouds.append(
            (time.monotonic(), np.sum(abs(ahead / self._distance_m - 1) < 0.1) >= _PLATE_POINTS)
        )

    def film(self, duration_s: float, plate: bool = False) -> list[float]:
        """The latencies of `odom`, in ms. It returns when the next frame is due."""
        sent_at, start = {}, time.monotonic()
        for count in range(1, round(duration_s * self.rate_hz) + 1):
            frame = replace(next(self._views[plate]), stamp_ns=next(self._stamps_ns))
            sent_at[frame.stamp_ns] = time.monotonic()
            self._output.publish(frame, self._cameras)
            time.sleep(max(start + count / self.rate_hz - time.monotonic(), 0))
        return [
            (self.answered_at[stamp] - at) * 1e3 for stamp, at in sent_at.items() if stamp in self.answered_at
        ]

    def reaction_s(self, plate: bool, duration_s: float) -> float:
        """From the last frame without the change, which may come right after it, to the cloud that has it."""
        start = time.monotonic()
        self.film(duration_s, plate)
        shown_at = next((at for at, shown in self.clouds if at > start and shown == plate), np.inf)
        return shown_at - start + 1 / self.rate_hz


def trial(camera: Hover, executor: SingleThreadedExecutor) -> list[str]:
    """Spells with and without a subscriber alternate, so that both meet the same load."""
    without, beside, rates_hz, comes_s, goes_s = [], [], [], [], []
    for index in range(ROUNDS):
        camera.film(0.3)
        without += camera.film(SPELL_S)
        subscription = camera.create_subscription(PointCloud2, "obstacles", camera.on_cloud, 5)
        executor.wake()
        camera.film(0.5)
        before = len(camera.clouds)
        beside += camera.film(SPELL_S)
        rates_hz.append((len(camera.clouds) - before) / SPELL_S)
        camera.film(index % 2 / camera.rate_hz)  # on a skipped frame too
        comes_s.append(camera.reaction_s(True, 0.5))
        goes_s.append(camera.reaction_s(False, 0.5))
        executor.create_task(camera.destroy_subscription, subscription)
    latency = f"{np.median(without):.1f} → {np.median(beside):.1f} ms"
    return [f"{np.mean(rates_hz):.0f} Hz", f"{max(comes_s):.2f} s", f"{max(goes_s):.2f} s", latency]


def row(name: str, composed: bool, seed: int) -> list[str]:
    progress(f"{name}, composed: {composed}")
    camera = Hover(*RIGS[name], seed)
    with spinning(camera) as executor, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "semidense_slam", "launch", "slam", f"composed:={composed}"]
        graph = subprocess.Popen(command, stderr=log)
        try:
            while not camera.film(0.5) or not camera.count_publishers("pose"):
                if graph.poll() is not None:
                    log.seek(0)
                    raise SystemExit(log.read())
            camera.film(1.5)  # the subscriptions become reliable
            return [name, "composed" if composed else "separate", *trial(camera, executor)]
        finally:
            graph.send_signal(signal.SIGINT)
            graph.wait()


def measure(seed: int) -> str:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "8")
    use_dds_profile()
    sys.setswitchinterval(0.0002)
    rclpy.init()
    rows = [row(name, composed, seed) for name, composed in zip(RIGS, (False, True), strict=True)]
    rclpy.shutdown()
    header = ["Hovering rig", "Nodes", "`obstacles`", f"Plate shows, worst of {ROUNDS}", "Plate is gone"]
    return table([*header, "Median latency of `odom`, without → with a subscriber"], rows)
