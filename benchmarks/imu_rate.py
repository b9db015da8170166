"""Loss and latency of `odom_imu`, with MH_01's images and samples fed over DDS. Takes a minute."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from reporting import DATA, busy_and_withheld_s, hardware, publish, table, withheld_share
from ros_rates import INPUTS, Camera
from spinning import spinning

from semidense_slam.io.encodings import stamp_ns
from semidense_slam.io.imu import LEAD_NS
from semidense_slam.io.sources import open_source
from semidense_slam.ros.launching.imu import stated_imu
from semidense_slam.ros.links.imu_output import ImuOutput
from semidense_slam.ros.links.stereo import SIDES
from semidense_slam.ros.process import use_dds_profile

_FOLDER, _RATE_HZ = INPUTS["EuRoC MH_01, raw"]
_METHOD = """`python benchmarks/imu_rate.py`, on {}. Latency runs from a sample's publication to the arrival
of its message in the same process, which shares the cores with the nodes. Counting starts with the first
`odom_imu`."""


class InertialCamera(Camera):
    def __init__(self) -> None:
        super().__init__(_FOLDER, _RATE_HZ)
        self.source, self._fast_at = open_source(DATA / _FOLDER), {}
        self._imu = ImuOutput(self, "imu", self.source)
        self.create_subscription(Odometry, "odom_imu", self._on_fast, 1000)

    def _on_fast(self, message: Odometry) -> None:
        self._fast_at[stamp_ns(message)] = time.monotonic()

    def play(self) -> list[str]:
        frames, sent_at, start = list(self.source), {}, time.monotonic() + 0.6
        for frame in frames:
            for due_ns, publish_sample in self._imu.before(frame.stamp_ns):
                time.sleep(max(start + (due_ns - frames[0].stamp_ns - LEAD_NS) * 1e-9 - time.monotonic(), 0))
                sent_at[due_ns] = time.monotonic()
                publish_sample()
            self._output.publish(frame, self._cameras)
        time.sleep(1)
        counted = [stamp for stamp in sent_at if stamp >= min(self._fast_at)]
        latencies_ms = [(self._fast_at[t] - sent_at[t]) * 1e3 for t in counted if t in self._fast_at]
        return [
            f"{len(counted) - len(latencies_ms)} of {len(counted)}",
            "{:.1f} / {:.1f} ms".format(*np.percentile(latencies_ms, [50, 99])),
            f"{len(frames) - len(self._answered_at)} of {len(frames)}",
        ]


def row(camera: InertialCamera, composed: bool) -> list[str]:
    given = {"composed": composed, "raw": True, "imu": "imu"} | stated_imu(camera.source.imu, {})
    given |= {f"{side}_info": f"{side}/camera_info_raw" for side in SIDES}
    arguments = [f"{name}:={value}" for name, value in given.items()]
    graph = subprocess.Popen([sys.executable, "-m", "semidense_slam", "launch", "slam", *arguments])
    try:
        while not camera.is_connected():
            if graph.poll() is not None:
                raise SystemExit("The graph has ended.")
            time.sleep(0.2)
        time.sleep(1.5)  # the subscriptions become reliable
        start_s, withheld_s, figures = time.monotonic(), busy_and_withheld_s()[1], camera.play()
        return [
            "composed" if composed else "separate",
            *figures,
            withheld_share(withheld_s, time.monotonic() - start_s),
        ]
    finally:
        graph.send_signal(signal.SIGINT)
        graph.wait()


def main() -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "9")
    use_dds_profile()
    sys.setswitchinterval(0.0002)
    rclpy.init()
    rows = []
    for composed in (False, True):
        with spinning(camera := InertialCamera()):
            rows.append(row(camera, composed))
    rclpy.shutdown()
    header = [
        "Nodes",
        "Samples without `odom_imu`, at 200 Hz",
        "Latency, median / p99",
        "Frames dropped",
        "CPU withheld by the host",
    ]
    text = f"{table(header, rows)}\n\n{_METHOD.format(hardware())}"
    print(text)
    publish("imu_rate", text)


if __name__ == "__main__":
    main()
