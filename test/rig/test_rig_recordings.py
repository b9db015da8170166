"""A rig's pairs and mounts, from folders, bags and calibration files."""

import json

import numpy as np
import pytest
import yaml

from semidense_slam.cli import main
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.io.calibration import read_calibration
from semidense_slam.io.sources import open_source


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig") / "flight"
    options = "--pairs 3 --staggered --take-turns --frames 36 --scale 0.4"
    assert main(["simulate", "room", *options.split(), "--out", str(folder)]) == 0
    return folder


def run(recording, out, *options):
    assert main(["run", str(recording), "--out", str(out), "--no-imu", *map(str, options)]) == 0
    return json.loads((out / "report.json").read_text())


def test_run_takes_every_pair_unless_told_otherwise(folder, tmp_path, capsys):
    report = run(folder, tmp_path / "all")
    assert (report["pairs"], report["segments"]) == (3, 1) and report["tracked_frames"] >= 33
    assert report["ate_rmse_m"] < 0.02 and "3 stereo pairs" in capsys.readouterr().out
    alone = run(folder, tmp_path / "one", "--pairs", 1)
    assert (alone["pairs"], alone["tracked_frames"]) == (1, 12)

    stated = open_source(folder).calibrations[2].T_first_left
    refined = tmp_path / "all" / "refined_calibration.yaml"
    np.testing.assert_allclose(read_calibration(refined, pair=2).T_first_left, stated, atol=0.01)
    assert run(folder, tmp_path / "again", "--calib", refined)["tracked_frames"] >= 33


def test_a_bag_carries_the_pairs_and_their_mounts(folder, tmp_path):
    assert main(["convert", str(folder), "--out", str(tmp_path / "bag")]) == 0
    original, bag = open_source(folder), open_source(tmp_path / "bag")
    np.testing.assert_allclose(
        *([own.T_first_left for own in s.calibrations[1:]] for s in (bag, original)), atol=1e-6
    )
    for (_, expected), (_, frame) in zip(original.read_rig(), bag.read_rig(), strict=True):
        np.testing.assert_equal(*({n: vars(own) for n, own in f.pairs.items()} for f in (frame, expected)))


def test_a_six_camera_kalibr_chain_gives_the_mounts(tmp_path):
    poses = [
        se3.exp(np.array([0, 0, 0, 0, 2.1 * (n // 2), 0])) @ se3.exp(0.1 * (n % 2) * np.eye(6)[0])
        for n in range(6)
    ]
    lens = {"camera_model": "pinhole", "distortion_model": "none", "resolution": [96, 64]}
    chain = {f"cam{n}": lens | {"intrinsics": [80 + n, 80, 48, 32]} for n in range(6)}
    for n in range(1, 6):
        chain[f"cam{n}"]["T_cn_cnm1"] = se3.between(poses[n], poses[n - 1]).tolist()
    (file := tmp_path / "camchain.yaml").write_text(yaml.safe_dump(json.loads(json.dumps(chain))))
    third = read_calibration(file, pair=2)
    assert third.left.lens.fx == 84 and third.baseline_m == pytest.approx(0.1)
    np.testing.assert_allclose(third.T_first_left, poses[4], atol=1e-9)
    with pytest.raises(SlamError, match="no pair 4"):
        read_calibration(file, pair=3)
