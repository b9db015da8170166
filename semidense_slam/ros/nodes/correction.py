"""`pose` and `map` → `odom` for every frame, from the latest correction: neither waits for the graph."""

from collections import deque

import numpy as np
from geometry_msgs.msg import PoseStamped
from std_msgs.msg import Header

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.ros.links import transforms
from semidense_slam.ros.messages import standard
from semidense_slam.ros.messages.keyframe_topics import Envelope
from semidense_slam.ros.messages.odometry_message import in_ros_frames
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.settings import FrameSettings
from semidense_slam.values import TrackedFrame


class Correction:
    def __init__(self, node: SlamNode, names: FrameSettings) -> None:
        # The run of odometry, its T_map_reckoned and that of a new run. None is unknown.
        self.latest: tuple[int | None, Pose | None, Pose | None] = None, None, None
        self.gravity: Array = np.zeros(3)  # in the map
        self._node, self._names = node, names
        self._pose = node.create_publisher(PoseStamped, "pose", 50)
        self._tf = transforms.Broadcaster(node, names.publish_map_to_odom_tf)
        is_foreign = names.publish_map_to_odom_tf and not names.publish_odom_to_base_tf and transforms.HAS_TF
        self._foreign_odometry = transforms.Listener(node) if is_foreign else None
        self._recent: deque[tuple[int, Pose]] = deque(maxlen=20)
        self._T_map_foreign: Pose | None = None

    def publish(self, frame: TrackedFrame, envelope: Envelope) -> None:
        run_ns, in_that_run, in_a_new_run = self.latest
        T_map_reckoned = in_that_run if run_ns in (None, envelope.run_ns) else in_a_new_run
        if T_map_reckoned is None:
            return
        T_map_odom = T_map_reckoned @ se3.inverse(frame.T_odom_reckoned)
        gravity = self.gravity if self.gravity.any() else T_map_odom[:3, :3] @ frame.gravity
        T_map_base = in_ros_frames(T_map_odom @ frame.T_odom_cam, envelope.T_base_cam, gravity)
        T_odom_base = in_ros_frames(frame.T_odom_cam, envelope.T_base_cam, frame.gravity)
        if frame.has_pose:  # a PoseStamped has no covariance to say that it is a guess
            self._recent.appendleft((frame.stamp_ns, T_map_base))
            if self._pose.get_subscription_count():
                self._pose.publish(standard.pose_message(T_map_base, self._header(frame.stamp_ns)))
            if self._foreign_odometry:  # while tracking is lost, the last correction stands
                self._T_map_foreign = self._against_foreign()
        correction = self._T_map_foreign if self._foreign_odometry else T_map_base @ se3.inverse(T_odom_base)
        if correction is not None:
            # Nav2 asks at the newest stamp of odometry, which no image has yet, and tf2 does not extrapolate.
            valid_until_ns = frame.stamp_ns + round(self._names.transform_tolerance_s * 1e9)
            self._tf.send(correction, self._header(valid_until_ns), self._names.odom_frame)

    def _header(self, stamp_ns: int) -> Header:
        return standard.header(stamp_ns, self._names.map_frame)

    def _against_foreign(self) -> Pose | None:
        """Another node owns `odom`. Its transform may lag, so take the newest frame that it covers."""
        assert self._foreign_odometry
        odom, base = self._names.odom_frame, self._names.base_frame
        for stamp_ns, T_map_base in self._recent:
            if (T_odom_base := self._foreign_odometry.lookup(odom, base, stamp_ns)) is not None:
                self._node.report("odom", None)
                return T_map_base @ se3.inverse(T_odom_base)
        if len(self._recent) == self._recent.maxlen:
            self._node.report(
                "odom",
                f"publish_odom_to_base_tf is false, but TF has no transform from '{odom}' to '{base}' at the "
                "images' stamps, so there is no correction to broadcast. Start the node that publishes it.",
            )
        return None
