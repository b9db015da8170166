"""What the names of bag files and of topics tell."""

import re
from collections.abc import Collection
from itertools import takewhile
from pathlib import Path, PureWindowsPath

from semidense_slam.errors import SlamError
from semidense_slam.io.bags import realsense
from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.io.text import read_yaml

_BAG_SUFFIX = r"\.(?:bag|bag\.active|db3|mcap)(?:\.zstd)?"
# rosbag names each part of a split by the time at which it began.
_PART = re.compile(rf"(?P<name>.*?)(?:_?\d{{4}}(?:-\d\d){{5}})?_(?P<index>\d+){_BAG_SUFFIX}")
# So does rosbag2 in its newer releases, after the part's number.
_NUMBER_FIRST = re.compile(rf"(?P<index>\d+)_(?P<name>.*)_\d{{4}}_\d\d_\d\d-\d\d_\d\d_\d\d{_BAG_SUFFIX}")
_SIDE_NAMES = (
    ("left", "right"),
    ("Left", "Right"),
    ("cam0", "cam1"),
    ("cam_0", "cam_1"),
    ("camera0", "camera1"),
    ("camera_0", "camera_1"),
    ("image_00", "image_01"),
    ("infra1", "infra2"),  # RealSense
    ("fisheye1", "fisheye2"),
    ("Infrared_1", "Infrared_2"),  # librealsense's own recorder
    ("Fisheye_1", "Fisheye_2"),
)


def is_bag_file(path: Path) -> bool:
    return re.fullmatch(rf"[^.].*{_BAG_SUFFIX}", path.name.lower()) is not None


def bag_files(folder: Path) -> list[Path]:
    """The files, in order, of the one bag in a folder; none if there are several bags.

    The names are asked before `metadata.yaml`: a recorder that loses power writes none, or an outdated one.
    """
    files = sorted(path for path in folder.iterdir() if is_bag_file(path) and path.is_file())
    files = [path for path in files if path.suffix != ".zstd" or path.with_suffix("") not in files]
    if len(files) < 2:
        return files
    parts = [part for path in files if (part := _part(path))]
    indices = {int(part["index"]): folder / part[0] for part in parts}
    is_whole = 0 in indices or (folder / "metadata.yaml").exists()
    if is_whole and len(indices) == len(files) and len({part["name"] for part in parts}) == 1:
        return [indices[index] for index in sorted(indices)]
    by_name = {path.name.removesuffix(".zstd"): path for path in files}
    return [by_name[name] for name in listed_parts(folder) if name in by_name]


def listed_parts(folder: Path) -> list[str]:
    """The file names in a bag's `metadata.yaml`, without `.zstd`."""
    try:
        listed = read_yaml(folder / "metadata.yaml")["rosbag2_bagfile_information"]["relative_file_paths"]
        return list(dict.fromkeys(PureWindowsPath(name).name.removesuffix(".zstd") for name in listed))
    except (SlamError, LookupError, TypeError):
        return []


def missing_parts(files: list[Path]) -> list[int]:
    indices = [int(part["index"]) for path in files if (part := _part(path))]
    return [index + 1 for index in indices[:-1] if index + 1 not in indices]


def _part(path: Path) -> re.Match[str] | None:
    return _NUMBER_FIRST.fullmatch(path.name) or _PART.fullmatch(path.name)


def choose_topics(
    images: Collection[str], given: Collection[str], prefer_raw: bool, prefer_colour: bool, bag: Path
) -> tuple[tuple[str, str], SlamError | None]:
    """The left and the right image topic. Of several forms of one pair, the cheapest is taken.

    Two topics whose names tell no side come with the error to raise if their images don't either.
    """
    listed = ", ".join(sorted(images)) or "none"
    if given:
        by_name = {topic.strip("/"): topic for topic in images}
        for topic in given:
            if topic.strip("/") not in by_name:
                raise SlamError(f"{bag} has no images on {topic}. Its image topics are: {listed}.")
        if len(chosen := dict.fromkeys(by_name[topic.strip("/")] for topic in given)) != 2:
            raise SlamError("The topics must be two different ones: the left camera's, then the right one's.")
        left, right = chosen
        return (left, right), None

    def rank(topic: str) -> tuple[bool, ...]:
        return (
            is_colour(topic) != prefer_colour,
            is_rectified(topic) == prefer_raw,
            topic.endswith("/compressed"),
        )

    pairs = {pair: rank(pair[0]) for pair in stereo_pairs(images)}
    further = {own for pair in pairs for own in further_pairs(pair, images)}
    pairs = {pair: own for pair, own in pairs.items() if pair not in further}
    best = [pair for pair in pairs if pairs[pair] == min(pairs.values())]
    if not best and any(map(realsense.is_image_topic, images)):
        raise SlamError(
            f"{bag} holds no stereo pair. In the RealSense Viewer, turn on both Infrared 1 and Infrared 2, "
            f"and record again; its image topics are: {listed}."
        )
    if len(images) < 2:
        raise SlamError(f"{bag} holds no stereo pair. Record both cameras; its image topics are: {listed}.")
    if len(best) != 1:
        cause = "holds several stereo pairs" if best else "does not tell left from right by its topics' names"
        ambiguity = SlamError(f"{bag} {cause}. Choose with --topics LEFT RIGHT from: {listed}.")
        if len(images) > 2 or "depth" in listed.lower():
            raise ambiguity
        return (min(images), max(images)), ambiguity
    return best[0], None


def further_pairs(first: tuple[str, str], images: Collection[str]) -> list[tuple[str, str]]:
    """The image topics of a rig's other pairs: as the nodes name them, or with the next cameras' numbers."""

    def renamed(topic: str, pair: int) -> str:
        counted = re.sub(r"(cam(?:era)?_?)([01])(?![0-9])", lambda m: f"{m[1]}{int(m[2]) + 2 * pair}", topic)
        return counted if counted != topic else re.sub("(left|right)/", rf"{PAIR_PREFIXES[pair]}\1/", topic)

    pairs = ((renamed(first[0], pair), renamed(first[1], pair)) for pair in range(1, len(PAIR_PREFIXES)))
    return list(takewhile(lambda pair: pair != first and all(topic in images for topic in pair), pairs))


def is_colour(topic: str) -> bool:
    return bool(re.search("colou?r|rgb", topic))


def is_rectified(topic: str) -> bool:
    return bool(re.search(r"(?<![a-z])rect", topic.lower())) or is_kitti2bag(topic)


def is_kitti2bag(topic: str) -> bool:
    """It calls the rectified images of a raw drive `image_raw`, and gives them the unrectified K and D."""
    return bool(re.fullmatch(r"/?kitti/camera_(gray|color)_(left|right)/image_(raw|rect)", topic))


def camera_info_topic(image_topic: str) -> str:
    """As image_transport has it: beside the image."""
    namespace, slash, _ = image_topic.removesuffix("/compressed").rpartition("/")
    return f"{namespace}{slash}camera_info"


def stereo_pairs(images: Collection[str]) -> list[tuple[str, str]]:
    """Each left image topic whose name has a right one, with that one."""
    return [
        (topic, partner)
        for topic in sorted(images)
        for names in _SIDE_NAMES
        if (partner := topic.replace(*names)) != topic
        and partner in images
        and "depth" not in topic.split("/")[-1].lower()
    ]
