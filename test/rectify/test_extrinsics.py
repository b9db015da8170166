from dataclasses import replace

import numpy as np
import pytest

from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.calibration.tables import write_tables
from semidense_slam.rectify.checks import survey
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.extrinsics import OnlineExtrinsics
from semidense_slam.rectify.matching import Matches
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.rectify.view import choose_view, look_up_table
from semidense_slam.values import StereoFrame

ONLINE = RectifyConfig(online_extrinsics=True)
ANGLES = ("pitch_deg", "yaw_deg", "roll_deg", "baseline_yaw_deg", "baseline_roll_deg")


def fly(rectifier, pairs, start=0):
    """The last rectified frame, and the angles after each, at 20 Hz."""
    history = []
    for index, pair in enumerate(pairs, start):
        frame = rectifier.rectify(StereoFrame(index * 50_000_000, *pair))
        history.append([rectifier.diagnostics()[name] for name in ANGLES])
    return frame, np.array(history)


def test_a_turned_camera_is_found_without_a_jump_and_the_left_view_stays(cave):
    pair, rectifier = cave.pair((0.4, -0.3, 0.35)), StereoRectifier(cave.calibration, ONLINE)
    frame, history = fly(rectifier, [pair] * 30)
    assert history[-1] == pytest.approx((0.4, -0.3, 0.35, 0, 0), abs=0.015)
    assert np.abs(np.diff(history, axis=0)).max() <= 0.0501
    rigid = StereoRectifier(cave.calibration, ONLINE).rectify(StereoFrame(0, *cave.pair()))
    assert np.array_equal(frame.left, rigid.left)
    assert np.abs(frame.right.astype(int) - rigid.right).mean() < 2
    assert np.array_equal(history, fly(StereoRectifier(cave.calibration, ONLINE), [pair] * 30)[1])


def test_a_beam_that_bends_both_cameras(cave):
    rectifier = StereoRectifier(cave.calibration, ONLINE)
    frame, history = fly(rectifier, [cave.pair((0, 0, -0.5), (0, 0, 0.5))] * 70)
    assert history[-1] == pytest.approx((0, 0, -1, 0, 0.5), abs=0.12)
    assert survey(rectifier.rig, frame.left, frame.right).epipolar_error_px < 0.08


def test_a_drift_is_followed_and_darkness_holds_the_estimate(cave):
    rectifier = StereoRectifier(cave.calibration, ONLINE)
    _, history = fly(rectifier, (cave.pair((0, 0.005 * index, 0)) for index in range(41)))
    assert history[-1, 1] == pytest.approx(0.2, abs=0.015)
    _, history = fly(rectifier, np.random.default_rng(0).integers(0, 20, (30, 2, 360, 480), np.uint8), 41)
    assert rectifier.diagnostics()["extrinsics"] == "holding"
    assert np.array_equal(history[10], history[-1]) and history[-1, 1] < 0.25
    _, history = fly(rectifier, [cave.pair((0.8, 0, 0))] * 50)  # the stamps jump back, as in a looping bag
    assert history[-1, :3] == pytest.approx((0.8, 0, 0), abs=0.03)


def test_a_horizon_shows_no_yaw():
    rig, rng = StereoRig(300, 300, 320, 240, 0.5, 640, 480), np.random.default_rng(0)
    extrinsics = OnlineExtrinsics(rig)
    for index in range(200):
        extrinsics.advance(index * 50_000_000)
        u, v = rng.uniform((0, 237), (640, 243), (80, 2)).T
        vertical = 1 - 300 * extrinsics.angles[0] + rng.normal(0, 0.2, 80)
        extrinsics.update(Matches(u, v, np.zeros(80), vertical, np.full(80, 0.2)))
    report = extrinsics.diagnostics()
    assert report["extrinsics"] == "partly holding"
    assert report["pitch_deg"] == pytest.approx(np.degrees(1 / 300), abs=0.01)
    assert abs(report["yaw_deg"]) < 0.005


@pytest.mark.parametrize("source", ["tables", "rectified images"])
def test_without_a_lens_model(cave, tmp_path, source):
    rig, pair = choose_view(cave.calibration, RectifyConfig()), cave.pair((0.4, 0.2, 0))
    if source == "tables":
        write_tables(
            tmp_path / "t.npz", cave.calibration, rig, (look_up_table(cave.camera, np.eye(3), rig),) * 2
        )
        calibration = read_calibration(tmp_path / "t.npz")
    else:
        frame = StereoRectifier(cave.calibration).rectify(StereoFrame(0, *pair))
        calibration, pair = StereoCalibration.from_rig(rig), (frame.left, frame.right)
    assert fly(StereoRectifier(calibration, ONLINE), [pair] * 25)[1][-1, :3] == pytest.approx(
        (0.4, 0.2, 0), abs=0.02
    )


@pytest.mark.parametrize("axis", np.eye(3), ids=["pitch", "yaw", "roll"])
def test_real_frames_recover_from_half_a_degree_within_3_s(euroc, axis):
    calibration, pairs = euroc
    turn = se3.exp(np.r_[0, 0, 0, np.radians(0.5) * axis])
    rectifier = StereoRectifier(replace(calibration, T_left_right=calibration.T_left_right @ turn), ONLINE)
    frame, history = fly(rectifier, pairs)
    assert survey(rectifier.rig, frame.left, frame.right, 500).epipolar_error_px < 0.3
    assert history[-1, :3] == pytest.approx(-0.5 * axis, abs=0.06)
