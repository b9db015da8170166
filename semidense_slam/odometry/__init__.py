"""Private: the pose of every frame, from features."""
