"""Starts the processes of a plan and ends them together, where `ros2 launch` is not installed."""

import shutil
import signal
import subprocess
import sys
import time

from semidense_slam.errors import SlamError
from semidense_slam.ros.graphs.plan import Plan, Process

_GRACE_S = 30.0  # a node ends within 3 s, unless it is writing a very large map


def run(plan: Plan) -> int:
    """The exit status is that of the first process that failed, or 0."""
    commands = [_command(process, plan.namespace) for process in plan.processes]
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: signals.append(number))
    running = {}
    statuses: list[int] = []
    try:
        for process, command in zip(plan.processes, commands, strict=True):
            running[subprocess.Popen(command, stdin=subprocess.DEVNULL)] = process.executable
        while running and not signals and not any(map(plan.ends_with, statuses)):
            time.sleep(0.05)
            for child in [child for child in running if child.poll() is not None]:
                name = running.pop(child)
                statuses.append(child.returncode)
                if child.returncode and not signals:
                    print(f"{name} ended with status {child.returncode}.", file=sys.stderr)
    finally:
        statuses += _stop(list(running))
    failures = [status for status in statuses if status not in (0, -signal.SIGINT, -signal.SIGTERM)]
    return (failures[0] if failures[0] > 0 else 1) if failures else 0


def _command(process: Process, namespace: str) -> list[str]:
    if process.package == "semidense_slam":
        start = [sys.executable, "-m", __package__, process.executable]
    elif path := shutil.which(process.executable):
        start = [path]
    else:
        raise SlamError(
            f"{process.executable} is not installed, and pip cannot supply it. Source a ROS install, or "
            "look at the map with `semidense-slam run --view`."
        )
    moved = ["-r", f"__ns:={namespace}"] if namespace else []
    return [*start, *process.arguments, "--ros-args", *process.ros_arguments, *moved]


def _stop(children: list[subprocess.Popen]) -> list[int]:
    deadline = time.monotonic() + _GRACE_S
    for child in children:
        child.terminate()
    for child in children:
        try:
            child.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            child.kill()
    return [child.wait() for child in children]
