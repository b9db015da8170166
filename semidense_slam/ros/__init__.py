"""Private: the ROS 2 nodes. `settings`, `graphs` and `starter` work without ROS installed."""
