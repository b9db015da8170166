"""Each kernel of instant stereo against plain NumPy."""

import numpy as np
from scipy import ndimage

from semidense_slam import StereoRig
from semidense_slam.geometry.misalignment import correction
from semidense_slam.mapping import block_matching, stereo, subpixel


def window_sum(values, size):
    return ndimage.correlate(values, np.ones((size, size), values.dtype))


def test_prefilter(texture):
    edges, details = stereo._prefilter(texture, 1.0)
    image, inner = texture.astype(int), np.s_[3:-3, 3:-3]
    np.testing.assert_array_equal(details[inner], (49 * image - window_sum(image, 7))[inner])
    np.testing.assert_array_equal(
        edges[inner], np.clip((ndimage.sobel(image, 1) + 1 >> 1) + 14, 0, 28)[inner]
    )


def test_strong_gradient(texture):
    down, across = np.floor(np.gradient(texture.astype(float)))
    strong = stereo._strong_gradient(texture, np.ones_like(texture), 12.0)
    np.testing.assert_array_equal(strong[1:-2, 1:-1], (across**2 + down**2 >= 144)[1:-2, 1:-1])


def test_cells_take_the_least_sad_of_15_by_15(texture):
    left = stereo._prefilter(texture, 1.0)[0]
    right = np.vstack([np.roll(left[:50], -9, axis=1), np.roll(left[50:], -40, axis=1)])
    right = np.clip(right + np.random.default_rng(0).integers(-3, 4, right.shape), 0, 28).astype(np.uint8)
    cells = block_matching.match_cells(
        left, np.pad(right[:, ::-1], ((0, 0), (0, 64))), np.ones_like(left), 64
    )
    costs = np.array([window_sum(abs(left - np.roll(right.astype(int), d, axis=1)), 15) for d in range(64)])
    row, column = np.nonzero(cells[:, 24:] >= 0)
    costs = costs[:, 3 * row + 1, 3 * (column + 24) + 1]
    best = costs.argmin(axis=0)
    before, least, after = (costs[best + step, np.arange(len(best))] for step in (-1, 0, 1))
    assert len(best) > 0.8 * (cells.shape[0] - 4) * (cells.shape[1] - 26)
    expected = best + 0.5 * (before - after) / (np.maximum(before, after) - least)
    np.testing.assert_allclose(cells[row, column + 24], expected, atol=1e-4)


def test_pixel_fit(texture):
    shifted = (
        ndimage.shift(texture.astype(float), (0, -4.3), mode="nearest").round().clip(0, 255).astype(np.uint8)
    )
    left, right = (stereo._prefilter(image, 1.0)[1] for image in (texture, shifted))
    cells = np.full((33, 67), -1, np.float32)
    cells[4:-4, 8:-4] = 4.5
    exact = correction(StereoRig(100, 100, 100, 50, 0.1, 203, 101))
    disparity, variance = subpixel.fit_pixels(left, right, 1.0, cells, np.ones_like(texture), exact, 0)

    own, near = left.astype(float), np.roll(right, 4, axis=1).astype(float)
    gradient, error, slope = -2 * np.gradient(own, axis=1), own - near, np.roll(near, 1, axis=1) - near
    strength = window_sum(gradient * slope, 5)
    kept = variance > 0
    ee, es, ss, ge = (
        window_sum(a * b, 5)[kept]
        for a, b in ((error, error), (error, slope), (slope, slope), (gradient, error))
    )
    fraction = ge / strength[kept]
    fit_variance = (ee - 2 * es * fraction + ss * fraction**2 + subpixel._NOISE_SSD) / (4 * strength[kept])
    fit_weight = 1 / (1 + fit_variance / subpixel._BLOCK_VARIANCE_PX2)
    assert kept.sum() > 0.95 * 9 * (cells > 0).sum()
    np.testing.assert_allclose(disparity[kept], 4.5 + (fraction - 0.5) * fit_weight, atol=1e-3)
    np.testing.assert_allclose(variance[kept], fit_variance * fit_weight + subpixel._FLOOR_PX2, rtol=1e-2)
    assert abs(np.median(disparity[kept]) - 4.3) < 0.03
