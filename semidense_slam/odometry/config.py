"""Tuning of the feature odometry."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter


@dataclass(frozen=True)
class OdometryConfig(ParameterGroup):
    keyframe_flow_px: float = parameter(64.0, "Mean feature flow that makes a new keyframe.", 0.0, 1000.0)
    min_response: int = parameter(30, "Least blob or corner filter response of a feature.", 1, 2000)
    features: int = parameter(
        400, "Buckets that the image is divided into; each keeps one feature.", 50, 5000
    )
    max_disparity_px: int = parameter(200, "Largest disparity of a feature.", 8, 1000)
    search_radius_px: int = parameter(200, "Widest search for a feature, where prediction fails.", 8, 2000)
    min_inliers: int = parameter(15, "Fewest agreeing features that give a pose.", 6, 1000)
    patch_tracks: bool = parameter(
        True, "Follow patches over many frames and measure against the keyframe; off in the paper's method."
    )
    self_calibration: bool = parameter(
        True, "Estimate the cameras' relative rotation and the disparity bias. It needs `patch_tracks`."
    )
    direct_fallback: bool = parameter(True, "Align the images directly where the features give no pose.")
