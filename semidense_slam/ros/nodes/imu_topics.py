"""The IMU's samples into `feature_odometry`, and `odom_imu` out of it, without waiting for tracking."""

import math
import threading
import time
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu as ImuMessage

from semidense_slam.arrays import Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Imu
from semidense_slam.inertial.extrapolation import Departure, Extrapolator
from semidense_slam.pipeline import Slam
from semidense_slam.ros.links.express import ExpressLane
from semidense_slam.ros.links.imu_output import QUEUE_DEPTH
from semidense_slam.ros.links.mount import Mount, stated_mount
from semidense_slam.ros.links.subscriptions import AdaptiveSubscription
from semidense_slam.ros.messages.imu_message import imu_fields
from semidense_slam.ros.messages.keyframe_topics import Envelope
from semidense_slam.ros.messages.odometry_message import odometry_message
from semidense_slam.ros.node import PATIENCE_S, WATCH_PERIOD_S, SlamNode
from semidense_slam.ros.settings import FrameSettings, ImuSettings, numbers
from semidense_slam.values import TrackedFrame

_WORTH_WAITING_NS = 10**9  # samples further behind are not about to come


class ImuTopics:
    def __init__(self, node: SlamNode, settings: ImuSettings, names: FrameSettings, mount: Mount) -> None:
        self._node, self._settings, self._names, self._camera_mount = node, settings, names, mount
        self._T_left_imu = stated_mount(settings, "imu_mount")
        self._publisher = node.create_publisher(Odometry, "odom_imu", QUEUE_DEPTH)
        self._extrapolator = Extrapolator()
        self._departure: tuple[TrackedFrame, Departure | None, Envelope] | None = None
        self._published: TrackedFrame | None = None
        self._samples: deque[tuple[int, list[float]]] = deque(maxlen=10 * QUEUE_DEPTH)
        self._arrived, self._awaited_ns = threading.Event(), math.inf
        self._frame_id, self._newest_ns, self._count, self._count_at_timeout = "", 0, 0, -1
        self._offset_s, self._asked_at = settings.imu_time_offset_s, 0.0
        self._input = AdaptiveSubscription(
            node,
            ImuMessage,
            settings.topic,
            self._on_sample,
            depth=QUEUE_DEPTH,
            lane=ExpressLane(node),
            raw=True,
        )
        node.every(WATCH_PERIOD_S, self._input.adapt)
        node.links.append(self)

    @property
    def connected(self) -> bool:
        """Always: stereo does not wait for the IMU."""
        return True

    def status(self) -> dict[str, Any]:
        return {"imu_samples": self._count, "imu_time_offset_ms": self._offset_s * 1e3}

    def restart(self) -> Imu:
        """For a new `Slam`. Until the mount is known, that gets no samples."""
        self._departure = None
        noise = [value or None for value in numbers(self._settings, "imu_noise", 4)]
        imu = Imu(np.eye(4) if self._T_left_imu is None else self._T_left_imu, *noise)
        return replace(imu, time_offset_s=self._settings.imu_time_offset_s)

    def feed(self, slam: Slam, frame_ns: int, camera_frame: str) -> None:
        """On the thread that tracks, before each frame."""
        self._wait_for(frame_ns + round(self._offset_s * 1e9))
        if self._T_left_imu is None and self._frame_id:
            self._T_left_imu = self._mount_by_tf(camera_frame)
            if self._T_left_imu is not None:
                slam.odometry.set_imu(self.restart())
        while self._samples and self._T_left_imu is not None:
            slam.odometry.add_imu(*self._samples.popleft())

    def depart(self, frame: TrackedFrame, departure: Departure | None, envelope: Envelope) -> None:
        self._departure = frame, departure, envelope
        self._offset_s = departure.model.time_offset_s if departure else self._offset_s

    def _wait_for(self, sample_ns: int) -> None:
        """Only while samples are coming, so that a gap delays one frame."""
        self._arrived.clear()
        self._awaited_ns = sample_ns
        is_coming = (
            sample_ns > self._newest_ns
            and self._count > self._count_at_timeout
            and (not self._count or sample_ns - self._newest_ns < _WORTH_WAITING_NS)
        )
        if is_coming and not self._arrived.wait(self._settings.imu_wait_ms / 1e3):
            self._count_at_timeout = self._count
        self._awaited_ns = math.inf

    def _mount_by_tf(self, camera_frame: str) -> Pose | None:
        listener, self._asked_at = self._camera_mount.listener, self._asked_at or time.monotonic()
        T_left_imu = listener.lookup(camera_frame, self._frame_id)
        is_overdue = time.monotonic() - self._asked_at > PATIENCE_S
        if T_left_imu is None and is_overdue:  # the camera may be placed only by assumption
            T_base_imu = listener.lookup(self._names.base_frame, self._frame_id)
            if T_base_imu is not None:
                T_left_imu = se3.between(self._camera_mount.find(camera_frame), T_base_imu)
        problem = (
            f"The IMU is not used: TF has no transform from '{camera_frame}' to '{self._frame_id}'. Publish "
            "one, or give a calibration that holds the IMU."
        )
        self._node.report("imu_frame", problem if T_left_imu is None and is_overdue else None)
        return T_left_imu

    def _on_sample(self, serialized: bytes) -> None:
        taken_ns, frame_id, readings = imu_fields(serialized)
        self._samples.append((taken_ns, readings))
        self._frame_id, self._newest_ns = frame_id or self._names.base_frame, taken_ns
        self._count += 1
        if taken_ns >= self._awaited_ns:
            self._arrived.set()
        self._extrapolator.add(taken_ns, readings)
        if (newest := self._departure) and self._publisher.get_subscription_count():
            frame, departure, envelope = newest
            self._publish(self._extrapolator.at(taken_ns, frame, departure), envelope)

    def _publish(self, frame: TrackedFrame, envelope: Envelope) -> None:
        before = self._published.stamp_ns if self._published else 0
        step_s = min(max((frame.stamp_ns - before) * 1e-9, 1e-3), 0.1)
        frame = self._published = replace(frame, covariance=frame.velocity_covariance * step_s**2)
        previous = replace(frame, stamp_ns=frame.stamp_ns - round(step_s * 1e9))
        self._publisher.publish(odometry_message(frame, previous, envelope, self._names))
