"""The EuRoC layout, which TUM-VI shares, and TUM-VI's export for DSO: cam0/ and cam1/, an IMU and truth."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from pathlib import Path, PureWindowsPath

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.evaluation.resampling import resample_truth
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.geometry.rig import MAX_PAIRS
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.calibration.files import CalibrationFiles
from semidense_slam.io.calibration.readings import Hints
from semidense_slam.io.imu import read_imu_samples
from semidense_slam.io.sources.files import FilePairs, first_of, keyed
from semidense_slam.io.sources.frames import all_images, is_by_product, list_frames, stamp_in_name
from semidense_slam.io.sources.plain import pair_unindexed
from semidense_slam.io.sources.source import Source, SourceOptions
from semidense_slam.io.text import Row, read_rows
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.values import Trajectory

_log = logging.getLogger(__name__)
_CAMERAS = ("cam0", "cam1")


@dataclass(frozen=True)
class _Files:
    """Those that need not exist are None if they don't."""

    cameras: list[Path]
    imu_calibration: Path | None
    imu_samples: Path | None
    truth: Path | None  # of the body


def is_euroc(folder: Path) -> bool:
    return any((folder / "cam0" / name).exists() for name in ("data.csv", "data", "sensor.yaml"))


def is_dso(folder: Path) -> bool:
    marks = ("camchain.yaml", "imu.txt", "gt_imu.csv", "cam0/times.txt")
    return (folder / "cam0" / "images").is_dir() and any((folder / name).exists() for name in marks)


def open_euroc(folder: Path, options: SourceOptions) -> Source:
    cameras = [folder / name for name in _CAMERAS]
    pairs = _file_pairs(folder, cameras, options)
    sensors = [camera / "sensor.yaml" for camera in cameras]
    dso = folder.resolve().parent / "dso"  # TUM-VI keeps its calibration there
    is_tum_vi = (dso / "camchain.yaml").exists() and not sensors[0].exists()
    files = _Files(
        [dso / "camchain.yaml"] if is_tum_vi else sensors,
        _first_present(dso / "imu_config.yaml" if is_tum_vi else folder / "imu0" / "sensor.yaml"),
        _first_present(folder / "imu0" / "data.csv"),
        _first_present(folder / "state_groundtruth_estimate0" / "data.csv", folder / "mocap0" / "data.csv"),
    )
    source = _source(f"EuRoC sequence {folder}", pairs, files, options)
    pairs_there = takewhile(lambda pair: (folder / f"cam{2 * pair + 1}").is_dir(), range(1, MAX_PAIRS))
    return source.with_further_pairs(options, (partial(_open_further, folder, files) for _ in pairs_there))


def _file_pairs(folder: Path, cameras: list[Path], options: SourceOptions) -> FilePairs:
    if all((camera / "data.csv").exists() for camera in cameras):
        left, right = map(_read_index, cameras)
        return FilePairs.match(folder, left, right, options.tolerance_ns)
    return pair_unindexed(folder, list_frames(cameras[0]), list_frames(cameras[1]), options)


def _open_further(folder: Path, first: _Files, options: SourceOptions) -> Source:
    """cam2 with cam3, or cam4 with cam5. A `calib` that lacks them leaves them their own files."""
    left, right = (f"cam{2 * options.pair + side}" for side in (0, 1))
    pairs = _file_pairs(folder, [folder / left, folder / right], options)
    if options.calib and CalibrationFiles(options.calib).pair_count <= options.pair:
        options = replace(options, calib=())
    sensors = [folder / name / "sensor.yaml" for name in (left, right)]
    files, own_pair = (sensors, 0) if len(first.cameras) == 2 else (first.cameras, options.pair)
    reading = pairs.calibrate(options, files, Hints((left, right)), own_pair=own_pair)
    if not options.calib:  # the first pair may have another calibration, with another body
        reading = replace(reading, calibration=reading.calibration.beside(read_calibration(first.cameras)))
    return pairs.source(f"{left} and {right} of {folder}", reading)


def open_dso(folder: Path, options: SourceOptions) -> Source:
    left, right = (list_frames(folder / name) for name in _CAMERAS)
    indices = [folder / name / "times.txt" for name in _CAMERAS]
    if all(map(Path.exists, indices)) and any(stamp_in_name(image) is None for image in left + right):
        by_stamp = _read_times(indices[0], left), _read_times(indices[1], right)
        pairs = FilePairs.match(folder, *by_stamp, options.tolerance_ns)
    else:
        pairs = pair_unindexed(folder, left, right, options)
    optional = (_first_present(folder / name) for name in ("imu_config.yaml", "imu.txt", "gt_imu.csv"))
    return _source(f"DSO sequence {folder}", pairs, _Files([folder / "camchain.yaml"], *optional), options)


def _first_present(*paths: Path) -> Path | None:
    return next(filter(Path.exists, paths), None)


def _source(name: str, pairs: FilePairs, files: _Files, options: SourceOptions) -> Source:
    reading = pairs.calibrate(options, files.cameras, hints=Hints(_CAMERAS))
    calibration = reading.calibration
    if not (reading.exchanges_images or (options.calib and calibration.imu)) and files.cameras[0].exists():
        reading = replace(reading, calibration=_with_own_imu(calibration, files))
    source = pairs.source(name, reading, partial(_read_truth, files, calibration, pairs.stamps_ns))
    return (
        replace(source, read_imu=partial(read_imu_samples, files.imu_samples))
        if files.imu_samples
        else source
    )


def _with_own_imu(calibration: StereoCalibration, files: _Files) -> StereoCalibration:
    if files.imu_calibration is None:
        return calibration
    try:
        return replace(calibration, imu=read_calibration([*files.cameras, files.imu_calibration]).imu)
    except SlamError as error:
        _log.warning("The IMU's calibration is left out. %s", error)
        return calibration


def _read_index(camera: Path) -> dict[int, Path]:
    """An image may have been converted since the index was written, so its suffix does not count."""
    images = all_images(camera / "data") or list_frames(camera)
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
    if unlisted := sorted(image for image in {*images} - {*index.values()} if not is_by_product(image.stem)):
        _log.warning("Left out, since data.csv does not list them: %s.", first_of(unlisted))
    return index


def _read_times(path: Path, images: list[Path]) -> dict[int, Path]:
    """DSO's index: an image's name, its stamp in seconds, and perhaps its exposure."""
    stamps = {}
    for row in read_rows(path):
        if len(row.fields) < 2:
            raise row.error("a line needs an image's name and its stamp in seconds. Mend or remove it.")
        stamps[row.fields[0]] = Row(path, row.line, row.fields[1:]).stamp_ns(10**9)
    if unlisted := [image for image in images if image.stem not in stamps and image.name not in stamps]:
        raise SlamError(f"{path} has no stamp for {first_of(unlisted)}. Restore the whole file.")
    return keyed(images, lambda image: stamps.get(image.name, stamps.get(image.stem)))


def _read_truth(files: _Files, calibration: StereoCalibration, stamps_ns: Array) -> Trajectory | None:
    if files.truth is None:
        return None
    T_body_left = calibration.T_body_left
    if T_body_left is None and files.cameras[0].exists():
        T_body_left = read_calibration(files.cameras).T_body_left
    if T_body_left is None:
        raise SlamError(
            f"{files.truth} follows the body, but the calibration does not place the camera on it. Give one "
            "with T_BS or T_cam_imu."
        )
    body = resample_truth(read_trajectory(files.truth), stamps_ns)
    return Trajectory(body.stamps_ns, body.poses @ T_body_left)
