"""How firmly a further pair sits on the vehicle: the noise of its mount in the window.

The mount has a correction that drifts slowly, and in each keyframe a deviation from that. The deviation takes
up a frame that bends, and the error of carrying the pair to a stamp that is not its own.
"""

import numpy as np

from semidense_slam.arrays import Array

# Standard deviations of a twist, in m and rad.
MOUNT_SIGMAS = np.repeat([0.01, np.radians(1.5)], 3)  # as a drawing gives a mount
_LEAST_SCATTER, _MAX_SCATTER = np.array([1e-4, 5e-5]), np.array([0.01, 0.01])
_DRIFT_SHARE = 0.5  # of the scatter, in a keyframe
_MEMORY, _FIRST_REDUNDANCY = 0.8, 1.0
_MAX_SQUARE = 9.0


class Flex:
    def __init__(self) -> None:
        self._scatter, self._redundancy = _LEAST_SCATTER, np.full(2, _FIRST_REDUNDANCY)

    @property
    def deviation_variances(self) -> Array:
        return np.repeat(self._scatter, 3) ** 2

    @property
    def drift_variances(self) -> Array:
        return _DRIFT_SHARE**2 * self.deviation_variances

    def learn(self, deviation: Array, prior_variances: Array, variances: Array) -> None:
        """Variance component estimation, from one keyframe's deviation and how well that is known."""
        chi_squares = np.minimum(deviation**2 / prior_variances, _MAX_SQUARE).reshape(2, 3).sum(axis=1)
        known = np.maximum(self._redundancy * _MEMORY, 0.1)
        self._redundancy = known + np.maximum(1 - variances / prior_variances, 0).reshape(2, 3).sum(axis=1)
        scatter = self._scatter * np.sqrt((known + chi_squares) / self._redundancy)
        self._scatter = scatter.clip(_LEAST_SCATTER, _MAX_SCATTER)
