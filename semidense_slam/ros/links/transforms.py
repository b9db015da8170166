"""/tf without tf2_ros, which pip cannot supply: a broadcaster, and a listener for the two look-ups needed."""

import bisect
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Header

from semidense_slam.arrays import Pose
from semidense_slam.geometry import se3
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.messages.standard import pose_from_parts, transform_message
from semidense_slam.ros.node import SlamNode

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None  # type: ignore[assignment,misc,unused-ignore]

HAS_TF = TFMessage is not None
# REP-103: x forward and z up on the vehicle, z forward and y down in an optical frame.
T_BASE_FORWARD_CAMERA = se3.from_parts(np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))
_HISTORY = 200  # transforms kept of each moving frame


class Broadcaster:
    def __init__(self, node: SlamNode, enabled: bool) -> None:
        self._publisher: Any = node.create_publisher(TFMessage, "/tf", 100) if enabled and HAS_TF else None
        self._node = node
        self._static = Listener(node, moving_frames=False) if self._publisher else None

    def send(self, T_parent_child: Pose, parent: Header, child: str) -> None:
        if not self._static:
            return
        self._publisher.publish(TFMessage(transforms=[transform_message(T_parent_child, parent, child)]))
        if len(chain := self._static.ancestors(child)) > 1:
            self._node.say_once(
                f"/tf_static puts '{child}' under '{chain[1]}', and this node puts it under "
                f"'{parent.frame_id}', but a frame can have only one parent. Remove that static transform, "
                f"or, if '{chain[-1]}' is the vehicle, set base_frame:={chain[-1]}."
            )


class Listener:
    def __init__(self, node: SlamNode, moving_frames: bool = True) -> None:
        self.revision = 0
        self._node = node
        self._links: dict[str, tuple[str, bool, deque[Any]]] = {}  # by child: parent, is static, history
        self._moving: Any = None
        if HAS_TF:
            latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            node.create_subscription(TFMessage, "/tf_static", partial(self._on_message, True), latched)
        if HAS_TF and moving_frames:
            self._moving = node.create_subscription(TFMessage, "/tf", partial(self._on_message, False), 100)

    def ignore_moving_frames(self) -> None:
        """/tf can be busy, and every message costs time."""
        if self._moving:
            self._node.destroy_subscription(self._moving)
            self._moving = None

    def lookup(self, target: str, source: str, at_ns: int | None = None) -> Pose | None:
        """T_target_source at a time, or the latest. None if TF does not join them, or not at that time."""
        up_from_target, up_from_source = self.ancestors(target), self.ancestors(source)
        common = next((frame for frame in up_from_source if frame in up_from_target), None)
        if common is None:
            return None
        poses = []
        for chain in (up_from_target, up_from_source):
            T_common_frame = np.eye(4)
            for child in chain[: chain.index(common)]:
                if (T_parent_child := self._link_at(child, at_ns)) is None:
                    return None
                T_common_frame = T_parent_child @ T_common_frame
            poses.append(T_common_frame)
        return se3.between(*poses)

    def _on_message(self, is_static: bool, message: Any) -> None:
        for transform in message.transforms:
            shift, turn = transform.transform.translation, transform.transform.rotation
            size = turn.x**2 + turn.y**2 + turn.z**2 + turn.w**2
            if not (abs(size - 1) < 0.01 and np.isfinite(shift.x + shift.y + shift.z)):
                continue  # as tf2 does
            # Bags of ROS 1 begin their frames with a slash.
            parent, child = transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/")
            link = self._links.get(child)
            if not link or link[:2] != (parent, is_static) or stamp_ns(transform) <= stamp_ns(link[2][-1]):
                self._links[child] = parent, is_static, deque([transform], _HISTORY)
            else:
                link[2].append(transform)
        self.revision += 1

    def ancestors(self, frame: str) -> list[str]:
        chain = [frame.lstrip("/")]
        while (link := self._links.get(chain[-1])) and link[0] not in chain:
            chain.append(link[0])
        return chain

    def _link_at(self, child: str, at_ns: int | None) -> Pose | None:
        _, is_static, live_history = self._links[child]
        history = list(live_history)
        if is_static or at_ns is None:
            return _pose(history[-1])
        if not stamp_ns(history[0]) <= at_ns <= stamp_ns(history[-1]):
            return None
        index = bisect.bisect_left(history, at_ns, key=stamp_ns)
        before, after = history[max(index - 1, 0)], history[index]
        share = (at_ns - stamp_ns(before)) / max(stamp_ns(after) - stamp_ns(before), 1)
        return se3.interpolate(_pose(before), _pose(after), share)


def _pose(stamped: Any) -> Pose:
    return pose_from_parts(stamped.transform.translation, stamped.transform.rotation)
