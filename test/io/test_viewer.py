"""Rerun records to a file here: no viewer starts, and its analytics are off."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.io.viewer import Viewer


@pytest.fixture(autouse=True)
def no_analytics(tmp_path, monkeypatch):
    """What `rerun analytics disable` writes, in a home of its own."""
    path = tmp_path / "config" / "rerun" / "analytics.json"
    path.parent.mkdir(parents=True)
    places = {"config_file_path": str(path), "data_dir_path": str(tmp_path / "data")}
    path.write_text(
        json.dumps({"analytics_enabled": False, "analytics_id": "0" * 32, "metadata": {}} | places)
    )
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    assert not pytest.importorskip("rerun_bindings").analytics_allowed()


def command(*arguments):
    result = subprocess.run(
        [sys.executable, "-m", "semidense_slam", *map(str, arguments)], capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()


def recorded(path):
    """The values of each entity's components, oldest first."""
    from rerun.chunk import RrdReader

    values = {}
    for chunk in RrdReader(path).stream():
        for column, rows in chunk.to_record_batch().to_pydict().items():
            values.setdefault((chunk.entity_path, column.rpartition(":")[2]), []).extend(rows)
    return values


def rgb(colours):
    return np.array(colours, ">u4").view(np.uint8).reshape(-1, 4)[:, :3].astype(int)


def test_the_recording_shows_the_final_map(tmp_path):
    command("simulate", "street", "--frames", 20, "--scale", 0.4, "--out", tmp_path / "street")
    command("run", tmp_path / "street", "--out", tmp_path / "out", "--view", tmp_path / "map.rrd")
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    values = recorded(tmp_path / "map.rrd")

    assert len(values["/map/cloud", "positions"][-1]) == report["map_points"] > 1000
    assert len(values["/map/camera", "strips"]) == len(values["/map/frames", "positions"][-1]) == 20
    assert len(values["/map/keyframes", "strips"][-1]) == 8 * report["keyframes"]
    assert len(values["/depth", "blob"]) >= report["keyframes"] > 1
    path, written = (
        np.array(values["/map/path", "strips"][-1][0]),
        np.loadtxt(tmp_path / "out" / "trajectory.tum"),
    )
    assert np.linalg.norm(path, axis=1) == pytest.approx(np.linalg.norm(written[:, 1:4], axis=1), abs=1e-4)

    (blue,), (pink,), edges = (
        rgb(values[f"/map/{name}", "colors"][-1]) for name in ("keyframes", "frames", "edges")
    )
    assert blue[2] > 2 * blue[:2].max() and pink[0] > pink[2] > pink[1]
    assert len(edges) >= report["keyframes"] - 1 and not edges[:, 2].any()


def test_what_cannot_be_shown_is_refused(tmp_path, monkeypatch):
    with pytest.raises(SlamError, match=r"ends in \.rrd"):
        Viewer(tmp_path / "flight.bag")
    if sys.platform == "linux":
        monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "DISPLAY" not in k})
        with pytest.raises(SlamError, match="no screen"):
            Viewer()
    monkeypatch.setitem(sys.modules, "rerun", None)
    with pytest.raises(SlamError, match=r"pip install \"\.\[view\]\""):
        Viewer()
