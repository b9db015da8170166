"""Tuning of the keyframe mapper."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter


@dataclass(frozen=True)
class MappingConfig(ParameterGroup):
    radial_variance_gain: float = parameter(
        0.0, "Fisheye weighting: depth variance grows by 1 + gain × (radius / focal length)².", 0.0, 100.0
    )
