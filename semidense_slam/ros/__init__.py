"""Private: the ROS 2 nodes. `settings` and `launching` work without ROS installed."""
