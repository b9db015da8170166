"""The node that gives `odom` and `obstacles` to PX4 or ArduPilot, and publishes their IMU."""

import time
from importlib.util import find_spec
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, PointCloud2

from semidense_slam.arrays import Array
from semidense_slam.autopilot import poses
from semidense_slam.autopilot.config import AutopilotSettings
from semidense_slam.errors import SlamError
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.links.imu_output import imu_message
from semidense_slam.ros.messages import standard
from semidense_slam.ros.node import PATIENCE_S, WATCH_PERIOD_S, SlamNode
from semidense_slam.ros.settings import FrameSettings

_FLIP = np.array([1.0, -1.0, -1.0])  # between ROS's forward, left, up and MAVLink's forward, right, down
_FLIP_POSE, _FLIP_TWIST = np.diag([*_FLIP, 1.0]), np.diag([*_FLIP, *_FLIP])
_LOST_VARIANCE = 9999.0
_OTHER_CLOCK_NS = 60 * 10**9  # no queue is this long
_OTHER_CLOCK = (
    "The camera's stamps are not of this node's clock, so its latency is taken as zero. Stamp the images "
    "with ROS time, or for a bag set use_sim_time:=true."
)
_UNUSED_OBSTACLES = (
    "Obstacles do not go to the autopilot: they are older than autopilot.max_age_s, or neither it nor odom "
    "gives an attitude to level them."
)


class AutopilotNode(SlamNode):
    def __init__(self, **options: Any) -> None:
        if not (find_spec("pymavlink") and find_spec("serial")):
            raise SlamError("The autopilot node needs pymavlink and pyserial: pip install pymavlink pyserial")
        from semidense_slam.autopilot.bridge import Bridge

        super().__init__("autopilot", **options)
        config = self.declare(AutopilotSettings()).autopilot
        self._base_frame = self.declare(FrameSettings()).base_frame
        self._imu = self.create_publisher(Imu, "autopilot/imu", 200)
        self._bridge = Bridge(config, self._now_ns, self._publish_imu)
        self.links.append(self._bridge)
        self.create_subscription(Odometry, "odom", self._on_odometry, 50)
        if config.send_obstacles:
            self.create_subscription(PointCloud2, "obstacles", self._on_obstacles, 1)
        self._started_at = time.monotonic()
        self._is_talking = True
        self.every(WATCH_PERIOD_S, self._report_problems)
        self.start_worker("mavlink", self._talk, 1).put()

    def close(self) -> None:
        self._is_talking = False
        super().close()

    def _talk(self) -> None:
        try:
            while self._is_talking:
                self._bridge.spin_once()
        finally:
            self._bridge.close()

    def _now_ns(self) -> int:
        return self.get_clock().now().nanoseconds

    def _report_problems(self) -> None:
        is_starting = time.monotonic() - self._started_at < PATIENCE_S
        for key, problem in self._bridge.problems().items():
            if not (is_starting and key == "pose"):
                self.report(key, problem, error=key != "attitude")

    def _taken_ns(self, message: Any) -> int:
        if abs((now_ns := self._now_ns()) - stamp_ns(message)) < _OTHER_CLOCK_NS:
            return stamp_ns(message)
        self.report_loss("stamps", _OTHER_CLOCK)
        return now_ns

    def _on_odometry(self, message: Odometry) -> None:
        pose, twist = message.pose.pose, message.twist.twist
        velocities = np.array([(part.x, part.y, part.z) for part in (twist.linear, twist.angular)]).ravel()
        covariance = _FLIP_TWIST @ np.reshape(message.twist.covariance, (6, 6)) @ _FLIP_TWIST
        if max(message.pose.covariance[0], covariance[0, 0]) >= _LOST_VARIANCE:
            covariance[:] = np.inf
        try:
            T_odom_body = _FLIP_POSE @ standard.pose_from_parts(pose.position, pose.orientation) @ _FLIP_POSE
        except ZeroDivisionError:  # a quaternion of zeros
            T_odom_body = np.full((4, 4), np.nan)
        stamps = stamp_ns(message), self._taken_ns(message)
        self._bridge.add_odometry(poses.Odometry(*stamps, T_odom_body, _FLIP_TWIST @ velocities, covariance))

    def _on_obstacles(self, message: PointCloud2) -> None:
        try:
            if message.header.frame_id != self._base_frame:
                raise ValueError(f"its frame is '{message.header.frame_id}'")
            rows = standard.table_from_message(message)
            points = np.column_stack([rows[axis] for axis in "xyz"])
        except ValueError as error:
            self.report_loss("obstacles", f"obstacles must hold x, y and z in '{self._base_frame}': {error}.")
            return
        points = points[np.isfinite(points).all(axis=1)] * _FLIP
        if not self._bridge.add_obstacles(self._taken_ns(message), points) and self._bridge.connected:
            self.report_loss("obstacles", _UNUSED_OBSTACLES)

    def _publish_imu(self, taken_ns: int, angular_velocity: Array, specific_force: Array) -> None:
        if self._imu.get_subscription_count():
            self._imu.publish(
                imu_message(taken_ns, self._base_frame, angular_velocity * _FLIP, specific_force * _FLIP)
            )
