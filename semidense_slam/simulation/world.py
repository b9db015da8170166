"""A world is an array of flat, one-sided, textured faces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from semidense_slam.arrays import Array, Pose
from semidense_slam.simulation import textures

# A face holds the points a·edges[0] + b·edges[1] + origin with 0 ≤ a, b ≤ 1, and a + b ≤ 1 for a triangle. It
# is seen from the side of edges[0] × edges[1]. `chart` takes (a, b) to metres on the surface.
FACE_DTYPE = np.dtype(
    [
        ("origin", "f8", 3),
        ("edges", "f8", (2, 3)),
        ("triangle", "?"),
        ("chart", "f4", (2, 2)),
        ("albedo", "f4"),
        ("layers", "f4", (2, 6)),  # texture, contrast, then texels a metre and offset as complex numbers
    ]
)

_SUN = np.array([0.48, 0.36, 0.8])


@dataclass(frozen=True)
class Layer:
    textures: Sequence[int]  # to choose from
    texel_m: float
    contrast: float


@dataclass(frozen=True)
class Material:
    """Two textures, added at a random scale, turn and offset, so that the sum repeats nowhere."""

    albedo: float
    coarse: Layer
    fine: Layer


class WorldBuilder:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._faces: list[tuple] = []

    def faces(self) -> Array:
        faces = np.array(self._faces, FACE_DTYPE)
        normals = np.cross(faces["edges"][:, 0], faces["edges"][:, 1])
        faces["albedo"] *= 0.8 + 0.3 * normals @ _SUN / np.linalg.norm(normals, axis=1)
        return faces

    def panel(self, origin: ArrayLike, across: ArrayLike, up: ArrayLike, material: Material) -> None:
        """A rectangle."""
        chart = ((math.hypot(*np.asarray(across)), 0), (0, math.hypot(*np.asarray(up))))
        albedo = material.albedo * self.rng.uniform(0.85, 1.15)
        self._faces.append((origin, (across, up), False, chart, albedo, self._place(material)))

    def box(
        self, foot: ArrayLike, size: ArrayLike, yaw: float, material: Material, inside: bool = False
    ) -> None:
        """An upright box, given the middle of its underside; `inside` makes it a room."""
        cosine, sine = math.cos(yaw), math.sin(yaw)
        x, y, z = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]) * np.asarray(size)[:, None]
        low = np.asarray(foot) - (x + y) / 2
        sides = (low, x, z), (low + x, y, z), (low + x + y, -x, z), (low + y, -y, z)
        for origin, across, up in (*sides, (low + z, x, y), (low + x, -x, y)):
            if inside:
                self.panel(origin + across, -across, up, material)
            else:
                self.panel(origin, across, up, material)

    def column(self, foot: ArrayLike, radius: float, height: float, material: Material) -> None:
        """A hexagonal prism without ends."""
        angles = np.linspace(0, 2 * np.pi, 7) + self.rng.uniform(0, 1)
        ring = np.asarray(foot) + radius * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
        for corner, across in zip(ring, np.diff(ring, axis=0), strict=False):
            self.panel(corner, across, (0, 0, height), material)

    def foliage(self, centre: ArrayLike, radius: float, count: int, material: Material) -> None:
        """Two-sided sheets at random angles: ragged outlines and many depth steps."""
        for middle, across, other in self.rng.normal(size=(count, 3, 3)):
            up = other - across * (other @ across) / (across @ across)
            across, up = (0.6 * radius * edge / math.hypot(*edge) for edge in (across, up))
            origin = centre + 0.75 * radius * middle / max(1.0, math.hypot(*middle)) - (across + up) / 2
            self.panel(origin, across, up, material)
            self.panel(origin, up, across, material)

    def terrain(self, triangles: Array, material: Material) -> None:
        """Anticlockwise triangles (n, 3, 3) under one texture that is laid on from above."""
        layers = self._place(material)
        for corners in triangles:
            edges = corners[1:] - corners[0]
            shifted = []
            for texture, contrast, real, imaginary, s, t in layers:
                offset = complex(s, t) + complex(real, imaginary) * complex(*corners[0, :2])
                wrapped = offset.real % textures.SIZE, offset.imag % textures.SIZE
                shifted.append((texture, contrast, real, imaginary, *wrapped))
            self._faces.append((corners[0], edges, True, edges[:, :2].T, material.albedo, shifted))

    def _place(self, material: Material) -> list[tuple]:
        placed = []
        for layer in (material.coarse, material.fine):
            choice, size, turn, s, t = self.rng.random(5).tolist()
            scale = (0.8 + 0.45 * size) / layer.texel_m
            upright = layer is material.coarse
            angle = 0.0 if upright else 2 * math.pi * turn
            texture = layer.textures[int(choice * len(layer.textures))]
            similarity = scale * math.cos(angle), scale * math.sin(angle)
            placed.append((texture, layer.contrast, *similarity, s * textures.SIZE, t * textures.SIZE))
        return placed


def moved(faces: Array, T: Pose) -> Array:
    result = faces.copy()
    result["origin"] = faces["origin"] @ T[:3, :3].T + T[:3, 3]
    result["edges"] = faces["edges"] @ T[:3, :3].T
    return result
