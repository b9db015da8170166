"""Starts the processes of a plan and ends them together, where `ros2 launch` is not installed."""

import shutil
import signal
import subprocess
import sys
import time

from semidense_slam.errors import SlamError
from semidense_slam.ros.launching.plan import GRACE_S, Plan, Process

# A node dies of these signals only before it has anything to save, or after it has saved it.
_CLEAN_ENDS = (0, -signal.SIGINT, -signal.SIGTERM, -signal.SIGALRM)


def run(plan: Plan) -> int:
    """The exit status is that of the first process that failed, or 0."""
    commands = [_command(process, plan.namespace) for process in plan.processes]
    for notice in plan.notices:
        print(notice, file=sys.stderr)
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
                statuses.append(_ended(child, running.pop(child)))
    finally:
        statuses += _stop(running)
    return next(filter(None, statuses), 0)


def _command(process: Process, namespace: str) -> list[str]:
    if process.package == "semidense_slam":
        start = [sys.executable, "-m", "semidense_slam.ros", process.executable]
    elif path := shutil.which(process.executable):
        start = [path]
    else:
        raise SlamError(
            f"{process.executable} is not installed, and pip cannot supply it. Source a ROS install, or "
            "look at the map with `semidense-slam run --view`."
        )
    moved = ["-r", f"__ns:={namespace}"] if namespace else []
    return [*start, *process.arguments, "--ros-args", *process.ros_arguments, *moved]


def _ended(child: subprocess.Popen, name: str) -> int:
    status = child.wait()
    if status in _CLEAN_ENDS:
        return 0
    print(f"{name} ended with status {status}.", file=sys.stderr)
    return status if status > 0 else 1


def _stop(running: dict[subprocess.Popen, str]) -> list[int]:
    deadline = time.monotonic() + GRACE_S
    for child in running:
        child.terminate()
    for child, name in running.items():
        try:
            child.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            print(f"{name} has not ended {GRACE_S:.0f} s after SIGTERM, and is aborted.", file=sys.stderr)
            child.send_signal(signal.SIGABRT)
    return [_ended(child, name) for child, name in running.items()]
