"""Smooth, seeded motions. A body's pose has x forward and z up."""

from itertools import pairwise

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import se3

T_BODY_CAM = np.array([[0.0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])


def wander(rng: np.random.Generator, times_s: Array, amplitude: float, period_s: float) -> Array:
    """A signal within ±amplitude that never repeats. Its start does not depend on its length."""
    periods = period_s * np.array([1.0, 0.62, 0.37]) * rng.uniform(0.85, 1.15, 3)
    return amplitude * np.sin(2 * np.pi * (times_s[:, None] / periods + rng.random(3))) @ (0.55, 0.3, 0.15)


def drift(rng: np.random.Generator, times_s: Array) -> Array:
    """Rotation vectors that start at 0, and whose axes each swing slowly until the angle reaches 1."""
    rates = rng.choice([-1, 1], 3) * 2 * np.pi / (rng.permutation([26, 33, 42]) * rng.uniform(0.9, 1.1, 3))
    peak = np.linalg.norm(np.sin(np.linspace(0, 15, 500)[:, None] * rates), axis=1).max()
    turns = np.sin(times_s[:, None] * rates) / peak
    return turns / np.maximum(np.linalg.norm(turns, axis=1, keepdims=True), 1)


def twists_per_s(poses: Array, rate_hz: float) -> Array:
    """Of all poses but the last, each in its own frame."""
    steps = np.array([se3.log(se3.between(a, b)) for a, b in pairwise(poses)])
    return (steps + np.concatenate([steps[:1], steps[:-1]])) / 2 * rate_hz


def body_poses(xy: Array, z: Array | float, yaw: Array, pitch: Array | float, roll: Array | float) -> Array:
    """`xy` is complex. A positive pitch looks down."""
    poses = np.tile(np.eye(4), (len(xy), 1, 1))
    for angle, (i, j) in ((yaw, (0, 1)), (pitch, (2, 0)), (roll, (1, 2))):
        turn = np.tile(np.eye(4), (len(xy), 1, 1))
        turn[:, i, i] = turn[:, j, j] = np.cos(angle)
        turn[:, j, i], turn[:, i, j] = np.sin(angle), -np.sin(angle)
        poses = poses @ turn
    poses[:, 0, 3], poses[:, 1, 3], poses[:, 2, 3] = xy.real, xy.imag, z
    return poses


class Circuit:
    """A closed polygon (complex corners) with its corners rounded over about `rounding_m`."""

    def __init__(self, corners: Array, rounding_m: float) -> None:
        closed = np.append(corners, corners[0])
        along = np.append(0, np.cumsum(abs(np.diff(closed))))
        points = np.interp(np.linspace(0, along[-1], 4096, endpoint=False), along, closed)
        frequencies = np.fft.fftfreq(len(points), along[-1] / len(points))
        points = np.fft.ifft(np.fft.fft(points) * np.exp(-2 * (np.pi * frequencies * rounding_m) ** 2))
        self._points = np.append(points, points[0])
        self._along = np.append(0, np.cumsum(abs(np.diff(self._points))))
        self.length_m = float(self._along[-1])

    def at(self, distance_m: Array) -> Array:
        return np.interp(distance_m % self.length_m, self._along, self._points)

    def heading(self, distance_m: Array, reach_m: float = 0.3) -> Array:
        return np.angle(self.at(distance_m + reach_m) - self.at(distance_m - reach_m))


def laps(rng: np.random.Generator, times_s: Array, radii_m: tuple[float, float], lap_s: float) -> Array:
    """A flight around an ellipse, looking ahead and a little outwards. No lap is the same as another."""
    size = radii_m[0]
    phase = rng.uniform(0, 2 * np.pi) + 2 * np.pi * times_s / lap_s + wander(rng, times_s, 0.14, 0.6 * lap_s)
    xy = (radii_m[0] * np.cos(phase) + 1j * radii_m[1] * np.sin(phase)) * (1 + wander(rng, times_s, 0.13, 9))
    z = 0.9 + 0.25 * size + wander(rng, times_s, 0.16 * size, 7)
    yaw = phase + 1.25 + wander(rng, times_s, 0.3, 6)
    return body_poses(xy, z, yaw, 0.14 + wander(rng, times_s, 0.12, 4), wander(rng, times_s, 0.09, 3))


def shaken(
    rng: np.random.Generator, times_s: Array, poses: Array, reach_rad: float, period_s: float
) -> Array:
    """The same flight with swings about all three axes."""
    yaw, pitch, roll = (wander(rng, times_s, reach_rad * share, period_s) for share in (1, 0.45, 0.6))
    return poses @ body_poses(0j * times_s, 0, yaw, pitch, roll)


def hover(rng: np.random.Generator, times_s: Array, pose: Array) -> Array:
    """Holding a pose to within a few centimetres and degrees."""
    x, y, z, yaw, pitch, roll = (wander(rng, times_s, 0.04, period_s) for period_s in (5, 5, 4, 6, 2, 2))
    return pose @ body_poses(x + 1j * y, z, yaw, pitch, roll)
