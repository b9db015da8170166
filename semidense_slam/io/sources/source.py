"""What every kind of input has in common."""

import heapq
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import cast

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Imu, StereoCalibration
from semidense_slam.geometry.rig import MAX_PAIRS
from semidense_slam.io.calibration.files import CalibrationFiles
from semidense_slam.io.calibration.readings import Hints, Reader, Reading, choose
from semidense_slam.io.calibration.request import Request
from semidense_slam.io.grouping import Group, PairGrouper
from semidense_slam.io.imu import ImuSamples
from semidense_slam.io.pairing import DEFAULT_TOLERANCE_NS
from semidense_slam.values import RigFrame, StereoFrame, Trajectory

_log = logging.getLogger(__name__)
_MAX_SKIP_NOTICES = 5
_MAX_DAMAGED_AT_START = 100
_SAMPLED_PAIRS = (0, 1, *range(15, 151, 15))  # a recording may start in the dark
_NO_HINTS = Hints()


@dataclass(frozen=True)
class SourceOptions:
    calib: tuple[Path, ...] = ()  # in place of the input's own
    topics: tuple[str, ...] = ()  # left and right, of a bag
    imu_topic: str = ""  # of a bag
    colour: bool = False  # prefer the colour cameras, where there are grey ones too
    rate_hz: float | None = None  # of input without stamps
    tolerance_ns: int = DEFAULT_TOLERANCE_NS
    rectified: bool = False  # the images are, though the calibration describes the raw ones too
    pairs: int = MAX_PAIRS  # at most
    pair: int = 0  # the one of them that is being opened

    def calibrate(
        self,
        pairs: "Pairs",
        origin: Path,
        own: Sequence[Path] | Reader = (),
        cameras: tuple[int, int] | None = None,
        hints: Hints = _NO_HINTS,
        own_pair: int = 0,
    ) -> Reading:
        """From `calib` if that is given, and otherwise from the input's `own` files or reader.

        `own_pair` is the pair's place in those files.
        """
        request = Request(cameras, self.rectified or None, image_size(pairs(), origin))
        if callable(own) and not self.calib:
            read, name = own, str(origin)
        else:
            paths, pair = (self.calib, self.pair) if self.calib else (cast(Sequence[Path], own), own_pair)
            if not self.calib and (absent := [path for path in paths if not path.exists()]):
                raise missing_calibration(absent[0], "does not exist")
            read, name = CalibrationFiles(paths, pair).read, str(paths[0])
        reading = choose(read, request, _sample(pairs), hints)
        if self.rectified and not reading.calibration.is_ideal:
            raise SlamError(
                f"{name} describes only the raw images, but these are given as rectified. "
                "Give the raw images, or a calibration with the projection matrices of the rectified ones."
            )
        return reading


@dataclass(frozen=True)
class PendingPair:
    """A pair that is not decoded yet. `load` raises a SlamError if it is damaged."""

    stamp_ns: int
    load: Callable[[], StereoFrame]


Pairs = Callable[[], Iterator[PendingPair]]


@dataclass(eq=False)
class Source:
    """A stereo recording. Iterating streams its raw frames, and passes over those that are damaged."""

    name: str
    calibration: StereoCalibration
    pairs: Pairs
    length: int  # of a bag or a video, an upper bound
    stamps_ns: Array | None = None  # where they are known before reading
    read_truth: Callable[[], Trajectory | None] = lambda: None
    unpaired: Callable[[], int] = lambda: 0  # images without a partner; a bag knows them once it is read
    read_imu: Callable[[], ImuSamples | None] = lambda: None
    options_used: frozenset[str] = (
        frozenset()
    )  # the `SourceOptions` that had a say, but for the calibration's
    further_pairs: tuple["Source", ...] = ()  # of the rig; each one's calibration has its `T_first_left`

    def with_further_pairs(self, options: SourceOptions, openers: Iterable["Opener"]) -> "Source":
        """As many as open and have a mount. A fault in one does not cost the run."""
        further: list[Source] = []
        for pair, opener in zip(range(1, options.pairs), openers, strict=False):
            try:
                own = opener(replace(options, pair=pair))
                further.append(replace(own, calibration=own.calibration.beside(self.calibration)))
                if further[-1].calibration.T_first_left is None:
                    del further[-1]
                    raise SlamError(
                        "Nothing says where it sits. Give the whole rig's calibration, or record /tf_static."
                    )
            except SlamError as error:
                _log.warning("Stereo pair %d of the rig is left out. %s", pair + 1, error)
        return replace(self, further_pairs=tuple(further))

    @classmethod
    def from_frames(
        cls,
        name: str,
        calibration: StereoCalibration,
        stamps_ns: Sequence[int] | Array,
        frame: Callable[[int], StereoFrame],
        truth: Trajectory | None = None,
    ) -> "Source":
        """For frames that a function makes from their index."""
        pairs = [PendingPair(int(stamp), partial(frame, index)) for index, stamp in enumerate(stamps_ns)]
        return cls(
            name, calibration, pairs.__iter__, len(pairs), np.array(stamps_ns, np.int64), lambda: truth
        )

    @cached_property
    def truth(self) -> Trajectory | None:
        """Of the left camera's optical frame. A fault in it does not cost the run."""
        try:
            return self.read_truth()
        except SlamError as error:
            _log.warning("The truth is not used. %s", error)
            return None

    @cached_property
    def imu_samples(self) -> ImuSamples | None:
        """A fault in them does not cost the run either."""
        try:
            return self.read_imu()
        except SlamError as error:
            _log.warning("The IMU's samples are left out. %s", error)
            return None

    @cached_property
    def imu(self) -> Imu | None:
        """The calibration's, if there are samples."""
        if self.imu_samples and not self.calibration.imu:
            _log.warning(
                "The IMU is not used, since nothing says where it sits. Give a calibration that does, "
                "such as Kalibr's camchain-imucam.yaml, or record /tf_static."
            )
        return self.calibration.imu if self.imu_samples else None

    @property
    def calibrations(self) -> list[StereoCalibration]:
        """Of all pairs."""
        return [own.calibration for own in (self, *self.further_pairs)]

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[StereoFrame]:
        return (frame for _, frame in self.read() if frame is not None)

    def read_rig(self) -> Iterator[tuple[int, RigFrame | None]]:
        """As `read`, for all pairs together. Their stamps must be on one clock."""
        grouper = PairGrouper[StereoFrame | None](1 + len(self.further_pairs))

        def frames(groups: Iterable[Group[StereoFrame | None]]) -> Iterator[tuple[int, RigFrame | None]]:
            for group in groups:
                sound = {pair: frame for pair, frame in group.items.items() if frame}
                yield group.stamp_ns, RigFrame(group.stamp_ns, sound) if sound else None

        streams = (
            zip(own.read(), itertools.repeat(pair)) for pair, own in enumerate((self, *self.further_pairs))
        )
        for (stamp_ns, frame), pair in heapq.merge(*streams, key=lambda entry: entry[0][0]):
            yield from frames(grouper.add(pair, stamp_ns, frame))
        yield from frames(grouper.flush())

    def read(self) -> Iterator[tuple[int, StereoFrame | None]]:
        """The stamp of every pair, with its frame or, where that is damaged, None."""
        first, skipped = None, 0
        for index, pair in enumerate(self.pairs()):
            try:
                frame = pair.load()
                first = first or _form(frame)
                if _form(frame) != first:
                    raise SlamError(
                        f"Its images are {_form(frame)}, but those of the first pair are {first}."
                    )
            except SlamError as error:
                skipped += 1
                if skipped <= _MAX_SKIP_NOTICES:
                    more = " Further ones are only counted." if skipped == _MAX_SKIP_NOTICES else ""
                    _log.warning("Pair %d is skipped. %s%s", index, error, more)
                yield pair.stamp_ns, None
            else:
                yield pair.stamp_ns, frame


Opener = Callable[[SourceOptions], Source]


def image_size(pairs: Iterable[PendingPair], origin: Path | str) -> tuple[int, int]:
    """Width and height, which some calibration files leave out."""
    cause = "It holds none."
    for pair in itertools.islice(pairs, _MAX_DAMAGED_AT_START):
        try:
            height, width = pair.load().left.shape
            return width, height
        except SlamError as error:
            cause = str(error)
    raise SlamError(f"No stereo pair of {origin} can be read. {cause}")


def ordered(pairs: Pairs, reading: Reading) -> Pairs:
    """With the image of the calibration's left camera on the left."""

    def exchanged(pair: PendingPair) -> StereoFrame:
        frame = pair.load()
        return StereoFrame(frame.stamp_ns, frame.right, frame.left)

    if not reading.exchanges_images:
        return pairs
    return lambda: (PendingPair(pair.stamp_ns, partial(exchanged, pair)) for pair in pairs())


def _sample(pairs: Pairs) -> Iterator[StereoFrame]:
    for index, pair in enumerate(itertools.islice(pairs(), _SAMPLED_PAIRS[-1] + 1)):
        if index in _SAMPLED_PAIRS:
            with suppress(SlamError):
                yield pair.load()


def missing_calibration(origin: Path | str, lack: str = "has no calibration") -> SlamError:
    return SlamError(f"{origin} {lack}. Give the calibration with --calib FILE…")


def _form(frame: StereoFrame) -> str:
    return " and ".join(f"{side.shape[1]}×{side.shape[0]} {side.dtype}" for side in (frame.left, frame.right))
