"""The stereo pairs and the calibration of a bag."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.io import encodings
from semidense_slam.io.bags import naming
from semidense_slam.io.bags.reader import CAMERA_INFO, COMPRESSED_IMAGE, IMAGE, BagFile
from semidense_slam.io.calibration import from_camera_info
from semidense_slam.io.pairing import StereoPairer
from semidense_slam.io.sources.kitti import KITTI_TOLERANCE_NS
from semidense_slam.io.sources.source import (
    PendingPair,
    Source,
    SourceOptions,
    image_size,
    missing_calibration,
)
from semidense_slam.io.text import read_yaml
from semidense_slam.values import StereoFrame

_log = logging.getLogger(__name__)
_QUEUE_SIZE = 100  # a busy recorder writes one camera seconds after the other


def open_bag(path: Path, files: list[Path], options: SourceOptions) -> Source:
    parts = _open_parts(path, files)
    types = {topic: kind for part in parts for topic, kind in part.types.items()}
    counts = sum((part.counts for part in parts), Counter[str]())
    images = [topic for topic in counts if types[topic] in (IMAGE, COMPRESSED_IMAGE)]
    prefer_raw = bool(options.calib) and not options.rectified
    topics = naming.choose_topics(images, options.topics, prefer_raw, options.colour, path)
    tolerance_ns = max(options.tolerance_ns, KITTI_TOLERANCE_NS if naming.is_kitti2bag(topics[0]) else 0)
    reader = _PairReader(path, parts, topics, tolerance_ns)
    size = image_size(reader.pairs(), path)

    rectified = options.rectified or naming.is_rectified(topics[0])
    if options.calib:
        calibration = options.calibration(size)
        if rectified:  # a topic's name is only a hint: where the file disagrees, the image checks decide
            with suppress(SlamError):
                calibration = replace(options, rectified=True).calibration(size)
    else:
        calibration = _recorded_calibration(path, parts, topics, size, rectified)
    name = f"bag {path} ({topics[0]}, {topics[1]})"
    return Source(
        name, calibration, reader.pairs, min(counts[t] for t in topics), unpaired=lambda: reader.unpaired
    )


def _open_parts(path: Path, files: list[Path]) -> list[BagFile]:
    absent = [f"part {index}" for index in naming.missing_parts(files)]
    with suppress(SlamError, LookupError, TypeError):
        listed = read_yaml(path / "metadata.yaml")["rosbag2_bagfile_information"]["relative_file_paths"]
        present = {file.name.removesuffix(".zstd") for file in files}
        absent = [name for name in listed if Path(name).name.removesuffix(".zstd") not in present]
    if absent:
        _log.warning("The split bag %s lacks %s. The rest is used.", path, ", ".join(absent))
    parts = []
    for file in files:
        try:
            parts.append(BagFile(file))
        except SlamError as error:
            if not parts and file == files[-1]:
                raise
            _log.warning("A part of the bag is left out. %s", error)
    return parts


class _PairReader:
    def __init__(self, path: Path, parts: list[BagFile], topics: tuple[str, str], tolerance_ns: int) -> None:
        self._path, self._parts, self._topics, self._tolerance_ns = path, parts, topics, tolerance_ns
        self._said: set[str] = set()
        self.unpaired = 0
        stamps = [encodings.stamp_ns(message) for message in islice(_readable(parts, topics[0]), 3)]
        self._lacks_stamps = len(stamps) > 1 and len(set(stamps)) == 1
        if self._lacks_stamps:
            _log.warning("The stamps on %s do not advance, so the times of recording stand in.", topics[0])

    def pairs(self) -> Iterator[PendingPair]:
        pairer = StereoPairer[Any](self._tolerance_ns, _QUEUE_SIZE)
        for part in self._parts:
            for topic, recorded_ns, data in part.messages(self._topics):
                try:
                    message = part.deserialize(topic, data)
                except SlamError as error:
                    self._say_once(str(error))
                    continue
                stamp_ns = recorded_ns if self._lacks_stamps else encodings.stamp_ns(message)
                if pair := pairer.add(self._topics.index(topic), stamp_ns, message):
                    self.unpaired = pairer.dropped
                    yield PendingPair(
                        pair.stamp_ns, partial(self._load, pair.stamp_ns, pair.left, pair.right)
                    )
        self.unpaired = pairer.dropped + pairer.waiting
        if not pairer.paired and (last := [stamp for stamp in pairer.latest_ns if stamp is not None])[1:]:
            raise SlamError(
                f"{self._path} has no images on {' and '.join(self._topics)} whose stamps are within "
                f"{self._tolerance_ns / 1e6:g} ms; the last two are {abs(last[0] - last[1]) / 1e6:.1f} ms "
                "apart. Synchronise the cameras, or raise --sync-tolerance-ms."
            )
        if self.unpaired and pairer.paired:
            self._say_once(
                f"Left out for lack of a partner on the other side: {self.unpaired} of the bag's images."
            )

    def _load(self, stamp_ns: int, *messages: Any) -> StereoFrame:
        left, right = (
            encodings.decode_message(message, f"The image on {topic} in {self._path}")
            for topic, message in zip(self._topics, messages, strict=True)
        )
        return StereoFrame(stamp_ns, left, right)

    def _say_once(self, notice: str) -> None:
        if notice not in self._said:
            self._said.add(notice)
            _log.warning("%s", notice)


def _recorded_calibration(
    path: Path, parts: list[BagFile], topics: tuple[str, str], size: tuple[int, int], rectified: bool
) -> StereoCalibration:
    infos = []
    for topic in map(naming.camera_info_topic, topics):
        info = next(_readable([part for part in parts if part.types.get(topic) == CAMERA_INFO], topic), None)
        if info is None:
            raise missing_calibration(path, f"has no CameraInfo on {topic}")
        if (info.height, info.width) in (size, (0, 0)):  # kitti2bag swaps the two
            info.width, info.height = size
        infos.append(info)
    try:
        return from_camera_info(infos[0], infos[1], rectified)
    except SlamError as error:
        raise SlamError(f"{path}: {error} --calib FILE… takes its place.") from None


def _readable(parts: list[BagFile], topic: str) -> Iterator[Any]:
    for part in parts:
        for _, _, data in part.messages([topic]):
            with suppress(SlamError):
                yield part.deserialize(topic, data)
