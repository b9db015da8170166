"""Tuning of the pose graph."""

from dataclasses import dataclass

from semidense_slam.parameters import ParameterGroup, parameter


@dataclass(frozen=True)
class GraphConfig(ParameterGroup):
    nearest_keyframes: int = parameter(1, "Nearby keyframes tried as constraints of a new one.", 0, 20)
    search_distance: float = parameter(
        0.4, "How far away a nearby keyframe may be, as a share of the scene's depth.", 0.0, 10.0
    )
    search_angle_deg: float = parameter(30.0, "How far a nearby keyframe may be turned away.", 0.0, 180.0)
    place_recognition: bool = parameter(True, "Also find keyframes by their appearance.")
    max_drift: float = parameter(
        0.1, "The largest correction that a loop may make, as a share of its length.", 0.0, 10.0
    )
    keyframe_spacing: float = parameter(
        0.2,
        "The map keeps a keyframe if no other is this near: distance as a share of the scene's depth and "
        "angle in radians, combined. 0 keeps all.",
        0.0,
        1.0,
    )
    cloud_depth_sigma: float = parameter(
        0.015, "The largest standard deviation of a cloud point's depth, as a share of that depth.", 0.0, 10.0
    )
    max_cloud_points: int = parameter(2_000_000, "A larger cloud is thinned evenly.", 1, 1_000_000_000)
