"""Sparse stereo matches that are free to leave their row, and so measure how well a pair is rectified."""

from dataclasses import dataclass

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel
from semidense_slam.rectify.resampling import read_only

_SEARCH_RADIUS = 4  # of the window on the reduced images
_FIT_RADIUS = 7  # of the window on the full ones
_MIN_CORNER_STRENGTH = 2e-5
_MIN_SEARCH_CORRELATION = 0.7
_MAX_AMBIGUITY = 0.7  # the best match's (1 - correlation) over its rival's
_MAX_UNEXPLAINED = 0.15  # the share of a window's variance that the fit may leave
_MAX_SIGMA_PX = 0.3
_UNKNOWNS = 6  # disparity and its two slopes, vertical disparity, gain, offset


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
    fits = _fit(read_only(left), read_only(right), pixels, shifts[found] * reduction, float(reduction))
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
    sums, squares = np.empty(high - low + side, np.float32), np.empty(high - low + side, np.float32)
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
                sums[x] = squares[x] = 0
            for x in range(count):
                line[x] = 0
            for i in range(side):
                source = right[top + y + i - radius, first - radius :]
                window = left[v + i - radius, u - radius :]
                for x in range(count + side - 1):
                    sums[x] += source[x]
                    squares[x] += source[x] * source[x]
                for x in range(count):
                    total = np.float32(0)
                    for j in range(2 * _SEARCH_RADIUS + 1):
                        total += (window[j] - mean) * source[x + j]
                    line[x] += total
            for x in range(count):
                total = square = np.float32(0)
                for j in range(2 * _SEARCH_RADIUS + 1):
                    total += sums[x + j]
                    square += squares[x + j]
                line[x] /= np.sqrt(
                    energy * (square - total * total / np.float32(side * side) + np.float32(1))
                )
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
    total = square = 0.0
    for y in range(v - radius, v + radius + 1):
        for x in range(u - radius, u + radius + 1):
            total += image[y, x]
            square += np.float64(image[y, x]) ** 2
    mean = total / (2 * radius + 1) ** 2
    return np.float32(mean), np.float32(square - total * mean + 1)  # type: ignore[return-value]


@kernel
def _fit(left: Image, right: Image, pixels: Array, shifts: Array, reach: float) -> Array:
    """Disparity, vertical disparity and the latter's sigma, by Gauss-Newton on a slanted window."""
    height, width = left.shape
    radius, side = _FIT_RADIUS, 2 * _FIT_RADIUS + 1
    fits = np.full((len(pixels), 3), np.nan)
    jacobian, sampled = np.empty((_UNKNOWNS, side * side), np.float32), np.empty(side * side, np.float32)
    inverse, projected, step = np.empty((_UNKNOWNS, _UNKNOWNS)), np.empty(_UNKNOWNS), np.empty(_UNKNOWNS)
    for index in range(len(pixels)):
        u, v = pixels[index, 0], pixels[index, 1]
        if min(u, v, width - 1 - u, height - 1 - v) <= radius:
            continue
        energy = _linearise(left, u, v, jacobian, inverse)
        x, y, stretch, shear = u + shifts[index, 0], v + shifts[index, 1], 0.0, 0.0
        for _ in range(10):
            extent = radius * (1 + abs(stretch) + abs(shear))
            if not (extent <= x < width - 1 - extent and radius <= y < height - 1 - radius):
                break
            _sample(right, x, y, stretch, shear, sampled)
            for i in range(_UNKNOWNS):
                projected[i] = _dot(jacobian[i], sampled)
            unexplained = np.float64(_dot(sampled, sampled))
            for i in range(_UNKNOWNS):
                step[i] = 0
                for j in range(_UNKNOWNS):
                    step[i] += inverse[i, j] * projected[j]
                unexplained -= step[i] * projected[i]
            gain = step[4]
            dx, dy = step[0] / gain, step[3] / gain
            x, y = x - dx * (1 + stretch) - dy * shear, y - dy
            stretch, shear = stretch - step[1] / gain, shear - step[2] / gain
            moved = max(abs(x - u - shifts[index, 0]), abs(y - v - shifts[index, 1]))
            if not (gain > 0.2 and moved < 1.5 * reach and abs(stretch) < 0.5 and abs(shear) < 1):
                break
            if abs(dx) < 0.03 and abs(dy) < 0.01:
                unexplained = max(unexplained, 0.0) / gain**2
                if unexplained < _MAX_UNEXPLAINED * energy:
                    fits[index, 0], fits[index, 1] = u - x, y - v
                    fits[index, 2] = np.sqrt(unexplained / side**2 * inverse[3, 3])
                break
    return fits


@inline
def _dot(first: Array, second: Array) -> float:
    total = np.float32(0)
    for index in range(len(first)):
        total += first[index] * second[index]
    return total  # type: ignore[return-value]


@inline
def _linearise(image: Image, u: int, v: int, jacobian: Array, inverse: Array) -> float:
    """Fill the window's Jacobian and the inverse of its normal matrix, and return the window's energy."""
    radius = _FIT_RADIUS
    mean, energy = _mean_and_energy(image, u, v, radius)
    at = 0
    for y in range(v - radius, v + radius + 1):
        for x in range(u - radius, u + radius + 1):
            across = (np.float32(image[y, x + 1]) - np.float32(image[y, x - 1])) / 2
            jacobian[0, at], jacobian[1, at], jacobian[2, at] = across, across * (x - u), across * (y - v)
            jacobian[3, at] = (np.float32(image[y + 1, x]) - np.float32(image[y - 1, x])) / 2
            jacobian[4, at], jacobian[5, at] = image[y, x] - mean, 1
            at += 1
    for i in range(_UNKNOWNS):
        for j in range(i + 1):
            inverse[i, j] = inverse[j, i] = _dot(jacobian[i], jacobian[j]) + (1e-3 if i == j else 0)
    for pivot in range(_UNKNOWNS):  # Gauss-Jordan in place: np.linalg would load SciPy's LAPACK
        scale, inverse[pivot, pivot] = 1 / inverse[pivot, pivot], 1
        for j in range(_UNKNOWNS):
            inverse[pivot, j] *= scale
        for i in range(_UNKNOWNS):
            if i != pivot:
                factor, inverse[i, pivot] = inverse[i, pivot], 0
                for j in range(_UNKNOWNS):
                    inverse[i, j] -= factor * inverse[pivot, j]
    return energy


@inline
def _sample(image: Image, x: float, y: float, stretch: float, shear: float, sampled: Array) -> None:
    radius, at = _FIT_RADIUS, 0
    down = np.float32(y - int(y))
    centre = np.float32(image[int(y), int(x)])  # keeps float32 sums of squares exact enough
    for i in range(-radius, radius + 1):
        above, below = image[int(y) + i], image[int(y) + i + 1]
        for j in range(-radius, radius + 1):
            position = x + j * (1 + stretch) + i * shear
            column = np.uint32(position)
            a, b = np.float32(above[column]), np.float32(above[column + np.uint32(1)])
            a += down * (np.float32(below[column]) - a)
            b += down * (np.float32(below[column + np.uint32(1)]) - b)
            sampled[at] = a + np.float32(position - column) * (b - a) - centre
            at += 1
