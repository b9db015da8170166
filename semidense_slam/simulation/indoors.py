"""Rooms, a hall and corridors."""

from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.simulation.textures import CLUTTER, GRAIN
from semidense_slam.simulation.world import Layer, Material, WorldBuilder, moved

CORRIDOR_CORNERS = np.array([-7 - 3.5j, 7 - 3.5j, 7 + 3.5j, -7 + 3.5j])  # of the middle line
WALL_CORNERS = np.array([-4 - 3.5j, 4 - 3.5j, 4 + 3.5j, -4 + 3.5j])  # of a line a metre inside a room's walls
CORRIDOR_LENGTH_M = 24.0


def _materials(size: float) -> tuple[Material, Material, Material, Material]:
    """Wall, floor, printed and nearly blank surfaces, for a room `size` times the usual."""
    return (
        Material(0.7, Layer(CLUTTER, 0.011 * size, 0.5), Layer(GRAIN, 0.005 * size, 0.2)),
        Material(0.45, Layer(CLUTTER, 0.012 * size, 0.5), Layer(GRAIN, 0.005 * size, 0.5)),
        Material(0.58, Layer(CLUTTER, 0.006 * size, 0.8), Layer(CLUTTER, 0.0035 * size, 0.25)),
        Material(0.7, Layer(GRAIN, 0.02 * size, 0.04), Layer(GRAIN, 0.004 * size, 0.03)),
    )


def room(rng: np.random.Generator, size: float = 1.0) -> Array:
    """10 × 9 × 3.6 m, times `size`. Furniture leaves a ring free, from 1.1 m to 3.2 m off the middle."""
    world = WorldBuilder(rng)
    wall, floor, printed, blank = _materials(size)
    half_x, half_y, height = 5 * size, 4.5 * size, 3.6 * size
    world.box((0, 0, -0.01), (2 * half_x, 2 * half_y, height), 0, wall, inside=True)
    world.panel((-half_x, -half_y, 0), (2 * half_x, 0, 0), (0, 2 * half_y, 0), floor)

    def put(
        xy: complex, z: float, extent: tuple[float, float, float], yaw: float, material: Material
    ) -> None:
        world.box(size * np.array([xy.real, xy.imag, z]), size * np.array(extent), yaw, material)

    for side, (distance, reach) in enumerate(((5, 4.5), (4.5, 5)) * 2):
        outwards, yaw = 1j**side, side * np.pi / 2
        put(outwards * complex(distance, rng.uniform(-2.5, 2.5)), 0, (0.06, 2.4, 3.0), yaw, blank)
        for index, along in enumerate(np.linspace(-reach + 0.9, reach - 0.9, 6) + rng.uniform(-0.3, 0.3, 6)):
            if rng.random() < 0.6:  # a poster
                extent = (0.08 + 0.01 * index, rng.uniform(0.5, 1.2), rng.uniform(0.5, 1.1))
                put(outwards * complex(distance, along), rng.uniform(1.1, 2.1), extent, yaw, printed)
            z, footprint = 0.0, rng.uniform((0.4, 0.5), (0.8, 1.2))
            xy = outwards * complex(distance - rng.uniform(0.45, 0.8), along)
            for _ in range(rng.integers(0, 4)):  # a stack of boxes
                tall = rng.uniform(0.3, 0.8)
                material = (printed, printed, floor, blank)[rng.integers(4)]
                put(xy, z, (footprint[0], footprint[1], tall), yaw + rng.uniform(-0.5, 0.5), material)
                z, footprint = z + tall, footprint * rng.uniform(0.6, 0.9)
        stand = size * outwards * complex(distance - 1.2, rng.uniform(-3, 3))
        world.column((stand.real, stand.imag, 0), 0.03 * size, height, floor)
        put(complex(0, 2.2 * side - 3.3), 3.3, (10, 0.2, 0.29), 0, wall)  # a beam
    world.column((0.4 * size, 0.2 * size, 0), 0.25 * size, height, printed)
    put(-0.4 - 0.2j, 0, (1.0, 0.8, 0.8), rng.uniform(0, 3), printed)
    world.foliage(size * np.array([-0.4, -0.2, 1.2]), 0.4 * size, 12, floor)
    return world.faces()


def hall(rng: np.random.Generator, path: Array) -> Array:
    """Built around positions (n, 3), and furnished wherever they leave room."""
    world = WorldBuilder(rng)
    low, high = path.min(axis=0) - (2.5, 2.5, 0.8), path.max(axis=0) + np.array([2.5, 2.5, 2.0])
    extent, middle = high - low, (low + high) / 2
    size = max(float(extent[:2].mean()) / 10, 1.0)
    wall, floor, printed, blank = _materials(size)
    world.box((*middle[:2], low[2] - 0.01), extent, 0, wall, inside=True)
    world.panel(low, (extent[0], 0, 0), (0, extent[1], 0), floor)
    for _ in range(round(70 * size)):
        xy, footprint = rng.uniform(low[:2], high[:2]), size * rng.uniform(0.3, 1.0, 2)
        clearance_m = np.linalg.norm(path[:, :2] - xy, axis=1).min() - np.hypot(*footprint) / 2
        height, material = (
            rng.uniform(0.1, 0.6) * extent[2],
            (printed, printed, floor, blank)[rng.integers(4)],
        )
        if clearance_m > 0.9:
            world.box((*xy, low[2]), (*footprint, height), rng.uniform(0, 3), material)
    for side in range(4):  # a bare stretch on each wall
        axis, foot = side % 2, rng.uniform(low + 1.2, high - 1.2)
        foot[axis], foot[2] = (low, high)[side // 2][axis], low[2]
        world.box(foot, (0.06, 2.4, 3.0), axis * np.pi / 2, blank)
    return world.faces()


def bare_room(rng: np.random.Generator) -> Array:
    """As large as `room`, but plain, with stripes from floor to ceiling: many edges, and hardly a corner."""
    world = WorldBuilder(rng)
    blank = _materials(1.0)[3]
    world.box((0, 0, -0.01), (10, 9, 3.6), 0, blank, inside=True)
    for side, (distance, reach) in enumerate(((5, 4.5), (4.5, 5)) * 2):
        outwards, lean = 1j**side, rng.uniform(0.6, 1.2)
        for index, along in enumerate(np.arange(-reach + 0.3, reach - 0.3, 0.55)):
            lean *= -1 if index % 5 == 0 else 1
            foot = outwards * complex(distance - 0.01 - 0.002 * index, along)
            across, top = outwards * -1j * rng.uniform(0.1, 0.3), outwards * 1j * lean
            paint = replace(blank, albedo=rng.uniform(0.35, 0.55))
            world.panel(
                (foot.real, foot.imag, 0), (across.real, across.imag, 0), (top.real, top.imag, 3.6), paint
            )
    for angle in rng.uniform(0, 2 * np.pi) + np.arange(7) * 2 * np.pi / 7:
        world.column((3.8 * np.cos(angle), 3.5 * np.sin(angle), 0), 0.08, 3.6, replace(blank, albedo=0.3))
    return world.faces()


def blank_walls(rng: np.random.Generator) -> Array:
    """As large as `room`, with a few small pictures on its walls, and its furniture in the middle."""
    world = WorldBuilder(rng)
    _, floor, printed, blank = _materials(1.0)
    world.box((0, 0, -0.01), (10, 9, 3.6), 0, blank, inside=True)
    world.panel((-5, -4.5, 0), (10, 0, 0), (0, 9, 0), floor)
    for side, (distance, reach) in enumerate(((5, 4.5), (4.5, 5)) * 2):
        for along in np.linspace(-reach + 1, reach - 1, 4) + rng.uniform(-0.5, 0.5, 4):
            xy = 1j**side * complex(distance, along)
            world.box((xy.real, xy.imag, rng.uniform(1.0, 1.7)), (0.04, 0.4, 0.3), side * np.pi / 2, printed)
    for x, y, yaw, height in rng.uniform((-2, -1.5, 0, 0.6), (2, 1.5, 3, 2.2), (7, 4)):
        world.box((x, y, 0), (0.7, 0.9, height), yaw, printed)
    return world.faces()


def corridor(rng: np.random.Generator) -> Array:
    """A straight one along x, in which no stretch is like another."""
    world = WorldBuilder(rng)
    wall, floor, printed, _ = _materials(1.0)
    half = CORRIDOR_LENGTH_M / 2
    world.box((0, 0, -0.01), (2 * half, 3.2, 2.8), 0, wall, inside=True)
    world.panel((-half, -1.6, 0), (2 * half, 0, 0), (0, 3.2, 0), floor)
    for x in np.arange(1 - half, half - 1, 1.5):
        for y in (-1.6, 1.6):
            world.box((x, y, rng.uniform(0, 1.2)), rng.uniform((0.6, 0.1, 0.7), (1.2, 0.5, 1.4)), 0, printed)
    return world.faces()


def walker(rng: np.random.Generator, size: float = 1.0) -> Array:
    """Someone with a boldly printed coat, which attracts features."""
    world = WorldBuilder(rng)
    printed = _materials(size)[2]
    world.box((0, 0, 0), size * np.array([0.3, 0.5, 1.45]), 0, printed)
    world.column((0, 0, 1.45 * size), 0.11 * size, 0.27 * size, printed)
    return world.faces()


def corridors(rng: np.random.Generator) -> Array:
    """A ring whose two long corridors are exact copies, and whose short ones share their posters."""
    wall, floor, printed, _ = _materials(1.0)

    def stretch(length: float, offset: float, seed: int, poster_seed: int) -> Array:
        """Along x at y = -offset, with the corner at its far end."""
        world, half = WorldBuilder(np.random.default_rng(seed)), length / 2
        world.panel((half + 1.2, -offset - 1.2, 0), (-length - 2.4, 0, 0), (0, 0, 2.8), wall)
        world.panel((1.2 - half, 1.2 - offset, 0), (length - 2.4, 0, 0), (0, 0, 2.8), wall)
        world.panel((1.2 - half, -offset - 1.2, 0), (length, 0, 0), (0, 2.4, 0), floor)
        world.panel((1.2 - half, -offset - 1.2, 2.8), (0, 2.4, 0), (length, 0, 0), wall)
        for x in np.arange(2.2 - half, half - 1.5, 2.0):
            for y in (-offset - 1.2, 1.2 - offset):
                world.rng = np.random.default_rng(poster_seed)
                world.box((x, y, 0.9), (1.0, 0.16, 1.2), 0, printed)
        return world.faces()

    long_seed, first_seed, second_seed, poster_seed = rng.integers(2**32, size=4)
    parts = []
    for side, seed in enumerate((long_seed, first_seed, long_seed, second_seed)):
        turn = np.eye(4)
        turn[:2, :2] = np.linalg.matrix_power([[0, -1], [1, 0]], side)
        length, offset = (7, 7) if side % 2 else (14, 3.5)
        parts.append(moved(stretch(length, offset, seed, poster_seed), turn))
    return np.concatenate(parts)
