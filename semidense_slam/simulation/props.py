"""Things to put before a scene's first camera pose. Places are in that camera's frame: x right, y down."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from semidense_slam.geometry import se3
from semidense_slam.simulation.paths import T_BODY_CAM
from semidense_slam.simulation.scene import Scene
from semidense_slam.simulation.textures import CLUTTER, GRAIN
from semidense_slam.simulation.world import Layer, Material, WorldBuilder, moved


def with_panel(scene: Scene, centre: ArrayLike, across: ArrayLike, up: ArrayLike) -> Scene:
    """A printed rectangle with these sides. It faces the camera if they point right and up."""
    world, sides = WorldBuilder(np.random.default_rng(scene.seed)), np.array([across, up], float)
    texel_m = float(np.linalg.norm(centre)) / 100  # about 4 pixels, wherever it is
    printed = Material(0.58, Layer(CLUTTER, texel_m, 0.8), Layer(GRAIN, texel_m / 2, 0.25))
    world.panel(centre - sides.sum(axis=0) / 2, sides[0], sides[1], printed)
    return replace(scene, faces=np.concatenate([scene.faces, moved(world.faces(), scene.poses[0])]))


def with_plate(scene: Scene, distance_m: float, side_m: float) -> Scene:
    """A square, straight ahead of the middle of the rig."""
    centre = scene.cameras.T_left_right[0, 3] / 2, 0, distance_m
    return with_panel(scene, centre, (side_m, 0, 0), (0, -side_m, 0))


def with_rod(
    scene: Scene, centre: ArrayLike, diameter_m: float, length_m: float, lean_deg: float = 0
) -> Scene:
    """A plain grey pole or cable, which leans from the vertical in the image plane."""
    world = WorldBuilder(np.random.default_rng(scene.seed))
    plain = Material(0.5, Layer(GRAIN, 0.02, 0.04), Layer(GRAIN, 0.004, 0.03))
    world.column((0, 0, -length_m / 2), diameter_m / 2, length_m, plain)
    R_cam_rod = se3.exp(np.array([0, 0, 0, 0, 0, np.radians(lean_deg)]))[:3, :3] @ T_BODY_CAM[:3, :3].T
    T_world_rod = scene.poses[0] @ se3.from_parts(R_cam_rod, np.asarray(centre, float))
    return replace(scene, faces=np.concatenate([scene.faces, moved(world.faces(), T_world_rod)]))
