"""The stereo cameras on the ROS graph, as arguments that the `slam` graph takes."""

import posixpath
import re
from collections.abc import Collection, Mapping

from semidense_slam.io.bags.naming import camera_info_topic, is_rectified, stereo_pairs
from semidense_slam.ros.presets import PRESETS

_IMAGE, _COMPRESSED = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
_MOST_SHOWN = 6


def describe_offers(published: Mapping[str, Collection[str]], wanted: str) -> str:
    """`published` has the types of the topics with a publisher. `wanted` is an image topic without one."""
    sentences = []
    for name, preset in PRESETS.items():
        namespace = posixpath.commonpath([*preset.images, preset.imu]) + "/"
        is_meant = any(topic.startswith(namespace) for topic in (wanted, *published))
        if is_meant and not any(left.startswith(namespace) for left, _ in _pairs(published)):
            sentences.append(f"For camera:={name}, start its driver with {preset.driver_settings}.")
    if lines := [_arguments(pair, published) for pair in _pairs(published)[:_MOST_SHOWN]]:
        sentences.append("\n  ".join(["Stereo cameras on the graph, as arguments of `slam`:", *lines]))
    return " ".join(sentences)


def _pairs(published: Mapping[str, Collection[str]]) -> list[tuple[str, str]]:
    """By their base names. Rectified and grey ones cost least, and come first."""
    images = {topic for topic, kinds in published.items() if _IMAGE in kinds and not topic.endswith("/mask")}
    images |= {
        topic.removesuffix("/compressed")
        for topic, kinds in published.items()
        if _COMPRESSED in kinds and topic.endswith("/compressed")
    }
    return sorted(
        stereo_pairs(images),
        key=lambda pair: (not is_rectified(pair[0]), bool(re.search("colou?r|rgb", pair[0]))),
    )


def _arguments(pair: tuple[str, str], published: Collection[str]) -> str:
    is_raw = not is_rectified(pair[0])
    infos = [camera_info_topic(image) for image in pair]
    if is_raw and f"{infos[0]}_raw" in published:  # as this package's own driver names it
        infos = [f"{info}_raw" for info in infos]
    words = [f"camera:={name}" for name, preset in PRESETS.items() if preset.images == pair]
    if not words:
        words = [f"left_image:={pair[0]}", f"right_image:={pair[1]}"]
        if all(info in published for info in infos):
            words += [f"left_info:={infos[0]}", f"right_info:={infos[1]}", *["raw:=true"] * is_raw]
        else:
            words += ["raw:=true", "calib:=FILE"]
    if not all(image in published for image in pair):
        words.append("image_transport:=compressed")
    return " ".join(words)
