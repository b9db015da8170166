"""Recognise calibration files by their content and read them."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.io.calibration import basalt, camera_info, kalibr, kitti, opencv
from semidense_slam.io.calibration.fields import Tree
from semidense_slam.io.calibration.tables import read_tables
from semidense_slam.io.text import MAX_YAML_BYTES, parse_yaml, read_text

_KITTI_MOUNTS = ("calib_imu_to_velo.txt", "calib_velo_to_cam.txt")  # `calib_*.txt` brings them along
_ONE_FILE_A_CAMERA = ("ROS camera_info", "EuRoC")


def read_calibration(
    paths: Sequence[Path | str] | Path | str,
    cameras: tuple[int, int] = (0, 1),
    rectified: bool | None = None,
    image_size: tuple[int, int] | None = None,
) -> StereoCalibration:
    """Read the calibration of one pair.

    Formats with a file for each camera take the left one first, unless the names say which is which.
    `cameras` chooses the pair in a file that has more: KITTI's colour cameras are (2, 3). ROS, OpenCV and
    KITTI raw files describe both the raw and the rectified images; `rectified` chooses, and by default only
    KITTI's count as rectified. `image_size` (width, height) of the left image is checked against the file's,
    stands in where it states none, and tells KITTI's `_extract` drives from its `_sync` ones.
    """
    files = [Path(path) for path in ([paths] if isinstance(paths, Path | str) else paths)]
    if not files:
        raise SlamError("There is no calibration. Give its file or files.")
    files = [file for file in files if file.name not in _KITTI_MOUNTS] or files
    if len(files) == 2 and _side(files[0]) == "right" and _side(files[1]) == "left":
        files.reverse()
    if len(files) == 1 and files[0].suffix.lower() == ".npz":
        with _naming(files):
            calibration = read_tables(files[0])
            return calibration.with_image_size(*image_size) if image_size else calibration
    formats, trees = zip(*map(_parse, files), strict=True)
    with _naming(files):
        _check_count(formats)
        calibration = _build(formats[0], list(trees), cameras, rectified, image_size)
        return calibration.with_image_size(*image_size) if image_size else calibration


@contextmanager
def _naming(files: list[Path]) -> Iterator[None]:
    try:
        yield
    except SlamError as error:
        raise SlamError(f"{' and '.join(map(str, files))}: {error}") from None


def _side(file: Path) -> str | None:
    sides = set(re.findall("left|right", file.name.lower()))
    return sides.pop() if len(sides) == 1 else None


def _parse(file: Path) -> tuple[str, Tree]:
    if file.suffix.lower() == ".npz":
        raise SlamError(f"{file}: look-up tables are a whole calibration. Give no other file with them.")
    text = read_text(file, MAX_YAML_BYTES)
    if not text.strip():
        raise SlamError(f"{file}: the file is empty. Save the calibration again.")
    if kitti.is_kitti(text):
        with _naming([file]):
            labelled = kitti.parse(text)
        return "KITTI raw" if any(re.match("(P_rect|K)_0", key) for key in labelled) else "KITTI", labelled
    if text.lstrip().startswith("<"):
        with _naming([file]):
            tree: Any = opencv.parse_xml(text)
    else:
        tree = _json(text) or parse_yaml(text, file)
    if isinstance(tree, dict):
        for name, fits in (
            ("Kalibr", kalibr.chain_cameras(tree)),
            ("EuRoC", "intrinsics" in tree),
            ("Basalt", "value0" in tree),
            ("ROS camera_info", camera_info.is_camera_info(tree)),
            ("OpenCV", opencv.is_opencv(tree)),
        ):
            if fits:
                return name, tree
    raise SlamError(
        f"{file}: this is no calibration in a known format. Give ROS camera_info, Kalibr, EuRoC, KITTI, "
        "OpenCV FileStorage or Basalt files, or look-up tables (.npz)."
    )


def _json(text: str) -> Any:
    """None if it is none: the YAML reader, which also takes comments, then has the last word."""
    try:
        return json.loads(re.sub(r"(?m)^[ \t]*//.*", "", text))
    except (ValueError, RecursionError):
        return None


def _check_count(formats: Sequence[str]) -> None:
    name, count = formats[0], len(formats)
    if len(set(formats)) > 1:
        raise SlamError(f"These are {' and '.join(formats)} files. Give the files of one calibration.")
    if name in _ONE_FILE_A_CAMERA and count != 2:
        raise SlamError(f"A {name} file describes one camera. Give two: the left one, then the right one.")
    if name not in (*_ONE_FILE_A_CAMERA, "OpenCV") and count != 1:
        raise SlamError(f"A {name} file describes both cameras. Give only one.")


def _build(
    name: str,
    trees: list[Tree],
    cameras: tuple[int, int],
    rectified: bool | None,
    image_size: tuple[int, int] | None,
) -> StereoCalibration:
    match name:
        case "Kalibr":
            return kalibr.from_chain(trees[0], cameras)
        case "EuRoC":
            return kalibr.from_sensors(*trees)
        case "Basalt":
            return basalt.from_tree(trees[0], cameras)
        case "ROS camera_info":
            return camera_info.from_trees(trees[0], trees[1], bool(rectified))
        case "OpenCV":
            return opencv.from_trees(trees, bool(rectified))
        case "KITTI":
            return kitti.from_odometry(trees[0], cameras)
    if rectified is None:
        rectified = not kitti.has_raw_size(trees[0], cameras[0], image_size)
    return kitti.from_raw(trees[0], cameras, rectified)
