"""Stereolabs' factory calibration of a ZED, `SN<serial>.conf`, which describes the raw images."""

import configparser
import re

import numpy as np

from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.io.calibration import fields
from semidense_slam.io.calibration.fields import Tree
from semidense_slam.io.calibration.request import Request

_SIZES = {
    "HD": (1280, 720),
    "FHD": (1920, 1080),
    "FHD1200": (1920, 1200),
    "2K": (2208, 1242),
    "VGA": (672, 376),
    "SVGA": (960, 600),
    "QHDPLUS": (3200, 1800),
    "4K": (3840, 2160),
}


def is_zed(text: str) -> bool:
    return bool(re.search(r"(?mi)^[ \t]*\[(LEFT|RIGHT)_CAM_\w+\]", text))


def parse(text: str) -> Tree:
    """By section in upper case, and key in lower case."""
    parser = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#", ";"))
    try:
        parser.read_file(line.strip() for line in text.split("\n"))  # indented, it would continue a value
    except configparser.Error as error:
        line = getattr(error, "lineno", None) or getattr(error, "errors", [("?",)])[0][0]
        raise SlamError(f"Line {line} is no [section] or key=value, or repeats one. Mend it.") from None
    return {
        name.upper(): {key: value.strip("\"'") for key, value in parser[name].items()}
        for name in parser.sections()
    }


def from_tree(tree: Tree, request: Request) -> StereoCalibration:
    mode = _mode(tree, request)
    left, right = (Camera(_lens(tree, side, mode), *_SIZES[mode]) for side in ("LEFT", "RIGHT"))
    stereo, suffix = fields.entry(tree, "STEREO"), f"_{mode.lower()}"
    rx, ry, rz, ty, tz = (
        fields.stated(stereo, key + suffix) or fields.stated(stereo, key) or 0.0
        for key in ("rx", "cv", "rz", "ty", "tz")
    )
    # OpenCV's R, as a rotation vector, and its T in millimetres, of which the baseline is -x.
    R_right_left = se3.exp(np.array([0, 0, 0, rx, ry, rz]))[:3, :3]
    left_in_right = np.array([-fields.number(stereo, "baseline"), ty, tz]) / 1000
    return StereoCalibration(left, right, se3.inverse(se3.from_parts(R_right_left, left_in_right)))


def _mode(tree: Tree, request: Request) -> str:
    modes = [mode for mode in _SIZES if f"LEFT_CAM_{mode}" in tree]
    for mode in modes:
        if request.image_size in (None, _SIZES[mode]):
            if request.image_size is None and len(modes) > 1:
                request.notices.append(
                    f"The image size chooses among a ZED's resolutions. Without one, {mode} is taken."
                )
            return mode
    sizes = ", ".join("{}×{} ({})".format(*_SIZES[mode], mode) for mode in modes) or "no known resolution"
    images = "The images are {}×{}, but the".format(*request.image_size) if request.image_size else "The"
    raise SlamError(f"{images} file calibrates {sizes}. Give each camera's image at its recorded size.")


def _lens(tree: Tree, side: str, mode: str) -> lenses.Lens:
    """Newer files hold a finer distortion for all resolutions, and name no tangential terms for a fisheye."""
    values = dict(fields.entry(tree, f"{side}_CAM_{mode}"))
    with fields.naming(f"[{side}_CAM_{mode}]"):
        finer = tree.get(f"{side}_DISTO", {})
        if any(fields.stated(finer, key) for key in lenses.Rational.coefficient_names):
            values = {key: values.get(key) for key in ("fx", "fy", "cx", "cy")} | finer
        if "k4" not in values:
            return fields.named_lens(lenses.RadialTangential, values)
        return fields.named_lens(lenses.Rational if "p1" in values else lenses.Equidistant, values)
