import json
from functools import partial

from semidense_slam.cli import main
from semidense_slam.simulation import scenes


def test_the_demo_tracks_its_flight_and_closes_the_loop(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(scenes, "make_scene", partial(scenes.make_scene, scale=0.5))  # a third of the time
    assert main(["demo", "--out", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["tracked_frames"] == report["frames"]
    assert report["loop_closures"] > 0
    assert report["ate_rmse_m"] < 0.001 * report["path_length_m"]
    assert (tmp_path / "overview.png").exists()
    printed = capsys.readouterr().out
    assert "ATE" in printed and "ms to track" in printed
