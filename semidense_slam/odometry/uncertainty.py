"""The errors of a step that its residuals cannot show, since the calibration makes them in every step alike.

Filters take steps as independent. So each carries as much variance as makes the sum over one second right.
"""

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.kernels import brief_kernel

_CORRELATION_S = 1.0
# Standard deviations over that time, against the truth of real recordings, whose own errors they include.
_TRAVEL_SHARE = 0.006  # along every axis: the baseline, the focal length and the mount's direction
_TURN_SHARE = 0.003
_TURN_PER_DEPTH_RAD = 0.0035  # for travelling as far as the scene is deep
_LEAST_TRAVEL_M = 0.0015
_LEAST_TURN_RAD = 0.0008
_LEAST_DISPARITY_SIGMA_PX = 0.03


@brief_kernel
def systematic_covariance(
    velocity: Array, elapsed_s: float, depth_m: float, disparity_px: float, disparity_variance: float
) -> Array:
    """Of the step that `velocity` makes in `elapsed_s`, measured by points at this depth and disparity."""
    travel_squared = turn_squared = 0.0
    for k in range(3):
        travel_squared += (velocity[k] * _CORRELATION_S) ** 2
        turn_squared += (velocity[3 + k] * _CORRELATION_S) ** 2
    rotation = _TURN_SHARE**2 * turn_squared + (_TURN_PER_DEPTH_RAD / depth_m) ** 2 * travel_squared
    scale_variance = (disparity_variance + _LEAST_DISPARITY_SIGMA_PX**2) / disparity_px**2
    covariance, share = np.zeros((6, 6)), elapsed_s / _CORRELATION_S
    share *= max(share, 1.0)
    for k in range(3):
        for m in range(3):
            covariance[k, m] = share * scale_variance * velocity[k] * velocity[m] * _CORRELATION_S**2
        covariance[k, k] += share * (_TRAVEL_SHARE**2 * travel_squared + _LEAST_TRAVEL_M**2)
        covariance[3 + k, 3 + k] = share * (rotation + _LEAST_TURN_RAD**2)
    return covariance
