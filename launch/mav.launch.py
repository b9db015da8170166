"""The graph is described in semidense_slam/ros/graphs/mav.py."""

from launch import LaunchDescription
from semidense_slam.ros.launch_description import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description("mav")
