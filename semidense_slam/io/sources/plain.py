"""Two folders of images, such as left/ and right/, with a calibration from elsewhere."""

import re
from decimal import Decimal
from pathlib import Path

from semidense_slam.errors import SlamError
from semidense_slam.io.images import IMAGE_SUFFIXES
from semidense_slam.io.sources.files import (
    FilePairs,
    assumed_period_ns,
    keyed,
    list_images,
    natural_key,
    read_stamps,
    visible_entries,
)
from semidense_slam.io.sources.source import Source, SourceOptions, missing_calibration

_SIDE_MARK = re.compile(r"left|right|cam[01](?![0-9])|(?<![a-z])[lr](?![a-z])")
_UNIT_NS_BY_DIGITS = {13: 10**6, 16: 10**3, 19: 1}  # of a time since 1970


def find_sides(folder: Path) -> list[tuple[Path, Path]]:
    """The left and right folders of images directly in `folder`, shortest name first."""
    names = {entry.name.lower(): folder / entry.name for entry in visible_entries(folder) if entry.is_dir()}
    partners = {
        name: name.replace("left", "right").replace("cam0", "cam1") for name in sorted(names, key=len)
    }
    return [
        (names[left], names[right])
        for left, right in partners.items()
        if left != right and right in names and (left == "left" or _holds_images(names[left]))
    ]


def _holds_images(folder: Path) -> bool:
    return any(entry.name.lower().endswith(IMAGE_SUFFIXES) for entry in visible_entries(folder))


def open_plain(folder: Path, candidates: list[tuple[Path, Path]], options: SourceOptions) -> Source:
    sides = candidates[0]
    if len(candidates) > 1 and sides[0].name.lower() != "left":
        names = ", ".join(left.name for left, _ in candidates)
        raise SlamError(f"{folder} has several left folders: {names}. Name the wanted pair left and right.")
    left, right = (list_images(side / "data" if (side / "data").is_dir() else side) for side in sides)
    if not options.calib:
        raise missing_calibration(folder)
    pairs = pair_unindexed(folder, left, right, options)
    return pairs.source(f"images in {sides[0]} and {sides[1].name}", options.calibration(pairs.image_size()))


def pair_unindexed(folder: Path, left: list[Path], right: list[Path], options: SourceOptions) -> FilePairs:
    """By stamp where the names are stamps, and otherwise by name."""
    if all(_stamp_in_name(image) is not None for image in left + right):
        return FilePairs.match(
            folder, keyed(left, _stamp_in_name), keyed(right, _stamp_in_name), options.tolerance_ns
        )
    sides = [keyed(images, lambda image: natural_key(_bare_name(image))) for images in (left, right)]
    names = sorted({*sides[0], *sides[1]})
    stamps = dict(zip(names, _stamps(folder, len(names), options), strict=True))
    left_by_stamp, right_by_stamp = ({stamps[name]: image for name, image in side.items()} for side in sides)
    return FilePairs.match(folder, left_by_stamp, right_by_stamp)


def _stamps(folder: Path, count: int, options: SourceOptions) -> list[int]:
    for path in (folder / "times.txt", folder / "timestamps.txt"):
        if path.exists():
            stamps = read_stamps(path)
            if len(stamps) != count:
                raise SlamError(
                    f"{path} has {len(stamps)} stamps for {count} frames, so they cannot be matched. "
                    "Give one for each frame, or remove the file."
                )
            return stamps.tolist()
    period_ns = assumed_period_ns(f"{folder} has no times.txt", options.rate_hz)
    return [index * period_ns for index in range(count)]


def _bare_name(image: Path) -> str:
    return _SIDE_MARK.sub("", image.stem.lower()).strip("_-. ")


def _stamp_in_name(image: Path) -> int | None:
    name = _bare_name(image)
    if re.fullmatch(r"[0-9]{1,10}\.[0-9]+", name):
        stamp = round(Decimal(name) * 10**9)
    elif re.fullmatch(r"[1-9][0-9]*", name) and len(name) in _UNIT_NS_BY_DIGITS:
        stamp = int(name) * _UNIT_NS_BY_DIGITS[len(name)]
    else:
        return None
    return stamp if stamp < 2**62 else None
