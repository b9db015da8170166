"""The ray caster against plain NumPy, and against what geometry says it must show."""

import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.simulation import textures
from semidense_slam.simulation.optics import Optics
from semidense_slam.simulation.raycast import RayCaster
from semidense_slam.simulation.scenes import make_scene
from semidense_slam.simulation.world import Layer, Material, WorldBuilder

PINHOLE = Optics(100, 70, 80, 80, 49.5, 34.5)
FISHEYE = Optics(100, 70, 36, 36, 48.1, 36.2, (-0.012, 0.004, 0, 0), fisheye=True)
PLAIN = Layer(textures.GRAIN, 0.01, 0.0)


def cast(optics, faces, T_world_cam=None):
    T_cam_world = np.eye(4) if T_world_cam is None else se3.inverse(T_world_cam)
    return RayCaster(optics.rays_at, optics.width, optics.height).cast(
        faces, textures.make_atlas(0), T_cam_world
    )


def pixel_rays(optics):
    return optics.rays_at(*np.meshgrid(np.arange(optics.width), np.arange(optics.height))).reshape(3, -1)


def panel(origin, across, up, layer=PLAIN, seed=0):
    world = WorldBuilder(np.random.default_rng(seed))
    world.panel(origin, across, up, Material(0.5, layer, PLAIN))
    return world.faces()


def reference_inverse_range(faces, T_world_cam, rays):
    rays, nearest = T_world_cam[:3, :3] @ rays, np.zeros(rays.shape[1])
    for face in faces:
        basis = np.column_stack([*face["edges"], face["origin"] - T_world_cam[:3, 3]])
        if np.linalg.det(basis) < 0:
            a, b, w = np.linalg.inv(basis) @ rays
            inside = (a >= 0) & (b >= 0) & ((a + b if face["triangle"] else np.maximum(a, b)) <= w)
            nearest = np.maximum(nearest, w * inside)
    return nearest


@pytest.mark.parametrize(("name", "optics"), [("room", FISHEYE), ("street", PINHOLE)])
def test_culling_and_visibility_agree_with_trying_every_face(name, optics):
    scene = make_scene(name, frames=40)
    _, inverse_range = cast(optics, scene.faces, scene.poses[-1])
    expected = reference_inverse_range(scene.faces, scene.poses[-1], pixel_rays(optics)).reshape(70, 100)
    wrong = ~np.isclose(inverse_range, expected, rtol=1e-3, atol=1e-6)
    # On an outline a pixel takes the face that fills most of it, which need not be the one at its centre.
    assert wrong.mean() < 0.04
    assert not (wrong[1:, 1:] & wrong[:-1, 1:] & wrong[1:, :-1] & wrong[:-1, :-1]).any()


def test_an_outline_lies_where_it_should_to_a_fraction_of_a_pixel():
    errors = []
    for u in np.linspace(40, 42, 23):
        faces = panel(((u - 49.5) / 80, -1, 1), (0, 2, 0), (2, 0, 0))
        row, sky = cast(PINHOLE, faces)[0][30], cast(PINHOLE, faces[:0])[0][0, 0]
        errors.append(((row - row[-1]) / (sky - row[-1])).sum() - 0.5 - u)
    assert np.abs(errors).max() < 0.05
    assert abs(np.mean(errors)) < 0.01


def texture_shift_px(texel_m, seed):
    """Against the finest level, averaged over 8 × 8 points of each pixel of a slanted wall."""
    faces = panel((-2, -2, 0.6), (0, 4, 0), (4, 0, 1.6), Layer(textures.CLUTTER, texel_m, 0.8), seed)
    image, face = cast(PINHOLE, faces)[0], faces[0]
    texture, contrast, scale, _, s, t = face["layers"][0]
    end = (int(texture) + 1) * textures.STRIDE
    finest = (textures.make_atlas(0)[end - textures.SIZE**2 : end] & 255).reshape(textures.SIZE, -1)
    u, v = np.meshgrid((np.arange(800) + 0.5) / 8 - 0.5, (np.arange(560) + 0.5) / 8 - 0.5)
    local = np.linalg.inv(np.column_stack([*face["edges"], face["origin"]])) @ PINHOLE.rays_at(u, v).reshape(
        3, -1
    )
    column, row = (
        np.floor(scale * face["chart"] @ (local[:2] / local[2]) + [[s], [t]]).astype(int) % textures.SIZE
    )
    expected = face["albedo"] * (1 + contrast * (finest[row, column] / 128 - 1))
    expected = expected.reshape(70, 8, 100, 8).mean(axis=(1, 3))

    assert np.corrcoef(image.ravel(), expected.ravel())[0, 1] > 0.95
    # Without a taper, edges that the border cuts in half would look shifted by their blur.
    taper = np.outer(np.hanning(70), np.hanning(100)) ** 0.5
    gradients = np.stack(np.gradient(expected) * taper, axis=-1).reshape(-1, 2)
    return np.linalg.lstsq(gradients, ((image - expected) * taper).ravel(), rcond=None)[0]


@pytest.mark.parametrize("texel_m", [0.05, 0.003])
def test_texture_is_not_shifted_at_any_mip_level(texel_m):
    """One wall has too few edges to tell a shift from the scatter of the estimate."""
    shifts_px = [texture_shift_px(texel_m, seed) for seed in range(12)]
    assert np.abs(np.mean(shifts_px, axis=0)).max() < 0.015
