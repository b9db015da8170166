"""The stereo pairs and the calibration of a bag."""

import logging
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from semidense_slam.arrays import Pose
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Imu, StereoCalibration
from semidense_slam.io import encodings
from semidense_slam.io.bags import inertial, naming, realsense
from semidense_slam.io.bags.reader import CAMERA_INFO, COMPRESSED_IMAGE, IMAGE, TRANSFORM, BagFile
from semidense_slam.io.calibration.camera_info import from_messages, has_shift_on_left
from semidense_slam.io.calibration.files import CalibrationFiles
from semidense_slam.io.calibration.readings import Hints, Reader
from semidense_slam.io.calibration.request import Request
from semidense_slam.io.pairing import StereoPairer
from semidense_slam.io.sources.kitti import kitti_tolerance_ns
from semidense_slam.io.sources.source import (
    PendingPair,
    Source,
    SourceOptions,
    missing_calibration,
    ordered,
)
from semidense_slam.values import StereoFrame

_log = logging.getLogger(__name__)
_QUEUE_SIZE = 100  # a busy recorder writes one camera seconds after the other


def open_bag(path: Path, files: list[Path], options: SourceOptions) -> Source:
    parts = _open_parts(path, files)
    types = {topic: kind for part in parts for topic, kind in part.types.items()}
    counts = sum((part.counts for part in parts), Counter[str]())
    images = [topic for topic in counts if types[topic] in (IMAGE, COMPRESSED_IMAGE)]
    prefer_raw = bool(options.calib) and not options.rectified
    topics, unordered = naming.choose_topics(images, options.topics, prefer_raw, options.colour, path)
    source = _open_pair(path, parts, counts, topics, unordered, options)
    imu_topics = inertial.choose_topics(types, counts, options.imu_topic, source.left_topic, path)
    calibration = source.calibration
    if imu_topics and not calibration.imu:
        T_left_imu = _mount(parts, _camera_frame(parts, source.left_topic), _frame(parts, imu_topics[0]))
        calibration = calibration if T_left_imu is None else replace(calibration, imu=Imu(T_left_imu))

    def open_further(own: tuple[str, str], options: SourceOptions) -> Source:
        if options.calib and CalibrationFiles(options.calib).pair_count <= options.pair:
            options = replace(options, calib=())
        further = _open_pair(path, parts, counts, own, None, options)
        if further.calibration.beside(calibration).T_first_left is not None:
            return further
        frames = [_camera_frame(parts, pair.left_topic) for pair in (source, further)]
        mount = _mount(parts, *frames) if frames[0] != frames[1] else None
        return replace(further, calibration=replace(further.calibration, T_first_left=mount))

    return replace(
        source,
        calibration=calibration,
        read_imu=lambda: inertial.read_samples([_readable(parts, topic) for topic in imu_topics]),
    ).with_further_pairs(
        options, (partial(open_further, own) for own in naming.further_pairs(topics, images))
    )


@dataclass(eq=False)
class _BagSource(Source):
    left_topic: str = ""


def _frame(parts: list[BagFile], topic: str) -> str:
    return next((message.header.frame_id for message in _readable(parts, topic)), "")


def _camera_frame(parts: list[BagFile], image_topic: str) -> str:
    return _frame(parts, naming.camera_info_topic(image_topic)) or _frame(parts, image_topic)


def _mount(parts: list[BagFile], target: str, source: str) -> Pose | None:
    return inertial.static_transform(_readable(parts, "/tf_static"), target, source)


def _open_pair(
    path: Path,
    parts: list[BagFile],
    counts: Counter[str],
    topics: tuple[str, str],
    unordered: SlamError | None,
    options: SourceOptions,
) -> _BagSource:
    tolerance_ns = kitti_tolerance_ns(options) if naming.is_kitti2bag(topics[0]) else options.tolerance_ns
    reader = _PairReader(path, parts, topics, tolerance_ns)

    hints = Hints(topics, naming.is_rectified(topics[0]), unordered=unordered)
    try:
        if options.calib:
            # A RealSense rectifies by its factory's values, so a calibration of one's own starts from there.
            rectified = hints.rectified and "image_rect_raw" not in topics[0]
            hints = replace(
                hints, rectified=rectified, announce_form=hints.rectified and not options.rectified
            )
            reading = options.calibrate(reader.pairs, path, hints=hints)
        else:
            read, shift_on_left = _recorded_calibration(path, parts, topics, counts)
            reading = options.calibrate(
                reader.pairs, path, read, hints=replace(hints, shift_on_left=shift_on_left)
            )
    except SlamError as error:
        if unordered and error is not unordered:
            raise SlamError(f"{unordered} They cannot be tried either: {error}") from None
        raise
    left, right = topics[::-1] if reading.exchanges_images else topics
    is_colour = not options.topics and naming.is_colour(left)
    return _BagSource(
        *(f"bag {path} ({left}, {right})", reading.calibration, ordered(reader.pairs, reading)),
        length=min(counts[left], counts[right]),
        unpaired=lambda: reader.unpaired,
        options_used=frozenset({"topics", "imu_topic", "tolerance_ns", *["colour"] * is_colour}),
        left_topic=left,
    )


def _open_parts(path: Path, files: list[Path]) -> list[BagFile]:
    absent = [f"part {index}" for index in naming.missing_parts(files)]
    if listed := naming.listed_parts(path):
        present = {file.name.removesuffix(".zstd") for file in files}
        absent = [name for name in listed if name not in present]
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
    path: Path, parts: list[BagFile], topics: tuple[str, str], all_topics: Collection[str]
) -> tuple[Reader, bool]:
    """Its reader, and whether P[3] is on the left camera."""

    def first(topic: str, kinds: tuple[str, ...] = (CAMERA_INFO, TRANSFORM)) -> Any:
        return next(_readable([part for part in parts if part.types.get(topic) in kinds], topic), None)

    def read(request: Request) -> StereoCalibration:
        try:
            if not infos:
                return realsense.read_calibration(topics, all_topics, first)
            for info in infos:
                if request.image_size and (info.height, info.width) in (request.image_size, (0, 0)):
                    info.width, info.height = request.image_size  # kitti2bag swaps the two
            return from_messages(infos[0], infos[1], bool(request.rectified))
        except SlamError as error:
            error.args = (f"{path}: {error} --calib FILE… takes its place.",)
            raise

    infos: list[Any] = []
    if all(map(realsense.is_image_topic, topics)):
        return read, False
    for topic in map(naming.camera_info_topic, topics):
        infos.append(first(topic, (CAMERA_INFO,)))
        if infos[-1] is None:
            raise missing_calibration(path, f"has no CameraInfo on {topic}")
    return read, has_shift_on_left(*infos)


def _readable(parts: list[BagFile], topic: str) -> Iterator[Any]:
    for part in parts:
        for _, _, data in part.messages([topic]):
            with suppress(SlamError):
                yield part.deserialize(topic, data)
