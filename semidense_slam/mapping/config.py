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
    window_keyframes: int = parameter(
        10, "Keyframes that are refined jointly with their feature tracks; 0 is the paper's method.", 0, 40
    )
