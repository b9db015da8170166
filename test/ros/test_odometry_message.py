from itertools import pairwise

import numpy as np
import pytest
import yaml

from semidense_slam.geometry import se3
from semidense_slam.io.encodings import stamp_ns
from semidense_slam.ros.links.transforms import T_BASE_FORWARD_CAMERA
from semidense_slam.ros.messages.keyframe_topics import Envelope
from semidense_slam.ros.messages.odometry_message import odometry_message
from semidense_slam.ros.settings import FrameSettings
from semidense_slam.share import share_path
from semidense_slam.values import TrackedFrame

STEP = np.array([0.0, 0.0, 0.05, 0.0, 0.02, 0.0])  # round a circle
STEP_DEVIATIONS = np.array([2e-4, 5e-4, 2e-3, 1e-4, 2e-4, 3e-4])
ENVELOPE = Envelope(0, 0, 0, se3.exp(np.array([0.3, 0.1, 0.2, 0, 0, 0])) @ T_BASE_FORWARD_CAMERA, 0.0, 0.0)


def drive(rate_hz, count):
    """Odometry whose steps are as wrong as it says."""
    T_odom_cam, previous, messages = np.eye(4), None, []
    for index, error in enumerate(np.random.default_rng(0).normal(0, STEP_DEVIATIONS, (count, 6))):
        frame = TrackedFrame(index * 10**9 // rate_hz, T_odom_cam, np.diag(STEP_DEVIATIONS**2), True, 0, 100)
        messages.append(odometry_message(frame, previous, ENVELOPE, FrameSettings()))
        T_odom_cam, previous = T_odom_cam @ se3.exp(STEP) @ se3.exp(error), frame
    return messages


def differenced(before, after, pose_of):
    """The velocity and its covariance that robot_localization's `preparePose` makes in differential mode."""
    step_s = (stamp_ns(after) - stamp_ns(before)) * 1e-9
    velocity = se3.log(se3.between(pose_of(before), pose_of(after))) / step_s
    return velocity, (before.pose.covariance + after.pose.covariance).reshape(6, 6) * step_s


@pytest.mark.parametrize("rate_hz", [10, 20, 50])
def test_a_filter_that_differences_the_poses_is_as_sure_as_it_should_be(rate_hz, pose_of):
    truth = se3.adjoint(ENVELOPE.T_base_cam) @ STEP * rate_hz
    measurements = [differenced(*pair, pose_of) for pair in pairwise(drive(rate_hz, 400)[1:])]
    chi_square = [(velocity - truth) ** 2 / np.diag(covariance) for velocity, covariance in measurements]
    assert np.allclose(np.mean(chi_square, axis=0), 1, atol=0.25)


def test_the_first_pose_is_known_and_its_twist_is_not():
    (first,) = drive(20, 1)
    assert max(first.pose.covariance[::7]) < 1e-4 and min(first.twist.covariance[::7]) > 1000


def test_the_example_fuses_each_step_once():
    text = share_path("config", "examples", "robot_localization.yaml").read_text()
    values, names = yaml.safe_load(text)["ekf_filter_node"]["ros__parameters"], FrameSettings()
    assert values["odom0_config"] == [False] * 6 + [True] * 6 + [False] * 3
    assert (values["world_frame"], values["base_link_frame"]) == (names.odom_frame, names.base_frame)


def test_the_twist_is_the_frame_s_velocity_and_not_the_step_from_a_coasted_pose():
    coasted = TrackedFrame(0, np.eye(4), np.eye(6), False, 0, 0)
    velocity, variances = np.array([0, 0, 1, 0, 0.2, 0]), STEP_DEVIATIONS**2
    frame = TrackedFrame(10**8, se3.exp(5 * STEP), np.eye(6), True, 0, 100, velocity, np.diag(variances))
    envelope = Envelope(0, 0, 0, T_BASE_FORWARD_CAMERA, 0.0, 0.0)
    twist = odometry_message(frame, coasted, envelope, FrameSettings()).twist
    assert (twist.twist.linear.x, twist.twist.angular.z) == pytest.approx((1, -0.2))
    assert twist.covariance[::7] == pytest.approx(variances[[2, 0, 1, 5, 3, 4]])
