"""A fisheye pair's periphery beside its `image_rect`: a latched description, and one image for a frame.

Few frames need theirs, and it costs as much as the pair. So odometry requests it where someone replies, and
takes the stream of all frames only where nobody does, as from a bag.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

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

_CAMERAS, _STREAM, _REQUEST, _REPLY = (f"periphery/{end}" for end in ("cameras", "image", "request", "reply"))
_DEPTH = 10
KEPT_FRAMES = 10  # more than may wait for odometry
_GREETING_NS = 0  # the stamp of a request that only tries the way there and back

Views = Sequence[tuple[Pixels, Pixels]]


def cameras_message(rigs: Sequence[StereoRig], stamp: int) -> PointCloud2:
    return records.records_message(
        [records.nested("view", map(records.rig_columns, rigs))] if rigs else [], stamp
    )


def image_message(views: Views, stamped: Header) -> Image:
    """Each view's left and right image, one above the other. They are all as wide."""
    sides = [side for view in views for side in view]
    return standard.image_message(np.vstack(sides) if sides else np.zeros((0, 0), np.uint8), stamped)


class PeripheryOutput:
    """The views are rectified only when they are looked at, which this does only for a subscriber."""

    def __init__(self, node: SlamNode, prefix: str) -> None:
        self._node = node
        self._cameras = node.create_publisher(PointCloud2, prefix + _CAMERAS, LATCHED)
        self._stream = node.create_publisher(Image, prefix + _STREAM, _DEPTH)
        self._replies = node.create_publisher(Image, prefix + _REPLY, _DEPTH)
        self._kept: deque[tuple[int, Views]] = deque(maxlen=KEPT_FRAMES)
        node.create_subscription(Header, prefix + _REQUEST, self._on_request, _DEPTH)
        node.links.append(self)

    @property
    def connected(self) -> bool:
        """Whether every known subscriber would get the next image."""
        return all(
            own.get_subscription_count() >= self._node.count_subscribers(own.topic_name)
            for own in (self._stream, self._replies)
        )

    def status(self) -> dict[str, Any]:
        return {}

    def describe(self, rigs: Sequence[StereoRig], stamp: int) -> None:
        self._cameras.publish(cameras_message(rigs, stamp))

    def offer(self, views: Views, stamp: int, frame_id: str) -> None:
        """Before the pair itself is published."""
        if views and self._replies.get_subscription_count():
            self._kept.appendleft((stamp, views))
        if views and self._stream.get_subscription_count():
            self._stream.publish(image_message(views, standard.header(stamp, frame_id)))

    def _on_request(self, request: Header) -> None:
        """The reply for a frame that is no longer kept is empty."""
        wanted_ns = request.stamp.sec * 10**9 + request.stamp.nanosec
        views = next((views for stamp, views in self._kept.copy() if stamp == wanted_ns), ())
        self._replies.publish(image_message(views, request))


class PeripheryInput:
    """Calls `on_description()` when `rigs` has changed. An image is awaited for at most `patience_s`."""

    def __init__(
        self,
        node: SlamNode,
        lane: ExpressLane,
        prefix: str,
        patience_s: float,
        on_description: Callable[[], None],
    ) -> None:
        self._node, self._lane, self._prefix = node, lane, prefix
        self._patience_s, self._on_description = patience_s, on_description
        self.rigs: tuple[StereoRig, ...] | None = None  # until they are described
        self._images: deque[Image] = deque(maxlen=KEPT_FRAMES)  # the newest first
        self._arrived = threading.Condition()
        self._requested_ns: int | None = None
        self._is_silent = False  # since an image was awaited in vain
        self._topic = lane.subscribe(PointCloud2, prefix + _CAMERAS, self._on_cameras, LATCHED).topic_name
        self._requests = node.create_publisher(Header, prefix + _REQUEST, _DEPTH)
        lane.subscribe(Image, prefix + _REPLY, self._on_reply, _DEPTH)
        # From the start, or the first images would be sent before the subscription is known.
        self._stream = lane.subscribe(Image, prefix + _STREAM, self._on_image, _DEPTH)

    @property
    def is_announced(self) -> bool:
        """Whether a description is on its way."""
        return self.rigs is None and self._node.count_publishers(self._topic) > 0

    @property
    def _is_served(self) -> bool:
        return self._requests.get_subscription_count() > 0

    def adapt(self) -> None:
        """Call a few times a second, between the lane's callbacks."""
        if self._stream and self._is_served:
            self._requests.publish(standard.header(_GREETING_NS, ""))
        elif not (self._stream or self._is_served):
            self._stream = self._lane.subscribe(Image, self._prefix + _STREAM, self._on_image, _DEPTH)

    def request(self, pair_ns: int) -> None:
        if not self._stream and pair_ns != self._requested_ns:
            self._requested_ns = pair_ns
            self._requests.publish(standard.header(pair_ns, ""))

    def wait_for(self, pair_ns: int) -> Image | None:
        def found() -> Image | None:
            return next((image for image in self._images if stamp_ns(image) == pair_ns), None)

        def is_settled() -> bool:
            self.request(pair_ns)  # the stream may have ended meanwhile
            is_passed = self._stream and self._images and stamp_ns(self._images[0]) > pair_ns
            return bool(found() or is_passed or self._is_silent)

        with self._arrived:
            if not self._arrived.wait_for(is_settled, self._patience_s):
                self._is_silent = True
            return found()

    def _on_cameras(self, message: PointCloud2) -> None:
        views = (view for record in records.records(message) for view in records.unnested("view", record))
        self.rigs = tuple(map(records.built_rig, views))
        self._on_description()

    def _on_reply(self, message: Image) -> None:
        if message.width or stamp_ns(message) != _GREETING_NS:
            self._on_image(message)
        elif self._stream and self._is_served:  # a bag may hold replies too
            with self._arrived:
                self._lane.unsubscribe(self._stream)
                self._stream = None
                self._arrived.notify_all()

    def _on_image(self, message: Image) -> None:
        with self._arrived:
            self._images.appendleft(message)
            self._is_silent = False
            self._arrived.notify_all()


class RemoteViews(Sequence[tuple[Pixels, Pixels]]):
    """One frame's, fetched at the first look. All are missing unless an image comes that fits `rigs`."""

    def __init__(self, source: PeripheryInput, pair_ns: int, rigs: Sequence[StereoRig]) -> None:
        self.origin, self._rigs = (source, pair_ns), rigs
        self.companions: Sequence[tuple[PeripheryInput, int]] = ()
        self._views: Views | None = None

    def __len__(self) -> int:
        return len(self._rigs)

    def __getitem__(self, index: Any) -> Any:
        if self._views is None:
            for source, pair_ns in self.companions:
                source.request(pair_ns)
            source, pair_ns = self.origin
            self._views = _split(source.wait_for(pair_ns), self._rigs)
        return self._views[index]


def fetch_together(peripheries: Iterable[Views]) -> None:
    """A look at one pair's requests them all, so that the waits overlap."""
    remote = [own for own in peripheries if isinstance(own, RemoteViews)]
    for own in remote:
        own.companions = [other.origin for other in remote]


def _split(message: Image | None, rigs: Sequence[StereoRig]) -> Views:
    heights = [rig.height for rig in rigs for _ in range(2)]
    if not (message and rigs and (message.height, message.width) == (sum(heights), rigs[0].width)):
        return ()
    tiles = np.vsplit(decode_message(message, "The periphery"), np.cumsum(heights[:-1]))
    return tuple(zip(tiles[::2], tiles[1::2], strict=True))
