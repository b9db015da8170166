import numpy as np
import pytest

from semidense_slam.cli import main
from semidense_slam.io.sources import open_source
from semidense_slam.simulation.scenes import make_scene


@pytest.mark.parametrize("name", ["room", "street", "fisheye"])
def test_the_folder_reads_back_as_the_scene(tmp_path, name):
    assert main(["simulate", name, "--out", str(tmp_path), "--frames", "3", "--scale", "0.2"]) == 0
    scene, source = make_scene(name, frames=3, scale=0.2), open_source(tmp_path)
    for rendered, read in zip(scene, source, strict=True):
        assert rendered.stamp_ns == read.stamp_ns
        assert np.array_equal(rendered.left, read.left) and np.array_equal(rendered.right, read.right)
    assert np.allclose(source.truth.poses, scene.poses, atol=1e-7)
    assert np.allclose(source.calibration.T_left_right, scene.calibration.T_left_right)
    ray = np.array([0.5, -0.2, 1])
    assert np.allclose(source.calibration.right.project(ray), scene.calibration.right.project(ray))
    assert source.calibration.is_rectified == (name == "street")


def test_an_existing_sequence_is_not_overwritten(tmp_path, capsys):
    (tmp_path / "mav0").mkdir()
    assert main(["simulate", "room", "--out", str(tmp_path)]) == 2
    assert "already holds a sequence" in capsys.readouterr().err


def test_a_blackout_beyond_the_end_is_refused(tmp_path, capsys):
    assert main(["simulate", "room", "--out", str(tmp_path), "--blackout", "900", "10"]) == 2
    assert "frames 0 to 499" in capsys.readouterr().err
