"""Private: values as ROS messages, and back."""
