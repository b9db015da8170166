"""Private: the home of the `rectify` node. Its algorithm is in `semidense_slam.rectify`."""
