"""What a node's process does about the ROS install and the DDS under it."""

import json
import shutil
import subprocess
import sys
import types

import pytest

from semidense_slam import SlamError
from semidense_slam.ros import process

# The transports that Fast DDS has really opened.
PROBE = """
import glob, json, os, rclpy
from semidense_slam.ros import process
process.use_dds_profile()
rclpy.init()
node = rclpy.create_node("probe")
sizes = [os.path.getsize(path) >> 20 for path in glob.glob("/dev/shm/fast*")]
memory = "none" if not sizes else "the profile's" if max(sizes) >= 40 else "small"
print(json.dumps([memory, len(open("/proc/net/tcp").readlines()) > 1]), flush=True)
os._exit(0)
"""
ALONE = [
    "unshare",
    "--net",
    "--mount",
    "sh",
    "-c",
    'mount -t tmpfs shm /dev/shm && ip link set lo up && "$@"',
]


@pytest.mark.parametrize(
    ("transports", "memory", "has_tcp"),
    [
        ("", "the profile's", False),
        ("DEFAULT", "the profile's", False),
        ("UDPv4", "none", False),
        ("LARGE_DATA", "small", True),
    ],
)
def test_the_profile_is_loaded_unless_the_user_chose_transports(monkeypatch, transports, memory, has_tcp):
    """In a network of its own: with discovery on localhost only, ROS itself overrules the choice."""
    if not shutil.which("unshare") or subprocess.run([*ALONE, "sh", "true"], capture_output=True).returncode:
        pytest.skip("making network namespaces needs root, unshare and ip")
    monkeypatch.setenv("FASTDDS_BUILTIN_TRANSPORTS", transports)
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "SUBNET")
    printed = subprocess.check_output([*ALONE, "sh", sys.executable, "-c", PROBE], text=True)
    assert json.loads(printed.splitlines()[-1]) == [memory, has_tcp]


def test_humble_is_told_what_it_can_do(monkeypatch, tmp_path):
    (tmp_path / "qos_event.py").touch()  # Iron renamed it to event_handler
    humble = types.ModuleType("rclpy")
    humble.__path__ = [str(tmp_path)]
    monkeypatch.setitem(sys.modules, "rclpy", humble)
    monkeypatch.delitem(sys.modules, "rclpy.event_handler")
    with pytest.raises(SlamError, match=r"Humble or older.* Jazzy.*semidense-slam run"):
        process.require_ros()
