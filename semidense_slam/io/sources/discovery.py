"""Tell what a path holds, at whichever level of a dataset it points."""

import logging
import os
import shlex
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from semidense_slam.errors import SlamError
from semidense_slam.io.bags.naming import bag_files, is_bag_file
from semidense_slam.io.sources import euroc, kitti, plain, video
from semidense_slam.io.sources.files import visible_entries
from semidense_slam.io.sources.frames import is_by_product
from semidense_slam.io.sources.source import Opener, Source, SourceOptions

MAX_SEARCH_DEPTH = 5
MAX_SEARCHED_FOLDERS = 2000

_log = logging.getLogger(__name__)
_KINDS = (
    "Give a KITTI, EuRoC or TUM-VI folder, a folder with left/ and right/, a bag (.bag, .db3, .mcap) or a "
    "side-by-side video."
)


def open_source(path: Path | str, calib: Sequence[Path | str] = (), **options: Any) -> Source:
    """`options` are the other fields of `SourceOptions`."""
    path = Path(path).expanduser()
    settings = SourceOptions(tuple(Path(file).expanduser() for file in calib), **options)
    if not path.exists():
        raise SlamError(f"{path} does not exist. Check the path.")
    if is_bag_file(path) and path.is_file() and len(split := bag_files(path.parent)) > 1 and path in split:
        _log.warning(
            "%s is one of the %d files of a split bag. Give its folder to read all.", path, len(split)
        )
    if opener := _recognise(path):
        return opener(settings)

    found = _without_copies(_search_below(path), path) if path.is_dir() else {}
    if len(found) > 1:
        names = [shlex.quote(str(place)) for place in found]
        more = ", …" if len(names) > 4 else ""
        raise SlamError(
            f"{path} holds {len(names)} recordings. Give one of them: {', '.join(names[:4])}{more}"
        )
    if found:
        return found.popitem()[1](settings)

    whole = Path(os.path.abspath(path))
    for level, parent in enumerate(whole.parents[: 2 if path.is_dir() else 3]):
        part = whole.parts[-1 - level]
        if _is_part_of_recording(part) and (opener := _recognise(parent)):
            return opener(replace(settings, colour=settings.colour or part in kitti.COLOUR_FOLDERS))
    if path.is_dir() and (sides := plain.find_unnamed_sides(path)):
        return plain.open_plain(path, sides, settings, is_ordered=False)
    if path.suffix.lower() in (".svo", ".svo2"):
        raise SlamError(
            f"{path} is in Stereolabs' own format. Export its left and right images with their SDK."
        )
    if path.suffix.lower() in (".zip", ".tar", ".gz", ".tgz", ".7z"):
        raise SlamError(f"{path} is an archive. Unpack it, and give the folder.")
    raise SlamError(f"{path} holds no stereo recording. {_KINDS}")


def _recognise(path: Path) -> Opener | None:
    if path.is_file():
        if is_bag_file(path):
            return partial(_open_bag, path, [path])
        return partial(video.open_video, path) if path.suffix.lower() in video.VIDEO_SUFFIXES else None
    if not path.is_dir():
        return None
    if prefix := kitti.camera_prefix(path):
        return partial(kitti.open_kitti, path, prefix)
    if euroc.is_euroc(path):
        return partial(euroc.open_euroc, path)
    if euroc.is_dso(path):
        return partial(euroc.open_dso, path)
    if sides := plain.find_sides(path):
        return partial(plain.open_plain, path, sides)
    if (files := bag_files(path)) and (len(files) > 1 or (path / "metadata.yaml").exists()):
        return partial(_open_bag, path, files)
    return None


def _search_below(folder: Path) -> dict[Path, Opener]:
    found: dict[Path, Opener] = {}
    queue = [(folder, 1)]
    for parent, depth in queue:
        for entry in visible_entries(parent):
            path = parent / entry.name
            if not os.access(path, os.R_OK | (os.X_OK if entry.is_dir() else 0)):
                continue
            if opener := _recognise(path):
                found[path] = opener
            elif entry.is_dir() and depth < MAX_SEARCH_DEPTH:
                queue.append((path, depth + 1))
            if len(queue) > MAX_SEARCHED_FOLDERS:
                raise SlamError(
                    f"{folder} holds over {MAX_SEARCHED_FOLDERS} folders. Give the recording's own."
                )
    return found


def _without_copies(found: dict[Path, Opener], folder: Path) -> dict[Path, Opener]:
    """TUM-VI comes in two layouts side by side, and masks or a preview are no recording of their own."""
    copies = [path for path in found if path.name == "dso" and path.with_name("mav0") in found]
    for path in found:  # by its whole name, since `depth_test.bag` is a recording like any other
        names = Path(os.path.splitext(path.relative_to(folder))[0]).parts
        if any(is_by_product(name) and name.isalpha() for name in names):
            copies.append(path)
    return {path: opener for path, opener in found.items() if path not in copies} or found


def _is_part_of_recording(name: str) -> bool:
    """So that a wrong folder beside a recording's own is not taken for it."""
    marks = ("image_", "cam0", "cam1", "left", "right", "oxts", "velodyne", "imu0", "groundtruth", "mocap0")
    return name in ("metadata.yaml", "calib.txt", "times.txt") or any(mark in name.lower() for mark in marks)


def _open_bag(path: Path, files: list[Path], options: SourceOptions) -> Source:
    from semidense_slam.io.sources.bag import open_bag  # rosbags is slow to import

    return open_bag(path, files, options)
