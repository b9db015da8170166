"""Lens models. Each gives only its projection; the valid cone and the inverse are found numerically."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError

_NEWTON_STEPS = 30
_NEWTON_TOLERANCE_PX = 1e-6


@dataclass(frozen=True, eq=False)
class Lens:
    """An ideal pinhole, and the base of all models. Pixel centres are at integer coordinates.

    `coefficients` follow `coefficient_names`; those left off at the end are zero.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    coefficients: tuple[float, ...] = ()
    skew: float = 0.0  # K[0, 1]

    model: ClassVar[str] = "pinhole"
    coefficient_names: ClassVar[tuple[str, ...]] = ()
    is_fisheye: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given, count = tuple(map(float, self.coefficients)), len(self.coefficient_names)
        if any(given[count:]):
            raise SlamError(
                f"The {self.model} model has {count} coefficients, but there are {len(given)}. "
                "Check the model's name, or calibrate without the extra terms."
            )
        object.__setattr__(self, "coefficients", (given + (0.0,) * count)[:count])
        values = np.array([self.fx, self.fy, self.cx, self.cy, self.skew, *given], float)
        if not ((np.abs(values) < 1e9).all() and min(self.fx, self.fy) >= 1):
            raise SlamError(
                f"The focal length ({self.fx:g}, {self.fy:g}), principal point ({self.cx:g}, {self.cy:g}) "
                f"and distortion {list(given)} describe no lens. Calibrate the camera; lengths are in pixels."
            )

    @property
    def matrix(self) -> Array:
        return np.array([[self.fx, self.skew, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    @property
    def is_ideal(self) -> bool:
        """Whether straight lines stay straight."""
        return type(self) in (Lens, RadialTangential, Rational) and not any((*self.coefficients, self.skew))

    @property
    def max_angle_rad(self) -> float:
        """How far from the axis the model holds. Beyond, it folds back into the image or has no value."""
        return float(self._profile[0][-1])

    def project(self, points: Array) -> Array:
        """Points (…, 3) to pixels (…, 2); NaN outside the valid cone."""
        x, y, z = np.moveaxis(np.asarray(points, float), -1, 0)
        with np.errstate(all="ignore"):
            length = np.sqrt(x * x + y * y + z * z)
            length = np.where(z >= length * np.cos(self.max_angle_rad), length, np.nan)
            return self._pixels(x / length, y / length, z / length)

    def unproject(self, pixels: Array) -> Array:
        """Pixels (…, 2) to unit rays (…, 3); NaN where no ray in the valid cone lands."""
        pixels = np.asarray(pixels, float)
        with np.errstate(all="ignore"):
            tilt, step = self._first_guess(pixels), 1e-7
            for _ in range(_NEWTON_STEPS):
                here = self.project(_rays(tilt))
                error = pixels - here
                if not (np.abs(error) > _NEWTON_TOLERANCE_PX).any():
                    break
                (a, c), (b, d) = (
                    np.moveaxis(self._pixels(*np.moveaxis(_rays(tilt + delta), -1, 0)) - here, -1, 0) / step
                    for delta in step * np.eye(2)
                )
                du, dv = np.moveaxis(error, -1, 0)
                tilt = tilt + np.stack([d * du - b * dv, a * dv - c * du], -1) / (a * d - b * c)[..., None]
                angle = np.linalg.norm(tilt, axis=-1, keepdims=True)
                tilt = tilt * np.minimum(1, (self.max_angle_rad - step) / angle)
            return np.where(np.abs(error).max(-1, keepdims=True) < 1e-3, _rays(tilt), np.nan)

    def _to_plane(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Unit rays to the image plane at focal length 1."""
        return x / z, y / z

    def _pixels(self, x: Array, y: Array, z: Array) -> Array:
        u, v = self._to_plane(x, y, z)
        return np.stack([self.fx * u + self.skew * v + self.cx, self.fy * v + self.cy], axis=-1)

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        """Angles from the axis and their mean radii on the plane, as far as these grow in all directions."""
        angles = np.linspace(0, np.pi, 1800, endpoint=False)[:, None]
        turns = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        cos, sin = np.cos(turns), np.sin(turns)
        with np.errstate(all="ignore"):
            u, v = self._to_plane(np.sin(angles) * cos, np.sin(angles) * sin, np.cos(angles))
            radii = u * cos + v * sin
            grows = ((np.diff(radii, axis=0) > 0) & (radii[1:] < 1e3)).all(axis=1)
        count = max(int(np.argmin(np.append(grows, False))), 1)
        return angles[:count, 0], radii[:count].mean(axis=1)

    def _first_guess(self, pixels: Array) -> Array:
        plane = (pixels - (self.cx, self.cy)) / (self.fx, self.fy)
        radius = np.maximum(np.linalg.norm(plane, axis=-1, keepdims=True), 1e-12)
        angles, radii = self._profile
        return plane / radius * np.minimum(np.interp(radius, radii, angles), angles[-1] - 1e-7)


def _rays(tilt: Array) -> Array:
    """Unit rays from (…, 2) vectors whose length is the angle from the axis."""
    angle = np.linalg.norm(tilt, axis=-1, keepdims=True)
    return np.concatenate([tilt * np.sinc(angle / np.pi), np.cos(angle)], axis=-1)


def _brown(u: Array, v: Array, coefficients: tuple[float, ...]) -> tuple[Array, Array]:
    k1, k2, p1, p2, k3, k4, k5, k6 = (coefficients + (0.0,) * 8)[:8]
    r2 = u * u + v * v
    gain = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    if k4 or k5 or k6:
        gain = gain / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    gain = gain + 2 * (p1 * v + p2 * u)
    return u * gain + p2 * r2, v * gain + p1 * r2


class RadialTangential(Lens):
    """Brown's model: `plumb_bob` in ROS, `radtan` in Kalibr."""

    model = "radial-tangential"
    coefficient_names: ClassVar[tuple[str, ...]] = ("k1", "k2", "p1", "p2", "k3")

    def _to_plane(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        z = np.where(z > 0, z, np.nan)
        return _brown(x / z, y / z, self.coefficients)


class Rational(RadialTangential):
    model = "rational"
    coefficient_names: ClassVar[tuple[str, ...]] = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")


class ThinPrism(Rational):
    """All 14 of OpenCV's coefficients, with a tilted sensor, as OAK cameras are calibrated."""

    model = "thin-prism"
    coefficient_names = (*Rational.coefficient_names, "s1", "s2", "s3", "s4", "tau_x", "tau_y")

    def _to_plane(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        s1, s2, s3, s4, tau_x, tau_y = self.coefficients[8:]
        u, v = super()._to_plane(x, y, z)
        r2 = (x * x + y * y) / (z * z)
        u, v = u + r2 * (s1 + r2 * s2), v + r2 * (s3 + r2 * s4)
        cos_x, sin_x, cos_y, sin_y = np.cos(tau_x), np.sin(tau_x), np.cos(tau_y), np.sin(tau_y)
        depth = sin_y * u - cos_y * sin_x * v + cos_y * cos_x
        return cos_x * u / depth, (cos_y * v - sin_x * sin_y * u) / depth


class Equidistant(Lens):
    """Kannala and Brandt 2006: OpenCV's `fisheye`, Basalt's `kb4`."""

    model = "equidistant"
    is_fisheye = True
    coefficient_names = ("k1", "k2", "k3", "k4")

    def _to_plane(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        k1, k2, k3, k4 = self.coefficients
        sine = np.maximum(np.sqrt(x * x + y * y), 1e-12)
        angle = np.arctan2(sine, z)
        a2 = angle * angle
        gain = angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))) / sine
        return x * gain, y * gain


class Omnidirectional(Lens):
    """Mei and Rives 2007."""

    model = "omnidirectional"
    is_fisheye = True
    coefficient_names = ("xi", "k1", "k2", "p1", "p2")

    def _to_plane(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        depth = z + self.coefficients[0]
        # Past xi·z = -1 the ray meets the sphere's hidden side, which the distortion could disguise.
        depth = np.where((depth > 0) & (self.coefficients[0] * z > -1), depth, np.nan)
        return _brown(x / depth, y / depth, self.coefficients[1:])


class DoubleSphere(Lens):
    """Usenko, Demmel and Cremers 2018."""

    model = "double-sphere"
    is_fisheye = True
    coefficient_names = ("xi", "alpha")

    def _to_plane(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        xi, alpha = self.coefficients
        depth = alpha * np.sqrt(x * x + y * y + (z + xi) ** 2) + (1 - alpha) * (z + xi)
        return x / depth, y / depth


class ExtendedUnified(Lens):
    """Khomutenko, Garcia and Martinet 2016."""

    model = "extended-unified"
    is_fisheye = True
    coefficient_names = ("alpha", "beta")

    def _to_plane(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        alpha, beta = self.coefficients
        depth = alpha * np.sqrt(beta * (x * x + y * y) + z * z) + (1 - alpha) * z
        return x / depth, y / depth


@dataclass(frozen=True, eq=False)
class LookupTable(Lens):
    """Any lens, as the raw pixel that each pixel of the pinhole view `fx, fy, cx, cy` shows."""

    table: Array = field(kw_only=True, repr=False)  # (rows, columns, 2); NaN where there is none

    model = "look-up table"

    def _pixels(self, x: Array, y: Array, z: Array) -> Array:
        position = super()._pixels(x, y, z)
        last = np.array(self.table.shape[1::-1]) - 1
        inside = ((position >= -0.5) & (position <= last + 0.5)).all(axis=-1, keepdims=True)
        # A position on a table entry must not be lost to an invalid neighbour that has no weight.
        position = np.where(inside, position, 0).round(9)
        low = np.clip(np.floor(position), 0, last - 1).astype(int)
        fraction = position - low
        result = np.where(inside, 0.0, np.nan)
        for corner in ((0, 0), (1, 0), (0, 1), (1, 1)):
            weight = np.where(corner, fraction, 1 - fraction).prod(axis=-1, keepdims=True)
            entry = self.table[low[..., 1] + corner[1], low[..., 0] + corner[0]]
            result = result + np.where(weight == 0, 0, weight * entry)
        return result

    def _first_guess(self, pixels: Array) -> Array:
        from scipy.spatial import KDTree

        rows, columns = (4 * index for index in np.nonzero(np.isfinite(self.table[::4, ::4, 0])))
        nearest = KDTree(self.table[rows, columns]).query(np.nan_to_num(pixels))[1]
        return super()._first_guess(np.stack([columns[nearest], rows[nearest]], axis=-1))
