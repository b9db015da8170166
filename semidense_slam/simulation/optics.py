"""Lenses and sensors of the simulated rigs."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.simulation.raycast import RayCaster

_FLOW_STEP = 8  # pixels between the points at which motion blur is computed
_IMAGE_CIRCLE_RAD = 1.66


@dataclass(frozen=True)
class Optics:
    """A radial-tangential lens (k1, k2, p1, p2) or, as `fisheye`, an equidistant one (k1 … k4)."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)
    fisheye: bool = False

    def scaled(self, factor: float) -> "Optics":
        size = round(self.width * factor), round(self.height * factor)
        centre = (self.cx + 0.5) * factor - 0.5, (self.cy + 0.5) * factor - 0.5
        return Optics(*size, self.fx * factor, self.fy * factor, *centre, self.distortion, self.fisheye)

    def pinhole(self) -> "Optics":
        """The view that rectification would leave; for a fisheye, 100° at half the size."""
        if not self.fisheye:
            return replace(self, fy=self.fx, distortion=(0.0, 0.0, 0.0, 0.0))
        width, height = self.width // 2, self.height // 2
        return Optics(width, height, 0.42 * width, 0.42 * width, (width - 1) / 2, (height - 1) / 2)

    def rays_at(self, u: Array, v: Array) -> Array:
        """Unit directions (3, …) of pixel positions. The radial part is inverted through a table."""
        x_seen, y_seen = (u - self.cx) / self.fx, (v - self.cy) / self.fy
        table = np.linspace(1e-9, 2.6, 8192)
        if self.fisheye:
            radius = np.maximum(np.hypot(x_seen, y_seen), 1e-9)
            angle = np.interp(radius, table * np.polyval([*self.distortion[::-1], 1], table**2), table)
            return np.stack([x_seen * np.sin(angle) / radius, y_seen * np.sin(angle) / radius, np.cos(angle)])
        k1, k2, p1, p2 = self.distortion
        gains = 1 + k1 * table**2 + k2 * table**4
        x, y = x_seen, y_seen
        for _ in range(3 if any(self.distortion) else 0):
            x_radial = x_seen - 2 * p1 * x * y - p2 * (3 * x * x + y * y)
            y_radial = y_seen - 2 * p2 * x * y - p1 * (x * x + 3 * y * y)
            gain = np.interp(np.sqrt(x_radial**2 + y_radial**2), table * gains, gains)
            x, y = x_radial / gain, y_radial / gain
        return np.stack([x, y, np.ones_like(x)]) / np.sqrt(x * x + y * y + 1)


@dataclass(frozen=True)
class Sensor:
    """Noise is in grey levels of an 8-bit image."""

    shutter_s: float
    bits: int = 8
    blur_px: float = 0.55
    vignetting: float = 0.35  # share of the light that the corners lose
    dark_noise: float = 1.2
    white_noise: float = 2.6


@dataclass(frozen=True, eq=False)
class Rig:
    left: Optics
    right: Optics
    T_left_right: Pose
    sensor: Sensor
    rate_hz: float

    def scaled(self, factor: float) -> "Rig":
        return replace(self, left=self.left.scaled(factor), right=self.right.scaled(factor))

    def ideal(self) -> "Rig":
        """Rectified, with 8 bits."""
        T_left_right = np.eye(4)
        T_left_right[0, 3] = np.linalg.norm(self.T_left_right[:3, 3])
        pinhole = self.left.pinhole()
        return Rig(pinhole, pinhole, T_left_right, replace(self.sensor, bits=8), self.rate_hz)


class VirtualCamera:
    """Takes pictures: casts rays, then adds what a lens, a shutter and a sensor do to them."""

    def __init__(self, optics: Optics, sensor: Sensor, rng: np.random.Generator) -> None:
        self._sensor = sensor
        self._size = width, height = optics.width, optics.height
        self._caster = RayCaster(optics.rays_at, width, height)
        u, v = np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32))
        self._pixels = cv2.merge([u, v])
        radius = np.hypot(u - optics.cx, v - optics.cy)
        self._light = 1 - sensor.vignetting * (2 * radius / np.hypot(width, height)) ** 2
        if optics.fisheye:
            self._light *= np.clip((_IMAGE_CIRCLE_RAD - radius / optics.fx) / 0.04, 0, 1)
        self._light = self._light.astype(np.float32)
        # Each picture takes its noise from a random place in this, which is far cheaper than drawing it.
        self._noise = rng.standard_normal(3 * width * height, np.float32)

        coarse = cv2.resize(self._pixels, (width // _FLOW_STEP, height // _FLOW_STEP)).astype(float)
        u, v = coarse[..., 0], coarse[..., 1]
        self._rays = np.moveaxis(optics.rays_at(u, v), 0, -1)
        steps = [np.moveaxis(optics.rays_at(*at), 0, -1) - self._rays for at in ((u + 1, v), (u, v + 1))]
        self._pixels_per_ray = np.linalg.inv(np.stack([*steps, self._rays], axis=-1))[..., :2, :]

    def shoot(
        self, faces: Array, atlas: Array, T_cam_world: Pose, twist_per_s: Array, gain: float, seed: list[int]
    ) -> Array:
        sensor = self._sensor
        radiance, inverse_range = self._caster.cast(faces, atlas, T_cam_world)
        radiance = self._smear(radiance, inverse_range, twist_per_s * sensor.shutter_s)
        signal: Array = cv2.GaussianBlur(radiance, (5, 5), sensor.blur_px)
        signal *= self._light
        signal *= np.float32(gain)
        np.maximum(signal, 0, out=signal)
        variance = signal * np.float32(sensor.white_noise**2 - sensor.dark_noise**2)
        variance += np.float32(sensor.dark_noise**2)
        start = np.random.default_rng(seed).integers(len(self._noise) - signal.size)
        noise = np.sqrt(variance, out=variance)
        noise *= self._noise[start : start + signal.size].reshape(signal.shape)
        white = 2**sensor.bits - 1
        depth = cv2.CV_8U if sensor.bits == 8 else cv2.CV_16U
        return np.minimum(cv2.addWeighted(signal, white, noise, white / 255, 0, dtype=depth), white)

    def _smear(self, radiance: Array, inverse_range: Array, twist: Array) -> Array:
        """Motion blur, centred on the stamp. Each pass doubles the samples along a pixel's path."""
        nearness = cv2.resize(inverse_range, self._rays.shape[1::-1])[..., None]
        flow = np.einsum(
            "...ij,...j", self._pixels_per_ray, nearness * twist[:3] + np.cross(twist[3:], self._rays)
        )
        length_px = np.percentile(np.hypot(flow[..., 0], flow[..., 1]), 90)
        if length_px < 1:
            return radiance
        step = cv2.resize(flow.astype(np.float32), self._size)
        for halving in range(int(np.clip(np.ceil(np.log2(length_px / 1.5)), 1, 4))):
            ahead, behind = (
                cv2.remap(radiance, at, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]
                for at in (self._pixels + step * (sign / 2 ** (halving + 2)) for sign in (1, -1))
            )
            radiance = cv2.addWeighted(ahead, 0.5, behind, 0.5, 0)
        return radiance
