"""What stereo misses of the true disparity: a constant and a slope along the rows.

Small errors in the cameras' relative yaw and focal length cause them, and a tenth of a pixel is a scale
error of 0.3 % in a street. Motion reveals them, as they make points disagree on the distance travelled. A
slope down the image is left out: on a ground plane it cannot be told from scale.
"""

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.kernels import inline
from semidense_slam.mapping.config import MappingConfig

TERMS = 2
_DOUBT = 50.0  # windows overlap, and on real images scatter several times more than they claim
_RESOLUTION_PX = 0.04  # patch alignment has small biases of its own, so an estimate below this fades out


@inline
def bias_terms(u: float, intrinsics: tuple) -> tuple[float, float]:
    return 1.0, (u - intrinsics[2]) / intrinsics[0]


@inline
def bias_px(u: float, intrinsics: tuple, coefficients: Array) -> float:
    constant, slope = bias_terms(u, intrinsics)
    return constant * coefficients[0] + slope * coefficients[1]


class BiasFilter:
    """A Kalman filter over the coefficients."""

    def __init__(self, config: MappingConfig) -> None:
        self.coefficients = self._estimate = np.zeros(TERMS)
        self._covariance = config.disparity_bias_sigma_px**2 * np.eye(TERMS)
        self._drift = config.disparity_bias_drift_px**2 * np.eye(TERMS)

    def update(self, hessian: Array, gradient: Array) -> Array:
        """Take normal equations whose last unknowns are the coefficients. Gives their change."""
        poses, own = slice(-TERMS), slice(-TERMS, None)
        coupling = np.linalg.solve(
            hessian[poses, poses] + 1e-3 * np.eye(len(hessian) - TERMS), hessian[poses, own]
        )
        information = (hessian[own, own] - hessian[own, poses] @ coupling) / _DOUBT
        pull = (gradient[own] - gradient[poses] @ coupling) / _DOUBT
        before = self._covariance + self._drift
        self._covariance = np.linalg.solve(np.eye(TERMS) + before @ information, before)
        pull += information @ (self._estimate - self.coefficients)
        self._estimate = self._estimate - self._covariance @ pull
        size = self._estimate @ self._estimate
        applied, self.coefficients = self.coefficients, self._estimate * size / (size + _RESOLUTION_PX**2)
        return self.coefficients - applied
