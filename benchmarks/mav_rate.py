"""The `mav` graph from raw fisheye images to the map, with one pair and with three: rates and losses.

    python benchmarks/mav_rate.py [--publish]

About 3 minutes, and one more the first time to render. The driver plays 3 s of rendered frames (1280×1024,
16 bit) from memory, forwards and backwards, and waits for no node. The flight halts smoothly at both ends, so
that an IMU can go with it, which this script publishes. The start lasts until 2 s after the first pose.
"""

import argparse
import os
import statistics
import subprocess
import sys
import threading
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from reporting import busy_and_withheld_s, hardware, publish, table, withheld_share
from scipy.interpolate import CubicSpline
from sequences import cached_render

from semidense_slam.geometry import se3
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.launching.imu import stated_imu
from semidense_slam.simulation import inertial, paths
from semidense_slam.simulation.all_round import with_pairs
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.values import Trajectory

FRAMES = 91
SETTLING_S = 2
CASES = (
    (3, True, 30),
    (3, False, 20),
    (3, True, 20),
    (1, True, 30),
    (1, False, 30),
)  # pairs, composed, Hz
HEADER = ("Pairs", "Nodes", "Camera", "Slowest pair tracked", "Pairs dropped at the start", "Frames dropped")
HEADER += ("Keyframes lost", "Image to `odom`, median", "Cores busy", "CPU withheld by the host")
HEADER += ("Peak memory", "Findings")
_PAIR_BYTES = 2 * 1280 * 1024 * 2


@cache
def flight():
    """The scene and its folder. On average it is as fast as `fisheye`."""
    scene = make_scene("fisheye", frames=FRAMES + 1, moving_object=False)
    places = (FRAMES - 1) * (1 - np.cos(np.pi * np.arange(FRAMES + 1) / (FRAMES - 1))) / 2
    poses = np.array([*map(se3.normalized, CubicSpline(np.arange(FRAMES + 1), scene.poses)(places))])
    twists = paths.twists_per_s(poses, scene.cameras.rate_hz)
    scene = with_pairs(
        replace(scene, poses=poses[:-1], twists_per_s=twists, gains=scene.gains[:-1]), 3, False, False, 0.0
    )
    return scene, cached_render("mav", scene)


def feed_imu(node, first_ns, rate_hz, seconds, stop):
    """The samples of the flight that began at `first_ns`, each when it is due."""
    from rclpy.serialization import serialize_message
    from sensor_msgs.msg import Imu

    from semidense_slam.ros.links.imu_output import imu_message

    publisher, poses = node.create_publisher(Imu, "imu", 1000), flight()[0].poses
    frames = np.arange(round(seconds * rate_hz))
    there_and_back = np.concatenate([poses, poses[-2:0:-1]])
    path = Trajectory(first_ns + frames * round(1e9 / rate_hz), there_and_back[frames % len(there_and_back)])
    samples = inertial.measure(path, 0)
    messages = [  # ready beforehand, to cost no more than a driver would
        serialize_message(imu_message(stamp, "imu", rate, force))
        for stamp, rate, force in zip(
            samples.stamps_ns, samples.angular_velocity, samples.acceleration, strict=True
        )
    ]
    for index in range(samples.stamps_ns.searchsorted(time.time_ns()), len(samples)):
        time.sleep(max(samples.stamps_ns[index] - time.time_ns(), 0) / 1e9)
        if stop.is_set():
            return
        publisher.publish(messages[index])


def peak_memory_mb(launcher, pairs):
    """Of all its nodes, less the recording that the driver holds."""
    children = Path(f"/proc/{launcher}/task/{launcher}/children").read_text().split()
    peaks_kb = (
        Path(f"/proc/{child}/status").read_text().partition("VmHWM:")[2].split()[0] for child in children
    )
    return (sum(map(int, peaks_kb)) * 1024 - pairs * FRAMES * _PAIR_BYTES) / 1e6


def measure(pairs, composed, rate_hz, seconds):
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry

    folder = flight()[1] / "mav0"
    given = {"composed": composed, "camera.backend": "files", "camera.files.bounce": True}
    given |= {"camera.rate_hz": rate_hz, "imu": "imu", **stated_imu(inertial.IMU, {})}
    given["calib"] = ",".join(str(folder / f"cam{index}" / "sensor.yaml") for index in range(2 * pairs))
    given |= {f"camera.pair{number + 1}.left": folder for number in range(pairs)}

    poses, reports = [], []  # (stamp, arrival) and (node, stamp, values)

    def note(message):
        for status in message.status:
            reports.append((status.name, stamp_ns(message), {pair.key: pair.value for pair in status.values}))

    node = rclpy.create_node("benchmark")
    node.create_subscription(
        Odometry, "odom", lambda odom: poses.append((stamp_ns(odom), time.time_ns())), 200
    )
    node.create_subscription(DiagnosticArray, "/diagnostics", note, 50)
    executor = rclpy.get_global_executor()
    executor.add_node(node)
    arguments = [f"{name}:={value}" for name, value in given.items()]
    graph = subprocess.Popen([sys.executable, "-m", "semidense_slam", "launch", "mav", *arguments])

    def spin(until):
        while not until():
            if graph.poll() is not None:
                raise SystemExit("The graph has ended early.")
            executor.spin_once(timeout_sec=0.1)

    def first_ns():
        return next(filter(None, (int(values.get("first_stamp_ns", 0)) for *_, values in reports)), 0)

    stop, feeder = threading.Event(), None
    try:
        spin(first_ns)
        feeder = threading.Thread(target=feed_imu, args=(node, first_ns(), rate_hz, seconds + 20, stop))
        feeder.start()
        spin(lambda: poses and time.time_ns() - poses[0][1] > SETTLING_S * 1e9)
        poses.clear()
        reports.clear()
        start_s, (busy_s, withheld_s) = time.monotonic(), busy_and_withheld_s()
        spin(lambda: time.monotonic() - start_s > seconds)
        busy_s, withheld = busy_and_withheld_s()[0] - busy_s, withheld_share(withheld_s, seconds)
        memory_mb = peak_memory_mb(graph.pid, pairs)
    finally:
        stop.set()
        if feeder:
            feeder.join()
        graph.terminate()
        graph.wait()
        node.destroy_node()

    def growth(name, key):
        (_, first_ns, first), *_, (_, last_ns, last) = (report for report in reports if report[0] == name)
        return int(last[key]) - int(first[key]), (last_ns - first_ns) / 1e9

    at_start = {name: values for name, _, values in reversed(reports)}.values()
    early = sum(int(own[key]) for own in at_start for key in own if key.endswith("dropped_pairs"))
    tracked = [growth("/feature_odometry", f"{prefix}pairs") for prefix in ("", "pair2/", "pair3/")[:pairs]]
    sent = round((poses[-1][0] - poses[0][0]) / 1e9 * rate_hz) + 1
    mapped, lost = growth("/feature_odometry", "keyframes")[0], growth("/pose_graph", "missed_keyframes")[0]
    waiting = (
        growth("/keyframe_mapper", "waiting_keyframes")[0] + growth("/pose_graph", "waiting_keyframes")[0]
    )
    return (
        pairs,
        "composed" if composed else "separate",
        f"{rate_hz} Hz",
        f"{min(count / span_s for count, span_s in tracked):.1f} Hz",
        early,
        f"{sent - len(poses)} of {sent} ({1 - len(poses) / sent:.1%})",
        f"{lost} of {mapped}" + (f", {waiting} more waiting" if waiting > 2 else ""),
        f"{statistics.median(arrival - stamp for stamp, arrival in poses) / 1e6:.0f} ms",
        f"{busy_s / seconds:.2f}",
        withheld,
        f"{memory_mb:.0f} MB",
        ", ".join(sorted({values.get("findings", "") for *_, values in reports} - {""})) or "none",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=12, help="counted in each case; at least 4")
    parser.add_argument("--cases", type=int, default=len(CASES), help="run only the first few")
    parser.add_argument("--publish", action="store_true", help="put the table into docs/benchmarks.md")
    args = parser.parse_args()
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_DOMAIN_ID": "99"}
    import rclpy

    rclpy.init()
    rows = [measure(*case, max(args.seconds, 4)) for case in CASES[: args.cases]]
    rclpy.shutdown()
    text = f"{table(HEADER, rows)}\n\n{hardware()}."
    print(text)
    if args.publish:
        publish("mav_rate", text)


if __name__ == "__main__":
    main()
