"""Writes parameters.md from the declarations in the code: python docs/write_parameters.py"""

import json
from collections import defaultdict
from pathlib import Path

from semidense_slam.config import Config
from semidense_slam.ros.settings import all_groups

PAGE = Path(__file__).with_name("parameters.md")
INTRODUCTION = """\
# Parameters

A parameter has the same name in a file, on the command line, in ROS and in Python. A value outside its range
is refused, and a misspelt name gets the nearest right one. `python docs/write_parameters.py` writes this
page from the code.

| Where | How |
|---|---|
| `run` | `--config FILE` or `--set mapping.max_disparity_px=192` |
| `ros2 launch`, `launch` | `config:=FILE` or `mapping.max_disparity_px:=192` |
| `ros2 run` | `--ros-args --params-file FILE` or `--ros-args -p mapping.max_disparity_px:=192` |
| Python | `Config().updated({"mapping.max_disparity_px": 192})` |

A file is a YAML tree of the dotted names, plain or under `/**: ros__parameters:` (`ros2 run` needs the
latter). One file serves all nodes and `run`, which passes over the nodes' own; see the examples
in [config/](../config).
"""
FIRST = {
    "calib": "Your images are raw, or their CameraInfo is poor.",
    "imu": "The vehicle has one.",
    "base_frame": "Its frame is not `base_link`.",
    "rectify.downsample": "Frames are dropped, or the images are over a megapixel.",
    "mapping.max_disparity_px": "Near things are missing from the map.",
    "odometry.keyframe_flow_px": "Lower is more exact and costs more.",
    "graph.keyframe_spacing": "The map is too large, or too sparse.",
}
NODE_TITLES = {
    "InputSettings": "Image input",
    "ImuSettings": "IMU",
    "FrameSettings": "Frames and TF",
    "ObstacleSettings": "Obstacles",
    "MapSettings": "Map",
    "DatasetSettings": "Dataset and calibration",
    "PlayerSettings": "Replay",
    "PairSettings": "Further stereo pairs",
    "DriverSettings": "Camera driver",
}


def table(entries):
    rows = {}  # parameters that differ only in their name share a row
    for entry in entries:
        default = entry.value if isinstance(entry.value, str) else json.dumps(entry.value)
        limits = ", ".join(f"`{choice}`" for choice in entry.choices)
        if entry.low is not None:
            limits = f"{entry.low:.10g} to {entry.high:.10g}"
        meaning = entry.description.replace("|", r"\|")
        rows.setdefault(f"{default and f'`{default}`'} | {limits} | {meaning}", []).append(f"`{entry.name}`")
    lines = (f"| {', '.join(names)} | {rest} |" for rest, names in rows.items())
    return "\n".join(["| Name | Default | Range | Meaning |", "|---|---|---|---|", *lines])


def page():
    first = "\n".join(
        ["| Name | When |", "|---|---|", *(f"| `{name}` | {when} |" for name, when in FIRST.items())]
    )
    parts = [INTRODUCTION.strip(), "## The first to change", first, "The rest is reference.", "## The method"]
    stages = defaultdict(list)
    for entry in Config().parameters():
        stages[entry.name.rpartition(".")[0].partition(".")[0]].append(entry)
    for stage, entries in stages.items():
        parts += [f"### {stage.capitalize() or 'Variant'}", table(entries)]

    parts += ["## The nodes", "Each is also [a launch argument](ros.md#arguments)."]
    for group in all_groups():
        if not isinstance(group, Config):
            name = type(group).__name__
            parts += [
                f"### {NODE_TITLES.get(name, name.removesuffix('Settings'))}",
                table(group.parameters()),
            ]

    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
