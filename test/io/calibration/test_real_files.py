import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io.calibration import read_calibration

KITTI_RAW = "kitti_raw/2011_09_26/calib_*.txt"


@pytest.fixture
def read(shared_data):
    return lambda pattern, **options: read_calibration(sorted(shared_data.glob(pattern)), **options)


@pytest.mark.parametrize(
    ("pattern", "model", "width", "baseline_m"),
    [
        ("calibration/basalt/*", "double-sphere", 512, 0.1010),
        ("calibration/kalibr-openvins-euroc/*", "radial-tangential", 752, 0.1101),
        ("calibration/kalibr-radtan-multicam/*", "radial-tangential", 1024, 0.1192),
        ("calibration/kalibr-t265-omni/cameras*", "omnidirectional", 848, 0.0638),
        ("calibration/kalibr-t265-omni/imu*", "omnidirectional", 848, 0.0638),
        ("calibration/kalibr-tumvi-equi/*", "equidistant", 512, 0.1011),
        ("calibration/ros-equidistant-t265/*", "equidistant", 848, 0.0641),
        ("calibration/ros-plumb-bob-euroc/*", "radial-tangential", 752, 0.1101),
        ("fisheye_pair/*.yaml", "equidistant", 752, 0.1203),
        ("kitti/sequences/06/calib.txt", "pinhole", 0, 0.5372),
        (KITTI_RAW, "pinhole", 1242, 0.5372),
    ],
)
def test_real_calibrations_load(read, pattern, model, width, baseline_m):
    calibration = read(pattern)
    assert (calibration.left.lens.model, calibration.left.width) == (model, width)
    assert calibration.baseline_m == pytest.approx(baseline_m, abs=1e-4)


@pytest.mark.parametrize("name", ["extrinsics.yml", "extrinsics-without-zero-disparity.yml"])
def test_opencv_files_in_millimetres_load_once_they_say_so(shared_data, tmp_path, name):
    folder = shared_data / "calibration/opencv-filestorage"
    with pytest.raises(SlamError, match="no extrinsics"):
        read_calibration(folder / "intrinsics.yml")
    with pytest.raises(SlamError, match="millimetres"):
        read_calibration([folder / "intrinsics.yml", folder / name])
    (tmp_path / name).write_text((folder / name).read_text() + "\nlength_unit: mm\n")
    assert read_calibration(tmp_path / name).baseline_m == pytest.approx(0.0603, abs=0.0006)


@pytest.mark.parametrize(
    "pattern", ["calibration/ros-plumb-bob-euroc/*", "calibration/kalibr-openvins-euroc/*"]
)
def test_euroc_is_the_same_rig_in_each_format(read, pattern):
    expected = read("euroc/MH_01_easy/mav0/cam*/sensor.yaml")
    assert np.allclose(read(pattern).T_left_right, expected.T_left_right, atol=1e-6)


def test_two_models_of_one_lens_agree(read):
    sphere, equidistant = read("calibration/basalt/*").left, read("calibration/kalibr-tumvi-equi/*").left
    pixels = np.random.default_rng(0).uniform(80, 430, (100, 2))
    assert np.abs(sphere.project(equidistant.unproject(pixels)) - pixels).max() < 1


@pytest.mark.parametrize("cameras", [(0, 1), (2, 3)])
def test_kitti_extract_and_sync_describe_the_same_cameras(read, cameras):
    raw, rectified = (
        read(KITTI_RAW, cameras=cameras, image_size=size) for size in ((1392, 512), (1242, 375))
    )
    assert rectified.is_rectified and not raw.is_rectified
    assert raw.baseline_m == pytest.approx(rectified.baseline_m, abs=1e-3)
    T_body_rect = raw.T_body_left @ se3.from_parts(raw.rectifying_rotations()[0], np.zeros(3))
    difference = se3.between(T_body_rect, rectified.T_body_left)
    assert se3.distance_m(difference) < 0.002 and se3.angle_rad(difference) < 0.01
