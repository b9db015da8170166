"""Frame rate, latency and time to stop of the `slam` graph, fed over DDS as by a camera. Takes 3.5 minutes.

This process is the camera and the subscriber of `odom`, and shares the cores with the nodes. It plays real
frames forwards and backwards. A rate is sustained if every frame gets its `odom`, no keyframe is dropped, and
the pose graph is done within half a second of the last frame.
"""

import argparse
import itertools
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from reporting import DATA, hardware, publish, table
from spinning import spinning

from semidense_slam.io.encodings import stamp_ns
from semidense_slam.io.sources import open_source
from semidense_slam.ros.links.channels import Receiver
from semidense_slam.ros.links.stereo import SIDES, Cameras, StereoOutput
from semidense_slam.ros.messages.keyframe_topics import PROGRESS, Progress
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.process import use_dds_profile

INPUTS = {"KITTI 06": ("kitti/sequences/06", 10), "EuRoC MH_01, raw": ("euroc/MH_01_easy", 20)}
CATCH_UP_S = 0.5


@dataclass(frozen=True)
class Trial:
    sent: int
    dropped: int
    latencies_ms: list[float]
    is_sustained: bool


class Camera(SlamNode):
    def __init__(self, folder: str, rate_hz: int) -> None:
        super().__init__("camera")
        source = open_source(DATA / folder)
        frames = list(source)
        self.is_raw = not source.calibration.is_rectified
        self.statuses: dict[str, dict[str, str]] = {}
        self._frames = itertools.cycle(frames + frames[-2:0:-1])
        self._stamps_ns = itertools.count(10**9, 10**9 // rate_hz)
        self._cameras = Cameras.from_calibration(source.calibration)
        self._output = StereoOutput(self, "raw" if self.is_raw else "rect")
        self._answered_at: dict[int, float] = {}
        self._mapped = 0, 0.0  # keyframes, and since when
        self.create_subscription(Odometry, "odom", self._on_odometry, 1000)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)
        Receiver(self, PROGRESS, self._on_progress)

    def _on_odometry(self, message: Odometry) -> None:
        self._answered_at[stamp_ns(message)] = time.monotonic()

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            self.statuses[status.name] = {pair.key: pair.value for pair in status.values}

    def _on_progress(self, progress: Progress) -> None:
        if progress.keyframes != self._mapped[0]:
            self._mapped = progress.keyframes, time.monotonic()

    def is_connected(self) -> bool:
        states = [values["connected"] for values in self.statuses.copy().values()]
        return states == ["True"] * (4 + self.is_raw)

    def trial(self, rate_hz: float, duration_s: float) -> Trial:
        missed = self.statuses["/pose_graph"]["missed_keyframes"]
        sent_at, start = {}, time.monotonic()
        for index in range(round(rate_hz * duration_s)):
            time.sleep(max(start + index / rate_hz - time.monotonic(), 0))
            frame = replace(next(self._frames), stamp_ns=next(self._stamps_ns))
            sent_at[frame.stamp_ns] = time.monotonic()
            self._output.publish(frame, self._cameras)
        while time.monotonic() < max(sent_at[frame.stamp_ns], self._mapped[1]) + 1.1:  # for one more status
            time.sleep(0.05)
        answered = [stamp for stamp in sent_at if stamp in self._answered_at]
        is_sustained = (
            len(answered) == len(sent_at)
            and self.statuses["/pose_graph"]["missed_keyframes"] == missed
            and max(self._mapped[1], self._answered_at[frame.stamp_ns]) < start + duration_s + CATCH_UP_S
        )
        latencies_ms = [(self._answered_at[stamp] - sent_at[stamp]) * 1e3 for stamp in answered]
        return Trial(len(sent_at), len(sent_at) - len(answered), latencies_ms, is_sustained)


def highest_rate(camera: Camera, sustained_hz: float, steps: int) -> float:
    """By bisection, on a logarithmic scale, up to eight times the rate given."""
    failed_hz = 8 * sustained_hz
    for _ in range(steps):
        rate_hz = (sustained_hz * failed_hz) ** 0.5
        if camera.trial(rate_hz, 4.0).is_sustained:
            sustained_hz = rate_hz
        else:
            failed_hz = rate_hz
    return sustained_hz


def measure(camera: Camera, rate_hz: int, composed: bool, steps: int) -> list[str]:
    with tempfile.TemporaryDirectory() as out:
        arguments = [f"composed:={composed}", f"raw:={camera.is_raw}", f"out:={out}"]
        arguments += [f"{side}_info:={side}/camera_info_raw" for side in SIDES if camera.is_raw]
        command = [sys.executable, "-m", "semidense_slam", "launch", "slam", *arguments]
        log = Path(out, "log")
        with log.open("w") as stream:
            graph = subprocess.Popen(command, stderr=stream)
        try:
            while not camera.is_connected():
                if graph.poll() is not None:
                    raise SystemExit(log.read_text())
                time.sleep(0.2)
            time.sleep(1.5)  # the subscriptions become reliable
            nominal = camera.trial(rate_hz, 10.0)
            highest = f"{highest_rate(camera, rate_hz, steps):.0f} Hz" if nominal.is_sustained else "less"
        finally:
            graph.send_signal(signal.SIGINT)
            signalled_at = time.monotonic()
            graph.wait()
        stop_s = time.monotonic() - signalled_at
        if graph.returncode or not Path(out, "overview.png").exists():
            raise SystemExit(log.read_text())
    latency = (
        f"{statistics.median(nominal.latencies_ms):.1f} / {np.percentile(nominal.latencies_ms, 99):.1f} ms"
    )
    return [f"{rate_hz} Hz", f"{nominal.dropped} of {nominal.sent}", latency, highest, f"{stop_s:.1f} s"]


def row(name: str, composed: bool, steps: int) -> list[str]:
    folder, rate_hz = INPUTS[name]
    with spinning(camera := Camera(folder, rate_hz)):
        return [name, "composed" if composed else "separate", *measure(camera, rate_hz, composed, steps)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5, help="of the search for the highest rate")
    parser.add_argument("--publish", action="store_true", help="write the table to docs/benchmarks.md")
    args = parser.parse_args()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "9")
    use_dds_profile()
    sys.setswitchinterval(0.0002)
    rclpy.init()
    rows = [row(name, composed, args.steps) for name in INPUTS for composed in (False, True)]
    rclpy.shutdown()
    header = ["Input", "Nodes", "Camera", "Frames dropped", "Image to `odom`, median / p99"]
    text = table([*header, "Highest rate sustained", "SIGINT to exit, results written"], rows)
    text += f"\n\n`python benchmarks/ros_rates.py`, on {hardware()}."
    print(text)
    if args.publish:
        publish("ros_rates", text)


if __name__ == "__main__":
    main()
