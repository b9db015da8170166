"""A town built along a route. Places are complex numbers x + iy."""

import cv2
import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.simulation.textures import CLUTTER, FACADES, GRAIN
from semidense_slam.simulation.world import Layer, Material, WorldBuilder

_CELL_M = 8.0  # of the terrain's grid
_MARGIN_M = 64.0  # of terrain around the route
_PLOT_M = 0.5  # of the plan that keeps things apart
_ROAD_HALF_WIDTH_M = 3.4

_ASPHALT = Material(0.42, Layer(CLUTTER, 0.05, 0.4), Layer(GRAIN, 0.014, 0.55))
_PAINT = Material(0.75, Layer(GRAIN, 0.03, 0.15), Layer(GRAIN, 0.01, 0.15))
_HOUSE = Material(0.6, Layer(FACADES, 0.02, 0.9), Layer(CLUTTER, 0.017, 0.35))
_BARE_WALL = Material(0.65, Layer(CLUTTER, 0.05, 0.1), Layer(GRAIN, 0.02, 0.06))
_FENCE = Material(0.52, Layer(CLUTTER, 0.016, 0.8), Layer(GRAIN, 0.01, 0.3))
_LEAVES = Material(0.36, Layer(CLUTTER, 0.012, 0.9), Layer(GRAIN, 0.03, 1.0))
_DARK = Material(0.14, Layer(CLUTTER, 0.02, 0.6), Layer(GRAIN, 0.01, 0.4))


class Terrain:
    """One smooth ground under a route, also where two visits of a place disagree on its height."""

    def __init__(self, route: Array, heights_m: Array) -> None:
        self.low = complex(route.real.min(), route.imag.min()) - _MARGIN_M * (1 + 1j)
        high = complex(route.real.max(), route.imag.max()) + _MARGIN_M * (1 + 1j)
        self.extent = high - self.low
        x, y = np.arange(0, self.extent.real, _CELL_M), np.arange(0, self.extent.imag, _CELL_M)
        self._grid = self.low + x + 1j * y[:, None]
        self._heights, self._distances = np.empty((2, *self._grid.shape))
        for row, places in enumerate(self._grid):
            distances = abs(places[:, None] - route)
            weights = (distances**2 + _CELL_M**2) ** -3
            self._heights[row] = weights @ heights_m / weights.sum(axis=1)
            self._distances[row] = distances.min(axis=1)

    def height(self, places: Array | complex) -> Array:
        """Exactly that of the triangles."""
        cell = (np.asarray(places) - self.low) / _CELL_M
        column, row = cell.real.astype(int), cell.imag.astype(int)
        a, b, z = cell.real - column, cell.imag - row, self._heights
        lower = (1 - a - b) * z[row, column] + a * z[row, column + 1] + b * z[row + 1, column]
        upper = (
            (a + b - 1) * z[row + 1, column + 1] + (1 - b) * z[row, column + 1] + (1 - a) * z[row + 1, column]
        )
        return np.where(a + b <= 1, lower, upper)

    def point(self, place: complex, above_m: float = 0.0) -> Array:
        return np.array([place.real, place.imag, self.height(place) + above_m])

    def triangles(self) -> Array:
        points = np.stack([self._grid.real, self._grid.imag, self._heights], axis=-1)
        near = self._distances[:-1, :-1] < _MARGIN_M
        a, b, c, d = (
            points[:-1, :-1][near],
            points[:-1, 1:][near],
            points[1:, :-1][near],
            points[1:, 1:][near],
        )
        return np.concatenate([np.stack([a, b, c], axis=1), np.stack([d, c, b], axis=1)])


class _Plan:
    """Which ground is taken, so that nothing stands on the road or is built twice at a revisit."""

    def __init__(self, terrain: Terrain, route: Array) -> None:
        self._low = terrain.low
        self._taken = np.zeros(
            (int(terrain.extent.imag / _PLOT_M), int(terrain.extent.real / _PLOT_M)), np.uint8
        )
        cv2.polylines(self._taken, [self._cells(route)], False, (1,), round(2 * _ROAD_HALF_WIDTH_M / _PLOT_M))

    def _cells(self, places: Array) -> Array:
        return np.rint(((places - self._low) / _PLOT_M).view(float).reshape(-1, 2)).astype(np.int32)

    def claim(self, centre: complex, direction: complex, length_m: float, width_m: float) -> bool:
        corners = np.array([1, 1, -1, -1]) * length_m / 2 + np.array([1j, -1j, -1j, 1j]) * width_m / 2
        cells = self._cells(centre + direction * corners)
        left, top, width, height = cv2.boundingRect(cells)
        window = self._taken[top : top + height, left : left + width]
        plot: Array = cv2.fillConvexPoly(np.zeros_like(window), cells - np.array([left, top], np.int32), (1,))
        if (window & plot).any():
            return False
        window |= plot
        return True


def town(rng: np.random.Generator, route: Array, terrain: Terrain) -> Array:
    world, plan = WorldBuilder(rng), _Plan(terrain, route)
    world.terrain(terrain.triangles(), _ASPHALT)
    along = np.append(0, np.cumsum(abs(np.diff(route))))

    def plots(spacing_m: float, offsets_m: tuple[float, float], length_m: float, width_m: float) -> list:
        """Free (foot, yaw) on both sides of the road."""
        found = []
        for side in (1j, -1j):
            for distance in np.arange(0, along[-1] - 1, spacing_m):
                middle = distance + rng.uniform(0, max(spacing_m - length_m - 1, 0))
                behind, here, ahead = np.interp(middle + np.array([-1, 0, 1]), along, route)
                direction = np.exp(1j * np.angle(ahead - behind))
                place = here + side * direction * rng.uniform(*offsets_m)
                if rng.random() < 0.8 and plan.claim(place, direction, length_m, width_m):
                    found.append((terrain.point(place), float(np.angle(direction))))
        return found

    for foot, yaw in plots(17, (14, 19), 15, 10) + plots(26, (32, 45), 20, 12):
        size = rng.uniform((11, 8, 8), (15, 10, 18))
        world.box(foot - (0, 0, 2), size, yaw, _BARE_WALL if rng.random() < 0.2 else _HOUSE)
    for foot, yaw in plots(12, (5.0, 5.5), 4.4, 1.8):
        _car(world, foot, yaw)
    for foot, _ in plots(19, (7, 11), 1, 1):
        radius = rng.uniform(1.5, 2.6)
        world.column(foot - (0, 0, 0.5), 0.2, 4.5, _DARK)
        world.foliage(foot + np.array([0, 0, 2.6 + radius]), radius, 20, _LEAVES)
    for foot, yaw in plots(31, (4.4, 6.5), 0.3, 0.3):
        world.column(foot - (0, 0, 0.5), 0.06, 4.0, _BARE_WALL)
        world.box(foot + np.array([0, 0, 2.6]), (0.14, 0.7, 0.7), yaw, _FENCE)
    for foot, yaw in plots(13, (7.2, 8.4), 7, 0.5):
        world.box(
            foot - (0, 0, 0.5),
            (7, 0.4, rng.uniform(1.2, 2.4)),
            yaw,
            _FENCE if rng.random() < 0.5 else _LEAVES,
        )
    _paint_dashes(world, terrain, np.interp(np.arange(0, along[-1], 3.0), along, route))
    return world.faces()


def _paint_dashes(world: WorldBuilder, terrain: Terrain, places: Array) -> None:
    for index in range(0, len(places) - 1, 3):
        if (abs(places[: max(index - 6, 0)] - places[index]) < 5).any():
            continue  # painted on an earlier visit
        leftwards = 1j * np.exp(1j * np.angle(places[index + 1] - places[index]))
        start, end = (terrain.point(place + 1.4 * leftwards, 0.02) for place in places[index : index + 2])
        world.panel(start, end - start, (0.14 * leftwards.real, 0.14 * leftwards.imag, 0), _PAINT)


def _car(world: WorldBuilder, foot: Array, yaw: float) -> None:
    paint = Material(world.rng.uniform(0.15, 0.85), Layer(CLUTTER, 0.014, 0.55), Layer(GRAIN, 0.01, 0.08))
    forward = np.array([np.cos(yaw), np.sin(yaw), 0])
    world.box(foot + np.array([0, 0, 0.3]), (4.2, 1.7, 0.6), yaw, paint)
    world.box(foot + np.array([0, 0, 0.9]) - 0.3 * forward, (2.3, 1.5, 0.5), yaw, _DARK)
    for axle in (-1.3, 1.3):
        world.box(foot + axle * forward - (0, 0, 0.2), (0.6, 1.76, 0.75), yaw, _DARK)


def van(rng: np.random.Generator) -> Array:
    """With advertising, which attracts features."""
    world = WorldBuilder(rng)
    world.box(
        (0, 0, 0.35), (5, 1.9, 2.1), 0, Material(0.6, Layer(CLUTTER, 0.008, 0.8), Layer(GRAIN, 0.01, 0.1))
    )
    for axle in (-1.6, 1.6):
        world.box((axle, 0, 0), (0.7, 1.8, 0.4), 0, _DARK)
    return world.faces()
