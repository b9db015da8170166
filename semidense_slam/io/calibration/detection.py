"""Tell a calibration file's format by its content, and parse it."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from semidense_slam.errors import SlamError
from semidense_slam.io.calibration import (
    archives,
    camera_info,
    fields,
    kalibr,
    kitti,
    opencv,
    ost,
    refined,
    slam_settings,
    tables,
    vins,
    zed,
)
from semidense_slam.io.calibration.fields import Tree
from semidense_slam.io.text import MAX_YAML_BYTES, NotTextError, decode_text, parse_yaml, read_bytes

_TREE_FORMATS: dict[str, Callable[[Tree], object]] = {
    "refined": lambda tree: refined.KEY in tree,
    "Kalibr": kalibr.chain_cameras,
    "EuRoC": lambda tree: "intrinsics" in tree,
    "Basalt": lambda tree: "value0" in tree,
    "ROS camera_info": camera_info.is_camera_info,
    "depthai": lambda tree: "cameraData" in tree,
    "stella_vslam": slam_settings.is_stella,
    "ORB-SLAM": slam_settings.is_orb_slam,
    "VINS-Fusion": vins.is_vins,
    "camodocal": vins.is_camodocal,
    "IMU": kalibr.is_imu,
    "OpenCV": opencv.is_opencv,
}
# Only a file with a key of a known format is called faulty when it doesn't parse.
_KNOWN_KEY = re.compile(
    r"""(?m)<opencv_storage|^[RT]: *!!opencv|(^|[{,])[ \t]*["']?(cam\d|intrinsics|value0|camera_matrix|"""
    r"""distortion_model|cameraData|Camera\d?\.fx|focal_x_baseline|body_T_cam0|model_type|length_unit|"""
    r"""semidense_slam_calibration|gyroscope_noise_density|[KMP][12]|cameraMatrix[12])["']?[ \t]*:"""
)
_KINDS = (
    "Give the files of ROS (camera_info, ost.txt), Kalibr, EuRoC, KITTI, OpenCV (FileStorage, .npz), Basalt, "
    "ORB-SLAM, stella_vslam, VINS-Fusion, ZED or depthai, or look-up tables (.npz)."
)


class Document(NamedTuple):
    """A file holds one, or one for each camera or pair."""

    file: Path
    format: str
    tree: Tree
    pair: int = 0


def parse(file: Path) -> list[Document]:
    if file.suffix.lower() == ".npz":
        return [_parse_arrays(file)]
    if file.name.lower().endswith(archives.TAR_SUFFIXES) and file.is_file():
        with fields.naming(file):
            members = archives.read_calibrator_files(file)
        return [document for name, data in members.items() for document in _parse_data(file / name, data)]
    return _parse_data(file, read_bytes(file, MAX_YAML_BYTES))


def _unknown(file: Path, detail: str = "") -> SlamError:
    return SlamError(f"{file}: this is no calibration in a known format{detail}. {_KINDS}")


def _parse_arrays(file: Path) -> Document:
    with fields.naming(file):
        entries = archives.read_arrays(file)
    arrays = {name: array for name, array in entries.items() if array is not None}
    if len(arrays) < len(entries) and not opencv.is_complete(arrays):
        pickled = min(entries.keys() - arrays.keys())
        raise SlamError(f"{file}: '{pickled:.40}' is pickled, and so is not loaded. Save plain arrays.")
    if tables.is_tables(arrays):
        return Document(file, "look-up table", arrays)
    if opencv.is_opencv(arrays):
        return Document(file, "OpenCV", arrays)
    raise _unknown(
        file, f": its arrays are {', '.join(arrays):.200}, where a pair's are K1, D1, K2, D2, R, T"
    )


def _parse_data(file: Path, data: bytes) -> list[Document]:
    try:
        text = decode_text(data, file)
    except NotTextError:
        raise _unknown(file, ", nor a text file") from None
    if not text.strip():
        raise SlamError(f"{file}: the file is empty. Save the calibration again.")
    with fields.naming(file):
        if ost.is_ost(text):
            return [Document(file, "ROS camera_info", tree) for tree in ost.parse(text)]
        if zed.is_zed(text):
            return [Document(file, "ZED", zed.parse(text))]
        if kitti.is_kitti(text):
            labelled = kitti.parse(text)
            is_raw = any(re.match("(P_rect|K)_0", key) for key in labelled)
            return [Document(file, "KITTI raw" if is_raw else "KITTI", labelled)]
    try:
        tree = _parse_tree(file, text)
    except SlamError:
        if _KNOWN_KEY.search(text):
            raise
        raise _unknown(file) from None
    for name, fits in _TREE_FORMATS.items() if isinstance(tree, dict) and tree else ():
        if fits(tree):
            if name != "refined":
                return [Document(file, name, tree)]
            with fields.naming(file):
                pairs = refined.pair_trees(tree)
            return [_refined_pair(file, own)._replace(pair=number) for number, own in enumerate(pairs)]
    raise _unknown(file)


def _refined_pair(file: Path, tree: Tree) -> Document:
    if tables_file := refined.tables_file(tree, file):
        tables = _parse_arrays(tables_file)
        return Document(tables.file, tables.format, {**tables.tree, "refined": tree})
    return Document(file, "refined", tree)


def _parse_tree(file: Path, text: str) -> Any:
    if text.lstrip().startswith("<"):
        with fields.naming(file):
            return opencv.parse_xml(text)
    try:
        return json.loads(re.sub(r"(?m)^[ \t]*//.*", "", text))
    except (ValueError, RecursionError):
        pass  # the YAML reader, which also takes comments, has the last word
    if "%YAML" in text or "!!opencv-matrix" in text:  # OpenCV needs no space after a key's colon
        text = re.sub(r"(?m)^([ \t]*[A-Za-z_][\w.]*:)(?=\S)", r"\1 ", text)
    return parse_yaml(text, file)
