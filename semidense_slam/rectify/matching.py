"""Sparse stereo matches that are free to leave their row, and so measure how well a pair is rectified."""

from dataclasses import dataclass

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel
from semidense_slam.odometry.detection import MARGIN
from semidense_slam.odometry.patches import TEMPLATE_FLOATS, Warp, align_patch, cut_template

_SEARCH_RADIUS = 4  # of the window on the reduced images
_MIN_CORNER_STRENGTH = 2e-5
_MIN_SEARCH_CORRELATION = 0.7
_MAX_AMBIGUITY = 0.7  # the best match's (1 - correlation) over its rival's
_MAX_SIGMA_PX = 0.3
_SLANT_PRIOR = (0.0, 0.0, 1 / 0.3**2, 1 / 0.5**2, 1e6, 1e6)  # the patch is free, but stays level


@dataclass(frozen=True, eq=False)
class Matches:
    """Left pixel (u, v) shows what the right image has at (u - disparity, v + vertical)."""

    u: Array
    v: Array
    disparity: Array
    vertical: Array
    sigma: Array  # of `vertical`

    def __len__(self) -> int:
        return len(self.u)

    @property
    def epipolar_error_px(self) -> float:
        return float(np.median(np.abs(self.vertical))) if len(self) else float("nan")


def find_matches(
    left: Image,
    right: Image,
    cells: int,
    disparities_px: tuple[float, float],
    vertical_px: float,
    reduction: int = 2,
    mask: Image | None = None,
) -> Matches:
    """Match the best corner in each of about `cells` cells: search reduced images, then fit a warp."""
    height, width = (side // reduction for side in left.shape)
    if min(height, width) <= 4 * _SEARCH_RADIUS:
        return Matches(*np.empty((5, 0)))
    small_left, small_right = (
        cv2.resize(
            image[: height * reduction, : width * reduction], (width, height), None, 0, 0, cv2.INTER_AREA
        )
        for image in (left, right)
    )
    corners = _corners(small_left, cells, mask)
    low, high = (round(limit / reduction) for limit in disparities_px)
    rows = round(vertical_px / reduction)
    shifts = _search(small_left.astype(np.float32), small_right.astype(np.float32), corners, low, high, rows)
    found = np.isfinite(shifts[:, 0])
    pixels = corners[found] * reduction + reduction // 2
    images = (
        np.require(image, requirements=("C", "W")) for image in (left, right)
    )  # one layout, one compilation
    fits = _fit(next(images), next(images), pixels, shifts[found] * reduction, float(reduction))
    return Matches(*np.column_stack([pixels, fits])[fits[:, 2] < _MAX_SIGMA_PX].T)


def _corners(image: Image, cells: int, mask: Image | None) -> Array:
    """The (u, v) of each cell's strongest corner."""
    border = _SEARCH_RADIUS + 1
    strength = cv2.cornerMinEigenVal(image, 5)
    if mask is not None:
        usable = cv2.resize(mask, image.shape[::-1], interpolation=cv2.INTER_NEAREST)
        strength[cv2.erode(usable, np.ones((2 * border + 1,) * 2, np.uint8)) == 0] = 0
    strength = strength[border:-border, border:-border]
    rows = int(np.clip(round((cells * image.shape[0] / image.shape[1]) ** 0.5), 1, strength.shape[0] // 6))
    columns = int(np.clip(cells // rows, 1, strength.shape[1] // 6))
    height, width = strength.shape[0] // rows, strength.shape[1] // columns
    top, left = (strength.shape[0] - rows * height) // 2, (strength.shape[1] - columns * width) // 2
    grid = strength[top : top + rows * height, left : left + columns * width]
    grid = grid.reshape(rows, height, columns, width).swapaxes(1, 2).reshape(rows, columns, -1)
    row, column = np.nonzero(grid.max(axis=2) > _MIN_CORNER_STRENGTH)
    v, u = np.divmod(grid.argmax(axis=2)[row, column], width)
    return np.column_stack([u + column * width + left, v + row * height + top]) + border


@kernel
def _search(left: Array, right: Array, corners: Array, low: int, high: int, rows: int) -> Array:
    """Each corner's shift (x, y) into the right image by normalised correlation; NaN if it is ambiguous."""
    height, width = left.shape
    radius, side = _SEARCH_RADIUS, 2 * _SEARCH_RADIUS + 1
    shifts = np.full((len(corners), 2), np.nan)
    scores = np.empty((2 * rows + 1, high - low + 1), np.float32)
    sums, energies = np.empty(high - low + side, np.float32), np.empty(high - low + side, np.float32)
    for index in range(len(corners)):
        u, v = corners[index, 0], corners[index, 1]
        first, top = max(u - high, radius), max(v - rows, radius)
        count, lines = (
            min(u - low, width - 1 - radius) - first + 1,
            min(v + rows, height - 1 - radius) - top + 1,
        )
        if count < 3:
            continue
        mean, energy = _mean_and_energy(left, u, v, radius)
        best, best_x, best_y = -1.0, 0, 0
        for y in range(lines):
            line = scores[y]
            for x in range(count + side - 1):
                sums[x] = energies[x] = 0
            for x in range(count):
                line[x] = 0
            for i in range(side):
                source = right[top + y + i - radius, first - radius :]
                window = left[v + i - radius, u - radius :]
                for x in range(count + side - 1):
                    sums[x] += source[x]
                    energies[x] += source[x] * source[x]
                for x in range(count):
                    total = np.float32(0)
                    for j in range(2 * _SEARCH_RADIUS + 1):
                        total += (window[j] - mean) * source[x + j]
                    line[x] += total
            for x in range(count):
                total = power = np.float32(0)
                for j in range(2 * _SEARCH_RADIUS + 1):
                    total += sums[x + j]
                    power += energies[x + j]
                line[x] /= np.sqrt(energy * (power - total * total / np.float32(side * side) + np.float32(1)))
            for x in range(count):
                if line[x] > best:
                    best, best_x, best_y = line[x], x, y
        rival = -1.0
        for y in range(lines):
            for x in range(count):
                if scores[y, x] > rival and max(abs(x - best_x), abs(y - best_y)) > 2:
                    rival = scores[y, x]
        if best > _MIN_SEARCH_CORRELATION and 1.01 - best < _MAX_AMBIGUITY * (1.01 - rival):
            shifts[index, 0], shifts[index, 1] = first + best_x - u, top + best_y - v
    return shifts


@inline
def _mean_and_energy(image: Array, u: int, v: int, radius: int) -> tuple[float, float]:
    total = energy = 0.0
    for y in range(v - radius, v + radius + 1):
        for x in range(u - radius, u + radius + 1):
            total += image[y, x]
            energy += np.float64(image[y, x]) ** 2
    mean = total / (2 * radius + 1) ** 2
    return np.float32(mean), np.float32(energy - total * mean + 1)  # type: ignore[return-value]


@kernel
def _fit(left: Image, right: Image, pixels: Array, shifts: Array, reach: float) -> Array:
    """Disparity, vertical disparity and the latter's sigma, from a slanted patch; NaN where none fits."""
    height, width = left.shape
    fits = np.full((len(pixels), 3), np.nan)
    templates, work = np.empty((1, TEMPLATE_FLOATS), np.float32), np.empty((8, 8))
    slot = len(templates) - 1
    for index in range(len(pixels)):
        u, v = pixels[index, 0] + 0, pixels[index, 1] + 0
        if min(u, v, width - 1 - u, height - 1 - v) < MARGIN:
            continue
        cut_template(left, u, v, templates, slot)
        start = Warp(u + shifts[index, 0], v + shifts[index, 1], 1.0, 0.0, 0.0, 1.0)
        found, warp, (_, _, variance) = align_patch(right, templates, slot, start, _SLANT_PRIOR, work)
        if found and max(abs(warp.u - start[0]), abs(warp.v - start[1])) < 1.5 * reach:
            fits[index, 0], fits[index, 1], fits[index, 2] = u - warp.u, warp.v - v, np.sqrt(variance)
    return fits
