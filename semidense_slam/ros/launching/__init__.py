"""Private: each graph of nodes, described once for its launch file and for `semidense-slam launch`.

A graph is a module with `Arguments`, a subclass of `plan.CommonArguments`, and
`describe(arguments, parameters) -> Graph`, where `parameters` are those that the user gave the nodes.
"""

GRAPHS = {"slam": f"{__name__}.slam", "replay": f"{__name__}.replay", "mav": "camera_driver.mav_graph"}
