"""What the vertical disparities of one pair say of its misalignment."""

from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array

_ITERATIONS = 6
_LEAST_NOISE_SCALE = 0.25


class RowFit(NamedTuple):
    step: Array  # that brings the residuals nearest to 0
    weights: Array  # each match's information
    errors: Array  # the residuals after the step


def fit_rows(jacobian: Array, residuals: Array, sigmas: Array, prior_sigmas: Array) -> RowFit:
    """Iteratively reweighted least squares, with Cauchy weights at the noise that the residuals show."""
    errors = residuals - _median(residuals)
    prior = np.diag(prior_sigmas**-2.0)
    for _ in range(_ITERATIONS):
        scale = max(1.48 * _median(np.abs(errors) / sigmas), _LEAST_NOISE_SCALE)
        weights = 1 / ((scale * sigmas) ** 2 + errors**2 / 4)
        weighted = jacobian.T * weights
        step = -np.linalg.solve(weighted @ jacobian + prior, weighted @ residuals)
        errors = residuals + jacobian @ step
    return RowFit(step, weights, errors)


def _median(values: Array) -> float:
    """NumPy's takes several times as long."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
