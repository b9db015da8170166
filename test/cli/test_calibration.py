import re

import numpy as np
import pytest

from semidense_slam.cli import main
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.images import read_image, write_image

CHAIN = """
cam0: &camera {camera_model: pinhole, distortion_model: equidistant, distortion_coeffs: [0, 0, 0, 0],
               intrinsics: [100, 100, 159.5, 119.5], resolution: [320, 240]}
cam1: {<<: *camera, T_cn_cnm1: [[1, 0, 0, -0.53], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]}
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chain.yaml").write_text(CHAIN)
    return lambda *words: (main([*map(str, words)]), "".join(capsys.readouterr()))


def test_it_prints_what_was_understood(command):
    status, text = command("calibration", "chain.yaml")
    assert status == 0
    assert "equidistant, 320×240, field of view 183.4° × 137.5°" in text and "0.5300 m" in text


def test_the_imu_is_shown_and_kept_in_tables(command, tmp_path):
    mount = (
        "T_cam_imu: [[1, 0, 0, 0.02], [0, 1, 0, 0], [0, 0, 1, -0.01]], timeshift_cam_imu: 0.003, resolution"
    )
    (tmp_path / "chain.yaml").write_text(CHAIN.replace("resolution", mount))
    text = command("calibration", "chain.yaml", "--rectified")[1]
    assert "IMU       at (0.0200, 0.0000, -0.0100)" in text and "time_offset_s 0.003" in text
    assert "--rectified has no effect" in text
    command("tables", "chain.yaml", "--out", "t.npz")
    assert read_calibration("t.npz").imu.T_left_imu[0, 3] == 0.02


@pytest.mark.parametrize(
    ("files", "images"),
    [
        ("fisheye_pair/*.yaml", "fisheye_pair/*.png"),
        ("calibration/ros-plumb-bob-euroc/*", "euroc/MH_01_easy/mav0/cam*/data/*"),
    ],
)
def test_real_pairs_rectify_to_under_a_third_of_a_pixel(command, shared_data, files, images):
    files, images = sorted(shared_data.glob(files)), sorted(shared_data.glob(images))
    pair = images[:: len(images) // 2]
    assert command("tables", *files, "--out", "tables.npz")[0] == 0
    for calibration in (files, ["tables.npz"]):
        status, text = command("calibration", *calibration, "--images", *pair)
        assert status == 0 and float(re.search(r"error (\S+) px", text)[1]) < 0.3
    assert read_image("epipolar.png").shape == (480, 1504)
    status, text = command("calibration", *files, "--images", *pair[::-1])
    assert status == 2 and "swapped" in text


def test_blank_images_give_no_figure(command):
    write_image("blank.png", np.zeros((240, 320), np.uint8))
    status, text = command("calibration", "chain.yaml", "--images", "blank.png", "blank.png")
    assert status == 2 and "too few" in text


def test_tables_carry_the_chosen_view_and_painted_masks(command):
    write_image("mask.png", np.repeat([0, 255], 120 * 320).reshape(240, 320).astype(np.uint8))
    settings = "--set", "rectify.downsample=2", "--set", "rectify.field_of_view_deg=90"
    assert (
        command("tables", "chain.yaml", "--out", "t.npz", "--masks", "mask.png", "mask.png", *settings)[0]
        == 0
    )
    camera = read_calibration("t.npz").right
    assert camera.size == (320, 240) and camera.lens.fx == pytest.approx(80)
    assert np.isnan(camera.lens.table[:60]).all() and np.isfinite(camera.lens.table[64:]).all()
    assert camera.project([0, 0.5, 1]) == pytest.approx((159.5, 119.5 + 100 * np.arctan(0.5)), abs=0.01)
