import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.inertial import factor
from semidense_slam.inertial.factor import Interval, State
from semidense_slam.inertial.model import ImuModel, Noise
from semidense_slam.inertial.preintegration import preintegrate

BIASES = np.array([0.01, -0.02, 0.03, 0.1, -0.05, 0.2])


def readings(times_s):
    waves = np.sin(np.outer(times_s, [2.1, 3.3, 1.7, 4.1, 2.9, 3.7]) + np.arange(6))
    return waves * (1.5, 1, 2, 3, 2, 2) + (0, 0, 0.5, 0, 0, 9.8)


@pytest.fixture(scope="module")
def samples():
    times_s = np.arange(-0.1, 1, 0.005)
    return np.column_stack([times_s, readings(times_s), np.zeros((len(times_s), 2))])


def test_it_agrees_with_gtsam(samples):
    gtsam = pytest.importorskip("gtsam")
    parameters = gtsam.PreintegrationParams.MakeSharedU(9.81)
    parameters.setGyroscopeCovariance(2e-3**2 * np.eye(3))
    parameters.setAccelerometerCovariance(3e-2**2 * np.eye(3))
    parameters.setIntegrationCovariance(np.zeros((3, 3)))

    def theirs(biases):
        """GTSAM holds each reading over its step, so it gets finer ones."""
        result = gtsam.PreintegratedImuMeasurements(
            parameters, gtsam.imuBias.ConstantBias(biases[3:], biases[:3])
        )
        for reading in readings(0.0123 + (np.arange(4000) + 0.5) * 2e-4):
            result.integrateMeasurement(reading[3:], reading[:3], 2e-4)
        return result

    def offset(result):
        turn = se3.log(se3.from_parts(result.deltaRij().matrix() @ ours.rotation.T, np.zeros(3)))[3:]
        return np.r_[turn, result.deltaVij() - ours.velocity, result.deltaPij() - ours.position]

    ours, reference = preintegrate(samples, 0.0123, 0.8123, BIASES, (2e-3, 3e-2)), theirs(BIASES)
    assert np.abs(offset(reference)[:3]).max() < 1e-4 and np.abs(offset(reference)).max() < 1.5e-3
    by_biases = np.column_stack(
        [offset(theirs(BIASES + step)) - offset(reference) for step in 1e-5 * np.eye(6)]
    )
    assert np.allclose(ours.jacobian[:, :6], by_biases / 1e-5, atol=2e-3)
    # Its order is rotation, position, velocity; the traces of the blocks do not depend on their frame.
    variances = reference.preintMeasCov().diagonal().reshape(3, 3).sum(axis=1)[[0, 2, 1]]
    assert np.allclose(
        ours.covariance.diagonal().reshape(3, 3).sum(axis=1), variances, rtol=(0.15, 0.01, 0.01)
    )


def test_the_covariance_is_that_of_noisy_runs(samples):
    rng, exact = np.random.default_rng(0), preintegrate(samples, 0.0, 0.8, BIASES, (2e-2, 3e-2))
    errors = []
    for _ in range(500):
        noisy = samples.copy()
        noisy[:, 1:7] += rng.normal(size=(len(samples), 6)) * np.repeat([2e-2, 3e-2], 3) / 0.005**0.5
        own = preintegrate(noisy, 0.0, 0.8, BIASES, (0.0, 0.0))
        turn = se3.log(se3.from_parts(own.rotation @ exact.rotation.T, np.zeros(3)))[3:]
        errors.append(np.r_[turn, own.velocity - exact.velocity, own.position - exact.position])
    whitened = np.linalg.solve(np.linalg.cholesky(exact.covariance), np.transpose(errors))
    assert np.allclose(np.cov(whitened), np.eye(9), atol=0.2)


def test_the_factors_jacobian_is_the_numerical_one(samples):
    rng, interval = np.random.default_rng(1), Interval(samples, 0.1, 0.6)
    model = ImuModel(BIASES, 0.004, se3.exp(rng.normal(size=6) * 0.4), np.array([1.0, 9.0, -3.8]))
    start = State(se3.exp(rng.normal(size=6)), rng.normal(size=3))
    end = factor.propagate(start, interval.integrated(model, Noise()), 0.5, model)

    def linearised(step):
        own = model.retracted(step[factor.MODEL])
        states = start.retracted(step[factor.START]), end.retracted(step[factor.END])
        return factor.linearise(*states, interval.integrated(own, Noise()), 0.5, own)

    residual, J = linearised(np.zeros(factor.MODEL.stop))
    numerical = np.column_stack([linearised(step)[0] / 1e-6 for step in 1e-6 * np.eye(factor.MODEL.stop)])
    assert np.allclose(residual, 0, atol=1e-12)
    assert np.allclose(J, numerical, atol=0.01, rtol=0.002)
