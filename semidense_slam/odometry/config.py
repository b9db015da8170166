"""Tuning of the feature odometry."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter


@dataclass(frozen=True)
class OdometryConfig(ParameterGroup):
    keyframe_flow_px: float = parameter(90.0, "Mean feature flow that makes a new keyframe.", 0.0, 1000.0)
    keyframe_period_s: float = parameter(
        2.0,
        "Longest time between keyframes, so that a still camera maps and localises; 0 sets none.",
        0.0,
        3600.0,
    )
    min_response: int = parameter(30, "Least blob or corner filter response of a feature.", 1, 2000)
    features: int = parameter(
        400, "Buckets that the image is divided into; each keeps one feature.", 50, 5000
    )
    max_disparity_px: int = parameter(
        200, "Disparities that features are sought over; a nearer scene widens it.", 8, 1000
    )
    search_radius_px: int = parameter(200, "Widest search for a feature, where prediction fails.", 8, 2000)
    min_inliers: int = parameter(15, "Fewest agreeing features that give a pose.", 6, 1000)
    patch_tracks: bool = parameter(
        True, "Follow patches over many frames and measure against the keyframe; off in the paper's method."
    )
    self_calibration: bool = parameter(
        True, "Estimate the cameras' relative rotation and the disparity bias. It needs `patch_tracks`."
    )
    watch_stereo: bool = parameter(True, "Stop tracking while the images are out of step, frozen or no pair.")
    learn_masks: bool = parameter(True, "Find and leave out the vehicle's own parts and a projector's dots.")
    use_imu: bool = parameter(True, "Use the IMU, where there is one.")
    direct_fallback: bool = parameter(True, "Align the images directly where the features give no pose.")
