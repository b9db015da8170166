"""`obstacles` and the depth images, made beside odometry, whose process already has the images."""

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.calibration import from_camera_info
from semidense_slam.io.masks import read_masks
from semidense_slam.obstacles.depth_camera import DepthCamera
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.ros.links.stereo import Cameras, StereoInput
from semidense_slam.ros.messages import standard
from semidense_slam.ros.meters import Rate, Stopwatch
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.settings import InputSettings, ObstacleSettings
from semidense_slam.values import StereoFrame

_FURTHER_PAIRS = ("pair2/", "pair3/")  # as `rectify` names their topics
_QUEUE_DEPTH = 5
_FRESH_S = 0.15  # a pair that lags or is silent for longer is left out
_HISTORY = 12  # frames kept of each pair, since the first one comes through odometry's queue
_POINT = np.dtype([(name, "f4") for name in "xyz"])


class Sight(NamedTuple):
    """One rectified pair of images, and all that is needed to place what it shows."""

    frame: StereoFrame
    rig: StereoRig
    camera_frame: str
    T_base_cam: Pose | None
    misalignment: Array | None = None
    is_faulty: bool = False


class ObstacleTopics:
    """Measures only what has a subscriber, on a thread of its own that skips to the newest images.

    `find_mount(frame)` is the transform from an optical frame to `base_frame`, or None.
    """

    def __init__(
        self,
        node: SlamNode,
        inputs: InputSettings,
        rectify: RectifyConfig,
        base_frame: str,
        find_mount: Callable[[str], Pose | None],
    ) -> None:
        self._node, self._inputs, self._base_frame, self._find_mount = node, inputs, base_frame, find_mount
        self._rectify = rectify
        self._passing = RectifyConfig(downsample=1, bit_depth=rectify.bit_depth, check_images=False)
        self._settings = node.declare(ObstacleSettings())
        self._cloud = node.create_publisher(PointCloud2, "obstacles", _QUEUE_DEPTH)
        self._pairs = [_Pair(node, "")]
        self._worker = node.start_worker("obstacles", self._measure, depth=1, background=True)
        self._lock = threading.Lock()  # each pair arrives on its own thread
        self._measured_ns: int | None = None
        self._stopwatch, self._rate = Stopwatch(), Rate()
        node.every(0.5, self._find_pairs)

    def offer(self, sight: Sight) -> None:
        """The first pair's newest images. This returns at once."""
        self._offer(self._pairs[0], sight)

    def status(self) -> dict[str, Any]:
        return {
            "obstacles_hz": self._rate.update(self._worker.done),
            "obstacles_ms": self._stopwatch.recent_ms,
        }

    def _is_wanted(self, pair: "_Pair") -> bool:
        return self._cloud.get_subscription_count() > 0 or pair.is_watched

    def _find_pairs(self) -> None:
        """Further pairs need no parameter: they count as soon as something publishes their images."""
        for prefix in _FURTHER_PAIRS:
            topic = self._node.resolve_topic_name(f"{prefix}left/image_rect")
            topic += "/compressed" if self._inputs.image_transport == "compressed" else ""
            if all(pair.prefix != prefix for pair in self._pairs) and self._node.count_publishers(topic):
                pair = _Pair(self._node, prefix)
                self._pairs = [*self._pairs, pair]
                on_pair, wanted = partial(self._on_further_pair, pair), partial(self._is_wanted, pair)
                StereoInput(self._node, self._inputs, "rect", on_pair, prefix, wanted=wanted)

    def _on_further_pair(self, pair: "_Pair", frame: StereoFrame, cameras: Cameras) -> None:
        if cameras is not pair.cameras:
            calibration = from_camera_info(cameras.left, cameras.right, rectified=True)
            given = cameras.left_mask, cameras.right_mask
            masks = read_masks(self._rectify, 1 + _FURTHER_PAIRS.index(pair.prefix), calibration, given)
            pair.to_8_bits = StereoRectifier(calibration, self._passing, masks=masks)
            pair.rig, pair.cameras = pair.to_8_bits.rig, cameras
        T_base_optical = self._find_mount(cameras.frames[0])
        T_optical_cam = pair.rig.T_optical_rect
        T_base_cam = None if T_base_optical is None else T_base_optical @ T_optical_cam
        self._offer(pair, Sight(pair.to_8_bits.rectify(frame), pair.rig, cameras.frames[0], T_base_cam))

    def _offer(self, pair: "_Pair", sight: Sight) -> None:
        """The first pair that is sending sets the pace."""
        stamp_ns, now = sight.frame.stamp_ns, time.monotonic()
        with self._lock:
            step_ns = 0 if pair.stamp_ns is None else stamp_ns - pair.stamp_ns
            pair.stamp_ns, pair.arrived_at = stamp_ns, now
            if step_ns < 0:
                self._measured_ns = None
                pair.sights = []
            if not any(map(self._is_wanted, self._pairs)):
                return
            pair.sights = [*pair.sights[1 - _HISTORY :], sight]
            leader = next(each for each in self._pairs if now - each.arrived_at < _FRESH_S)
            if pair is not leader or not self._is_due(stamp_ns, step_ns):
                return
            self._measured_ns = stamp_ns
        self._worker.put(pair, sight)

    def _is_due(self, stamp_ns: int, step_ns: int) -> bool:
        """Whether to wait for the next frame would be too slow."""
        if self._measured_ns is None:
            return True
        since_ns = stamp_ns - self._measured_ns
        if since_ns <= 0:  # another pair has led: this one either catches up, or has a clock of its own
            return since_ns < -(10**9)
        return since_ns + step_ns > 1.01e9 / self._settings.obstacle_rate_hz

    def _measure(self, leader: "_Pair", leading: Sight) -> None:
        stamp_ns, clouds = leading.frame.stamp_ns, []
        with self._stopwatch:
            for pair in filter(self._is_wanted, self._pairs):
                sight = leading if pair is leader else self._sight_at(pair, stamp_ns)
                if sight:
                    depth = pair.measure(sight)
                    if self._cloud.get_subscription_count() and self._is_mounted(pair, sight):
                        assert pair.camera and sight.T_base_cam is not None
                        points = pair.camera.points(depth, self._settings.obstacle_max_range_m)
                        clouds.append(se3.transform(sight.T_base_cam, points))
            if clouds:  # an empty cloud would say that a camera has looked
                rows = np.ascontiguousarray(np.concatenate(clouds), np.float32).view(_POINT).ravel()
                self._cloud.publish(standard.table_message(rows, standard.header(stamp_ns, self._base_frame)))

    def _sight_at(self, pair: "_Pair", stamp_ns: int) -> Sight | None:
        sights = pair.sights
        nearest = min(sights, key=lambda sight: abs(sight.frame.stamp_ns - stamp_ns), default=None)
        if nearest and abs(nearest.frame.stamp_ns - stamp_ns) <= _FRESH_S * 1e9:
            return nearest
        if len(sights) == _HISTORY and time.monotonic() - pair.arrived_at < _FRESH_S:
            self._node.report_loss(
                f"{pair.prefix}lag",
                f"obstacles lacks {pair.prefix or 'the first pair'}: none of its stamps is within "
                f"{_FRESH_S} s of the others'. Stamp all cameras by one clock, or lower the load.",
            )
        return None

    def _is_mounted(self, pair: "_Pair", sight: Sight) -> bool:
        problem = (
            f"obstacles lacks {pair.prefix}: TF has no transform from '{self._base_frame}' to "
            f"'{sight.camera_frame}'. Publish it on /tf_static."
        )
        self._node.report(f"{pair.prefix}mount", problem if sight.T_base_cam is None else None)
        return sight.T_base_cam is not None


class _Pair:
    to_8_bits: StereoRectifier
    rig: StereoRig

    def __init__(self, node: SlamNode, prefix: str) -> None:
        self.prefix = prefix
        self.sights: list[Sight] = []  # replaced, never changed, since two threads use it
        self.stamp_ns: int | None = None
        self.arrived_at = -np.inf
        self.cameras: Cameras | None = None
        self.camera: DepthCamera | None = None
        self._image = node.create_publisher(Image, f"{prefix}depth/image_rect", _QUEUE_DEPTH)
        self._info = node.create_publisher(CameraInfo, f"{prefix}depth/camera_info", _QUEUE_DEPTH)

    @property
    def is_watched(self) -> bool:
        return bool(self._image.get_subscription_count() or self._info.get_subscription_count())

    def measure(self, sight: Sight) -> Array:
        """Gives the depth image, and publishes it."""
        if self.camera is None or self.camera.stereo_rig is not sight.rig:
            self.camera = DepthCamera(sight.rig)
            self._calibration = Cameras.from_rig(self.camera.rig).left
        depth = self.camera.depth(sight.frame.left, sight.frame.right, sight.misalignment)
        if sight.is_faulty:  # no range can be trusted, but the fault may be something on a lens
            depth[depth > 0] = np.nan
        if self.is_watched:
            self._calibration.header = stamped = standard.header(sight.frame.stamp_ns, sight.camera_frame)
            height, width = depth.shape
            message = Image(header=stamped, height=height, width=width, encoding="32FC1", step=4 * width)
            self._info.publish(self._calibration)
            self._image.publish(standard.filled(message, depth))
        return depth
