"""A cloud as the horizontal distances around the vehicle."""

import math

import numpy as np

from semidense_slam.arrays import Array

SECTORS = 72
_MIN_CLEARING_POINTS = 3  # fewer may be mismatches
_CLEARING_SLOPE = math.tan(math.radians(15))


def sector_distances(points: Array, range_m: float, band_m: float) -> Array:
    """Metres to the nearest point within `band_m` of the vehicle's height: inf if clear, NaN if unseen.

    `points` are level, with x ahead and z down. Sector 0 is centred ahead, and they count clockwise.
    """
    x, y, down = points.T
    ranges = np.hypot(x, y)
    sectors = np.rint(np.arctan2(y, x) * (SECTORS / (2 * np.pi))).astype(np.intp) % SECTORS
    # Stereo has no points on a blank wall, so a sector is clear only where something was seen beyond it:
    # through the band, or a little below, since walls stand on the ground.
    beyond = (ranges > range_m) & (down > -band_m / range_m * ranges)
    beyond &= down < max(_CLEARING_SLOPE, band_m / range_m) * ranges
    is_clear = np.bincount(sectors[beyond], minlength=SECTORS) >= _MIN_CLEARING_POINTS
    distances = np.where(is_clear, np.inf, np.nan)
    in_the_way = (ranges <= range_m) & (np.abs(down) <= band_m)
    np.fmin.at(distances, sectors[in_the_way], ranges[in_the_way])
    return distances
