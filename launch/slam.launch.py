"""The graph is described in semidense_slam/ros/launching/slam.py."""

from launch import LaunchDescription
from semidense_slam.ros.launching.description import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description("slam")
