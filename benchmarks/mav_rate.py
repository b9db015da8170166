"""The `mav` graph from raw fisheye images to the map, with one pair and with three: rates and losses.

    python benchmarks/mav_rate.py [--publish]

About 100 s, and 40 s more the first time to render. The driver plays 150 rendered frames (1280×1024, 16 bit)
from memory, forwards and backwards, and waits for no node. Counting starts 2 s after the first pose.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import cv2
from reporting import CACHE, hardware, publish, table

from semidense_slam import cli
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.simulation.scenes import make_scene

FRAMES = 150
SETTLING_S = 2
CASES = ((1, False, 30), (1, True, 30), (3, False, 30), (3, True, 30), (3, True, 50))  # pairs, composed, Hz
HEADER = ("Pairs", "Nodes", "Camera", "Slowest pair rectified", "Poses", "Frames dropped")
HEADER += ("Keyframes lost", "Image to `odom`, median", "Cores busy")


def recording():
    """Folders left/ and right/ of uncompressed images, which load quickly, and their calibration."""
    folder = CACHE / "mav"
    calib = [folder / "rig" / "mav0" / camera / "sensor.yaml" for camera in ("cam0", "cam1")]
    if not calib[1].exists():
        for index, frame in enumerate(make_scene("fisheye", frames=FRAMES)):
            for side, image in (("left", frame.left), ("right", frame.right)):
                (folder / "images" / side).mkdir(parents=True, exist_ok=True)
                cv2.imwrite(str(folder / "images" / side / f"{index}.pgm"), image)
        cli.main(["simulate", "fisheye", "--frames", "1", "--out", str(folder / "rig")])
    return folder / "images", ",".join(map(str, calib))


def busy_seconds():
    user, nice, system, _, _, *interrupts = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + sum(interrupts)) / os.sysconf("SC_CLK_TCK")


def measure(pairs, composed, rate_hz, seconds):
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from nav_msgs.msg import Odometry

    images, calib = recording()
    given = {"composed": composed, "camera.backend": "files", "camera.files.bounce": True}
    given["camera.rate_hz"] = rate_hz
    for number, name in enumerate(("calib", "calib2", "calib3")[:pairs], 1):
        given |= {f"camera.pair{number}.left": images, name: calib}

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

    try:
        spin(lambda: poses and time.time_ns() - poses[0][1] > SETTLING_S * 1e9)
        poses.clear()
        reports.clear()
        start_s, busy_s = time.monotonic(), busy_seconds()
        spin(lambda: time.monotonic() - start_s > seconds)
        busy_s = busy_seconds() - busy_s
    finally:
        graph.terminate()
        graph.wait()
        node.destroy_node()

    def growth(name, key):
        (_, first_ns, first), *_, (_, last_ns, last) = (report for report in reports if report[0] == name)
        return int(last[key]) - int(first[key]), (last_ns - first_ns) / 1e9

    rectified = [growth("/rectify", f"{prefix}pairs") for prefix in ("", "pair2/", "pair3/")[:pairs]]
    sent = round((poses[-1][0] - poses[0][0]) / 1e9 * rate_hz) + 1
    mapped, lost = growth("/feature_odometry", "keyframes")[0], growth("/pose_graph", "missed_keyframes")[0]
    waiting = (
        growth("/keyframe_mapper", "waiting_keyframes")[0] + growth("/pose_graph", "waiting_keyframes")[0]
    )
    return (
        pairs,
        "composed" if composed else "separate",
        f"{rate_hz} Hz",
        f"{min(count / span_s for count, span_s in rectified):.1f} Hz",
        f"{len(poses) / seconds:.1f} Hz",
        f"{sent - len(poses)} of {sent} ({1 - len(poses) / sent:.1%})",
        f"{lost} of {mapped}" + (f", {waiting} more waiting" if waiting > 2 else ""),
        f"{statistics.median(arrival - stamp for stamp, arrival in poses) / 1e6:.0f} ms",
        f"{busy_s / seconds:.2f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=10, help="counted in each case; at least 4")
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
