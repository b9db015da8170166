"""The manual's tables and the RViz config against a live graph of separate processes, then its end."""

import json
import os
import pkgutil
import re
import signal
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from rclpy.qos import DurabilityPolicy, QoSCompatibility, QoSProfile, ReliabilityPolicy, qos_check_compatible

from semidense_slam.cli import main
from semidense_slam.ros.launching.plan import shown_arguments
from semidense_slam.ros.links import transforms
from semidense_slam.share import share_path

MANUAL = Path(__file__).parents[2] / "docs" / "ros.md"
NODES = ("player", "rectify", "feature_odometry", "keyframe_mapper", "pose_graph")
DISPLAY_TYPES = {  # from plugins_description.xml of rviz_default_plugins
    "PointCloud2": "sensor_msgs/msg/PointCloud2",
    "Image": "sensor_msgs/msg/Image",
    "Path": "nav_msgs/msg/Path",
    "Map": "nav_msgs/msg/OccupancyGrid",
    "Odometry": "nav_msgs/msg/Odometry",
    "Pose": "geometry_msgs/msg/PoseStamped",
    "MarkerArray": "visualization_msgs/msg/MarkerArray",
}


def rows_under(heading):
    section = MANUAL.read_text().partition(f"# {heading}\n")[2].partition("\n#")[0]
    lines = [line for line in section.splitlines() if line.startswith("| `")]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def names_in(cell):
    """`a/{b,c}` stands for `a/b` and `a/c`."""
    for name in re.findall(r"`([^`]+)`", cell):
        braces = re.fullmatch(r"(.*)\{(.*)\}(.*)", name)
        yield from (f"{braces[1]}{part}{braces[3]}" for part in braces[2].split(",")) if braces else [name]


def resolved(name):
    return name if name.startswith("/") else f"/robot/{name}"


@pytest.fixture(scope="module")
def live(spawn, module_bench, tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    assert main(["simulate", "short", "--scale", "0.4", "--frames", "20", "--out", str(folder / "in")]) == 0
    arguments = f"input:={folder / 'in'}", f"out:={folder / 'out'}", "namespace:=robot", "rate:=0.001"
    command = spawn("-m", "semidense_slam", "launch", "replay", *arguments)
    command.wait_for(lambda: "Playing" in command.log)
    for node in NODES:
        module_bench.status(f"/robot/{node}")
    module_bench.status("/robot/pose_graph", lambda values: values["keyframes"] == "1")
    return SimpleNamespace(command=command, probe=module_bench.probe, out=folder / "out")


def test_the_topic_tables_are_true(live):
    documented = {
        (resolved(name), kind.strip("`").replace("/", "/msg/"), "latched" in meaning.lower(), node)
        for heading in ("Topics", "Between the stages")
        for names, kind, publishers, meaning in rows_under(heading)
        for name in names_in(names)
        for node in (NODES if publishers == "all" else names_in(publishers))
        if transforms.HAS_TF or name != "/tf"
    }
    found = set()
    for topic, _ in live.probe.get_topic_names_and_types():
        for entry in live.probe.get_publishers_info_by_topic(topic):
            if entry.node_namespace == "/robot" and topic not in ("/rosout", "/parameter_events"):
                assert entry.qos_profile.reliability == ReliabilityPolicy.RELIABLE
                is_latched = entry.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
                found.add((topic, entry.topic_type, is_latched, entry.node_name))
    assert found == documented


def test_the_service_table_is_true(live):
    services = live.probe.get_service_names_and_types_by_node("pose_graph", "/robot")
    found = {name: kinds for name, kinds in services if not name.startswith("/robot/pose_graph/")}
    assert found == {resolved(row[0].strip("`")): ["std_srvs/srv/Trigger"] for row in rows_under("Services")}


def test_the_argument_table_is_true():
    documented = {
        (graph, name)
        for names, graphs, _ in rows_under("Arguments")
        for name in names_in(names)
        for graph in (("slam", "replay") if graphs == "both" else names_in(graphs))
    }
    assert documented == {
        (graph, entry.name) for graph in ("slam", "replay") for entry in shown_arguments(graph)
    }


def test_every_rviz_display_matches_a_publisher_and_gets_its_message(live, module_bench, wait_until):
    manager = yaml.safe_load(share_path("config", "slam.rviz").read_text())["Visualization Manager"]
    displays = [display for display in manager["Displays"] if "Topic" in display]
    assert {"cloud_map", "path", "keyframe_graph", "keyframe/depth_image"} <= {
        display["Topic"]["Value"] for display in displays if display["Enabled"]
    }
    for display in displays:
        topic = display["Topic"]
        (publisher,) = live.probe.get_publishers_info_by_topic(resolved(topic["Value"]))
        assert publisher.topic_type == DISPLAY_TYPES[display["Class"].removeprefix("rviz_default_plugins/")]
        qos = QoSProfile(
            depth=topic["Depth"],
            reliability=ReliabilityPolicy[topic["Reliability Policy"].upper().replace(" ", "_")],
            durability=DurabilityPolicy[topic["Durability Policy"].upper().replace(" ", "_")],
        )
        assert qos_check_compatible(publisher.qos_profile, qos)[0] != QoSCompatibility.ERROR
        assert qos.durability == publisher.qos_profile.durability
        if qos.durability == DurabilityPolicy.TRANSIENT_LOCAL:
            package, _, name = publisher.topic_type.split("/")
            received = module_bench.listen(
                pkgutil.resolve_name(f"{package}.msg:{name}"), resolved(topic["Value"]), qos
            )
            message = wait_until(lambda received=received: received)[0]
            if "Channel Name" in display:
                assert display["Channel Name"] in [field.name for field in message.fields]
                assert message.header.frame_id == manager["Global Options"]["Fixed Frame"]


def test_ctrl_c_ends_every_process_and_leaves_results(live):
    group = live.command.process.pid
    os.killpg(group, signal.SIGINT)  # as a terminal does
    start = time.monotonic()
    live.command.finish()
    assert time.monotonic() - start < 20  # no process had to be killed; benchmarks/ros_rates.py has the time
    with pytest.raises(ProcessLookupError):
        os.killpg(group, 0)
    assert json.loads((live.out / "report.json").read_text())["frames"] >= 1
    assert (live.out / "overview.png").stat().st_size
