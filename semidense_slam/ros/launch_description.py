"""A graph as `ros2 launch` wants it."""

import difflib
from typing import Any

from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node

from semidense_slam.ros.graphs.plan import graph_module, known_names, make_plan


def launch_description(graph: str) -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(entry.name, default_value=_text(entry.value), description=entry.description)
        for entry in graph_module(graph).Arguments().parameters()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=_actions, args=[graph])])


def _text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _actions(context: Any, graph: str) -> list[Any]:
    known, given = known_names(graph), context.launch_configurations
    plan = make_plan(graph, {name: value for name, value in given.items() if name in known})
    # A launch file that includes this one passes all of its own arguments down, so these are no error.
    actions = [
        LogInfo(msg=f"The argument '{name}' is ignored. Did you mean '{nearest[0]}'?")
        for name in given
        if name not in known and (nearest := difflib.get_close_matches(name, known, 1, 0.85))
    ]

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
        )
        for process in plan.processes
    ]
