from dataclasses import replace

import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.calibration.refined import write_refined
from semidense_slam.io.calibration.tables import write_tables
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.refinement import refined
from semidense_slam.rectify.view import choose_view, look_up_table

PINHOLE = 300, 301, 240, 180
MOUNT = se3.exp(np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6]))
TURNED = np.array([0.005, -0.003, 0.004, 0.2, -0.3, 0, 0.05, 0.25])


def pair(lens):
    T_left_right = se3.exp(np.array([0.1, 0.001, 0, 0.01, -0.02, 0.005]))
    camera = Camera(lens, 480, 360)
    return StereoCalibration(camera, camera, T_left_right, MOUNT, imu=Imu(MOUNT, 1e-4, time_offset_s=0.002))


def as_tables(calibration, path):
    view = choose_view(calibration, RectifyConfig())
    halves = zip((calibration.left, calibration.right), calibration.rectifying_rotations(), strict=True)
    write_tables(path, calibration, view, [look_up_table(camera, R, view) for camera, R in halves])
    return read_calibration(path)


@pytest.mark.parametrize(
    ("lens", "tangential"),
    [
        (lenses.Lens(*PINHOLE), -3),
        (lenses.RadialTangential(*PINHOLE, (-0.2, 0.05, 0.001, 0), 0.1), 0.5),
        (lenses.ThinPrism(*PINHOLE, (-0.1, 0.02, *[0] * 6, 0.001, 0, 0, 0, 0.002, 0)), 0.5),
        (lenses.Equidistant(*PINHOLE, (0.01, 0.002)), 0),
        (lenses.DoubleSphere(*PINHOLE, (-0.1, 0.55)), 0),
        (None, -3),
    ],
)
def test_the_written_calibration_sees_what_the_corrected_rig_does(lens, tangential, tmp_path):
    calibration = (
        pair(lens) if lens else as_tables(pair(lenses.Equidistant(*PINHOLE)), tmp_path / "given.npz")
    )
    rig = choose_view(calibration, RectifyConfig(downsample=2))
    misalignment = TURNED / (1, 1, 1, 2, 2, 2, 2, 2) + tangential / 2 * np.eye(model.SIZE)[model.TANGENTIAL]
    write_refined(tmp_path / "refined_calibration.yaml", refined(calibration, rig, misalignment))
    read = read_calibration(tmp_path / "refined_calibration.yaml")

    R_left_rect, R_right_rect = calibration.rectifying_rotations()
    real = model.pixel_grid(rig)
    ideal = model.ideal_pixels(model.correction(rig, misalignment), *real)
    raw = calibration.right.project(rig.unproject(*real, np.ones(49)) @ R_right_rect.T)
    predicted = read.right.project(
        rig.unproject(*ideal, np.ones(49)) @ R_left_rect.T @ read.T_left_right[:3, :3]
    )
    assert np.abs(predicted - raw).max() < 0.1
    np.testing.assert_allclose(read.T_body_left, MOUNT, atol=1e-12)
    np.testing.assert_allclose(read.imu.T_left_imu, MOUNT, atol=1e-12)
    np.testing.assert_allclose(read.R_optical_left, calibration.R_optical_left, atol=1e-12)
    assert read.baseline_m == pytest.approx(calibration.baseline_m)


def test_the_file_holds_a_calibration_whole_and_a_later_version_is_refused(tmp_path):
    calibration = replace(
        pair(lenses.Omnidirectional(*PINHOLE, (0.9, -0.1), 0.2)), R_optical_left=MOUNT[:3, :3]
    )
    write_refined(path := tmp_path / "refined.yaml", calibration)
    read = read_calibration(path)
    assert vars(read.right.lens) == vars(calibration.right.lens) and read.left.size == (480, 360)
    assert (read.imu.gyroscope_noise_density, read.imu.time_offset_s) == (1e-4, 0.002)
    np.testing.assert_allclose(read.R_optical_left, MOUNT[:3, :3], atol=1e-12)
    path.write_text(path.read_text().replace("calibration: 1", "calibration: 2"))
    with pytest.raises(SlamError, match="version 2"):
        read_calibration(path)
