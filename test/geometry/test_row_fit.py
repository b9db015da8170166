import numpy as np
import pytest
from numba import njit

from semidense_slam.geometry.row_fit import _median, fit_rows


@njit
def median(values):
    return _median(values)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 51, 300])
def test_the_median_is_numpys(count):
    rng = np.random.default_rng(count)
    for values in (*rng.normal(size=(20, count)), *rng.integers(0, 3, (20, count)).astype(float)):
        assert median(values.copy()) == np.median(values)


def test_a_fifth_of_wrong_matches_does_not_move_the_fit():
    rng, truth = np.random.default_rng(0), np.array([1.5, -0.4, 0.2])
    jacobian = np.column_stack([np.ones(300), rng.uniform(-1, 1, (300, 2))])
    residuals = rng.normal(0, 0.05, 300) - jacobian @ truth
    residuals[::5] += rng.uniform(2, 10, 60)
    fit = fit_rows(jacobian, residuals, np.full(300, 0.05), np.full(3, 10.0))
    np.testing.assert_allclose(fit.step, truth, atol=0.02)
    np.testing.assert_allclose(fit.errors, residuals + jacobian @ fit.step, atol=1e-12)
    assert fit.weights[::5].max() < 0.01 * np.median(fit.weights)
