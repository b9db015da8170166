import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.lenses import Lens

CAMERA = Camera(Lens(400, 400, 320, 240), 640, 480)


@pytest.mark.parametrize(
    ("twist", "cause"),
    [
        ((0, 0, 0, 0, 0, 0), "baseline is zero"),
        ((-0.1, 0, 0, 0, 0, 0), "wrong sign"),
        ((110, 0, 0, 0, 0, 0), "millimetres"),
        ((0.11 / 400, 0, 0, 0, 0, 0), "not the baseline alone"),
        ((0.01, 0, 0.2, 0, 0, 0), "in front of"),
        ((0.1, 0, 0, 2, 0, 0), "no stereo pair"),
    ],
)
def test_an_impossible_pair_is_refused_with_its_cause(twist, cause):
    with pytest.raises(SlamError, match=cause):
        StereoCalibration(CAMERA, CAMERA, se3.exp(np.array(twist, float)))


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.lists(st.floats(-0.2, 0.2), min_size=6, max_size=6))
def test_rectified_cameras_differ_by_the_baseline_alone(twist):
    calibration = StereoCalibration(CAMERA, CAMERA, se3.exp(np.add(twist, (0.6, 0, 0, 0, 0, 0))))
    left, right = (se3.from_parts(R, np.zeros(3)) for R in calibration.rectifying_rotations())
    expected = se3.from_parts(np.eye(3), (calibration.baseline_m, 0, 0))
    assert np.allclose(se3.between(left, calibration.T_left_right @ right), expected)


@pytest.mark.parametrize("size", [(320, 240), (1280, 960)])
def test_the_principal_point_betrays_another_resolution(size):
    unsized = StereoCalibration(*[Camera(CAMERA.lens)] * 2, se3.exp(np.array([0.1, 0, 0, 0, 0, 0])))
    assert unsized.with_image_size(640, 480).right.size == (640, 480)
    with pytest.raises(SlamError, match="another resolution, about 640×480"):
        unsized.with_image_size(*size)
