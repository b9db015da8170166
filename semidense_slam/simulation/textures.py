"""Seeded textures, packed as mip maps for the shader."""

import functools

import cv2
import numpy as np

from semidense_slam.arrays import Array

SIZE = 1024
LEVELS = 11
STRIDE = (4**LEVELS - 1) // 3  # texels of all levels of one texture

# Which textures of the atlas are of which kind.
CLUTTER = (0, 1, 2, 3)
FACADES = (4, 5)
GRAIN = (6, 7)


@functools.lru_cache(maxsize=1)
def make_atlas(seed: int) -> Array:
    """All textures, flat, each from its 1 × 1 level up. An entry holds the 2 × 2 bytes of a bilinear tap."""
    rng = np.random.default_rng([seed, 0])
    painters = [_clutter] * len(CLUTTER) + [_facade] * len(FACADES) + [_grain] * len(GRAIN)
    return np.concatenate([level for paint in painters for level in reversed(_mip_levels(paint(rng)))])


def _mip_levels(texture: Array) -> list[Array]:
    levels = []
    image: Array = texture.astype(np.float32)
    binomial = np.array([1, 3, 3, 1], np.float32) / 8  # of even length, so that texel centres stay put
    for _ in range(LEVELS):
        padded = cv2.copyMakeBorder(image, 1, 2, 1, 2, cv2.BORDER_WRAP)
        texels = cv2.convertScaleAbs(padded[1:-1, 1:-1])
        taps = cv2.merge([texels[:-1, :-1], texels[:-1, 1:], texels[1:, :-1], texels[1:, 1:]])
        levels.append(taps.view(np.int32).ravel())
        image = cv2.sepFilter2D(padded, -1, binomial, binomial, anchor=(0, 0))[:-3:2, :-3:2]
    return levels


def _noise(rng: np.random.Generator, finest: int, falloff: float) -> Array:
    """Octaves of smooth noise with unit deviation; each is `falloff` times as strong as the coarser one."""
    image: Array = np.zeros((4, 4), np.float32)
    strength = 1.0
    while len(image) < SIZE:
        image = cv2.pyrUp(image)
        if len(image) <= finest:
            image = image + strength * rng.standard_normal(image.shape, np.float32)
        strength *= falloff
    return (image - image.mean()) / image.std()


def _scatter(rng: np.random.Generator, image: Array, count: int, smallest: float, largest: float) -> None:
    """Paint overlapping rectangles, triangles and ellipses with sizes of a power law, as in photographs."""
    radii = rng.uniform(largest**-1.3, smallest**-1.3, count) ** (-1 / 1.3)
    radii = radii[np.argsort(-radii * rng.lognormal(0, 0.6, count))]
    outlines = [np.exp(2j * np.pi * (np.arange(n) + 0.5) / n) for n in (4, 4, 4, 3, 16)]
    centres = rng.uniform(0, SIZE, count) + 1j * rng.uniform(0, SIZE, count)
    turns = np.exp(1j * rng.uniform(0, 2 * np.pi, count) * (rng.random(count) < 0.6))
    stretches = rng.lognormal(0, 0.45, count)
    greys = rng.uniform(15, 240, count)
    for index in range(count):
        outline = outlines[index % len(outlines)]
        shape = outline.real * stretches[index] + 1j * outline.imag / stretches[index]
        corners = (centres[index] + radii[index] * turns[index] * shape).view(float).reshape(-1, 2)
        cv2.fillConvexPoly(image, (corners * 16).astype(np.int32), greys[index], cv2.LINE_AA, 4)


def _clutter(rng: np.random.Generator) -> Array:
    image = np.full((SIZE, SIZE), 128, np.uint8)
    _scatter(rng, image, 3600, 4, 110)
    # Contrast fades in patches, which leaves areas without features.
    contrast = np.clip(0.85 + 0.4 * _noise(rng, 32, 0.8), 0.08, 1.0)
    return np.clip(128 + contrast * (image - np.float32(128)) + 9 * _noise(rng, 256, 0.75), 0, 255)


def _facade(rng: np.random.Generator) -> Array:
    """Eight storeys of windows, which repeat along a storey as real ones do."""
    image = np.full((SIZE, SIZE), 150, np.uint8)
    for floor in range(0, SIZE, 128):
        image[floor : floor + 4] = rng.integers(90, 200)
        width, height, pitch = rng.integers((34, 48, 85), (62, 76, 150))
        for left in range(rng.integers(5, 40), SIZE - width - 5, pitch):
            if rng.random() < 0.15:
                continue
            window = image[floor + 36 : floor + 36 + height, left : left + width]
            window[:] = rng.integers(170, 250)
            window[4:-4, 4:-4] = rng.integers(10, 80)
            window[rng.integers(20, height) : -4, 4:-4] = rng.integers(60, 220)
            window[:, width // 2 - 1 : width // 2 + 2] = window[0, 0]
    _scatter(rng, image, 200, 3, 25)
    return np.clip(image + 9 * _noise(rng, 256, 0.75), 0, 255)


def _grain(rng: np.random.Generator) -> Array:
    """Asphalt, plaster or carpet: noise with specks."""
    specks = np.full((SIZE, SIZE), 128, np.uint8)
    _scatter(rng, specks, 2400, 2, 30)
    return np.clip(specks + 24 * _noise(rng, 512, 0.9), 0, 255)
