"""Sub-pixel alignment of image patches under an affine warp, gain and offset (inverse compositional).

A warp is (u, v, a, b, c, d): the patch's offset (x, y) lies at (u + a·x + b·y, v + c·x + d·y).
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
# Each function of `_basis` as a plane of the template times a fixed factor.
_FACTOR_PLANES = np.array([1, 2, 1, 1, 2, 2, 0, 0]) * _PLANE
_FACTORS = np.array([_X**0, _X**0, _X, _Y, _X, _Y, _X**0, _X**0])
_LEAST_NOISE = 1.5  # grey levels
_MAX_UNEXPLAINED = 0.2  # share of the template's variance
_MAX_ITERATIONS = 8


@inline
def _basis(templates: Array, at: int, k: int) -> tuple:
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
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = simd.splat(np.float32(0), 8)
        for k in range(0, _SIZE, 8):
            j = _basis(templates, at, k)
            w = simd.load(templates, at + _FACTOR_PLANES[i] + k, 8) if i < 7 else j[7]
            w *= simd.load(_FACTORS, i * _SIZE + k, 8)
            s0, s1, s2, s3 = s0 + w * j[0], s1 + w * j[1], s2 + w * j[2], s3 + w * j[3]
            s4, s5, s6, s7 = s4 + w * j[4], s5 + w * j[5], s6 + w * j[6], s7 + w
        simd.store(templates, at + _HESSIAN + 8 * i, simd.totals((s0, s1, s2, s3, s4, s5, s6, s7)))


@inline
def _correlate(image: Image, templates: Array, at: int, w: tuple, sums: Array) -> float:
    """Fill `sums` with the warped image's products with the basis, and give its own sum of squares."""
    width = image.shape[1]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = squares = simd.splat(np.float32(0), 8)
    for k in range(0, _SIZE, 8):
        x, y = simd.load(_X, k, 8), simd.load(_Y, k, 8)
        u, v = x * w[2] + y * w[3] + w[0], x * w[4] + y * w[5] + w[1]
        column, row = simd.convert(u, np.int32), simd.convert(v, np.int32)
        right, down = u - simd.convert(column, np.float32), v - simd.convert(row, np.float32)
        offsets = row * width + column
        top = simd.convert(simd.gather_pairs(image, offsets), np.int32)
        bottom = simd.convert(simd.gather_pairs(image, offsets + width), np.int32)
        a, b = simd.convert(top & 255, np.float32), simd.convert(top >> 8, np.float32)
        c, d = simd.convert(bottom & 255, np.float32), simd.convert(bottom >> 8, np.float32)
        upper = a + (b - a) * right
        value = upper + (c + (d - c) * right - upper) * down - 128  # centred, for float32's sake
        j = _basis(templates, at, k)
        s0, s1, s2, s3 = s0 + value * j[0], s1 + value * j[1], s2 + value * j[2], s3 + value * j[3]
        s4, s5, s6, s7 = s4 + value * j[4], s5 + value * j[5], s6 + value * j[6], s7 + value
        squares += value * value
    totals = simd.totals((s0, s1, s2, s3, s4, s5, s6, s7))
    for m in range(8):
        sums[m] = simd.lane(totals, m)
    return simd.total(squares)


@routine
def align_patch(image: Image, templates: Array, slot: int, start: tuple, prior: tuple, work: Array) -> tuple:
    """Align from `start`, to which `prior` ties each parameter with that information.

    Gives success, the warp, and the covariance (uu, uv, vv) of its centre. `work` is scratch of 8 × 8.
    """
    height, width = image.shape
    h = templates[slot, _HESSIAN:]
    energy = h[8 * 6 + 6] + 1e-3
    noise = _LEAST_NOISE**2 + 0.02 * energy / _SIZE
    for i in range(6):
        for m in range(i + 1):  # gain and offset are eliminated
            work[i, m] = (
                h[8 * i + m] - h[8 * i + 6] * h[8 * m + 6] / energy - h[8 * i + 7] * h[8 * m + 7] / _SIZE
            )
        work[i, i] += prior[i] * noise
    failure = False, start, (0.0, 0.0, 0.0)
    if not factorize(work, 6):
        return failure
    sums, step, w = work[6], work[7], start
    unexplained = 1.0
    for iteration in range(_MAX_ITERATIONS):
        across, down = _REACH * math.sqrt(w[2] ** 2 + w[3] ** 2), _REACH * math.sqrt(w[4] ** 2 + w[5] ** 2)
        if not (across < w[0] < width - 1.01 - across and down < w[1] < height - 1.01 - down):
            return failure
        squares = _correlate(image, templates, slot * TEMPLATE_FLOATS, w, sums)
        mean = sums[7] / _SIZE
        gain = math.sqrt(max(squares - sums[7] * mean, 1e-3) / energy)
        likeness = sums[6] / (gain * energy)
        unexplained = 1 - likeness * abs(likeness)
        for i in range(6):
            pull = (sums[i] - mean * h[8 * i + 7]) / gain - likeness * h[8 * i + 6]
            step[i] = pull + prior[i] * noise * (w[i] - start[i])
        solve(work, step, 6)
        a, b = w[2] - w[2] * step[2] - w[3] * step[4], w[3] - w[2] * step[3] - w[3] * step[5]
        c, d = w[4] - w[4] * step[2] - w[5] * step[4], w[5] - w[4] * step[3] - w[5] * step[5]
        w = (w[0] - a * step[0] - b * step[1], w[1] - c * step[0] - d * step[1], a, b, c, d)
        moved = step[0] ** 2 + step[1] ** 2
        if moved < 0.06**2:
            break
        if iteration >= 3 and unexplained > 2 * _MAX_UNEXPLAINED:
            return failure
    if unexplained > _MAX_UNEXPLAINED or moved > 0.1**2:
        return failure
    step.fill(0.0)
    sums.fill(0.0)
    step[0] = sums[1] = _LEAST_NOISE**2 + unexplained * energy / _SIZE
    solve(work, step, 6)
    solve(work, sums, 6)
    xx, xy, yy = step[0], step[1], sums[1]
    p, q, r, s = a * xx + b * xy, a * xy + b * yy, c * xx + d * xy, c * xy + d * yy
    return True, w, (p * a + q * b, p * c + q * d, r * c + s * d)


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
    warp = (start[0], start[1], 1 - slopes[0], -slopes[1], 0.0, 1.0)
    found, w, (uu, _, vv) = align_patch(right, templates, slot, warp, _STEREO_PRIOR, work)
    found = found and abs(w[1] - start[1]) < 1.5
    return StereoMatch(found, at[0] - w[0], 1 - w[2], -w[3], w[1] - at[1], uu, vv)


@kernel
def refine_matches(images: tuple, old: Array, new: Array) -> Array:
    """Refine circular matches in place. `images` are old left and right, then new left and right."""
    templates, work = np.empty((1, TEMPLATE_FLOATS), np.float32), np.empty((8, 8))
    good, slot = np.zeros(len(old), np.bool_), len(templates) - 1
    for i in range(len(old)):
        u, v = np.floor(old[i, 0] + 0.5), np.floor(old[i, 1] + 0.5)
        cut_template(images[0], int(u), int(v), templates, slot)
        stereo = match_stereo(images[1], templates, slot, (u, v), (u - old[i, 2], v), (0.0, 0.0), work)
        start = (new[i, 0] + u - old[i, 0], new[i, 1] + v - old[i, 1], 1.0, 0.0, 0.0, 1.0)
        in_left, w, _ = align_patch(images[2], templates, slot, start, _MOTION_PRIOR, work)
        start = (w[0] - new[i, 2], w[1], w[2] - stereo.slope_u, w[3] - stereo.slope_v, w[4], w[5])
        in_right, other, _ = align_patch(images[3], templates, slot, start, _MOTION_PRIOR, work)
        if stereo.found and stereo.disparity > -0.5 and in_left and in_right:
            good[i] = True
            old[i, 0], old[i, 1], old[i, 2] = u, v, stereo.disparity
            new[i, 0], new[i, 1], new[i, 2] = w[0], w[1], w[0] - other[0]
    return good
