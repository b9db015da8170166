"""The pose to fly on: the tracker's steps, steered towards the window's estimate without a jump."""

import math
from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.inertial.model import ImuEstimate
from semidense_slam.odometry.levelling import Levelling
from semidense_slam.odometry.uncertainty import systematic_covariance
from semidense_slam.values import TrackedFrame

_TIME_CONSTANT_S = 0.1
# A correction is at most this share of the motion, plus what a hovering vehicle would not notice.
_MAX_SHARE = 0.05
_FAR_ERROR_PX = 0.3  # of the disparities, whose error in scale an IMU may make up for
_MAX_CREEP = (0.01, math.radians(0.2))  # m/s and rad/s


class LivePose:
    def __init__(self, rig: StereoRig, config: Config) -> None:
        self._focal_baseline = rig.focal_baseline
        self._T_odom_reckoned = self._target = np.eye(4)
        self._disparity_variance = config.mapping.disparity_bias_sigma_px**2
        self._previous: TrackedFrame | None = None
        self.levelling, self._T_level_world = Levelling(), np.eye(4)

    def aim(self, segment: int, T_world_reckoned: Pose, disparity_variance: float) -> None:
        """Take in the window's newest estimate."""
        self._disparity_variance = disparity_variance or self._disparity_variance
        if self._previous and self._previous.segment == segment:
            self._target = self._T_level_world @ T_world_reckoned

    def level(self, imu: ImuEstimate, T_reckoned_cam: Pose, stamp_ns: int, is_news: bool) -> None:
        """Before `follow`. `imu` is in `reckoned`, and `is_news` if the window has just improved it."""
        elapsed_s = (stamp_ns - self._previous.stamp_ns) * 1e-9 if self._previous else 0.0
        position, down = self._target[:3] @ T_reckoned_cam[:, 3], self._target[:3, :3] @ imu.down
        self.levelling.follow(down, position, elapsed_s)
        if is_news:
            tilt = self.levelling.tilt(down, imu.tilt_sigma_rad, position)
            self._T_level_world, self._target = (
                se3.normalized(tilt @ self._T_level_world),
                tilt @ self._target,
            )

    def absorb(self, T_reckoned_expected: Pose, T_reckoned_cam: Pose) -> None:
        """Before `follow`: the tracker's pose has jumped, and `odom` is to get there gradually."""
        self._T_odom_reckoned = self._T_odom_reckoned @ T_reckoned_expected @ se3.inverse(T_reckoned_cam)

    def follow(self, reckoned: TrackedFrame, disparity_px: float) -> TrackedFrame:
        """The tracker's frame in `odom`. `disparity_px` is that of the features which give it its scale."""
        previous, T_reckoned_cam = self._previous, reckoned.T_odom_cam
        T_odom_cam = self._T_odom_reckoned @ T_reckoned_cam
        covariance, velocity_covariance = reckoned.covariance, reckoned.velocity_covariance
        if previous and previous.segment != reckoned.segment:
            self._target, self._T_level_world = (
                self._T_odom_reckoned,
                np.eye(4),
            )  # where the window starts anew
        if previous and reckoned.tracked:
            elapsed_s = (reckoned.stamp_ns - previous.stamp_ns) * 1e-9
            error = se3.log(se3.between(T_odom_cam, self._target @ T_reckoned_cam))
            scale_error = _FAR_ERROR_PX / max(disparity_px, 1.0) if self.levelling.down.any() else 0.0
            correction = _correction(error, reckoned.velocity, elapsed_s, max(_MAX_SHARE, scale_error))
            T_odom_cam = T_odom_cam @ se3.exp(correction)
            self._T_odom_reckoned = T_odom_cam @ np.linalg.inv(T_reckoned_cam)
            disparity_px = max(disparity_px, 0.01)
            scene = self._focal_baseline / disparity_px, disparity_px, self._disparity_variance
            bias = systematic_covariance(reckoned.velocity, elapsed_s, *scene)
            covariance = covariance + bias + correction[:, None] * correction
            velocity_covariance = velocity_covariance + bias / elapsed_s**2
        self._previous = replace(
            reckoned,
            T_odom_cam=T_odom_cam,
            covariance=covariance,
            velocity_covariance=velocity_covariance,
            T_odom_reckoned=self._T_odom_reckoned,
            gravity=self.levelling.down,
        )
        return self._previous


def _correction(error: Array, velocity: Array, elapsed_s: float, share: float) -> Array:
    """The part of the twist `error` that one frame makes up for."""
    step, speeds = (error * -math.expm1(-elapsed_s / _TIME_CONSTANT_S)).tolist(), velocity.tolist()
    for part, creep in zip((slice(0, 3), slice(3, 6)), _MAX_CREEP, strict=True):
        limit = (share * math.hypot(*speeds[part]) + creep) * elapsed_s
        scale = limit / max(math.hypot(*step[part]), limit)
        step[part] = [value * scale for value in step[part]]
    return np.array(step)
