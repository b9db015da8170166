"""Folders of image files: listing, stamping, and pairing by name or stamp."""

import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.io.calibration.readings import Hints, Reading
from semidense_slam.io.images import read_image
from semidense_slam.io.pairing import LEFT, RIGHT, StereoPairer
from semidense_slam.io.sources.source import PendingPair, Source, SourceOptions, ordered
from semidense_slam.io.text import Row, read_rows
from semidense_slam.io.trajectories import DEFAULT_PERIOD_NS
from semidense_slam.values import StereoFrame, Trajectory

_log = logging.getLogger(__name__)


def natural_key(name: str) -> tuple[Any, ...]:
    """Sorts 2 before 10, and makes 007 equal to 7."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts))


def visible_entries(folder: Path) -> list[os.DirEntry[str]]:
    """In natural order, without what macOS, Windows and Synology leave behind."""
    try:
        with os.scandir(folder) as entries:
            found = [entry for entry in entries if not entry.name.startswith((".", "__MACOSX", "@eaDir"))]
    except OSError as error:
        raise SlamError(
            f"{folder} cannot be read: {error.strerror}. Check the path and its rights."
        ) from None
    return sorted(found, key=lambda entry: natural_key(entry.name))


def keyed(images: list[Path], key: Callable[[Path], Any]) -> dict[Any, Path]:
    found: dict[Any, Path] = {}
    for image in images:
        if found.setdefault(key(image), image) != image:
            raise SlamError(f"{found[key(image)]} and {image.name} are the same frame. Remove one.")
    return found


def read_stamps(path: Path, parse: Callable[[Row], int] | None = None) -> Array:
    """One stamp a line: in seconds, or in nanoseconds where seconds would be past the year 5000."""
    stamps: list[int] = []
    for row in read_rows(path):
        stamps.append((parse or _plain_stamp)(row))
        if len(stamps) > 1 and stamps[-1] <= stamps[-2]:
            raise row.error("this stamp is not later than the one before. Mend it, or remove the file.")
    if not stamps:
        raise SlamError(f"{path} holds no stamps. Write one a line, or remove the file.")
    return np.array(stamps, np.int64)


def _plain_stamp(row: Row) -> int:
    if len(row.fields) != 1:
        raise row.error(f"{len(row.fields)} values, but one stamp is needed. Write it with a decimal point.")
    return row.stamp_ns(1 if row.numbers()[0] > 1e11 else 10**9)


def assumed_period_ns(lack: str, rate_hz: float | None) -> int:
    if rate_hz is None:
        _log.warning("%s, so 10 Hz is assumed. Give another rate with --rate.", lack)
    return round(1e9 / rate_hz) if rate_hz else DEFAULT_PERIOD_NS


@dataclass(frozen=True)
class FilePairs:
    folder: Path
    stamps_ns: Array
    paths: list[tuple[Path, Path]]
    unpaired: list[Path]
    tolerance_ns: int | None  # None if they are paired by name
    rate_is_assumed: bool = False

    @classmethod
    def match(
        cls,
        folder: Path,
        left: Mapping[int, Path],
        right: Mapping[int, Path],
        tolerance_ns: int | None = None,
    ) -> "FilePairs":
        """From each side's images by stamp."""
        pairer = StereoPairer[Path](tolerance_ns or 0)
        arrivals = sorted(
            (stamp, side, path)
            for side, images in ((LEFT, left), (RIGHT, right))
            for stamp, path in images.items()
        )
        pairs = [pair for stamp, side, path in arrivals if (pair := pairer.add(side, stamp, path))]
        if not pairs:
            first_left, first_right = (images[min(images)] for images in (left, right))
            remedy = (
                "Raise --sync-tolerance-ms if their stamps differ."
                if tolerance_ns is not None
                else "Name both images of a pair alike."
            )
            raise SlamError(
                f"No left image of {folder} has a right one of the same name or stamp: the first are "
                f"{first_left.name} and {first_right.name}. {remedy}"
            )
        paths = [(pair.left, pair.right) for pair in pairs]
        used = {path for pair in paths for path in pair}
        stamps = np.array([pair.stamp_ns for pair in pairs], np.int64)
        return cls(folder, stamps, paths, [path for _, _, path in arrivals if path not in used], tolerance_ns)

    def pending(self) -> list[PendingPair]:
        return [
            PendingPair(stamp, partial(_load, stamp, *paths))
            for stamp, paths in zip(self.stamps_ns.tolist(), self.paths, strict=True)
        ]

    def calibrate(
        self,
        options: SourceOptions,
        own: Sequence[Path],
        hints: Hints,
        cameras: tuple[int, int] | None = None,
        own_pair: int = 0,
    ) -> Reading:
        return options.calibrate(self.pending().__iter__, self.folder, own, cameras, hints, own_pair)

    def source(
        self, name: str, reading: Reading, read_truth: Callable[[], Trajectory | None] = lambda: None
    ) -> Source:
        if self.unpaired:
            _log.warning("Left out for lack of a partner on the other side: %s.", first_of(self.unpaired))
        pairs = ordered(self.pending().__iter__, reading)
        had_a_say = {"rate_hz": self.rate_is_assumed, "tolerance_ns": self.tolerance_ns is not None}
        return Source(
            *(name, reading.calibration, pairs, len(self.paths), self.stamps_ns, read_truth),
            unpaired=self.unpaired.__len__,
            options_used=frozenset(option for option, used in had_a_say.items() if used),
        )


def first_of(paths: list[Path]) -> str:
    return f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])


def _load(stamp_ns: int, left: Path, right: Path) -> StereoFrame:
    return StereoFrame(stamp_ns, read_image(left), read_image(right))
