"""KITTI odometry sequences and raw drives, with their truth."""

import logging
import re
from dataclasses import replace
from datetime import datetime, timezone
from functools import partial
from pathlib import Path

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.errors import SlamError
from semidense_slam.evaluation.resampling import resample_truth
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.io.calibration.readings import Hints
from semidense_slam.io.pairing import DEFAULT_TOLERANCE_NS
from semidense_slam.io.sources.files import (
    FilePairs,
    assumed_period_ns,
    keyed,
    read_stamps,
    visible_entries,
)
from semidense_slam.io.sources.frames import list_frames, stamp_in_name
from semidense_slam.io.sources.plain import pair_unindexed
from semidense_slam.io.sources.source import Source, SourceOptions
from semidense_slam.io.text import Row, read_rows
from semidense_slam.io.trajectories import read_trajectory_and_format
from semidense_slam.values import Trajectory

COLOUR_FOLDERS = ("image_2", "image_3", "image_02", "image_03")

_log = logging.getLogger(__name__)
_TOLERANCE_NS = 25_000_000  # the cameras share a trigger, but are stamped when their images arrive
_EARTH_RADIUS_M = 6_378_137.0


def camera_prefix(folder: Path) -> str | None:
    """`image_` in an odometry sequence, and `image_0` in a raw drive."""
    prefixes = ("image_", "image_0")
    return next((p for p in prefixes if any((folder / f"{p}{camera}").is_dir() for camera in range(4))), None)


def open_kitti(folder: Path, prefix: str, options: SourceOptions) -> Source:
    grey, colour = ([folder / f"{prefix}{camera}" for camera in pair] for pair in ((0, 1), (2, 3)))
    has_grey, has_colour = (sum(side.is_dir() for side in sides) for sides in (grey, colour))
    sides, cameras = (colour, (2, 3)) if options.colour or has_colour > has_grey else (grey, None)
    opener = _open_sequence if prefix == "image_" else _open_drive
    source = opener(folder, sides, cameras, options)
    return replace(source, options_used=source.options_used | {"colour"})


def _open_sequence(
    folder: Path, sides: list[Path], cameras: tuple[int, int] | None, options: SourceOptions
) -> Source:
    left, right = map(list_frames, sides)
    if _are_numbered(left + right):
        pairs = _pair_by_number(folder, left, right, folder / "times.txt", options)
        numbers = [_frame_number(image) for image, _ in pairs.paths]
    else:
        pairs = pair_unindexed(folder, left, right, options)
        rows = {image: row for row, image in enumerate(sorted(left, key=lambda i: stamp_in_name(i) or 0))}
        numbers = [rows[image] for image, _ in pairs.paths]
    reading = pairs.calibrate(options, [folder / "calib.txt"], Hints((sides[0].name, sides[1].name)), cameras)
    read_truth = partial(_sequence_truth, folder.resolve(), pairs.stamps_ns, numbers, reading.calibration)
    return pairs.source(f"KITTI sequence {folder} ({sides[0].name}, {sides[1].name})", reading, read_truth)


def _open_drive(
    folder: Path, sides: list[Path], cameras: tuple[int, int] | None, options: SourceOptions
) -> Source:
    left, right = map(list_frames, sides)
    files = [side / "timestamps.txt" for side in sides]
    is_numbered = _are_numbered(left + right)
    # `_sync` drives number all sensors alike. In `_extract` ones each counts its own frames.
    is_extract = "_extract" in folder.resolve().name and all(path.exists() for path in files)
    if not is_numbered:
        pairs = pair_unindexed(folder, left, right, options)
    elif is_extract:
        images = [keyed(side, _frame_number) for side in (left, right)]
        own_stamps = [_stamps(path, side, options) for path, side in zip(files, images, strict=True)]
        pairs = FilePairs.match(folder, *_by_stamp(images, own_stamps), kitti_tolerance_ns(options))
    else:
        pairs = _pair_by_number(folder, left, right, files[0], options)
    own = _calibration_file(folder, "calib_cam_to_cam.txt", options)
    reading = pairs.calibrate(options, [own], Hints((sides[0].name, sides[1].name)), cameras)
    synchronised = is_numbered and not is_extract
    read_truth = partial(_drive_truth, folder, pairs, reading.calibration, synchronised, options)
    return pairs.source(f"KITTI drive {folder} ({sides[0].name}, {sides[1].name})", reading, read_truth)


def kitti_tolerance_ns(options: SourceOptions) -> int:
    if DEFAULT_TOLERANCE_NS != options.tolerance_ns < _TOLERANCE_NS:
        _log.warning(
            "--sync-tolerance-ms is raised to %d, which KITTI's stamps need.", _TOLERANCE_NS // 10**6
        )
    return max(options.tolerance_ns, _TOLERANCE_NS)


def _pair_by_number(
    folder: Path, left: list[Path], right: list[Path], times: Path, options: SourceOptions
) -> FilePairs:
    images = [keyed(side, _frame_number) for side in (left, right)]
    stamps = _stamps(times, {**images[0], **images[1]}, options)
    pairs = FilePairs.match(folder, *_by_stamp(images, [stamps, stamps]))
    return replace(pairs, rate_is_assumed=not times.exists())


def _are_numbered(images: list[Path]) -> bool:
    """Other recordings borrow KITTI's folders, but name their files by stamp or as they please."""
    return 2 * sum(map(_is_numbered, images)) > len(images)


def _is_numbered(path: Path) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,10}", path.stem)) and int(path.stem) < 10**7


def _frame_number(path: Path) -> int:
    if not _is_numbered(path):
        raise SlamError(f"{path} is not named by a frame number, as KITTI's files are. Rename or move it.")
    return int(path.stem)


def _stamps(path: Path, files: dict[int, Path], options: SourceOptions) -> Array:
    """Indexed by frame number."""
    last = max(files)
    if not path.exists():
        return np.arange(last + 1) * assumed_period_ns(f"{path} does not exist", options.rate_hz)
    stamps = read_stamps(path, _date_stamp if path.name == "timestamps.txt" else None)
    if last >= len(stamps):
        raise SlamError(
            f"{path} has {len(stamps)} stamps, and so none for {files[last].name}. Restore the whole file, "
            "or remove it to assume 10 Hz."
        )
    return stamps


def _date_stamp(row: Row) -> int:
    """KITTI names no time zone. UTC gives the same stamps on every machine."""
    text = " ".join(" ".join(row.fields).split())
    match = re.fullmatch(r"(20\d\d-\d\d-\d\d)[ T](\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?Z?", text, re.ASCII)
    try:
        if match is None:
            raise ValueError
        moment = datetime.fromisoformat(f"{match[1]}T{match[2]}").replace(tzinfo=timezone.utc)
    except ValueError:
        raise row.error(f"'{text[:40]}' is not a time like 2011-09-26 13:04:32.351950336. Mend it.") from None
    return int(moment.timestamp()) * 10**9 + int((match[3] or "").ljust(9, "0"))


def _by_stamp(images: list[dict[int, Path]], stamps: list[Array]) -> tuple[dict[int, Path], dict[int, Path]]:
    left, right = (
        {int(side_stamps[number]): path for number, path in side.items()}
        for side, side_stamps in zip(images, stamps, strict=True)
    )
    return left, right


def _calibration_file(drive: Path, name: str, options: SourceOptions) -> Path:
    """KITTI keeps a day's calibration beside its drives."""
    places = [*(path.parent for path in options.calib), drive, drive.resolve().parent]
    return next((place / name for place in places if (place / name).exists()), places[-1] / name)


def _sequence_truth(
    folder: Path, stamps_ns: Array, numbers: list[int], calibration: StereoCalibration
) -> Trajectory | None:
    name = f"{folder.name}.txt"
    places = (folder.parent.parent / "poses" / name, folder / name, folder / "poses.txt")
    path = next((path for path in places if path.exists()), None)
    if path is None:
        return None
    truth, kind = read_trajectory_and_format(path)
    if kind != "kitti" or len(truth.poses) <= max(numbers):
        raise SlamError(f"{path} needs a 3×4 matrix for each frame up to {max(numbers)}. Restore the file.")
    return Trajectory(stamps_ns, truth.poses[numbers] @ _left_in_camera_0(calibration))


def _drive_truth(
    folder: Path, pairs: FilePairs, calibration: StereoCalibration, synchronised: bool, options: SourceOptions
) -> Trajectory | None:
    if not (folder / "oxts" / "data").is_dir():
        return None
    files = [
        Path(entry) for entry in visible_entries(folder / "oxts" / "data") if entry.name.endswith(".txt")
    ]
    packets = keyed(files, _frame_number)
    if not packets:
        return None
    if synchronised:
        stamp_of = {
            _frame_number(left): stamp for (left, _), stamp in zip(pairs.paths, pairs.stamps_ns, strict=True)
        }
    else:  # not `read_stamps`: the unit's clock repeats itself in places
        stamp_of = dict(enumerate(map(_date_stamp, read_rows(folder / "oxts" / "timestamps.txt"))))
    numbers = sorted(packets.keys() & stamp_of.keys())
    if not numbers:
        raise SlamError(f"{folder / 'oxts'} has no packet for any frame. Check that the copy is whole.")
    T_world_imu = _oxts_poses(np.array([_read_packet(packets[number]) for number in numbers]))
    T_cam0_imu = (
        _read_transform(_calibration_file(folder, "calib_cam_to_cam.txt", options), "R_rect_00")
        @ _read_transform(_calibration_file(folder, "calib_velo_to_cam.txt", options), "R", "T")
        @ _read_transform(_calibration_file(folder, "calib_imu_to_velo.txt", options), "R", "T")
    )
    imu = Trajectory(np.array([stamp_of[number] for number in numbers], np.int64), T_world_imu)
    imu = resample_truth(imu, pairs.stamps_ns)
    poses = imu.poses @ np.linalg.inv(T_cam0_imu) @ _left_in_camera_0(calibration)
    return Trajectory(imu.stamps_ns, np.linalg.inv(poses[:1]) @ poses)


def _left_in_camera_0(calibration: StereoCalibration) -> Pose:
    """A calibration with an IMU has that as its body."""
    return np.eye(4) if calibration.T_body_left is None or calibration.imu else calibration.T_body_left


def _read_packet(path: Path) -> list[float]:
    """Latitude and longitude in degrees, altitude, roll, pitch and yaw."""
    row = next(read_rows(path), Row(path, 1, []))
    if len(row.fields) < 6 or abs(row.numbers(0, 1)[0]) >= 90:
        raise row.error("this is not an OXTS packet. Restore the file.")
    return row.numbers(0, 6)


def _oxts_poses(packets: Array) -> Array:
    """In the Mercator projection of KITTI's development kit, true to scale at the first latitude."""
    latitude, longitude = np.radians(packets[:, :2].T)
    scale = _EARTH_RADIUS_M * np.cos(latitude[0])
    positions = np.column_stack([scale * longitude, scale * np.arcsinh(np.tan(latitude)), packets[:, 2]])
    _, _, _, about_x, about_y, about_z = np.eye(6)
    poses = np.array(
        [
            se3.exp(yaw * about_z) @ se3.exp(pitch * about_y) @ se3.exp(roll * about_x)
            for roll, pitch, yaw in packets[:, 3:]
        ]
    )
    poses[:, :3, 3] = positions - positions[0]
    return poses


def _read_transform(path: Path, rotation: str, translation: str | None = None) -> Pose:
    rows = {}
    for row in read_rows(path):
        label, *values = " ".join(row.fields).replace(":", " ").split() or [""]
        rows[label] = Row(path, row.line, values)

    def numbers(label: str, count: int) -> Array:
        if label not in rows or len(rows[label].fields) != count:
            raise SlamError(f"{path} needs a line '{label}:' with {count} numbers. Restore the file.")
        return np.array(rows[label].numbers())

    R = numbers(rotation, 9).reshape(3, 3)
    if np.abs(R).max() > 1.01 or not np.allclose(R @ R.T, np.eye(3), atol=0.01):
        raise rows[rotation].error("this is not a rotation. Restore the file.")
    return se3.from_parts(R, numbers(translation, 3) if translation else np.zeros(3))
