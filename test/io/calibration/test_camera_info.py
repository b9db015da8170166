from types import SimpleNamespace

import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.calibration import camera_info_fields, from_camera_info

TURN = se3.exp(np.array([0.2, 0.01, -0.01, 0.01, 0.02, -0.03]))
RIG = StereoRig(400, 401, 319.5, 239.5, 0.25, 640, 480, R_optical_rect=TURN[:3, :3])


def messages(calibration=None, **changes):
    sides = camera_info_fields(calibration or StereoCalibration.from_rig(RIG))
    return [SimpleNamespace(**side | changes) for side in sides]


@pytest.mark.parametrize(
    "model", [lenses.Rational, *(each for each in lenses.Lens.__subclasses__() if each.coefficient_names)]
)
def test_raw_cameras_survive_a_message(model):
    lens = model(400, 401, 300, 250, tuple(0.1 / (1 + np.arange(len(model.coefficient_names)))))
    read = from_camera_info(
        *messages(StereoCalibration(*[Camera(lens, 640, 480)] * 2, TURN)), rectified=False
    )
    assert type(read.right.lens) is model and vars(read.right.lens) == vars(lens)
    assert np.allclose(read.T_left_right, TURN)


def test_a_rig_survives_a_message():
    left, right = messages()
    assert -right.p[3] / right.p[0] == RIG.baseline_m
    read = from_camera_info(left, right, rectified=True)
    assert read.is_rectified and read.baseline_m == pytest.approx(0.25)
    assert np.allclose(read.R_optical_left, RIG.R_optical_rect)


def test_ros_1_names_and_a_left_camera_off_the_origin():
    left, right = (
        SimpleNamespace(width=640, height=480, K=np.zeros(9), R=np.zeros(9), D=[], P=np.array(P))
        for P in ([400, 0, 320, Tx, 0, 400, 240, 0, 0, 0, 1, 0] for Tx in (24, -176))
    )
    assert from_camera_info(left, right, rectified=True).baseline_m == pytest.approx(0.5)


def test_binning_and_region_of_interest_apply():
    roi = SimpleNamespace(x_offset=120, y_offset=40, width=400, height=400)
    read = from_camera_info(*messages(binning_x=2, binning_y=2, roi=roi), rectified=True)
    assert read.left.size == (200, 200) and read.baseline_m == pytest.approx(0.25)
    assert (read.left.lens.fx, read.left.lens.cx, read.left.lens.cy) == (200, 99.5, 99.5)


@pytest.mark.parametrize(("Tx", "cause"), [(0, "zero"), (100, "wrong sign"), (-100_000, "millimetres")])
def test_a_bad_baseline_says_which(Tx, cause):
    left, right = messages()
    right.p[3] = Tx
    with pytest.raises(SlamError, match=f"CameraInfo.*{cause}"):
        from_camera_info(left, right, rectified=True)


def test_an_uncalibrated_camera_is_named():
    with pytest.raises(SlamError, match="left camera is not calibrated"):
        from_camera_info(*messages(k=[0.0] * 9), rectified=False)
