"""The MAVLink side of the `autopilot` node, without ROS. Body axes here are forward, right, down (FRD)."""
