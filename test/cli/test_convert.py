import cv2
import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from semidense_slam.cli import main
from semidense_slam.io.sources import open_source

CAMERA = """cam{index}:
  T_cn_cnm1: [[0.9998, 0, 0.02, -0.1], [0, 1, 0, 0.001], [-0.02, 0, 0.9998, 0], [0, 0, 0, 1]]
  resolution: [96, 64]
  camera_model: pinhole
  intrinsics: [8{index}, 80, 48, 32]
  distortion_model: equidistant
  distortion_coeffs: [0.03, 0.0{index}, 0, 0]
"""


@pytest.fixture
def arguments(tmp_path):
    image = np.random.default_rng(0).integers(0, 1024, (64, 96), np.uint16)
    for side, name in enumerate(("left", "right")):
        (tmp_path / "in" / name).mkdir(parents=True)
        for frame in range(3):
            cv2.imwrite(str(tmp_path / "in" / name / f"{frame}.png"), np.roll(image, frame - 3 * side, 1))
    (tmp_path / "camchain.yaml").write_text(CAMERA.format(index=0) + CAMERA.format(index=1))
    return [
        "convert",
        str(tmp_path / "in"),
        "--calib",
        str(tmp_path / "camchain.yaml"),
        "--out",
        str(tmp_path / "bag"),
    ]


@pytest.mark.parametrize("compress", [[], ["--compress"]])
@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_the_bag_holds_the_same_frames_and_calibration(tmp_path, arguments, storage, compress):
    assert main([*arguments, "--storage", storage, *compress]) == 0
    with AnyReader([tmp_path / "bag"]) as reader:
        counts = {topic: info.msgcount for topic, info in reader.topics.items()}
    assert counts == {
        f"/{side}/{name}": 3 for side in ("left", "right") for name in ("image_raw", "camera_info")
    }
    folder, bag = open_source(tmp_path / "in", [tmp_path / "camchain.yaml"]), open_source(tmp_path / "bag")
    for expected, frame in zip(folder, bag, strict=True):
        np.testing.assert_equal(vars(frame), vars(expected))
    assert repr(bag.calibration.right) == repr(folder.calibration.right)
    np.testing.assert_allclose(bag.calibration.T_left_right, folder.calibration.T_left_right, atol=1e-9)


def test_a_rectified_bag_fits_the_slam_graph(tmp_path, arguments):
    assert main([*arguments, "--rectify"]) == 0
    bag = open_source(tmp_path / "bag")
    assert "/left/image_rect, /right/image_rect" in bag.name
    assert bag.calibration.is_rectified
    assert bag.calibration.baseline_m == pytest.approx(0.1, abs=1e-4)
    assert [frame.left.dtype for frame in bag] == [np.uint8] * 3


def test_nothing_is_overwritten_and_a_failure_leaves_nothing(tmp_path, arguments, capsys):
    before = set(tmp_path.rglob("*"))
    assert main([*arguments[:-1], str(tmp_path / "in")]) == 2
    assert main([*arguments[:-1], str(tmp_path / "take #2"), "--storage", "sqlite3"]) == 2
    (times := tmp_path / "in" / "times.txt").write_text("0\n1\n3e9\n")
    assert main(arguments) == 2
    messages = capsys.readouterr().err
    assert all(
        cause in messages for cause in ("exists already", "holds #, ? or %", "does not fit a ROS message")
    )
    assert set(tmp_path.rglob("*")) == before | {times}
