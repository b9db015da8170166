"""Read the files of one calibration."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import ReversedPairError, StereoCalibration
from semidense_slam.geometry.rig import MAX_PAIRS
from semidense_slam.io.calibration import (
    basalt,
    camera_info,
    depthai,
    fields,
    kalibr,
    kitti,
    opencv,
    refined,
    slam_settings,
    tables,
    vins,
    zed,
)
from semidense_slam.io.calibration.detection import Document, parse
from semidense_slam.io.calibration.request import Request

_log = logging.getLogger(__name__)
_KITTI_MOUNTS = ("calib_imu_to_velo.txt", "calib_velo_to_cam.txt")  # `calib_*.txt` brings them along
_ONE_FILE_A_CAMERA = ("ROS camera_info", "EuRoC")
_WITH_MORE_CAMERAS = ("Kalibr", "Basalt", "KITTI", "KITTI raw", "depthai")
_IN_ANY_ORDER = ("VINS-Fusion", "depthai")  # their owners work as well with the right camera first

Paths = Sequence[Path | str] | Path | str


def read_calibration(
    paths: Paths,
    cameras: tuple[int, int] | None = None,
    rectified: bool | None = None,
    image_size: tuple[int, int] | None = None,
    pair: int = 0,
) -> StereoCalibration:
    """Read the calibration of one pair.

    Formats with a file for each camera take the left one first, unless the names say which is which.
    `cameras` chooses the pair in a file that has more: KITTI's colour cameras are (2, 3). Many formats
    describe both the raw and the rectified images; `rectified` chooses, and by default only KITTI's count as
    rectified. `image_size` (width, height) of the left image is checked against the file's, stands in where
    it states none, chooses a ZED's or an OAK's resolution, and tells KITTI's `_extract` drives from `_sync`.
    `pair` chooses, from 0, among those of a rig.
    """
    request = Request(cameras, rectified, image_size)
    calibration = CalibrationFiles(paths, pair).read(request)
    for notice in dict.fromkeys(request.notices):
        _log.warning("%s", notice)
    return calibration


class PairFiles(NamedTuple):
    """The files that describe one pair, and its place among theirs."""

    paths: Sequence[str]
    pair: int = 0

    def read(self, image_size: tuple[int, int] | None = None) -> StereoCalibration:
        return read_calibration(self.paths, image_size=image_size, pair=self.pair)


def files_by_pair(given: Iterable[Sequence[str]]) -> list[PairFiles | None]:
    """A further pair without files of its own takes those of the first, if they hold it."""
    first, *further = given
    held = CalibrationFiles(first).pair_count if first and not all(further) else 1
    return [
        PairFiles(paths) if paths else PairFiles(first, pair) if first and pair < held else None
        for pair, paths in enumerate((first, *further))
    ]


class CalibrationFiles:
    """Parsed once, to be read in several ways. They may describe `pair_count` pairs, of which one is read."""

    def __init__(self, paths: Paths, pair: int = 0) -> None:
        files = [Path(path) for path in ([paths] if isinstance(paths, Path | str) else paths)]
        if not files:
            raise SlamError("There is no calibration. Give its file or files.")
        files = [file for file in files if file.name not in _KITTI_MOUNTS] or files
        documents = [document for file in files for document in parse(file)]
        self._imus = [document for document in documents if document.format == "IMU"]
        documents = [document for document in documents if document.format != "IMU"]
        self.name = " and ".join(map(str, files))
        by_pair = _by_pair(documents)
        self.pair_count = len(by_pair)
        if pair >= self.pair_count:
            raise SlamError(f"{self.name} describes no pair {pair + 1}. Give a calibration that holds it.")
        documents, self._cameras = by_pair[pair]
        if [_side(document.file) for document in documents] == ["right", "left"]:
            documents.reverse()
        with fields.naming(self.name):
            if len(self._imus) > 1 or not documents:
                raise SlamError(
                    "An IMU's file only adds to a calibration. Give one, with the cameras' files."
                )
            if any(document.format == "VINS-Fusion" for document in documents):
                documents = _with_camera_files(documents)
            else:
                _check_count([document.format for document in documents])
        self._format, self._trees = documents[0].format, [document.tree for document in documents]

    def read(self, request: Request) -> StereoCalibration:
        if request.cameras not in (None, (0, 1)) and self._format not in _WITH_MORE_CAMERAS:
            request.notices.append(f"There are no cameras to choose from in {self.name}. Its pair is used.")
        with fields.naming(self.name):
            try:
                calibration = self._build(request)
            except ReversedPairError as error:
                if self._format not in _IN_ANY_ORDER:
                    raise
                calibration, request.was_exchanged = error.pair.exchanged(), True
                request.notices.append(f"The second camera of {self.name} is the left one.")
            for document in self._imus:
                calibration = kalibr.with_imu(calibration, document.tree)
                if calibration.imu is None:
                    request.notices.append(f"{document.file} is not used: nothing says where the IMU sits.")
            return calibration.with_image_size(*request.image_size) if request.image_size else calibration

    def _build(self, request: Request) -> StereoCalibration:
        trees, cameras, rectified = self._trees, request.cameras or self._cameras, request.rectified
        match self._format:
            case "Kalibr":
                return kalibr.from_chain(trees[0], cameras)
            case "refined":
                return refined.from_tree(trees[0])
            case "EuRoC":
                return kalibr.from_sensors(*trees)
            case "Basalt":
                return basalt.from_tree(trees[0], cameras)
            case "ROS camera_info":
                return camera_info.from_trees(trees[0], trees[1], bool(rectified))
            case "OpenCV":
                return opencv.from_trees(trees, request)
            case "ORB-SLAM":
                return slam_settings.from_orb_slam(trees[0], request)
            case "stella_vslam":
                return slam_settings.from_stella(trees[0], request)
            case "VINS-Fusion":
                return vins.from_trees(trees[0], trees[1], trees[2], request)
            case "ZED":
                return zed.from_tree(trees[0], request)
            case "depthai":
                return depthai.from_tree(trees[0], request)
            case "look-up table":
                calibration, beside = tables.from_arrays(trees[0]), trees[0].get("refined", {})
                imu = refined.imu_of(beside) or calibration.imu
                return replace(calibration, imu=imu, T_first_left=refined.mount_of(beside))
            case "KITTI":
                return kitti.from_odometry(trees[0], cameras)
        if rectified is None:
            rectified = not kitti.has_raw_size(trees[0], cameras[0], request.image_size)
        return kitti.from_raw(trees[0], cameras, rectified)


def _by_pair(documents: list[Document]) -> list[tuple[list[Document], tuple[int, int]]]:
    """Each pair's documents, and its cameras in them. Consecutive cameras make a pair."""
    formats, count = {document.format for document in documents}, 0
    if [document.pair for document in documents] == list(range(len(documents))) and documents:
        if formats == {"Kalibr"}:
            count = len(kalibr.chain_cameras(documents[0].tree))
        elif formats == {"Basalt"}:
            count = basalt.camera_count(documents[0].tree)
        else:
            return [([document], (0, 1)) for document in documents[:MAX_PAIRS]]
    if formats == {"EuRoC"} and len(documents) in range(4, 2 * MAX_PAIRS + 1, 2):
        return [(documents[first : first + 2], (0, 1)) for first in range(0, len(documents), 2)]
    return [(documents, (2 * pair, 2 * pair + 1)) for pair in range(min(max(count // 2, 1), MAX_PAIRS))]


def _side(file: Path) -> str | None:
    sides = set(re.findall("left|right", file.name.lower()))
    return sides.pop() if len(sides) == 1 else None


def _with_camera_files(documents: list[Document]) -> list[Document]:
    """VINS-Fusion's configuration, then its left and its right camera."""
    configs = [document for document in documents if document.format != "camodocal"]
    _check_count([config.format for config in configs])
    given = [document.file for document in documents if document.format == "camodocal"]
    files = vins.camera_files(configs[0].tree, configs[0].file.parent, given)
    return [configs[0], *(parse(file)[0] for file in files)]


def _check_count(formats: Sequence[str]) -> None:
    name, count = formats[0], len(formats)
    if "look-up table" in formats and count > 1:
        raise SlamError("look-up tables are a whole calibration. Give no other file with them.")
    if len(set(formats)) > 1:
        raise SlamError(f"These are {' and '.join(formats)} files. Give the files of one calibration.")
    if name == "camodocal":
        raise SlamError(
            "A camodocal file describes one camera, and not where it sits. Give VINS-Fusion's configuration, "
            "which names both cameras' files."
        )
    if name in _ONE_FILE_A_CAMERA and count != 2:
        raise SlamError(f"A {name} file describes one camera. Give two: the left one, then the right one.")
    if name not in (*_ONE_FILE_A_CAMERA, "OpenCV") and count != 1:
        raise SlamError(f"A {name} file describes both cameras. Give only one.")
