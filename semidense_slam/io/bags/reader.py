"""One file of a bag, through rosbags where it is whole and through `salvage` where it is not."""

import logging
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from semidense_slam.errors import SlamError
from semidense_slam.io.bags import realsense, salvage
from semidense_slam.io.bags.compression import ZSTD_MAGIC, decompress, zstd

IMAGE, COMPRESSED_IMAGE, CAMERA_INFO = (
    f"sensor_msgs/msg/{name}" for name in ("Image", "CompressedImage", "CameraInfo")
)
IMU, TRANSFORM, TF_MESSAGE = "sensor_msgs/msg/Imu", "geometry_msgs/msg/Transform", "tf2_msgs/msg/TFMessage"

_log = logging.getLogger(__name__)


@cache
def typestore(ros1: bool = False) -> Any:
    """Camera messages are alike in all releases, so a bag need not hold their definitions."""
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if TF_MESSAGE not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_MESSAGE))
    return store


def breaks_sqlite_uri(path: Path) -> bool:
    """rosbags puts the path of a .db3 into a URI without quoting it."""
    return any(character in str(path) for character in "#?%")


class BagFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self._resources = ExitStack()
        weakref.finalize(self, self._resources.close)
        self._file = self._unpacked() if path.suffix == ".zstd" else path
        self._kind, self._is_ros1 = salvage.identify(self._file, path)
        self._salvaged: salvage.Salvage | None = None
        try:
            self._reader = self._open_whole()
        except Exception:  # on a damaged file rosbags raises whatever its parsers meet
            found = self._salvage()
            self.types, self.counts = found.types, Counter(entry.topic for entry in found.entries)
        else:
            for connection in self._reader.connections:
                self.types[connection.topic] = connection.msgtype
                self.counts[connection.topic] += connection.msgcount

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, bytes]]:
        """Topic, time of recording and serialised message, in the order of that time."""
        done_ns, done_topics = -1, set[str]()
        if self._salvaged is None:
            connections = [entry for entry in self._reader.connections if entry.topic in topics]
            try:
                for connection, time_ns, data in self._reader.messages(connections) if connections else ():
                    done_topics = {connection.topic, *(done_topics if time_ns == done_ns else ())}
                    done_ns = time_ns
                    yield connection.topic, time_ns, data
                return
            except Exception:
                self._salvage()
        for entry in self._salvage().entries:
            is_new = entry.time_ns > done_ns or (entry.time_ns == done_ns and entry.topic not in done_topics)
            if is_new and entry.topic in topics:
                yield entry.topic, entry.time_ns, entry.read()

    def deserialize(self, topic: str, data: bytes) -> Any:
        try:
            if self._is_ros1:
                if realsense.is_image_topic(topic):  # librealsense's Image has gained a last field, a float
                    with suppress(Exception):
                        return typestore(ros1=True).deserialize_ros1(data[:-4], self.types[topic])
                return typestore(ros1=True).deserialize_ros1(data, self.types[topic])
            if data[:4] == ZSTD_MAGIC:  # rosbag2's compression by message; CDR starts with a zero
                data = decompress(data, "zstd")
            return typestore().deserialize_cdr(data, self.types[topic])
        except Exception:
            raise SlamError(
                f"{self.path} holds a message on {topic} that is no standard {self.types[topic]}. Its "
                "recorder defines the type otherwise, or the copy is faulty."
            ) from None

    def _open_whole(self) -> Any:
        journal = self._file.with_name(f"{self._file.name}-wal")
        if journal.exists() and journal.stat().st_size:
            raise ValueError("rosbags would overlook the messages in SQLite's journal")
        if self._kind == "sqlite" and breaks_sqlite_uri(self._file):
            raise ValueError("rosbags would open another path")
        reader = rosbag1.Reader(self._file) if self._kind == "ros1" else rosbag2.Reader(self._file)
        return self._resources.enter_context(reader)

    def _salvage(self) -> salvage.Salvage:
        if self._salvaged is None:
            found = self._salvaged = salvage.scan(self._file, self._kind, self._resources)
            if found.faults:
                span_s = (found.entries[-1].time_ns - found.entries[0].time_ns) / 1e9 if found.entries else 0
                _log.warning(
                    "%s is damaged: %s. What can be read is used: %d messages over %.1f s.",
                    self.path,
                    "; ".join(found.faults[:3]),
                    len(found.entries),
                    span_s,
                )
        return self._salvaged

    def _unpacked(self) -> Path:
        """rosbag2's compression by file leaves nothing to seek in."""
        folder = self._resources.enter_context(tempfile.TemporaryDirectory(prefix="semidense_slam-"))
        unpacked = Path(folder, f"bag{Path(self.path.stem).suffix}")
        with zstd.open(self.path) as packed:
            try:
                with (
                    unpacked.open("wb") as file,
                    suppress(EOFError, zstd.ZstdError),
                ):  # `salvage` reports these
                    shutil.copyfileobj(packed, file)
            except OSError as error:
                raise SlamError(
                    f"{self.path} cannot be unpacked in {folder}: {error.strerror}. Set TMPDIR to a place "
                    "with room."
                ) from None
        return unpacked
