import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from semidense_slam.geometry import se3

twists = st.tuples(*[st.floats(-50, 50)] * 3, *[st.floats(-1.8, 1.8)] * 3).map(np.array)
seeded = settings(derandomize=True, deadline=None)


@seeded
@given(twists)
def test_exp_is_the_matrix_exponential_and_log_undoes_it(twist):
    generator = se3.from_parts(se3.skew(twist[3:]), twist[:3]) - np.diag([0, 0, 0, 1])
    np.testing.assert_allclose(se3.exp(twist), expm(generator), atol=1e-8)
    np.testing.assert_allclose(se3.log(se3.exp(twist)), twist, atol=1e-8)


@seeded
@given(twists)
def test_quaternions_and_inverse_agree_with_scipy_and_numpy(twist):
    T, rotation = se3.exp(twist), Rotation.from_rotvec(twist[3:])
    np.testing.assert_allclose(se3.to_quaternion(T), rotation.as_quat(), atol=1e-9)
    np.testing.assert_allclose(se3.normalized(T), T, atol=1e-9)
    np.testing.assert_allclose(se3.inverse(T), np.linalg.inv(T), atol=1e-9)
    assert np.isclose(se3.angle_rad(T), rotation.magnitude())


@seeded
@given(twists, twists)
def test_the_adjoint_carries_a_twist_across(pose, twist):
    T = se3.exp(pose)
    np.testing.assert_allclose(T @ se3.exp(twist), se3.exp(se3.adjoint(T) @ twist) @ T, atol=1e-7)


def test_a_half_turn_has_a_logarithm():
    T = np.diag([1.0, -1, -1, 1])
    np.testing.assert_allclose(se3.exp(se3.log(T)), T, atol=1e-12)
