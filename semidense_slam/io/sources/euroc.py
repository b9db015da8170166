"""The EuRoC layout, which TUM-VI shares: cam0/ and cam1/, each with data/ and its index data.csv."""

import logging
from functools import partial
from pathlib import Path, PureWindowsPath

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.evaluation.resampling import resample_truth
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.sources.files import FilePairs, first_of, list_images
from semidense_slam.io.sources.plain import pair_unindexed
from semidense_slam.io.sources.source import Source, SourceOptions
from semidense_slam.io.text import read_rows
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.values import Trajectory

_log = logging.getLogger(__name__)
_TRUTH_FOLDERS = ("state_groundtruth_estimate0", "mocap0")  # EuRoC's and TUM-VI's, both of the body


def is_euroc(folder: Path) -> bool:
    return any((folder / "cam0" / name).exists() for name in ("data.csv", "data", "sensor.yaml"))


def open_euroc(folder: Path, options: SourceOptions) -> Source:
    cameras = [folder / "cam0", folder / "cam1"]
    left, right = (list_images(camera / "data") for camera in cameras)
    if all((camera / "data.csv").exists() for camera in cameras):
        pairs = FilePairs.match(
            folder, _read_index(cameras[0], left), _read_index(cameras[1], right), options.tolerance_ns
        )
    else:
        pairs = pair_unindexed(folder, left, right, options)
    calibration = options.calibration(pairs.image_size(), _own_calibration(folder))
    return pairs.source(
        f"EuRoC sequence {folder}", calibration, partial(_read_truth, folder, calibration, pairs.stamps_ns)
    )


def _read_index(camera: Path, images: list[Path]) -> dict[int, Path]:
    """An image may have been converted since the index was written, so its suffix does not count."""
    by_name = {image.stem: image for image in images} | {image.name: image for image in images}
    index: dict[int, Path] = {}
    absent = []
    for row in read_rows(camera / "data.csv"):
        if len(row.fields) < 2:
            raise row.error("a line needs a stamp in nanoseconds and a file name. Mend or remove it.")
        stamp = row.stamp_ns(1)
        name = PureWindowsPath(row.fields[1])  # splits at either slash
        image = by_name.get(name.name) or by_name.get(name.stem)
        if image is None:
            absent.append(camera / "data" / name.name)
        elif index.setdefault(stamp, image) != image:
            raise row.error(f"{index[stamp].name} has the same stamp. Mend or remove one of the two lines.")
    if not index:
        raise SlamError(
            f"{camera / 'data.csv'} lists none of the images in {camera / 'data'}. Restore it, or remove it "
            "to take the stamps from the images' names."
        )
    if absent:
        _log.warning("Listed in data.csv, but missing: %s.", first_of(absent))
    if unlisted := sorted(set(images) - set(index.values())):
        _log.warning("Left out, since data.csv does not list them: %s.", first_of(unlisted))
    return index


def _own_calibration(folder: Path) -> list[Path]:
    sensors = [folder / "cam0" / "sensor.yaml", folder / "cam1" / "sensor.yaml"]
    camchain = folder.resolve().parent / "dso" / "camchain.yaml"  # TUM-VI
    return [camchain] if camchain.exists() and not sensors[0].exists() else sensors


def _read_truth(folder: Path, calibration: StereoCalibration, stamps_ns: Array) -> Trajectory | None:
    path = next((path for name in _TRUTH_FOLDERS if (path := folder / name / "data.csv").exists()), None)
    if path is None:
        return None
    T_body_left = calibration.T_body_left
    if T_body_left is None and (folder / "cam0" / "sensor.yaml").exists():
        T_body_left = read_calibration(_own_calibration(folder)).T_body_left
    if T_body_left is None:
        raise SlamError(
            f"{path} follows the body, but the calibration does not place the camera on it. Give one with "
            "T_BS or T_cam_imu."
        )
    body = resample_truth(read_trajectory(path), stamps_ns)
    return Trajectory(body.stamps_ns, body.poses @ T_body_left)
