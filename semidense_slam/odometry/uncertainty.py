"""The errors of a step that its residuals cannot show, since the calibration makes them in every step alike.

Filters take steps as independent. So each carries as much variance as makes the sum over one second right.
"""

import numpy as np

from semidense_slam.arrays import Array

_CORRELATION_S = 1.0
# Standard deviations over that time, against the truth of real recordings, whose own errors they include.
_TRAVEL_SHARE = 0.006  # along every axis: the baseline, the focal length and the mount's direction
_TURN_SHARE = 0.003
_TURN_PER_DEPTH_RAD = 0.0035  # for travelling as far as the scene is deep
_LEAST_TRAVEL_M = 0.0015
_LEAST_TURN_RAD = 0.0008
_LEAST_DISPARITY_SIGMA_PX = 0.03


def systematic_covariance(
    velocity: Array, elapsed_s: float, depth_m: float, disparity_px: float, disparity_variance: float
) -> Array:
    """Of the step that `velocity` makes in `elapsed_s`, measured by points at this depth and disparity."""
    travel, turn = velocity[:3] * _CORRELATION_S, velocity[3:] * _CORRELATION_S
    rotation = _TURN_SHARE**2 * (turn @ turn) + (_TURN_PER_DEPTH_RAD / depth_m) ** 2 * (travel @ travel)
    translation = _TRAVEL_SHARE**2 * (travel @ travel) + _LEAST_TRAVEL_M**2
    covariance = np.diag([translation] * 3 + [rotation + _LEAST_TURN_RAD**2] * 3)
    scale_variance = (disparity_variance + _LEAST_DISPARITY_SIGMA_PX**2) / disparity_px**2
    covariance[:3, :3] += scale_variance * np.outer(travel, travel)
    share = elapsed_s / _CORRELATION_S
    return covariance * share * max(share, 1.0)
