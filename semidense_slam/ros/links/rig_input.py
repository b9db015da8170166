"""The rectified pairs of a whole rig into `feature_odometry`, as frames that it can track."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.config import Config
from semidense_slam.geometry.rig import MountedPair, Rig, StereoRig
from semidense_slam.io.calibration import from_camera_info
from semidense_slam.io.grouping import Group, PairGrouper
from semidense_slam.io.masks import read_masks
from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.ros.links.mount import stated_mount
from semidense_slam.ros.links.periphery import fetch_together
from semidense_slam.ros.links.stereo import QUEUE_DEPTH, Cameras, StereoInput
from semidense_slam.ros.links.transforms import Listener
from semidense_slam.ros.node import PATIENCE_S, WATCH_PERIOD_S, SlamNode
from semidense_slam.ros.settings import InputSettings, PairSettings
from semidense_slam.values import RigFrame, StereoFrame

_IDLE_S = 0.3  # without images, after which a frame waits for no other pair


@dataclass(eq=False)
class PairCameras:
    cameras: Cameras
    checker: StereoRectifier  # on rectified images it only checks them and brings them to 8 bits
    known_at: float

    @property
    def rig(self) -> StereoRig:
        return self.checker.rig

    @property
    def frame(self) -> str:
        return self.cameras.frames[0]


class RigInput:
    """Further pairs need no parameter: they count as soon as their images and their mounts are there.

    `on_frame(frame, rig)` gets the same `rig` until something in it changes. `on_unused(number, images)` gets
    the pairs that are not in it, while `is_wanted(number)`. Both are called on one thread.
    """

    def __init__(
        self,
        node: SlamNode,
        config: Config,
        inputs: InputSettings,
        listener: Listener,
        on_frame: Callable[[RigFrame, Rig], None],
        on_unused: Callable[[int, StereoFrame], None],
        is_wanted: Callable[[int], bool],
    ) -> None:
        self._node, self._config, self._settings, self._listener = node, config, inputs, listener
        self._on_frame, self._on_unused, self._is_wanted = on_frame, on_unused, is_wanted
        self._counts = counts = node.declare(PairSettings())
        self._stated = [np.eye(4), stated_mount(counts, "mount2"), stated_mount(counts, "mount3")]
        self.pairs: dict[int, PairCameras] = {}
        self._mounts: dict[int, Pose] = {}  # of those in use
        self._rig: Rig | None = None
        self._grouper = PairGrouper[tuple[StereoFrame, PairCameras]](
            min(counts.pairs, counts.max_pairs), is_patient=counts.pair_wait_ms > 0
        )
        self._idle_s = counts.pair_wait_ms / 1e3 or _IDLE_S
        self._heard_at: float | None = None
        first = StereoInput(node, inputs, "rect", partial(self._on_pair, 0), periphery_wait_s=self._idle_s)
        self._inputs = {0: first}
        self._watch()
        node.every(WATCH_PERIOD_S, self._watch)

    @property
    def is_behind(self) -> bool:
        """Whether the next frame is waiting already. Never in a lossless replay, which can wait."""
        return not self._counts.pair_wait_ms and self._inputs[0].waiting >= len(self._inputs)

    def mount(self, number: int) -> Pose | None:
        """The pair's T_first_left."""
        if self._stated[number] is not None or not {0, number} <= self.pairs.keys():
            return self._stated[number]
        first, own = self.pairs[0].frame, self.pairs[number].frame
        return None if first == own else self._listener.lookup(first, own)

    def _watch(self) -> None:
        for number, prefix in enumerate(PAIR_PREFIXES):
            topic = self._node.resolve_topic_name(f"{prefix}left/image_rect")
            topic += "/compressed" if self._settings.image_transport == "compressed" else ""
            if number not in self._inputs and (
                number < self._counts.pairs or self._node.count_publishers(topic)
            ):
                self._inputs[number] = StereoInput(
                    *(self._node, self._settings, "rect", partial(self._on_pair, number), prefix),
                    wanted=partial(self._is_needed, number),
                    beside=self._inputs[0],
                    periphery_wait_s=self._idle_s,
                )
                self._is_wanted(number)  # which offers its topics before the first image
        if len(self._inputs) > 1 and self._heard_at and time.monotonic() - self._heard_at > self._idle_s:
            self._heard_at = None
            self._inputs[0].run(lambda: self._give(self._grouper.flush()))

    def _is_needed(self, number: int) -> bool:
        may_join = not {0, number} <= self.pairs.keys() or self.mount(number) is not None
        return self._is_wanted(number) or (number < self._counts.max_pairs and may_join)

    def _on_pair(self, number: int, images: StereoFrame, cameras: Cameras) -> None:
        if number not in self.pairs or cameras is not self.pairs[number].cameras:
            self.pairs[number], self._rig = self._described(number, cameras), None
        pair = self.pairs[number]
        images = pair.checker.rectify(images)
        self._node.report(f"{PAIR_PREFIXES[number]}rectification", pair.checker.check.warning or None)
        if self._is_used(number):
            self._heard_at = time.monotonic()
            self._give(self._grouper.add(number, images.stamp_ns, (images, pair)))
            self._heard_at = time.monotonic()
        else:
            self._on_unused(number, images)

    def _is_used(self, number: int) -> bool:
        if number not in self._mounts and number < self._counts.max_pairs:
            if (mount := self.mount(number)) is not None:
                self._mounts[number], self._rig = mount, None
            problem = (
                f"Odometry lacks {PAIR_PREFIXES[number]}: nothing says where it sits. Publish the transform "
                f"to '{self.pairs[number].frame}' on /tf_static, or give a calibration of the whole rig."
            )
            is_overdue = mount is None and time.monotonic() - self.pairs[number].known_at > PATIENCE_S
            self._node.report(f"{PAIR_PREFIXES[number]}place", problem if is_overdue else None)
        return number in self._mounts

    def _give(self, groups: Iterable[Group[tuple[StereoFrame, PairCameras]]]) -> None:
        for group in groups if 0 in self._mounts else ():  # the first pair is the body
            if self._inputs[0].waiting > QUEUE_DEPTH * len(self._inputs):
                self._inputs[0].skipped += 1  # a full queue would drop single pairs, and spoil every frame
                continue
            if self._rig is None:
                views = {n: (self.pairs[n].rig, *self.pairs[n].cameras.periphery) for n in self._mounts}
                self._rig = Rig.of_pairs(
                    {n: MountedPair(views[n], mount) for n, mount in self._mounts.items()}
                )
            current = {n: images for n, (images, pair) in group.items.items() if pair is self.pairs[n]}
            fetch_together(images.periphery for images in current.values())
            self._on_frame(RigFrame(group.stamp_ns, current), self._rig)

    def _described(self, number: int, cameras: Cameras) -> PairCameras:
        given = self._config.rectify
        checks = given.check_images and not given.online_extrinsics  # which starts with rows that are off
        passing = RectifyConfig(downsample=1, bit_depth=given.bit_depth, check_images=checks)
        calibration = from_camera_info(cameras.left, cameras.right, rectified=True)
        masks = read_masks(given, number, calibration, (cameras.left_mask, cameras.right_mask))
        checker = StereoRectifier(calibration, passing, self._config.self_calibrates, masks)
        return PairCameras(cameras, checker, time.monotonic())
