"""Where the left camera sits on the vehicle, as TF says."""

import math
import time

from semidense_slam.arrays import Pose
from semidense_slam.geometry import se3
from semidense_slam.parameters import ParameterGroup
from semidense_slam.ros.links import transforms
from semidense_slam.ros.node import PATIENCE_S, SlamNode
from semidense_slam.ros.settings import pose_numbers

# A link's z axis is up, so taken for an optical axis it is off the vertical only by the camera's tilt.
_UPWARD_DEG = 50.0
_STRAIGHT_DEG = 5.0


def stated_mount(group: ParameterGroup, name: str) -> Pose | None:
    pose = pose_numbers(group, name)
    return se3.from_quaternion(pose[3:], pose[:3]) if pose else None


class Mount:
    def __init__(self, node: SlamNode, base_frame: str) -> None:
        self._node, self._base_frame = node, base_frame
        self.listener = transforms.Listener(node)
        self._asked: tuple[str, int] | None = None
        self._first_asked_at: float | None = None
        self._T_base_optical: Pose | None = None
        self._warned: set[str] = set()
        node.every(1.0, self._stop_searching)

    def find(self, camera_frame: str) -> Pose:
        self._first_asked_at = self._first_asked_at or time.monotonic()
        if self._asked != (camera_frame, self.listener.revision):
            self._asked = camera_frame, self.listener.revision
            self._T_base_optical = self.listener.lookup(self._base_frame, camera_frame)
            ends = f"from '{self._base_frame}' to '{camera_frame}'"
            if self._T_base_optical is None:
                self._node.say_once(f"TF has no transform {ends}: assuming a camera that looks forward.")
            else:
                self._node.say_once(f"The camera's mount is TF's transform {ends}.", warning=False)
                self._check_optical(camera_frame, self._T_base_optical)
        return transforms.T_BASE_FORWARD_CAMERA if self._T_base_optical is None else self._T_base_optical

    def _check_optical(self, camera_frame: str, T_base_optical: Pose) -> None:
        """Only a passing warning, since TF cannot tell that mistake from a camera that does look up."""
        tilt_deg = math.degrees(math.acos(min(max(T_base_optical[2, 2], -1), 1)))
        if tilt_deg < _UPWARD_DEG and camera_frame not in self._warned:
            self._warned.add(camera_frame)
            direction = "straight up" if tilt_deg < _STRAIGHT_DEG else f"up, {tilt_deg:.0f}° off the vertical"
            self._node.report_loss(
                "mount_direction",
                f"By TF the lens seems to point {direction}, and odom follows TF. If it does not, "
                f"'{camera_frame}' is not an optical frame (z forward, x right, y down), and a level drive "
                "will climb. Add a child frame with rpy -1.5708 0 -1.5708, and name that in the images and "
                "CameraInfo.",
            )

    def _stop_searching(self) -> None:
        if self._first_asked_at and time.monotonic() - self._first_asked_at > PATIENCE_S:
            self.listener.ignore_moving_frames()
