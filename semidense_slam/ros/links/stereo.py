"""Stereo pairs and their cameras, into and out of a node."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from std_msgs.msg import Header

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.calibration import camera_info_fields
from semidense_slam.io.encodings import decode_message, stamp_ns
from semidense_slam.io.pairing import StereoPairer
from semidense_slam.ros.links import periphery
from semidense_slam.ros.links.channels import Channel, Sender, receive_locally
from semidense_slam.ros.links.express import ExpressLane
from semidense_slam.ros.links.subscriptions import LATCHED, AdaptiveSubscription
from semidense_slam.ros.links.watchdog import explain_no_pairs, explain_silence, offer_cameras
from semidense_slam.ros.messages import standard
from semidense_slam.ros.meters import Rate
from semidense_slam.ros.node import PATIENCE_S, WATCH_PERIOD_S, SlamNode
from semidense_slam.ros.settings import InputSettings
from semidense_slam.ros.worker import Worker
from semidense_slam.values import StereoFrame

SIDES = ("left", "right")
FRAMES = ("left_camera_optical_frame", "right_camera_optical_frame")  # where the input names none
QUEUE_DEPTH = 7  # pairs that may wait for a busy node, as while the first one has its tables built
_AFTER_STAMP = 12  # bytes of a serialised message
_TOPICS = {"raw": ("image_raw", "camera_info_raw"), "rect": ("image_rect", "camera_info")}
_INFO_FIELDS = ("width", "height", "distortion_model", "d", "k", "r", "p", "binning_x", "binning_y", "roi")


@dataclass(frozen=True, eq=False)
class Cameras:
    """Stays the same object until something in it changes, so `is` tells whether to recompute."""

    left: CameraInfo
    right: CameraInfo
    left_mask: Array | None = None
    right_mask: Array | None = None
    periphery: tuple[StereoRig, ...] = ()

    @classmethod
    def from_calibration(cls, calibration: StereoCalibration, frames: Sequence[str] = FRAMES) -> "Cameras":
        halves = zip(camera_info_fields(calibration), frames, strict=True)
        left, right = (CameraInfo(header=Header(frame_id=frame), **fields) for fields, frame in halves)
        return cls(left, right)

    @classmethod
    def from_rig(
        cls, rig: StereoRig, frames: Sequence[str] = FRAMES, periphery: Sequence[StereoRig] = ()
    ) -> "Cameras":
        cameras = cls.from_calibration(StereoCalibration.from_rig(rig), frames)
        return cls(cameras.left, cameras.right, rig.left_mask, rig.right_mask, tuple(periphery))

    @property
    def frames(self) -> tuple[str, str]:
        return self.left.header.frame_id, self.right.header.frame_id


def frame_names(prefix: str) -> list[str]:
    """The optical frames of a pair whose images name none."""
    return [prefix.replace("/", "_") + name for name in FRAMES]


def _topics(prefix: str, name: str) -> list[str]:
    return [f"{prefix}{side}/{name}" for side in SIDES]


class StereoOutput:
    """Publishes `left/image_<kind>` and the rest, for `kind` "raw" or "rect". `prefix` ends in a slash."""

    def __init__(self, node: SlamNode, kind: str, prefix: str = "", required: bool = True) -> None:
        images, infos = (_topics(prefix, name) for name in _TOPICS[kind])
        topics = dict.fromkeys(images, Image) | dict.fromkeys(infos, CameraInfo)
        self._periphery = periphery.PeripheryOutput(node, prefix) if kind == "rect" else None
        self._sender = Sender(node, Channel(topics, 10, self._encode), required)
        masks = _topics(prefix, "mask") if kind == "rect" else []
        self._mask_publishers = [node.create_publisher(Image, topic, LATCHED) for topic in masks]
        self._cameras: Cameras | None = None
        self._infos: list[CameraInfo] = []  # copies, which get each frame's stamp

    def publish(self, frame: StereoFrame, cameras: Cameras) -> None:
        """Receivers in this process get the very arrays: never write to them afterwards."""
        if cameras is not self._cameras:
            self._cameras = cameras
            self._infos = [standard.restamped(info, 0) for info in (cameras.left, cameras.right)]
            stamped = standard.header(frame.stamp_ns, cameras.left.header.frame_id)
            masks = cameras.left_mask, cameras.right_mask
            for publisher, mask in zip(self._mask_publishers, masks, strict=False):
                image = np.zeros((0, 0)) if mask is None else mask
                publisher.publish(standard.image_message(image.astype(np.uint8), stamped))
            if self._periphery:
                self._periphery.describe(cameras.periphery, frame.stamp_ns)
        if self._periphery:
            self._periphery.offer(frame.periphery, frame.stamp_ns, cameras.left.header.frame_id)
        self._sender.send(frame, cameras)

    def _encode(self, frame: StereoFrame, cameras: Cameras) -> list[Any]:
        for info in self._infos:
            info.header.stamp = standard.time_message(frame.stamp_ns)
        images = zip((frame.left, frame.right), self._infos, strict=True)
        return [*(standard.image_message(image, info.header) for image, info in images), *self._infos]


class StereoInput:
    """Calls `on_pair(frame, cameras)` on a thread of its own, with grey images of 8 or 16 bits.

    Without `needs_info` a pair does not wait for CameraInfo, and `cameras` may hold only the images' frames.
    While `wanted()` is false, no image travels. One that is made `beside` another shares its thread, so that
    the pairs of both keep their order.
    """

    def __init__(
        self,
        node: SlamNode,
        settings: InputSettings,
        kind: str,
        on_pair: Callable[[StereoFrame, Cameras], None],
        prefix: str = "",
        needs_info: bool = True,
        wanted: Callable[[], bool] = lambda: True,
        beside: "StereoInput | None" = None,
        periphery_wait_s: float = 1.0,
    ) -> None:
        self._wanted, self._periphery_wait_s = wanted, periphery_wait_s
        self._node, self._on_pair, self._needs_info = node, on_pair, needs_info
        self._shares_thread = beside is not None
        self._worker: Worker = (
            beside._worker if beside else node.start_worker(f"{prefix}pairs", lambda job: job(), 0)
        )
        self._worker.deepen(QUEUE_DEPTH * (2 if beside else 1))  # with room to drop whole frames of a rig
        self._done = 0
        self._periphery: periphery.PeripheryInput | None = None
        self._pairer: StereoPairer[Any] = StereoPairer(round(settings.sync_tolerance_ms * 1e6))
        self._rate = Rate()
        self._prefix = prefix
        self._images: list[AdaptiveSubscription] = []
        self._info_inputs: list[AdaptiveSubscription] = []
        self._mask_topics: list[str] = []
        self._infos: list[CameraInfo | None] = [None, None]
        self._info_bytes = [b"", b""]  # far quicker to compare, but padding may differ too
        self._masks: dict[int, Image | None] = {}
        self._cameras: Cameras | None = None
        self._held: list[Any] = []  # pairs that came before their cameras
        self._held_dropped = 0
        self._dropped_before = self.skipped = 0  # the latter by whoever takes the pairs
        self._first_pair_at: float | None = None
        self._image_at = [time.monotonic()] * 2
        self._pair_at = time.monotonic()
        node.links.append(self)
        self.is_remote = not receive_locally(node, _topics(prefix, _TOPICS[kind][0])[0], self._on_local_pair)
        if self.is_remote:
            self._lane = ExpressLane(node)
            with self._lane.lock:
                self._subscribe(settings, kind)

    @property
    def connected(self) -> bool:
        return all(self._node.count_publishers(entry.topic) for entry in self._images)

    def status(self) -> dict[str, Any]:
        dropped = self.skipped + (0 if self._shares_thread else self._worker.dropped)
        if dropped > self._dropped_before:
            self._dropped_before = dropped
            self._node.report_loss(
                f"{self._prefix}overload",
                f"{dropped} pairs have been dropped, because they come faster than this node "
                "works. Lower the frame rate or the image size.",
            )
        values = {
            "pairs": self._done,
            "rate_hz": self._rate.update(self._done),
            "dropped_pairs": self._dropped_before + self._held_dropped,
            "unpaired_images": self._pairer.dropped,
            "refusing": self._node.has_problem(f"{self._prefix}images"),
        }
        return {self._prefix + key: value for key, value in values.items()}

    @property
    def waiting(self) -> int:
        return self._worker.waiting

    def run(self, job: Callable[[], None]) -> None:
        """On its thread, after the pairs that are waiting."""
        self._worker.put(job)

    def _subscribe(self, settings: InputSettings, kind: str) -> None:
        node, lane = self._node, self._lane
        is_compressed = settings.image_transport == "compressed"
        image_type = CompressedImage if is_compressed else Image
        for side, name in enumerate(SIDES):
            image, info = (f"{self._prefix}{name}/{end}" for end in _TOPICS[kind])
            if is_compressed:  # as in image_transport, remapping applies to the base name
                image = f"{node.resolve_topic_name(image)}/compressed"
            on_image, on_info = partial(self._on_image, side), partial(self._on_info, side)
            self._images.append(
                AdaptiveSubscription(node, image_type, image, on_image, settings.image_qos, lane=lane)
            )
            if self._needs_info:
                self._info_inputs.append(
                    AdaptiveSubscription(node, CameraInfo, info, on_info, "auto", True, lane=lane, raw=True)
                )
            if kind == "rect":
                topic, on_mask = f"{self._prefix}{name}/mask", partial(self._on_mask, side)
                self._mask_topics.append(lane.subscribe(Image, topic, on_mask, LATCHED).topic_name)
        if kind == "rect":
            self._periphery = periphery.PeripheryInput(
                node, lane, self._prefix, self._periphery_wait_s, self._on_periphery
            )
        node.every(WATCH_PERIOD_S, partial(lane.call, self._watch))
        for subscription in (*self._images, *self._info_inputs):
            subscription.pause(not self._wanted())

    def _on_local_pair(self, frame: StereoFrame, cameras: Cameras) -> None:
        if self._wanted():
            self.run(partial(self._work, frame, cameras))

    def _on_image(self, side: int, message: Any) -> None:
        now = time.monotonic()
        if now - max(self._image_at) > PATIENCE_S:  # the stream begins: give the other side its time too
            self._image_at, self._pair_at = [now, now], now
        self._image_at[side] = now
        pair = self._pairer.add(side, stamp_ns(message), message)
        if pair:
            self._pair_at = now
            self._first_pair_at = self._first_pair_at or self._pair_at
            self._held.append(pair)
            if len(self._held) > QUEUE_DEPTH:
                self._held_dropped += 1
                del self._held[0]
            self._release()

    def _on_info(self, side: int, serialized: bytes) -> None:
        """The stamp is ignored: drivers leave it 0, or send the message once."""
        if serialized[_AFTER_STAMP:] == self._info_bytes[side]:
            return
        self._info_bytes[side] = serialized[_AFTER_STAMP:]
        known, info = self._infos[side], deserialize_message(serialized, CameraInfo)
        if known is None or _content(known) != _content(info):
            self._infos[side], self._cameras = info, None
            self._release()

    def _on_mask(self, side: int, message: Image) -> None:
        self._masks[side], self._cameras = message if message.width else None, None
        self._release()

    def _on_periphery(self) -> None:
        self._cameras = None
        self._release()

    def _release(self) -> None:
        if self._held and self._cameras is None:
            self._cameras = self._gather_cameras(self._held[0])
        while self._held and self._cameras:
            self.run(partial(self._work, self._held.pop(0), self._cameras))

    def _gather_cameras(self, pair: Any) -> Cameras | None:
        if self._needs_info and not all(self._infos):
            return None
        announced = [
            side for side, topic in enumerate(self._mask_topics) if self._node.count_publishers(topic)
        ]
        is_early = time.monotonic() - (self._first_pair_at or 0) < PATIENCE_S
        outer = self._periphery
        if is_early and (
            any(side not in self._masks for side in announced) or (outer and outer.is_announced)
        ):
            return None
        left, right = (standard.restamped(info or CameraInfo(), 0) for info in self._infos)
        for info, image in ((left, pair.left), (right, pair.right)):
            info.header.frame_id = info.header.frame_id or image.header.frame_id
        return Cameras(
            left, right, self._decoded_mask(0), self._decoded_mask(1), (outer.rigs or ()) if outer else ()
        )

    def _decoded_mask(self, side: int) -> Array | None:
        message = self._masks.get(side)
        try:
            return message and (decode_message(message, self._mask_topics[side]) > 0).astype(np.uint8) * 255
        except SlamError as error:
            self._node.say_once(f"{error} The mask is ignored.")
            return None

    def _work(self, pair: Any, cameras: Cameras) -> None:
        try:
            self._on_pair(self._decoded(pair, cameras), cameras)
            self._node.report(f"{self._prefix}images", None)
        except SlamError as error:
            self._node.report(f"{self._prefix}images", str(error), error=True)
        finally:
            self._done += 1

    def _decoded(self, pair: Any, cameras: Cameras) -> StereoFrame:
        if not isinstance(pair, StereoFrame):
            halves = zip((pair.left, pair.right), self._images, strict=True)
            left, right = (decode_message(half, f"The image on {entry.topic}") for half, entry in halves)
            outer = self._periphery and periphery.RemoteViews(
                self._periphery, pair.stamp_ns, cameras.periphery
            )
            pair = StereoFrame(pair.stamp_ns, left, right, periphery=outer or ())
        return pair

    def _watch(self) -> None:
        is_paused = not self._wanted()
        for subscription in (*self._images, *self._info_inputs):
            subscription.pause(is_paused)
            if not is_paused:
                subscription.adapt()
        if self._periphery:
            self._periphery.adapt()
        if is_paused:
            self._pair_at = time.monotonic()
            self._image_at = [self._pair_at] * 2
        self._release()
        now = time.monotonic()
        silent = [side for side in (0, 1) if now - self._image_at[side] > PATIENCE_S]
        problems = [
            explain_silence(self._node, self._images[side], self._pairer.received[side] > 0)
            for side in silent
        ]
        if len(silent) == 1:
            problems.append(f"Only the {SIDES[1 - silent[0]]} camera is sending, and stereo needs both.")
        elif not silent and min(self._image_at) - self._pair_at > PATIENCE_S and self._pairer.dropped > 4:
            problems.append(explain_no_pairs([entry.topic for entry in self._images], self._pairer))
        elif not silent and self._held and now - (self._first_pair_at or now) > PATIENCE_S:
            missing = [entry for entry, info in zip(self._info_inputs, self._infos, strict=False) if not info]
            problems += [explain_silence(self._node, entry, False) for entry in missing]
        if silent and not self._prefix and not self._first_pair_at:
            problems.append(offer_cameras(self._node, self._images))
        self._node.report(f"{self._prefix}input", " ".join(problems).strip() or None)


def _content(info: CameraInfo) -> tuple[Any, ...]:
    values = (getattr(info, name) for name in _INFO_FIELDS)
    return info.header.frame_id, *(bytes(value) if hasattr(value, "tobytes") else value for value in values)
