"""Tuning of the pose graph."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter


@dataclass(frozen=True)
class GraphConfig(ParameterGroup):
    nearest_keyframes: int = parameter(2, "Nearby keyframes tried as constraints of a new one.", 0, 20)
