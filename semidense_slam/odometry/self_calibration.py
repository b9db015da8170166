"""One view's misalignment in the window: its prior, its drift, and what the rows say of it.

The rows show pitch and roll in every keyframe. They show yaw only as x·y, just as an error of the lenses
does, so yaw and the disparity bias are left to motion, which `bundle` covers. See docs/estimator.md.
"""

import math
from collections import deque

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.config import Config
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry.misalignment import Correction, derivatives, ideal_pixel
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.geometry.row_fit import RowFit, fit_rows
from semidense_slam.kernels import brief_kernel
from semidense_slam.odometry.equations import NormalEquations

# Standard deviations at the start, and of the drift; angles are in the pixels that they move the image by.
_KNOCK_PX = 10.0
_SOUND_YAW_PX = 0.15  # of a rig that was not knocked
_SLOPE_PER_BIAS = 6.0  # the slope is a difference in focal length, of about 0.2 %
_TANGENTIAL_PX = 20.0
_ROW_BIAS_PX = (0.05, 0.3)
_RIM_PX = 0.3
_RIGID_DRIFT_PX = 0.04  # in a second
_LENS_DRIFT_PX = 0.002  # in a keyframe
_TANGENTIAL_SCATTER_PX = 0.03  # a unit of design effect: real lenses look different in each scene
_HELD_PX = 1e-5

_KNOCKED_CHI_SQUARE = 9.0
_INEXACT_CHI_SQUARE = 60.0  # 8 degrees of freedom, with room for scenes that are noisier than they seem
_OFFSET_CHI_SQUARE = 4.0
_JOLT_PX = 0.5  # a change of the rows, from one keyframe to the next, that no rigid rig shows
_FLEX_HORIZON_S = 3.0
_FLEX_DEVIATIONS = 4.0
_RESOLUTION_PX = 0.03  # patch alignment has small biases of its own, so an estimate below this fades out
_MIN_MATCHES = 12
_CELLS = (5, 4)  # across and down the image
_PERSISTENCE_KEYFRAMES = 16  # that share one error of the lenses, before the features have moved on


class SelfCalibration:
    def __init__(self, rig: StereoRig, config: Config) -> None:
        self.rig, self._config, self._is_on = rig, config.mapping, config.self_calibrates
        self._unit = np.r_[np.full(3, 1 / rig.fx), np.ones(model.SIZE - 3)]  # of a pixel
        self._row_spans = np.array([*[_KNOCK_PX] * 3, 1, 1, _HELD_PX, *_ROW_BIAS_PX]) * self._unit
        by_disparity, by_row = model.jacobians(rig, *model.pixel_grid(rig))
        self._mean_square = (by_disparity.T @ by_disparity + by_row.T @ by_row) / len(by_row)
        self.by_mean_disparity = by_disparity.mean(axis=0)
        self.sound_yaw_variance = (_SOUND_YAW_PX / rig.fx) ** 2
        self.design_effect = 1.0  # the variance of the rows' errors, over what their noise explains
        self._rotations: deque[tuple[float, Array]] = deque()  # seconds, and what the rows alone gave, in px

    @property
    def variance_inflation(self) -> float:
        """How much less the tracks know than their noise says: 1 for perfect lenses, 15 to 70 for real."""
        return 1 + _PERSISTENCE_KEYFRAMES * (self.design_effect - 1)

    def prior_information(self) -> Array:
        bias = self._config.disparity_bias_sigma_px
        return self._information(
            [*[_KNOCK_PX] * 3, bias, _SLOPE_PER_BIAS * bias, _TANGENTIAL_PX, *_ROW_BIAS_PX]
        )

    def periphery_information(self) -> Array:
        """Of what a view of the periphery adds to its pair's turn: lenses are less exact at their rims."""
        bias = self._config.disparity_bias_sigma_px
        return self._information([*[_RIM_PX] * 3, bias, _SLOPE_PER_BIAS * bias, _RIM_PX, *_ROW_BIAS_PX])

    def observe_rows(self, stamp_ns: int, tracks: Array, misalignment: Array) -> NormalEquations:
        """The equations of a keyframe's vertical disparities, linearised at `misalignment`."""
        tracks = tracks[tracks["weight_vertical"] > 0]
        if len(tracks) < _MIN_MATCHES or not self._is_on:
            return NormalEquations.zeros(model.SIZE)
        rig = self.rig
        J, residuals, sigmas, cells = _rows(
            tracks, model.correction(rig, misalignment), rig.width, rig.height
        )
        fit = fit_rows(J, residuals, sigmas, self._row_spans)
        self._rotations.append((stamp_ns * 1e-9, (misalignment + fit.step)[model.ROTATION] * rig.fx))
        effect = _design_effect(cells, fit)
        self.design_effect += (effect - self.design_effect) * (0.3 if len(self._rotations) > 1 else 1)
        weighted = J.T * (fit.weights / effect)
        return NormalEquations(weighted @ J, weighted @ residuals)

    def drift_information(self, elapsed_s: float) -> Array:
        """Of the change since the keyframe before. A rig is as stiff as its rows have lately shown it."""
        turn = math.hypot(_RIGID_DRIFT_PX * math.sqrt(elapsed_s), self._flex_px(elapsed_s))
        self.sound_yaw_variance += (turn / self.rig.fx) ** 2
        tangential = math.hypot(_LENS_DRIFT_PX, _TANGENTIAL_SCATTER_PX * (self.design_effect - 1))
        bias = self._config.disparity_bias_drift_px
        return self._information([turn, turn, turn, bias, bias, tangential, _LENS_DRIFT_PX, _LENS_DRIFT_PX])

    def is_knocked(self, misalignment: Array, covariance: Array) -> bool:
        """Whether the disparities are further off than a sound calibration leaves them."""
        offset = self.by_mean_disparity
        variance = offset @ covariance @ offset + _SOUND_YAW_PX**2 + self._config.disparity_bias_sigma_px**2
        return bool((offset @ misalignment) ** 2 > _KNOCKED_CHI_SQUARE * variance)

    def applied_share(self, misalignment: Array, covariance: Array, sets_scale: bool) -> float:
        """Near 0 for an estimate too small or too unsure to believe, so that an exact rig stays exact.

        Where the disparities' offset `sets_scale`, and an IMU measures that, it is judged on its own.
        """
        size = float(misalignment @ self._mean_square @ misalignment) / _RESOLUTION_PX**2
        significance = float(misalignment @ np.linalg.solve(covariance, misalignment)) / _INEXACT_CHI_SQUARE
        if sets_scale:
            mean = self.by_mean_disparity
            significance = max(
                significance, (mean @ misalignment) ** 2 / (mean @ covariance @ mean) / _OFFSET_CHI_SQUARE
            )
        return size**2 / (1 + size**2) * significance**4 / (1 + significance**4) * self._is_on

    def _information(self, sigmas_px: list[float]) -> Array:
        """The diagonal."""
        return (np.maximum(np.multiply(sigmas_px, self._is_on), _HELD_PX) * self._unit) ** -2.0

    def _flex_px(self, elapsed_s: float) -> float:
        """How far the rig has turned in `elapsed_s`: by a jolt, or by a trend that noise does not explain."""
        seen = self._rotations
        while len(seen) > 2 and seen[-1][0] - seen[0][0] > _FLEX_HORIZON_S:
            seen.popleft()
        if len(seen) < 2:
            return 0.0
        change = seen[-1][1] - seen[-2][1]
        if (jolt := math.hypot(change[model.PITCH], change[model.ROLL])) > _JOLT_PX:
            self._rotations = deque([seen[-1]])
            return max(jolt, abs(change[model.YAW]))
        if len(seen) < 5:
            return 0.0
        times, angles = (np.array(column) - np.mean(column, axis=0) for column in zip(*seen, strict=True))
        rates = times @ angles / (times @ times)
        variances = np.sum((angles - np.outer(times, rates)) ** 2, axis=0) / (len(seen) - 2) / (times @ times)
        variances *= 1 + 10 / (len(seen) - 3)  # few samples have the long tails of Student's t
        return elapsed_s * math.sqrt(np.maximum(rates**2 - _FLEX_DEVIATIONS**2 * variances, 0).sum())


@brief_kernel
def _rows(tracks: Array, right: Correction, width: int, height: int) -> tuple[Array, Array, Array, Array]:
    """The Jacobian of the tracks' vertical disparities, their residuals and sigmas, and each one's cell."""
    count = len(tracks)
    J, residuals, sigmas = np.empty((count, model.SIZE)), np.empty(count), np.empty(count)
    cells = np.empty(count, np.int64)
    for i in range(count):
        u, v = np.float64(tracks[i].u), np.float64(tracks[i].v)
        right_u, right_v = u - tracks[i].disparity, v + tracks[i].vertical
        residuals[i] = ideal_pixel(right, right_u, right_v)[1] - v
        sigmas[i] = 1 / math.sqrt(tracks[i].weight_vertical)
        for entry, derivative in enumerate(derivatives(right, right_u, right_v)[1]):
            J[i, entry] = derivative
        cell = int(u * _CELLS[0] / width) + _CELLS[0] * int(v * _CELLS[1] / height)
        cells[i] = min(max(cell, 0), _CELLS[0] * _CELLS[1] - 1)
    return J, residuals, sigmas, cells


def _design_effect(cells: Array, fit: RowFit) -> float:
    """Errors that neighbours share, as lenses cause them, show in the cells' means."""
    weights, sums = np.bincount(cells, fit.weights), np.bincount(cells, fit.weights * fit.errors)
    filled = weights > 0
    freedom = max(int(np.count_nonzero(filled)) - 4, 1)
    return max(float(sums[filled] @ (sums[filled] / weights[filled])) / freedom, 1.0)
