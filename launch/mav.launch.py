"""The graph is described in camera_driver/mav_graph.py."""

from launch import LaunchDescription
from semidense_slam.ros.launching.description import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description("mav")
