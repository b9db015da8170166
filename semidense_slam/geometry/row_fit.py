"""What the vertical disparities of one pair say of its misalignment."""

from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.kernels import brief_kernel, routine
from semidense_slam.kernels.linalg import factorize, solve

_ITERATIONS = 6
_LEAST_NOISE_SCALE = 0.25


class RowFit(NamedTuple):
    step: Array  # that brings the residuals nearest to 0
    weights: Array  # each match's information
    errors: Array  # the residuals after the step


@brief_kernel
def fit_rows(jacobian: Array, residuals: Array, sigmas: Array, prior_sigmas: Array) -> RowFit:
    """Iteratively reweighted least squares, with Cauchy weights at the noise that the residuals show.

    The arrays are contiguous, and there is a residual.
    """
    count, size = jacobian.shape
    errors, weights, scratch = residuals.copy(), np.empty(count), residuals.copy()
    H, step, offset = np.empty((size, size)), np.empty(size), _median(scratch)
    for i in range(count):
        errors[i] -= offset
    for _ in range(_ITERATIONS):
        for i in range(count):
            scratch[i] = abs(errors[i]) / sigmas[i]
        scale = max(1.48 * _median(scratch), _LEAST_NOISE_SCALE)
        for i in range(count):
            weights[i] = 1 / ((scale * sigmas[i]) ** 2 + errors[i] ** 2 / 4)
        _normal_equations(jacobian, residuals, weights, H, step)
        for k in range(size):
            H[k, k], step[k] = H[k, k] + prior_sigmas[k] ** -2, -step[k]
        factorize(H, size)
        solve(H, step, size)
        for i in range(count):
            errors[i] = residuals[i]
            for k in range(size):
                errors[i] += jacobian[i, k] * step[k]
    return RowFit(step, weights, errors)


@routine
def _normal_equations(J: Array, residuals: Array, weights: Array, H: Array, g: Array) -> None:
    """Fill in H = Jᵀ·W·J and g = Jᵀ·W·r."""
    for k in range(len(g)):
        g[k] = 0.0
        for i in range(len(J)):
            g[k] += weights[i] * J[i, k] * residuals[i]
        for m in range(k + 1):
            total = 0.0
            for i in range(len(J)):
                total += weights[i] * J[i, k] * J[i, m]
            H[k, m] = H[m, k] = total


@routine
def _median(values: Array) -> float:
    """By Hoare's selection, which reorders them. numba's own takes seconds to compile."""
    low, high, rank = 0, len(values) - 1, len(values) // 2
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j], i, j = values[j], values[i], i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    below = values[(len(values) - 1) // 2]
    for i in range(rank):
        below = max(below, values[i])
    return (values[rank] + below) / 2
