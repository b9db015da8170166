"""From a graph's name and `name:=value` arguments to the processes that make it up."""

import importlib
import json
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from semidense_slam.autopilot.config import parse_address
from semidense_slam.errors import SlamError
from semidense_slam.io.config_file import find_config, read_parameters
from semidense_slam.parameters import Parameter, ParameterGroup, parameter, unknown_name
from semidense_slam.rectify.config import MASK_PARAMETERS
from semidense_slam.ros.launching import GRAPHS
from semidense_slam.ros.settings import all_groups, all_parameters, split_list, values_for
from semidense_slam.share import share_path

GRACE_S = 300.0  # for a node to end: it takes under 3 s, unless it is writing the results of a large map


@dataclass(frozen=True)
class CommonArguments(ParameterGroup):
    config: str = parameter("", "Parameter file, or the name of one that ships: `kitti`, `euroc`, `mav`.")
    composed: bool = parameter(False, "Run the nodes in one process, which hands images over uncopied.")
    namespace: str = parameter("", "Namespace of all nodes.")
    remap: str = parameter("", "Remapping rules `from:=to`, separated by commas.")
    use_sim_time: bool = parameter(False, "Take the time from /clock.")
    rviz: bool = parameter(False, "Start RViz with the package's view.")


@dataclass(frozen=True)
class NodeSpec:
    executable: str  # a key of `settings.NODES`
    parameters: Mapping[str, Any] = field(default_factory=dict)  # these win over the user's
    remappings: Mapping[str, str] = field(default_factory=dict)  # `__node` renames, `__ns` moves the node


@dataclass(frozen=True)
class Graph:
    nodes: tuple[NodeSpec, ...]  # upstream first
    is_finite: bool = False  # whether the graph ends when one of its processes does
    notices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Process:
    package: str
    executable: str
    arguments: list[str]
    ros_arguments: list[str]


@dataclass(frozen=True)
class Plan:
    processes: list[Process]
    namespace: str
    is_finite: bool
    notices: tuple[str, ...]

    def ends_with(self, exit_status: int) -> bool:
        """On a vehicle, odometry goes on after another node has crashed, but not after a user's mistake."""
        return self.is_finite or exit_status == 2


NO_MASK_FILES = {f"rectify.{name}": "" for pair in MASK_PARAMETERS for name in pair}  # `rectify` applies them
# What `feature_odometry` needs behind `rectify`, whatever the user says about the camera.
BEHIND_RECTIFY = {
    "image_transport": "raw",
    "image_qos": "reliable",
    "rectify.check_images": False,
    **NO_MASK_FILES,
}


def back_end(with_pose_graph: bool = True) -> tuple[NodeSpec, ...]:
    """The nodes that follow rectification."""
    names = ("feature_odometry", "keyframe_mapper", "pose_graph")
    return tuple(NodeSpec(name) for name in names[: 2 + with_pose_graph])


def autopilot_nodes(address: str, parameters: Mapping[str, Any]) -> tuple[NodeSpec, ...]:
    """None without an address, from the argument or else from the parameter."""
    if not (address := address or parameters.get("autopilot.address", "")):
        return ()
    parse_address(address)
    return (NodeSpec("autopilot", {"autopilot.address": address}),)


def graph_module(name: str) -> Any:
    if name not in GRAPHS:
        raise SlamError(f"There is no graph '{name}'. Choose from {', '.join(GRAPHS)}.")
    return importlib.import_module(GRAPHS[name])


def shown_arguments(graph: str) -> list[Parameter]:
    """A graph's own arguments, after the node parameters that are most often given with it."""
    module = graph_module(graph)
    parameters = [all_parameters()[name] for name in getattr(module, "SHOWN_PARAMETERS", ())]
    return [*parameters, *module.Arguments().parameters()]


def known_names(graph: str) -> list[str]:
    return [*(entry.name for entry in graph_module(graph).Arguments().parameters()), *all_parameters()]


def make_plan(graph: str, given: Mapping[str, str]) -> Plan:
    """`given` holds the graph's arguments and any parameters of the nodes, which win over the config file."""
    module, known = graph_module(graph), known_names(graph)
    for name in given:
        if name not in known:
            raise unknown_name(name, known)
    arguments = module.Arguments()
    arguments = arguments.updated(_typed(arguments, given))
    parameters = _read_config(arguments.config)
    for group in all_groups():
        parameters |= values_for(group, parameters) | _typed(group, given)
        group.updated(values_for(group, parameters))
    if arguments.use_sim_time or "use_sim_time" in given:
        parameters["use_sim_time"] = arguments.use_sim_time
    description = module.describe(arguments, parameters)

    rules = split_list(arguments.remap)
    if any(":=" not in rule for rule in rules):
        raise SlamError(f"remap is '{arguments.remap}', but must read from:=to, separated by commas.")
    shared = _ros_arguments({}, dict(rule.split(":=", 1) for rule in rules))  # type: ignore[misc]
    own = [_ros_arguments(parameters | node.parameters, node.remappings) for node in description.nodes]
    nodes = list(zip((node.executable for node in description.nodes), own, strict=True))
    if arguments.composed:
        specs = [shlex.join([name, "--ros-args", *rest]) for name, rest in nodes]
        processes = [Process("semidense_slam", "composed", specs, shared)]
    else:
        processes = [Process("semidense_slam", name, [], rest + shared) for name, rest in nodes]
    if arguments.rviz:
        view = ["-d", str(share_path("config", "slam.rviz")), "-f", parameters.get("map_frame", "map")]
        sim_time = _ros_arguments({"use_sim_time": parameters.get("use_sim_time", False)}, {})
        processes.append(Process("rviz2", "rviz2", view, sim_time + shared))
    namespace = arguments.namespace.strip("/")
    if namespace and not re.fullmatch(r"[a-zA-Z_]\w*(/[a-zA-Z_]\w*)*", namespace, re.ASCII):
        raise SlamError(
            f"The namespace '{namespace}' is not a ROS name. Use letters, digits and underscores."
        )
    return Plan(processes, namespace and f"/{namespace}", description.is_finite, description.notices)


def _typed(group: ParameterGroup, given: Mapping[str, str]) -> dict[str, Any]:
    """Text that does not fit a parameter's type stays text, which the group then refuses by name."""
    values: dict[str, Any] = {}
    for entry in group.parameters():
        if (text := given.get(entry.name)) is not None:
            try:
                if isinstance(entry.value, bool):
                    values[entry.name] = {"true": True, "1": True, "false": False, "0": False}[text.lower()]
                else:
                    values[entry.name] = type(entry.value)(text)
            except (KeyError, ValueError):
                values[entry.name] = text
    return values


def _read_config(config: str) -> dict[str, Any]:
    if not config:
        return {}
    path = find_config(Path(config).expanduser())
    known = [*all_parameters(), "use_sim_time"]
    values: dict[str, Any] = {}
    for name, value, _ in read_parameters(path):
        if name not in known:
            raise SlamError(f"{path}: {unknown_name(name, known)}")
        if values.setdefault(name, value) != value:
            raise SlamError(f"{path} gives '{name}' as both {values[name]} and {value}. Keep one.")
    return values


def _ros_arguments(parameters: Mapping[str, Any], remappings: Mapping[str, str]) -> list[str]:
    # JSON is YAML, and keeps text that looks like a number text.
    pairs = [("-p", f"{name}:={json.dumps(value, ensure_ascii=False)}") for name, value in parameters.items()]
    pairs += [("-r", f"{source}:={target}") for source, target in remappings.items()]
    return [word for pair in pairs for word in pair]
