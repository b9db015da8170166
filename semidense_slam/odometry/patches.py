"""Sub-pixel alignment of image patches under an affine warp, gain and offset (inverse compositional).

After Baker and Matthews 2004. The steepest-descent images J, and with them the Hessian JᵀJ, belong to the
template, so an iteration only samples the image I and solves JᵀJ·step = Jᵀ·(I(warp) / gain − template).
"""

import math
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel, routine, simd
from semidense_slam.kernels.linalg import factorize, solve

_SIZE = 128  # whole vectors: a disc of 129 pixels, less its last
_DISC = np.array([(x, y) for y in range(-6, 7) for x in range(-6, 7) if x * x + y * y <= 40])[:_SIZE]
_X, _Y = np.ascontiguousarray(_DISC.T, np.float32)
_ROW_STARTS = np.searchsorted(_DISC[:, 1], np.arange(-6, 7))
_REACH = 6.4

# A template is one float32 row: intensities less their mean, the two gradients, then the Hessian's 8 × 8
# entries for the six warp parameters, gain and offset.
_PLANE = _SIZE + 16  # rows are written 16 at a time
_HESSIAN = 3 * _PLANE
TEMPLATE_FLOATS = _HESSIAN + 64
# Each function of `_steepest_descent` as a plane of the template times a fixed factor.
_FACTOR_PLANES = np.array([1, 2, 1, 1, 2, 2, 0, 0]) * _PLANE
_FACTORS = np.array([_X**0, _X**0, _X, _Y, _X, _Y, _X**0, _X**0])
_LEAST_NOISE = 1.5  # grey levels
_MAX_UNEXPLAINED = 0.2  # share of the template's variance
_MAX_ITERATIONS = 8
_GAIN, _OFFSET = 6, 7  # their places among the eight unknowns


class Warp(NamedTuple):
    """The patch's offset (x, y) lies at (u + u_by_x·x + u_by_y·y, v + v_by_x·x + v_by_y·y)."""

    u: float
    v: float
    u_by_x: float
    u_by_y: float
    v_by_x: float
    v_by_y: float


@inline
def _steepest_descent(templates: Array, at: int, k: int) -> tuple:
    """J of eight pixels: their derivatives by the warp, the gain and the offset."""
    gx, gy = simd.load(templates, at + _PLANE + k, 8), simd.load(templates, at + 2 * _PLANE + k, 8)
    x, y = simd.load(_X, k, 8), simd.load(_Y, k, 8)
    return (
        gx,
        gy,
        gx * x,
        gx * y,
        gy * x,
        gy * y,
        simd.load(templates, at + k, 8),
        simd.splat(np.float32(1), 8),
    )


@inline
def _zero_sums() -> tuple:
    zero = simd.splat(np.float32(0), 8)
    return zero, zero, zero, zero, zero, zero, zero, zero


@inline
def _plus_products(sums: tuple, J: tuple, values: Array) -> tuple:
    """sums + Jᵀ·values. Tuples stay in registers."""
    return (
        sums[0] + J[0] * values,
        sums[1] + J[1] * values,
        sums[2] + J[2] * values,
        sums[3] + J[3] * values,
        sums[4] + J[4] * values,
        sums[5] + J[5] * values,
        sums[_GAIN] + J[_GAIN] * values,
        sums[_OFFSET] + values,
    )


@routine
def cut_template(image: Image, u: int, v: int, templates: Array, slot: int) -> None:
    """Fill one row of `templates` from the patch at a pixel that is at least 7 from the border."""
    at, width = slot * TEMPLATE_FLOATS, image.shape[1]
    for k in _ROW_STARTS:
        pixel = (v + _DISC[k, 1]) * width + u + _DISC[k, 0]
        across = simd.pixels(image, pixel + 1) - simd.pixels(image, pixel - 1)
        down = simd.pixels(image, pixel + width) - simd.pixels(image, pixel - width)
        simd.store(templates, at + k, simd.convert(simd.pixels(image, pixel), np.float32))
        simd.store(templates, at + _PLANE + k, simd.convert(across, np.float32) * 0.5)
        simd.store(templates, at + 2 * _PLANE + k, simd.convert(down, np.float32) * 0.5)
    values = simd.load(templates, at, _SIZE)
    simd.store(templates, at, values - simd.total(values) / _SIZE)
    for i in range(8):
        sums = _zero_sums()
        for k in range(0, _SIZE, 8):
            J = _steepest_descent(templates, at, k)
            plane = simd.load(templates, at + _FACTOR_PLANES[i] + k, 8) if i < _OFFSET else J[_OFFSET]
            sums = _plus_products(sums, J, plane * simd.load(_FACTORS, i * _SIZE + k, 8))
        simd.store(templates, at + _HESSIAN + 8 * i, simd.totals(sums))


@inline
def _correlate(image: Image, templates: Array, at: int, warp: Warp, JT_I: Array) -> float:
    """Fill in Jᵀ·I for the warped image I, and give Iᵀ·I."""
    width = image.shape[1]
    sums, energy = _zero_sums(), simd.splat(np.float32(0), 8)
    for k in range(0, _SIZE, 8):
        x, y = simd.load(_X, k, 8), simd.load(_Y, k, 8)
        u, v = x * warp.u_by_x + y * warp.u_by_y + warp.u, x * warp.v_by_x + y * warp.v_by_y + warp.v
        column, row = simd.convert(u, np.int32), simd.convert(v, np.int32)
        right, down = u - simd.convert(column, np.float32), v - simd.convert(row, np.float32)
        offsets = row * width + column
        upper, lower = _between(image, offsets, right), _between(image, offsets + width, right)
        value = upper + (lower - upper) * down - 128  # centred, for float32's sake
        sums = _plus_products(sums, _steepest_descent(templates, at, k), value)
        energy += value * value
    totals = simd.totals(sums)
    for m in range(8):
        JT_I[m] = simd.lane(totals, m)
    return simd.total(energy)


@inline
def _between(image: Image, offsets: Array, share: Array) -> Array:
    """From these pixels to their right neighbours."""
    pairs = simd.convert(simd.gather(image, offsets, np.uint16), np.int32)
    left, right = simd.convert(pairs & 255, np.float32), simd.convert(pairs >> 8, np.float32)
    return left + (right - left) * share


@inline
def _undone(warp: Warp, step: Array) -> Warp:
    """The warp after the inverse of a small one."""
    u, v, a, b, c, d = warp
    a, b = a - a * step[2] - b * step[4], b - a * step[3] - b * step[5]
    c, d = c - c * step[2] - d * step[4], d - c * step[3] - d * step[5]
    return Warp(u - a * step[0] - b * step[1], v - c * step[0] - d * step[1], a, b, c, d)


@routine
def align_patch(image: Image, templates: Array, slot: int, start: Warp, prior: tuple, work: Array) -> tuple:
    """Align from `start`, to which `prior` ties each parameter with that information.

    Gives success, the warp, and the covariance (uu, uv, vv) of its centre. `work` is scratch of 8 × 8.
    """
    height, width = image.shape
    JTJ = templates[slot, _HESSIAN:]
    energy = JTJ[8 * _GAIN + _GAIN] + 1e-3  # of the template
    noise = _LEAST_NOISE**2 + 0.02 * energy / _SIZE
    for i in range(6):
        for m in range(i + 1):  # the Schur complement, without gain and offset
            work[i, m] = (
                JTJ[8 * i + m]
                - JTJ[8 * i + _GAIN] * JTJ[8 * m + _GAIN] / energy
                - JTJ[8 * i + _OFFSET] * JTJ[8 * m + _OFFSET] / _SIZE
            )
        work[i, i] += prior[i] * noise
    failure = False, start, (0.0, 0.0, 0.0)
    if not factorize(work, 6):
        return failure
    JT_I, step, warp = work[6], work[7], start
    unexplained = 1.0
    for iteration in range(_MAX_ITERATIONS):
        across = _REACH * math.sqrt(warp.u_by_x**2 + warp.u_by_y**2)
        down = _REACH * math.sqrt(warp.v_by_x**2 + warp.v_by_y**2)
        if not (across < warp.u < width - 1.01 - across and down < warp.v < height - 1.01 - down):
            return failure
        image_energy = _correlate(image, templates, slot * TEMPLATE_FLOATS, warp, JT_I)
        mean = JT_I[_OFFSET] / _SIZE
        gain = math.sqrt(max(image_energy - JT_I[_OFFSET] * mean, 1e-3) / energy)
        correlation = JT_I[_GAIN] / (gain * energy)
        unexplained = 1 - correlation * abs(correlation)
        for i in range(6):
            gradient = (JT_I[i] - mean * JTJ[8 * i + _OFFSET]) / gain - correlation * JTJ[8 * i + _GAIN]
            step[i] = gradient + prior[i] * noise * (warp[i] - start[i])
        solve(work, step, 6)
        warp, moved = _undone(warp, step), step[0] ** 2 + step[1] ** 2
        if moved < 0.06**2:
            break
        if iteration >= 3 and unexplained > 2 * _MAX_UNEXPLAINED:
            return failure
    if unexplained > _MAX_UNEXPLAINED or moved > 0.1**2:
        return failure
    return True, warp, _centre_covariance(work, warp, _LEAST_NOISE**2 + unexplained * energy / _SIZE)


@inline
def _centre_covariance(work: Array, warp: Warp, noise_variance: float) -> tuple:
    """σ²·(JᵀJ)⁻¹ of the shift, from the factor in `work`, turned from the template into the image."""
    by_x, by_y = work[6], work[7]
    by_x.fill(0.0)
    by_y.fill(0.0)
    by_x[0] = by_y[1] = noise_variance
    solve(work, by_x, 6)
    solve(work, by_y, 6)
    (xx, xy, yy), (_, _, a, b, c, d) = (by_x[0], by_x[1], by_y[1]), warp
    ux, uy, vx, vy = a * xx + b * xy, a * xy + b * yy, c * xx + d * xy, c * xy + d * yy
    return ux * a + uy * b, ux * c + uy * d, vx * c + vy * d


# Rectification leaves a small vertical error, and only the horizontal part of the warp differs by slant.
_STEREO_PRIOR = (0.0, 1 / 0.3**2, 1 / 0.1**2, 1 / 0.3**2, 1e6, 1e6)
_MOTION_PRIOR = (0.0, 0.0) + (1 / 0.1**2,) * 4


class StereoMatch(NamedTuple):
    """The right image has the left pixel (u, v) at (u - disparity, v + vertical)."""

    found: bool
    disparity: float
    slope_u: float  # of the disparity
    slope_v: float
    vertical: float
    variance: float  # of the disparity
    vertical_variance: float


@routine
def match_stereo(
    right: Image, templates: Array, slot: int, at: tuple, start: tuple, slopes: tuple, work: Array
) -> StereoMatch:
    """Find the left patch that was cut `at` a pixel, from `start` and the disparity's slopes."""
    guess = Warp(start[0], start[1], 1 - slopes[0], -slopes[1], 0.0, 1.0)
    found, warp, (uu, _, vv) = align_patch(right, templates, slot, guess, _STEREO_PRIOR, work)
    found = found and abs(warp.v - guess.v) < 1.5
    return StereoMatch(found, at[0] - warp.u, 1 - warp.u_by_x, -warp.u_by_y, warp.v - at[1], uu, vv)


@kernel
def refine_matches(images: tuple, old: Array, new: Array) -> Array:
    """Refine circular matches in place. `images` are old left and right, then new left and right."""
    templates, work = np.empty((1, TEMPLATE_FLOATS), np.float32), np.empty((8, 8))
    good, slot = np.zeros(len(old), np.bool_), len(templates) - 1
    old_left, old_right, new_left, new_right = images
    for i in range(len(old)):
        u, v = np.floor(old[i, 0] + 0.5), np.floor(old[i, 1] + 0.5)
        cut_template(old_left, int(u), int(v), templates, slot)
        stereo = match_stereo(old_right, templates, slot, (u, v), (u - old[i, 2], v), (0.0, 0.0), work)
        start = Warp(new[i, 0] + u - old[i, 0], new[i, 1] + v - old[i, 1], 1.0, 0.0, 0.0, 1.0)
        in_left, left, _ = align_patch(new_left, templates, slot, start, _MOTION_PRIOR, work)
        slanted = left.u_by_x - stereo.slope_u, left.u_by_y - stereo.slope_v
        start = Warp(left.u - new[i, 2], left.v, slanted[0], slanted[1], left.v_by_x, left.v_by_y)
        in_right, right, _ = align_patch(new_right, templates, slot, start, _MOTION_PRIOR, work)
        if stereo.found and stereo.disparity > -0.5 and in_left and in_right:
            good[i] = True
            old[i, 0], old[i, 1], old[i, 2] = u, v, stereo.disparity
            new[i, 0], new[i, 1], new[i, 2] = left.u, left.v, left.u - right.u
    return good
