"""`ost.txt` of ROS's camera_calibration, as the fields of a camera_info file for each camera in it."""

import re
from typing import Any

from semidense_slam.errors import SlamError
from semidense_slam.io.calibration.fields import Tree

_KEYS = {
    "width": "image_width",
    "height": "image_height",
    "camera matrix": "camera_matrix",
    "distortion": "distortion_coefficients",
    "rectification": "rectification_matrix",
    "projection": "projection_matrix",
}


def is_ost(text: str) -> bool:
    marks = (r"\[image\]", r"camera[ \t]+matrix")
    return all(re.search(rf"(?mi)^[ \t]*{mark}[ \t]*([#;].*)?$", text) for mark in marks)


def parse(text: str) -> list[Tree]:
    """The left camera first. What the calibrator prints around the file's text is passed over."""
    cameras: list[dict[str, Any]] = []
    key = None
    for number, line in enumerate(text.split("\n"), 1):
        line = " ".join(re.split("[#;]", line)[0].lower().split())
        if line == "[image]":
            cameras.append({})
            key = None
        elif not line or not cameras:
            continue
        elif line in _KEYS:
            key = _KEYS[line]
            if key in cameras[-1]:
                raise SlamError(f"Line {number} gives a camera's '{line}' a second time. Remove one.")
            cameras[-1][key] = []
        elif key and re.match(r"[-+.0-9]|nan|inf", line):
            cameras[-1][key] += line.split()
        else:
            key = None
            if line.startswith("["):
                cameras[-1].setdefault("camera_name", line)
    for camera in cameras:  # only the calibrator's fisheye model has four coefficients
        is_fisheye = len(camera.get("distortion_coefficients", ())) == 4
        camera["distortion_model"] = "equidistant" if is_fisheye else "plumb_bob"
    names = [camera.get("camera_name", "") for camera in cameras]
    return [*(cameras[::-1] if len(names) == 2 and "right" in names[0] and "left" in names[1] else cameras)]
