"""A fisheye pair's periphery beside its `image_rect`: one image a frame, and a latched description."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import Header

from semidense_slam.arrays import Image as Pixels
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.encodings import decode_message, stamp_ns
from semidense_slam.ros.links.express import ExpressLane
from semidense_slam.ros.links.subscriptions import LATCHED
from semidense_slam.ros.messages import records, standard
from semidense_slam.ros.node import SlamNode

IMAGE_TOPIC, CAMERAS_TOPIC = "periphery/image", "periphery/cameras"
_DEPTH = 10
_MAX_MISSES = 3  # in a row, after which a pair no longer waits

Views = Sequence[tuple[Pixels, Pixels]]


def cameras_message(rigs: Sequence[StereoRig], stamp: int) -> PointCloud2:
    return records.records_message(
        [records.nested("view", map(records.rig_columns, rigs))] if rigs else [], stamp
    )


def image_message(views: Views, stamped: Header) -> Image | None:
    """Each view's left and right image, one above the other. They are all as wide."""
    return (
        standard.image_message(np.vstack([side for view in views for side in view]), stamped)
        if views
        else None
    )


class PeripheryInput:
    """Calls `on_news(is_description)` when something has arrived."""

    def __init__(
        self, node: SlamNode, lane: ExpressLane, prefix: str, on_news: Callable[[bool], None]
    ) -> None:
        self._node, self._prefix, self._on_news = node, prefix, on_news
        self.rigs: tuple[StereoRig, ...] | None = None  # until they are described
        self._images: deque[Image] = deque(maxlen=_DEPTH)
        self._misses = 0
        self._topic = lane.subscribe(
            PointCloud2, prefix + CAMERAS_TOPIC, self._on_cameras, LATCHED
        ).topic_name
        # From the start, or the first images would be sent before the subscription is known.
        lane.subscribe(Image, prefix + IMAGE_TOPIC, self._on_image, _DEPTH)

    @property
    def is_announced(self) -> bool:
        """Whether a description is on its way."""
        return self.rigs is None and self._node.count_publishers(self._topic) > 0

    def is_due(self, pair_ns: int) -> bool:
        """Whether the image with this stamp may yet come."""
        is_expected = bool(self.rigs) and self._misses < _MAX_MISSES
        return is_expected and not any(stamp_ns(image) >= pair_ns for image in self._images)

    def take(self, pair_ns: int) -> Image | None:
        while self._images and stamp_ns(self._images[0]) < pair_ns:
            self._images.popleft()
        found = self._images.popleft() if self._images and stamp_ns(self._images[0]) == pair_ns else None
        self._misses = 0 if found else self._misses + 1
        return found

    def _on_cameras(self, message: PointCloud2) -> None:
        views = (view for record in records.records(message) for view in records.unnested("view", record))
        self.rigs = tuple(map(records.built_rig, views))
        self._on_news(True)

    def _on_image(self, message: Image) -> None:
        if self._images and stamp_ns(message) <= stamp_ns(self._images[-1]):  # time has jumped back
            self._images.clear()
        self._images.append(message)
        self._misses = 0
        self._on_news(False)


def split(message: Image | None, rigs: Sequence[StereoRig]) -> Views:
    """None of the views, unless the image fits their description."""
    heights = [rig.height for rig in rigs for _ in range(2)]
    if not (message and rigs and (message.height, message.width) == (sum(heights), rigs[0].width)):
        return ()
    tiles = np.vsplit(decode_message(message, "The periphery"), np.cumsum(heights[:-1]))
    return tuple(zip(tiles[::2], tiles[1::2], strict=True))
