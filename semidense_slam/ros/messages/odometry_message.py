"""A tracked frame as nav_msgs/Odometry."""

import numpy as np
from nav_msgs.msg import Odometry

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.gravity import levelled
from semidense_slam.ros.messages import standard
from semidense_slam.ros.messages.keyframe_topics import Envelope
from semidense_slam.ros.settings import FrameSettings
from semidense_slam.values import TrackedFrame

_UNKNOWN = 9999.0 * np.eye(6)  # the variance by which other ROS odometry says "lost"


def in_ros_frames(T_start_cam: Pose, T_base_cam: Pose, gravity: Array) -> Pose:
    """The stages' `odom` and `map` are the camera at the start; ROS's are the vehicle there, made level."""
    return levelled(T_base_cam, gravity) @ T_start_cam @ se3.inverse(T_base_cam)


def odometry_message(
    frame: TrackedFrame, previous: TrackedFrame | None, envelope: Envelope, names: FrameSettings
) -> Odometry:
    """The pose's covariance describes the step from `previous`: summed, it would only say how long ago
    odometry began. Both are along the vehicle's axes.
    """
    message = Odometry(header=standard.header(frame.stamp_ns, names.odom_frame))
    message.child_frame_id = names.base_frame
    T_odom_base = in_ros_frames(frame.T_odom_cam, envelope.T_base_cam, frame.gravity)
    standard.set_pose(message.pose.pose, T_odom_base)

    into_base = se3.adjoint(envelope.T_base_cam)
    step_covariance = into_base @ frame.covariance @ into_base.T
    pose_covariance, twist_covariance = step_covariance, _UNKNOWN
    if previous:
        step_s = (frame.stamp_ns - previous.stamp_ns) * 1e-9
        twist = into_base @ frame.velocity
        standard.set_vector(message.twist.twist.linear, twist[:3])
        standard.set_vector(message.twist.twist.angular, twist[3:])
        twist_covariance = into_base @ frame.velocity_covariance @ into_base.T
        pose_covariance = _for_differencing(step_covariance, step_s)
    if not frame.has_pose:
        pose_covariance = twist_covariance = _UNKNOWN
    message.pose.covariance, message.twist.covariance = pose_covariance.ravel(), twist_covariance.ravel()
    return message


def _for_differencing(step_covariance: Array, step_s: float) -> Array:
    """robot_localization's differential mode makes a velocity of two poses, in the vehicle's frame, and gives
    it the covariance (C + C_previous) · step_s without turning it. This C makes that the right one.
    """
    return step_covariance / (2 * step_s**3)
