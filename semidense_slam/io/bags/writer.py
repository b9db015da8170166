"""Stereo frames as a ROS 2 bag with the topics that the nodes take."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Final

import numpy as np
from rosbags import interfaces, rosbag2

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu, StereoCalibration
from semidense_slam.io import atomic
from semidense_slam.io.bags.reader import CAMERA_INFO, IMAGE, IMU, TF_MESSAGE, breaks_sqlite_uri, typestore
from semidense_slam.io.calibration import camera_info_fields
from semidense_slam.io.encodings import image_fields
from semidense_slam.io.imu import LEAD_NS, ImuFeed, ImuSamples
from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.values import RigFrame, StereoFrame

_SIDES = ("left", "right")
_FRAME_ID = "left_optical_frame"  # of both sides: a stereo pair's P matrices are in the left camera's frame
_IMU_FRAME_ID = "imu"
_VERSION: Final = 8  # which Jazzy and every later release reads


def write_bag(
    path: Path,
    calibrations: Sequence[StereoCalibration],
    frames: Iterable[RigFrame],
    storage: str = "mcap",
    compress: bool = False,
    samples: ImuSamples | None = None,
) -> tuple[int, list[str]]:
    """`calibrations` are those of the rig's pairs. Returns the count of frames and the topics."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise SlamError(f"{path} exists already. Remove it, or choose another --out.")
    if storage == "sqlite3" and breaks_sqlite_uri(path.resolve()):
        raise SlamError(f"{path.resolve()} holds #, ? or %, which a .db3 bag's path cannot. Choose another.")
    count, imu = 0, calibrations[0].imu if samples else None
    mounts = {_IMU_FRAME_ID: imu.T_left_imu} if imu else {}
    mounts |= {
        _frame_id(n): own.T_first_left
        for n, own in enumerate(calibrations)
        if n and own.T_first_left is not None
    }
    with atomic.replacing(path) as draft:
        inner = draft / path.resolve().name  # rosbags names the file after its folder
        writer = rosbag2.Writer(
            inner, version=_VERSION, storage_plugin=rosbag2.StoragePlugin[storage.upper()]
        )
        if compress:
            mode = rosbag2.CompressionMode["STORAGE" if storage == "mcap" else "MESSAGE"]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
        with writer:
            pairs = [_PairWriter(writer, number, own) for number, own in enumerate(calibrations)]
            inertial = _ImuWriter(writer, samples, imu) if samples else None
            for count, frame in enumerate(frames, 1):
                if count == 1 and mounts:
                    _write_mounts(writer, mounts, min(own.stamp_ns for own in frame.pairs.values()))
                if inertial:
                    inertial.write_before(frame.stamp_ns)
                for number, own in frame.pairs.items():
                    # As with a camera, the samples up to the exposure come before the image.
                    pairs[number].write(own, own.stamp_ns + LEAD_NS * bool(inertial))
        for file in inner.iterdir():
            file.rename(draft / file.name)
        inner.rmdir()
    return count, [connection.topic for connection in writer.connections]


def _frame_id(pair: int) -> str:
    return PAIR_PREFIXES[pair].replace("/", "_") + _FRAME_ID


class _PairWriter:
    def __init__(self, writer: rosbag2.Writer, number: int, calibration: StereoCalibration) -> None:
        self._writer, self._frame_id = writer, _frame_id(number)
        self._infos = [_camera_info(fields) for fields in camera_info_fields(calibration)]
        image_name = "image_rect" if calibration.is_rectified else "image_raw"
        self._connections = [
            writer.add_connection(f"/{PAIR_PREFIXES[number]}{side}/{name}", kind, typestore=typestore())
            for side in _SIDES
            for name, kind in (("camera_info", CAMERA_INFO), (image_name, IMAGE))
        ]

    def write(self, frame: StereoFrame, recorded_ns: int) -> None:
        header, infos = _header(frame.stamp_ns, self._frame_id), self._infos
        left, right = (
            {**image_fields(image), "data": np.ascontiguousarray(image).view(np.uint8).ravel()}
            for image in (frame.left, frame.right)
        )
        for connection, fields in zip(self._connections, (infos[0], left, infos[1], right), strict=True):
            message = typestore().types[connection.msgtype](header=header, **fields)
            _write(self._writer, connection, recorded_ns, message)


def _write_mounts(writer: rosbag2.Writer, mounts: Mapping[str, Pose], stamp_ns: int) -> None:
    """Each frame's pose in the first left camera's, on `/tf_static`."""
    names = "Vector3", "Quaternion", "Transform", "TransformStamped"
    vector, quaternion, transform, stamped = (
        typestore().types[f"geometry_msgs/msg/{name}"] for name in names
    )
    links = [
        stamped(_header(stamp_ns), child, transform(vector(*T[:3, 3]), quaternion(*se3.to_quaternion(T))))
        for child, T in mounts.items()
    ]
    connection = writer.add_connection(
        "/tf_static", TF_MESSAGE, typestore=typestore(), offered_qos_profiles=[_latched()]
    )
    _write(writer, connection, stamp_ns, typestore().types[TF_MESSAGE](links))


class _ImuWriter:
    """`/imu`, on the camera's clock."""

    def __init__(self, writer: rosbag2.Writer, samples: ImuSamples, imu: Imu | None) -> None:
        self._writer = writer
        self._offset_s = (imu and imu.time_offset_s) or 0.0
        self._feed = ImuFeed(samples, self._offset_s)
        self._connection = writer.add_connection("/imu", IMU, typestore=typestore())

    def write_before(self, frame_ns: int) -> None:
        types = typestore().types
        vector, quaternion = types["geometry_msgs/msg/Vector3"], types["geometry_msgs/msg/Quaternion"]
        unstated, absent = (
            np.zeros(9),
            np.r_[-1.0, np.zeros(8)],
        )  # covariances; -1 says there is no orientation
        for due_ns, stamp_ns, rate, force in self._feed.before(frame_ns):
            header = _header(max(stamp_ns - round(self._offset_s * 1e9), 0), _IMU_FRAME_ID)
            fields = quaternion(0.0, 0.0, 0.0, 1.0), absent, vector(*rate), unstated, vector(*force), unstated
            _write(self._writer, self._connection, max(due_ns, 0), types[IMU](header, *fields))


def _latched() -> interfaces.Qos:
    never = interfaces.QosTime(0, 0)
    policies = interfaces.QosReliability.RELIABLE, interfaces.QosDurability.TRANSIENT_LOCAL
    liveliness = interfaces.QosLiveliness.AUTOMATIC
    return interfaces.Qos(
        interfaces.QosHistory.KEEP_LAST, 1, *policies, never, never, liveliness, never, False
    )


def _write(writer: rosbag2.Writer, connection: interfaces.Connection, time_ns: int, message: Any) -> None:
    writer.write(connection, time_ns, typestore().serialize_cdr(message, connection.msgtype))


def _header(stamp_ns: int, frame_id: str = _FRAME_ID) -> Any:
    if not 0 <= stamp_ns < 2**31 * 10**9:
        raise SlamError(
            f"The stamp {stamp_ns / 1e9:.3f} s does not fit a ROS message. Use times from 0 to 2³¹ s."
        )
    types = typestore().types
    return types["std_msgs/msg/Header"](
        types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9)), frame_id
    )


def _camera_info(fields: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: np.array(fields[name], float) for name in "dkrp"}
    roi = typestore().types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False)
    return {**fields, **arrays, "binning_x": 0, "binning_y": 0, "roi": roi}
