"""`launch GRAPH name:=value…`."""

import argparse

from semidense_slam.errors import SlamError
from semidense_slam.ros.launching import GRAPHS, starter
from semidense_slam.ros.launching.plan import make_plan, shown_arguments
from semidense_slam.ros.process import require_ros


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("graph", metavar="GRAPH", help=", ".join(GRAPHS))
    parser.add_argument(
        "assignments", nargs="*", metavar="name:=value", help="an argument of the graph, or a node parameter"
    )
    parser.add_argument("-s", "--show-args", action="store_true", help="list the graph's arguments")
    parser.add_argument("--no-imu", action="store_true", help="the same as imu:=none")


def main(args: argparse.Namespace) -> int:
    if args.show_args:
        for entry in shown_arguments(args.graph):
            print(f"{entry.name}:={entry.value}\n    {entry.description}")
        return 0
    for assignment in args.assignments:
        if ":=" not in assignment:
            raise SlamError(f"'{assignment}' sets no value. Write it as name:=value.")
    assignments = [*args.assignments, *["imu:=none"] * args.no_imu]
    plan = make_plan(args.graph, dict(assignment.split(":=", 1) for assignment in assignments))
    require_ros()
    return starter.run(plan)
