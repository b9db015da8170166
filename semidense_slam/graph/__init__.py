"""Private: loop closure, the pose graph and the map."""
