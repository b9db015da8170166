"""`obstacles` and the depth images, made beside odometry, whose process already has the images."""

import threading
import time
from typing import Any, NamedTuple

import numpy as np
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.obstacles.depth_camera import DepthCamera
from semidense_slam.ros.links.stereo import Cameras
from semidense_slam.ros.messages import standard
from semidense_slam.ros.meters import Rate, Stopwatch
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.settings import ObstacleSettings
from semidense_slam.values import StereoFrame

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
    """Measures only what has a subscriber, on a thread of its own that skips to the newest images."""

    def __init__(self, node: SlamNode, base_frame: str) -> None:
        self._node, self._base_frame = node, base_frame
        self._settings = node.declare(ObstacleSettings())
        self._cloud = node.create_publisher(PointCloud2, "obstacles", _QUEUE_DEPTH)
        self._pairs = {0: _Pair(node, "")}  # replaced, never changed, since three threads use it
        self._lock = threading.Lock()
        self._worker = node.start_worker("obstacles", self._measure, depth=1, background=True)
        self._measured_ns: int | None = None
        self._stopwatch, self._rate = Stopwatch(), Rate()

    def wants(self, number: int) -> bool:
        """A further pair gets its topics once it is asked about."""
        return self._is_wanted(self._pair(number))

    def status(self) -> dict[str, Any]:
        return {
            "obstacles_hz": self._rate.update(self._worker.done),
            "obstacles_ms": self._stopwatch.recent_ms,
        }

    def _is_wanted(self, pair: "_Pair") -> bool:
        return self._cloud.get_subscription_count() > 0 or pair.is_watched

    def _pair(self, number: int) -> "_Pair":
        with self._lock:
            if number not in self._pairs:
                self._pairs = dict(
                    sorted({**self._pairs, number: _Pair(self._node, PAIR_PREFIXES[number])}.items())
                )
            return self._pairs[number]

    def offer(self, number: int, sight: Sight) -> None:
        """A pair's newest images. This returns at once. The first pair that is sending sets the pace."""
        pair, stamp_ns, now = self._pair(number), sight.frame.stamp_ns, time.monotonic()
        step_ns = 0 if pair.stamp_ns is None else stamp_ns - pair.stamp_ns
        pair.stamp_ns, pair.arrived_at = stamp_ns, now
        if step_ns < 0:
            self._measured_ns = None
            pair.sights = []
        if not any(map(self._is_wanted, self._pairs.values())):
            return
        pair.sights = [*pair.sights[1 - _HISTORY :], sight]
        leader = next(each for each in self._pairs.values() if now - each.arrived_at < _FRESH_S)
        if pair is leader and self._is_due(stamp_ns, step_ns):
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
            for pair in filter(self._is_wanted, self._pairs.values()):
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
    def __init__(self, node: SlamNode, prefix: str) -> None:
        self.prefix = prefix
        self.sights: list[Sight] = []  # replaced, never changed, since two threads use it
        self.stamp_ns: int | None = None
        self.arrived_at = -np.inf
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
