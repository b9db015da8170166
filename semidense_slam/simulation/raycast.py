"""Casts the rays of any central camera into a world, tile by tile.

Visibility is found at pixel corners. A pixel whose corners see different faces gets 16 more rays, and each
face is shaded once for its share of the pixel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import float32

from semidense_slam.arrays import Array, Pose
from semidense_slam.kernels import inline, kernel
from semidense_slam.simulation.shading import INVERSE_RANGE, RADIANCE, SCRATCH_ROWS, dot, shade, triple
from semidense_slam.simulation.world import moved

_TILE = 16
_BLOCK = 4  # tiles a side that are culled together first
_PIXELS = _TILE * _TILE
_SAMPLES = 16
_ZERO = float32(0)
_SKY = 1.15  # radiance where no face is hit
_OVERLAP = 1e-5  # of a face's size: no ray slips between two neighbours
# A lattice in which no two samples share a row or a column.
_SAMPLE_U = ((np.arange(_SAMPLES) + 0.5) / _SAMPLES).astype(float32)
_SAMPLE_V = _SAMPLE_U[(5 * np.arange(_SAMPLES) + 2) % _SAMPLES]


class RayCaster:
    """A camera, given as `rays_at(u, v)`: the unit directions (3, …) of pixel positions."""

    def __init__(self, rays_at: Callable[[Array, Array], Array], width: int, height: int) -> None:
        self._shape = height, width
        span = _TILE * _BLOCK
        u, v = (np.arange(-(-size // span) * span + 1) - 0.5 for size in (width, height))
        # Tiles past the border repeat it: a lens need not be defined out there.
        rays = rays_at(*np.meshgrid(np.minimum(u, width - 0.5), np.minimum(v, height - 0.5)))
        self._corners = np.ascontiguousarray(rays, float32)
        self._tiles, self._blocks = _cones(rays, _TILE), _cones(rays, span)
        self._view = _enclosing_cone(rays[:, ::_TILE, ::_TILE].reshape(3, -1).T)

    def cast(self, faces: Array, atlas: Array, T_cam_world: Pose) -> tuple[Array, Array]:
        """Radiance, and the inverse of the distance along each pixel's ray (0 in the sky)."""
        images = np.zeros((2, *self._corners[0, 1:, 1:].shape), float32)
        forms, bounds, albedos, layers = _prepare(faces, T_cam_world, self._view)
        _cast(
            self._corners,
            self._blocks,
            self._tiles,
            self._shape,
            forms,
            bounds,
            albedos,
            layers,
            atlas,
            images,
        )
        return images[0, : self._shape[0], : self._shape[1]], images[1, : self._shape[0], : self._shape[1]]


def _enclosing_cone(rays: Array) -> Array:
    """(axis, cosine, sine) around unit rays (…, n, 3)."""
    axis = rays.sum(axis=-2)
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    cosine = np.einsum("...ni,...i->...n", rays, axis).min(axis=-1, keepdims=True) - 1e-6
    return np.concatenate([axis, cosine, np.sqrt(1 - cosine**2)], axis=-1).astype(float32)


def _cones(rays: Array, span: int) -> Array:
    grid = np.moveaxis(rays[:, ::span, ::span], 0, -1)
    return _enclosing_cone(np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]], axis=-2))


def _prepare(faces: Array, T_cam_world: Pose, view: Array) -> tuple[Array, ...]:
    """The faces that may be seen, nearest first, as linear forms of a ray's direction."""
    eye = -T_cam_world[:3, 3] @ T_cam_world[:3, :3]
    first, second = faces["edges"][:, 0], faces["edges"][:, 1]
    centres = faces["origin"] - eye + (first + second) / 2
    radii = np.sqrt((faces["edges"] ** 2).sum(axis=(1, 2)) + 2 * abs((first * second).sum(axis=1))) / 2
    ranges = np.sqrt((centres**2).sum(axis=1))
    axes = centres @ T_cam_world[:3, :3].T / ranges[:, None]
    half_angles = np.where(radii < ranges, np.arcsin(np.minimum(radii / ranges, 1)), np.pi)
    seen = np.arccos(np.clip(axes @ view[:3], -1, 1)) < half_angles + np.arccos(view[3])
    seen &= (np.cross(first, second) * centres).sum(axis=1) < -1e-9
    order = np.flatnonzero(seen)[np.argsort((ranges - radii)[seen])]
    faces = moved(faces[order], T_cam_world)

    # A ray times these rows is (a, b, 1) / range, for the point (a, b) at which it meets the face's plane.
    rows = np.linalg.inv(np.concatenate([faces["edges"], faces["origin"][:, None]], axis=1).swapaxes(1, 2))
    a, b, plane = rows.swapaxes(0, 1)
    cut = faces["triangle"][:, None]
    sides = np.stack([a, b, plane - a - cut * b, plane - b - cut * a], axis=1) + _OVERLAP * plane[:, None]
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    forms = np.concatenate([plane[:, None], faces["chart"] @ rows[:, :2], sides], axis=1)
    nearness = 1 / np.maximum((ranges - radii)[order], 1e-6)
    bounds = np.column_stack([axes[order], np.cos(half_angles[order]), np.sin(half_angles[order]), nearness])
    return tuple(np.ascontiguousarray(x, float32) for x in (forms, bounds, faces["albedo"], faces["layers"]))


@kernel
def _cull(forms: Array, bounds: Array, cone: Array, faces: Array, kept: Array) -> Array:
    """Those of `faces` that may reach into a cone of rays."""
    x, y, z, cosine, sine = cone[0], cone[1], cone[2], cone[3], cone[4]
    count = 0
    for face in faces:
        alignment = bounds[face, 0] * x + bounds[face, 1] * y + bounds[face, 2] * z
        if bounds[face, 3] > 0 and alignment < bounds[face, 3] * cosine - bounds[face, 4] * sine - 1e-6:
            continue
        inside = True
        for side in range(3, 7):
            inside &= forms[face, side, 0] * x + forms[face, side, 1] * y + forms[face, side, 2] * z > -sine
        kept[count] = face
        count += inside
    return kept[:count]


@kernel
def _intersect(forms: Array, label: Any, rays: Array, count: int, nearest: Array, labels: Array) -> bool:
    """Give `label` to the rays that meet this face before any other so far; returns whether any does."""
    plane = triple(forms, 0)
    a, b, c, d = triple(forms, 3), triple(forms, 4), triple(forms, 5), triple(forms, 6)
    hits = False
    for i in range(count):
        inside = (dot(a, rays, 0, i) >= _ZERO) & (dot(b, rays, 0, i) >= _ZERO)
        inside &= (dot(c, rays, 0, i) >= _ZERO) & (dot(d, rays, 0, i) >= _ZERO)
        inverse_range, so_far, old_label = dot(plane, rays, 0, i), nearest[i], labels[i]
        hit = inside & (inverse_range > so_far)
        nearest[i] = inverse_range if hit else so_far
        labels[i] = np.int32(label) if hit else old_label
        hits |= hit
    return hits


@inline
def _clear(nearest: Array, labels: Array, count: int) -> None:
    for i in range(count):
        nearest[i], labels[i] = 0, 0


@inline
def _all_equal(labels: Array, count: int) -> bool:
    differences = 0
    for i in range(count):
        differences |= labels[i] ^ labels[0]
    return differences == 0


@kernel
def _visible(
    forms: Array, bounds: Array, faces: Array, corners: Array, nearest: Array, labels: Array, winners: Array
) -> int:
    """Label a tile's corners: 0 is the sky, and `winners[label]` the face of any other label."""
    count = corners.shape[1]
    _clear(nearest, labels, count)
    used, farthest = np.int64(1), _ZERO  # a plain 1 would compile `_intersect` once more
    for face in faces:
        if bounds[face, 5] < farthest or used == len(winners):
            break
        if _intersect(forms[face], used, corners, count, nearest, labels):
            winners[used] = face
            used += 1
            lowest = np.int32(2**31 - 1)
            for i in range(count):
                lowest = min(lowest, float32(nearest[i]).view(np.int32))  # as integers it vectorises
            farthest = np.int32(lowest).view(float32)
    return int(used)


@kernel
def _pixel_rays(corners: Array, rays: Array) -> None:
    """Each pixel's central ray and its change along u and v."""
    for axis in range(3):
        for v in range(_TILE):
            for u in range(_TILE):
                at, pixel = v * (_TILE + 1) + u, v * _TILE + u
                a, b = corners[axis, at], corners[axis, at + 1]
                c, d = corners[axis, at + _TILE + 1], corners[axis, at + _TILE + 2]
                rays[axis, pixel] = float32(0.25) * (a + b + c + d)
                rays[axis + 3, pixel], rays[axis + 6, pixel] = b - a, c - a


@kernel
def _coverage(
    forms: Array, winners: Array, rays: Array, samples: Array, nearest: Array, labels: Array, shares: Array
) -> None:
    """From the labels of a tile's corners, how many of each pixel's samples each label takes."""
    mixed, count = np.empty(_PIXELS, np.int64), 0
    present = np.zeros(len(winners), np.bool_)
    for pixel in range(_PIXELS):
        at = pixel + pixel // _TILE
        a, b, c, d = labels[at], labels[at + 1], labels[at + _TILE + 1], labels[at + _TILE + 2]
        if (a == b) & (a == c) & (a == d):
            shares[a, pixel] = _SAMPLES
            continue
        present[a] = present[b] = present[c] = present[d] = True
        for axis in range(3):
            centre, along_u, along_v = rays[axis, pixel], rays[axis + 3, pixel], rays[axis + 6, pixel]
            for k in range(_SAMPLES):
                offset = (_SAMPLE_U[k] - float32(0.5)) * along_u + (_SAMPLE_V[k] - float32(0.5)) * along_v
                samples[axis, np.uint32(count * _SAMPLES + k)] = centre + offset
        mixed[count] = pixel
        count += 1
    _clear(nearest, labels, count * _SAMPLES)
    for label in range(1, len(winners)):
        if present[label]:
            _intersect(forms[winners[label]], label, samples, count * _SAMPLES, nearest, labels)
    for i in range(count * _SAMPLES):
        shares[labels[i], mixed[i // _SAMPLES]] += 1


@kernel
def _cast(
    all_corners: Array,
    blocks: Array,
    tiles: Array,
    shape: tuple[int, int],
    forms: Array,
    bounds: Array,
    albedos: Array,
    layers: Array,
    atlas: Array,
    images: Array,
) -> None:
    everything = np.arange(len(forms))
    in_block, in_tile = np.empty(len(forms), np.int64), np.empty(len(forms), np.int64)
    winners = np.empty(_PIXELS, np.int64)
    corners, samples = np.empty((3, (_TILE + 1) ** 2), float32), np.empty((3, _PIXELS * _SAMPLES), float32)
    nearest, labels = np.empty(_PIXELS * _SAMPLES, float32), np.empty(_PIXELS * _SAMPLES, np.int32)
    rays, batch = np.empty((9, _PIXELS), float32), np.empty((9, _PIXELS), float32)
    scratch, taps = np.empty((SCRATCH_ROWS, _PIXELS), float32), np.empty(_PIXELS, np.int32)
    shares, pixels = np.zeros((_PIXELS, _PIXELS), np.uint8), np.empty(_PIXELS + 1, np.uint32)
    largest = np.empty(_PIXELS, np.uint8)

    for block_row, block_column in np.ndindex(blocks.shape[0], blocks.shape[1]):
        near_block = _cull(forms, bounds, blocks[block_row, block_column], everything, in_block)
        for tile in range(_BLOCK * _BLOCK):
            row, column = block_row * _BLOCK + tile // _BLOCK, block_column * _BLOCK + tile % _BLOCK
            top, left = np.uint32(row * _TILE), np.uint32(column * _TILE)
            if top >= shape[0] or left >= shape[1]:
                continue
            for axis in range(3):
                for v in range(_TILE + 1):
                    for u in range(_TILE + 1):
                        corners[axis, v * (_TILE + 1) + u] = all_corners[axis, top + v, left + u]
            near_tile = _cull(forms, bounds, tiles[row, column], near_block, in_tile)
            used = _visible(forms, bounds, near_tile, corners, nearest, labels, winners)
            _pixel_rays(corners, rays)
            if _all_equal(labels, corners.shape[1]) and labels[0]:  # most tiles show one face
                face, count = winners[labels[0]], np.int64(_PIXELS)
                shade(atlas, forms[face], albedos[face], layers[face], rays, count, scratch, taps)
                for v in range(_TILE):
                    for u in range(_TILE):
                        images[0, top + v, left + u] = scratch[RADIANCE, v * _TILE + u]
                        images[1, top + v, left + u] = scratch[INVERSE_RANGE, v * _TILE + u]
                continue

            _coverage(forms, winners[:used], rays, samples, nearest, labels, shares)
            largest[:] = 0
            for label in range(used):
                count = np.int64(0)
                for pixel in range(_PIXELS):
                    pixels[count] = pixel
                    count += shares[label, pixel] > 0
                if label == 0:
                    for i in range(count):
                        scratch[RADIANCE, i], scratch[INVERSE_RANGE, i] = _SKY, 0
                elif count:
                    if count < _PIXELS:
                        for axis in range(9):
                            for i in range(count):
                                batch[axis, i] = rays[axis, pixels[i]]
                    face, chosen = winners[label], batch if count < _PIXELS else rays
                    shade(atlas, forms[face], albedos[face], layers[face], chosen, count, scratch, taps)
                for i in range(count):
                    at = pixels[i]
                    share, y, x = shares[label, at], top + at // _TILE, left + at % _TILE
                    shares[label, at] = 0
                    images[0, y, x] += float32(share) * float32(1 / _SAMPLES) * scratch[RADIANCE, i]
                    if share > largest[at]:
                        largest[at], images[1, y, x] = share, scratch[INVERSE_RANGE, i]
