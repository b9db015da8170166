"""A graph as `ros2 launch` wants it."""

import difflib
from typing import Any

from launch.actions import DeclareLaunchArgument, GroupAction, LogInfo, OpaqueFunction, Shutdown
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node

from semidense_slam.parameters import Parameter
from semidense_slam.ros.launching.plan import GRACE_S, known_names, make_plan, shown_arguments
from semidense_slam.ros.process import require_ros


def launch_description(graph: str) -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(entry.name, default_value="", description=_described(entry))
        for entry in shown_arguments(graph)
    ]
    # An include has no scope of its own. Outside this group the empty defaults would stay set, and keep the
    # defaults of every later launch file from applying.
    listed = GroupAction(declarations, scoped=True)
    return LaunchDescription([listed, OpaqueFunction(function=_actions, args=[graph])])


def _described(entry: Parameter) -> str:
    """Arguments default to "", because a default that was passed on would override the config file."""
    return f"{entry.description} Unset means {entry.value}." if entry.value != "" else entry.description


def _actions(context: Any, graph: str) -> list[Any]:
    require_ros()
    known, given = known_names(graph), context.launch_configurations
    plan = make_plan(graph, {name: value for name, value in given.items() if name in known and value})
    # A launch file that includes this one passes all of its own arguments down, so these are no error.
    actions = [
        LogInfo(msg=f"The argument '{name}' is ignored. Did you mean '{nearest[0]}'?")
        for name in given
        if name not in known and (nearest := difflib.get_close_matches(name, known, 1, 0.85))
    ]
    actions += [LogInfo(msg=notice) for notice in plan.notices]

    def on_exit(event: Any, context: Any) -> Any:
        ends = plan.ends_with(event.returncode) and not context.is_shutdown
        return Shutdown(reason=f"{event.process_name} has ended") if ends else None

    return actions + [
        Node(
            package=process.package,
            executable=process.executable,
            namespace=plan.namespace or None,
            arguments=process.arguments,
            ros_arguments=process.ros_arguments,
            output="screen",
            on_exit=on_exit,
            sigterm_timeout=given.get("sigterm_timeout", str(GRACE_S)),
        )
        for process in plan.processes
    ]
