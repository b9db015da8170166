"""Two folders of images, such as left/ and right/."""

import re
from dataclasses import replace
from pathlib import Path

from semidense_slam.errors import SlamError
from semidense_slam.io.calibration.readings import Hints
from semidense_slam.io.sources.files import (
    FilePairs,
    assumed_period_ns,
    keyed,
    natural_key,
    read_stamps,
    visible_entries,
)
from semidense_slam.io.sources.frames import bare_name, find_frames, is_by_product, list_frames, stamp_in_name
from semidense_slam.io.sources.source import Source, SourceOptions, missing_calibration

_PARTNERS = (  # in a left folder's name, and in its place in the right one's
    ("left", "right"),
    (r"(cam(?:era)?[_-]?0?)0(?![0-9])", r"\g<1>1"),
    (r"(infra(?:red)?_?|fisheye_?)1(?![0-9])", r"\g<1>2"),
    (r"(?<![a-z])l(?![a-z])", "r"),
)
_OWN_CALIBRATIONS = ("calib.txt", "camchain.yaml")


def find_sides(folder: Path) -> list[tuple[Path, Path]]:
    """The left and right folders of images directly in `folder`, shortest name first."""
    names = {entry.name.lower(): folder / entry.name for entry in visible_entries(folder) if entry.is_dir()}
    for pattern, replacement in _PARTNERS:
        partners = {name: re.sub(pattern, replacement, name) for name in sorted(names, key=len)}
        sides = [
            (names[left], names[right])
            for left, right in partners.items()
            if left != right and right in names and (left == "left" or find_frames(names[left]))
        ]
        if sides:
            return [pair for pair in sides if not is_by_product(pair[0].name)] or sides
    return []


def find_unnamed_sides(folder: Path) -> list[tuple[Path, Path]]:
    """The only two folders of frames in `folder`, whatever they are called."""
    inner = [folder / entry.name for entry in visible_entries(folder) if entry.is_dir()]
    cameras = [path for path in inner if not is_by_product(path.name) and find_frames(path)]
    return [(cameras[0], cameras[1])] if len(cameras) == 2 else []


def open_plain(
    folder: Path, candidates: list[tuple[Path, Path]], options: SourceOptions, is_ordered: bool = True
) -> Source:
    sides = candidates[0]
    if len(candidates) > 1 and sides[0].name.lower() != "left":
        names = ", ".join(left.name for left, _ in candidates)
        raise SlamError(f"{folder} has several left folders: {names}. Name the wanted pair left and right.")
    left, right = map(list_frames, sides)
    own = [folder / name for name in _OWN_CALIBRATIONS if (folder / name).exists()][:1]
    if not options.calib and not own:
        raise missing_calibration(folder)
    pairs = pair_unindexed(folder, left, right, options)
    hints = Hints((sides[0].name, sides[1].name))
    if not is_ordered:
        ambiguity = f"Neither names nor images tell if {sides[0]} or {sides[1].name} is the left camera."
        hints = replace(hints, unordered=SlamError(f"{ambiguity} Name the folders left and right."))
    return pairs.source(
        f"images in {sides[0]} and {sides[1].name}", pairs.calibrate(options, own, hints=hints)
    )


def pair_unindexed(folder: Path, left: list[Path], right: list[Path], options: SourceOptions) -> FilePairs:
    """By stamp where the names are stamps, and otherwise by name."""
    if all(stamp_in_name(image) is not None for image in left + right):
        return FilePairs.match(
            folder, keyed(left, stamp_in_name), keyed(right, stamp_in_name), options.tolerance_ns
        )
    sides = [keyed(images, lambda image: natural_key(bare_name(image))) for images in (left, right)]
    names = sorted({*sides[0], *sides[1]})
    file = next((path for name in ("times.txt", "timestamps.txt") if (path := folder / name).exists()), None)
    if file is None:
        period_ns = assumed_period_ns(f"{folder} has no times.txt", options.rate_hz)
        stamps = [index * period_ns for index in range(len(names))]
    elif len(stamps := read_stamps(file).tolist()) != len(names):
        raise SlamError(
            f"{file} has {len(stamps)} stamps for {len(names)} frames, so they cannot be matched. "
            "Give one for each frame, or remove the file."
        )
    stamp_of = dict(zip(names, stamps, strict=True))
    by_stamp = [{stamp_of[name]: image for name, image in side.items()} for side in sides]
    return replace(FilePairs.match(folder, by_stamp[0], by_stamp[1]), rate_is_assumed=file is None)
