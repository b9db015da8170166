"""Stereo frames as a ROS 2 bag with the topics that the nodes take."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

import numpy as np
from rosbags import rosbag2

from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.io import atomic
from semidense_slam.io.bags.reader import CAMERA_INFO, IMAGE, breaks_sqlite_uri, typestore
from semidense_slam.io.calibration import camera_info_fields
from semidense_slam.io.encodings import image_fields
from semidense_slam.values import StereoFrame

_SIDES = ("left", "right")
_FRAME_ID = "left_optical_frame"  # of both sides: a stereo pair's P matrices are in the left camera's frame
_VERSION: Final = 8  # which Jazzy and every later release reads


def write_bag(
    path: Path,
    calibration: StereoCalibration,
    frames: Iterable[StereoFrame],
    storage: str = "mcap",
    compress: bool = False,
) -> tuple[int, list[str]]:
    """Returns the count of pairs and the topics."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise SlamError(f"{path} exists already. Remove it, or choose another --out.")
    if storage == "sqlite3" and breaks_sqlite_uri(path.resolve()):
        raise SlamError(f"{path.resolve()} holds #, ? or %, which a .db3 bag's path cannot. Choose another.")
    store, count = typestore(), 0
    image_name = "image_rect" if calibration.is_rectified else "image_raw"
    kinds = {
        f"/{side}/{name}": kind
        for side in _SIDES
        for name, kind in (("camera_info", CAMERA_INFO), (image_name, IMAGE))
    }
    infos = [_camera_info(fields) for fields in camera_info_fields(calibration)]
    with atomic.replacing(path) as draft:
        inner = draft / path.resolve().name  # rosbags names the file after its folder
        writer = rosbag2.Writer(
            inner, version=_VERSION, storage_plugin=rosbag2.StoragePlugin[storage.upper()]
        )
        if compress:
            mode = rosbag2.CompressionMode["STORAGE" if storage == "mcap" else "MESSAGE"]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
        with writer:
            connections = [
                writer.add_connection(topic, kind, typestore=store) for topic, kind in kinds.items()
            ]
            for frame in frames:
                header = _header(frame.stamp_ns)
                left, right = (
                    {**image_fields(image), "data": np.ascontiguousarray(image).view(np.uint8).ravel()}
                    for image in (frame.left, frame.right)
                )
                for connection, fields in zip(connections, (infos[0], left, infos[1], right), strict=True):
                    message = store.types[connection.msgtype](header=header, **fields)
                    writer.write(connection, frame.stamp_ns, store.serialize_cdr(message, connection.msgtype))
                count += 1
        for file in inner.iterdir():
            file.rename(draft / file.name)
        inner.rmdir()
    return count, list(kinds)


def _header(stamp_ns: int) -> Any:
    if not 0 <= stamp_ns < 2**31 * 10**9:
        raise SlamError(
            f"The stamp {stamp_ns / 1e9:.3f} s does not fit a ROS message. Use times from 0 to 2³¹ s."
        )
    types = typestore().types
    return types["std_msgs/msg/Header"](
        types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9)), _FRAME_ID
    )


def _camera_info(fields: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: np.array(fields[name], float) for name in "dkrp"}
    roi = typestore().types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False)
    return {**fields, **arrays, "binning_x": 0, "binning_y": 0, "roi": roi}
