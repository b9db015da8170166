"""A rough motion from a few patches, each sought around its prediction to the nearest pixel."""

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import kernel, simd

_REACH_PX = 8
_HALF_WIDTH, _HALF_HEIGHT = 8, 5  # of a block, of which every other row counts


@kernel
def find_blocks(old_image: Image, old: Array, image: Image, predicted: Array) -> Array:
    """Where the blocks at the `old` pixels differ least from the image; NaN where that is in doubt."""
    (height, width), found = image.shape, np.full((len(old), 2), np.nan)
    for i in range(len(old)):
        old_u, old_v = int(old[i, 0] + 0.5), int(old[i, 1] + 0.5)
        u, v = int(predicted[i, 0] + 0.5), int(predicted[i, 1] + 0.5)
        margins = min(old_u, old_v, width - old_u, height - old_v), min(u, v, width - u, height - v)
        if margins[0] <= _HALF_WIDTH or margins[1] <= _HALF_WIDTH + _REACH_PX:
            continue
        at = (old_v - _HALF_HEIGHT) * width + old_u - _HALF_WIDTH
        upper = simd.load_rows(old_image, at, 2 * width, 16)
        middle = simd.load_rows(old_image, at + 4 * width, 2 * width, 16)
        lower = simd.load_rows(old_image, at + 8 * width, 2 * width, 16)
        least, best_x, best_y = 1 << 30, 0, 0
        for y in range(-_REACH_PX, _REACH_PX + 1):
            for x in range(-_REACH_PX, _REACH_PX + 1):
                at = (v + y - _HALF_HEIGHT) * width + u + x - _HALF_WIDTH
                cost = simd.sad(upper, simd.load_rows(image, at, 2 * width, 16))
                cost += simd.sad(middle, simd.load_rows(image, at + 4 * width, 2 * width, 16))
                cost += simd.sad(lower, simd.load_rows(image, at + 8 * width, 2 * width, 16))
                if cost < least:
                    least, best_x, best_y = cost, x, y
        if max(abs(best_x), abs(best_y)) < _REACH_PX:
            found[i, 0], found[i, 1] = old[i, 0] + (u + best_x - old_u), old[i, 1] + (v + best_y - old_v)
    return found
