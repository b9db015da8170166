import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.values import StereoFrame


def feed(calibration, pairs, **settings):
    rectifier = StereoRectifier(calibration, RectifyConfig(**settings))
    for pair in pairs:
        rectifier.rectify(StereoFrame(0, *pair))
    return rectifier


def test_swapped_cameras_are_named_even_after_a_dark_start(cave):
    pairs = [np.zeros((2, 360, 480), np.uint8)] * 5 + [cave.pair()[::-1]] * 25
    with pytest.raises(SlamError, match="swapped"):
        feed(cave.calibration, pairs)
    assert "warning" not in feed(cave.calibration, pairs, check_images=False).diagnostics()


def test_a_wrong_calibration_is_an_error_and_a_poor_one_a_warning(cave, caplog):
    with pytest.raises(SlamError, match="doesn't fit"):
        feed(cave.calibration, [cave.pair((3, 0, 0))] * 2)
    rectifier = feed(cave.calibration, [cave.pair((0.6, 0, 0))] * 4)
    assert caplog.messages == [rectifier.diagnostics()["warning"]]
    assert "online_extrinsics" in caplog.text


def test_no_alarm_without_evidence(cave):
    left, right = cave.pair()
    noise = np.random.default_rng(0).integers(0, 30, (2, 360, 480), np.uint8)
    fence = np.tile(left[:, :16], 30)
    for pair in (
        noise,
        noise * 0,
        (left // 40, right // 40),
        (left, noise[0]),
        (left, left ^ 1),
        (fence, fence ^ 1),
    ):
        assert "warning" not in feed(cave.calibration, [pair] * 3).diagnostics()


def test_the_same_image_twice_is_an_error(cave):
    with pytest.raises(SlamError, match="identical"):
        feed(cave.calibration, [(cave.pair()[0],) * 2] * 2)


def test_the_same_image_twice_later_on_reaches_odometry_as_such(cave):
    left, right = cave.pair()
    frame = feed(cave.calibration, [(left, right)]).rectify(StereoFrame(0, left, left))
    assert np.array_equal(frame.left, frame.right)


def test_one_odd_frame_is_forgiven(cave):
    assert feed(cave.calibration, [cave.pair((3, 0, 0)), cave.pair()]).check.passed


def test_real_frames(euroc):
    calibration, pairs = euroc
    good = feed(calibration, pairs[:1])
    assert good.check.passed and not good.check.warning
    with pytest.raises(SlamError, match="swapped"):
        feed(calibration, [pair[::-1] for pair in pairs[:2]])
    with pytest.raises(SlamError, match="given as rectified, but are unrectified"):
        feed(StereoCalibration.from_rig(good.rig), pairs[:2])
