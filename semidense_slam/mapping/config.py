"""Tuning of the keyframe mapper."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter


@dataclass(frozen=True)
class MappingConfig(ParameterGroup):
    max_disparity_px: int = parameter(
        128, "Largest disparity of the depth maps; sets the least range.", 32, 512
    )
    min_gradient: float = parameter(
        4.0, "Least gradient of a depth pixel, in grey levels a pixel.", 0.5, 100.0
    )
    radial_variance_gain: float = parameter(
        0.0, "Fisheye weighting: depth variance grows by 1 + gain × (radius / focal length)².", 0.0, 100.0
    )
    direct_alignment: bool = parameter(
        True,
        "Also measure the motion between keyframes by aligning their images: for scenes with few corners.",
    )
    window_keyframes: int = parameter(
        10, "Keyframes that odometry refines jointly with their tracks; 0 is the paper's method.", 0, 40
    )
    disparity_bias_sigma_px: float = parameter(
        0.15,
        "Self-calibration's prior: the standard deviation of the calibration's disparity bias.",
        0.0,
        5.0,
    )
    disparity_bias_drift_px: float = parameter(
        0.002,
        "That of the bias's change from one keyframe to the next. 0 in both holds it at 0.",
        0.0,
        1.0,
    )
