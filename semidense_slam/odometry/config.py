"""Tuning of the feature odometry."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter


@dataclass(frozen=True)
class OdometryConfig(ParameterGroup):
    keyframe_flow_px: float = parameter(30.0, "Mean feature flow that makes a new keyframe.", 0.0, 1000.0)
