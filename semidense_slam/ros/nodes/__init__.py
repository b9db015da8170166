"""Private: the nodes, and the parts that only one of them has."""
