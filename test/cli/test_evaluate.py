import json

import cv2
import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface

from semidense_slam.cli import main
from semidense_slam.geometry import se3
from semidense_slam.io import trajectories
from semidense_slam.io.sources import open_source
from semidense_slam.values import Trajectory

MS = 10**6
EVO_READERS = {
    "tum": file_interface.read_tum_trajectory_file,
    "kitti": file_interface.read_kitti_poses_file,
    "euroc": file_interface.read_euroc_csv_trajectory,
}


def flight(times_ms):
    poses = [se3.exp(np.array([ms / 20, np.sin(ms / 700), 0, 0.1, ms / 2000, 0])) for ms in times_ms]
    return Trajectory(1403636584 * 10**9 + np.array(times_ms) * MS, np.array(poses))


def disturbed(truth):
    noise = np.random.default_rng(0).normal(0, 0.05, (len(truth.poses), 6))
    T_other_world = se3.exp(np.array([3, 1, 2, 0.5, -1, 2]))
    return Trajectory(truth.stamps_ns, T_other_world @ truth.poses @ [se3.exp(twist) for twist in noise])


def saved(path, kind, trajectory):
    getattr(trajectories, f"write_{kind}")(path, trajectory)
    return str(path)


def evaluate(capsys, *arguments):
    assert main(["evaluate", *map(str, arguments), "--json", "--no-plot"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("kind", "truth_kind", "truth_ms"),
    [
        ("tum", "tum", range(0, 5000, 50)),
        ("tum", "tum", range(3, 4000, 150)),
        ("tum", "euroc", [ms for ms in range(102, 6000, 5) if not 2000 < ms < 2500]),
        ("kitti", "kitti", range(0, 5000, 50)),
    ],
    ids=["same stamps", "sparser truth", "denser truth with a gap", "no stamps"],
)
def test_the_error_is_evos(tmp_path, capsys, kind, truth_kind, truth_ms):
    estimate_file = saved(tmp_path / "estimate", kind, disturbed(flight(range(0, 5000, 50))))
    truth_file = saved(tmp_path / "truth", truth_kind, flight(truth_ms))
    truth, estimate = EVO_READERS[truth_kind](truth_file), EVO_READERS[kind](estimate_file)
    if kind != "kitti":
        truth, estimate = sync.associate_trajectories(truth, estimate)
    estimate.align(truth)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((truth, estimate))

    ours, evos = evaluate(capsys, estimate_file, truth_file), ape.get_all_statistics()
    assert ours["compared_frames"] == len(ape.error)
    for name in ("rmse", "median", "max"):
        assert ours[f"ate_{name}_m"] == pytest.approx(evos[name], rel=1e-6)


def test_drift_is_printed_and_the_plot_drawn(tmp_path, capsys):
    truth = flight(range(0, 5000, 50))
    estimate = saved(tmp_path / "trajectory.tum", "tum", disturbed(truth))
    assert main(["evaluate", str(tmp_path), saved(tmp_path / "poses.txt", "kitti", truth)]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["ATE", "Drift", "Plot"]
    assert cv2.imread(estimate.replace(".tum", "_error.png")).std() > 5


def test_files_without_stamps_must_be_equally_long(tmp_path, capsys):
    files = [saved(tmp_path / f"{count}.txt", "kitti", flight(range(count))) for count in (9, 10)]
    assert main(["evaluate", *files]) == 2
    assert "has no stamps to match them by" in capsys.readouterr().err


@pytest.mark.parametrize(("folder", "kind"), [("kitti", "kitti"), ("euroc/MH_01_easy", "tum")])
def test_a_dataset_folder_gives_the_truth_of_its_camera(shared_data, tmp_path, capsys, folder, kind):
    estimate = saved(tmp_path / "estimate", kind, open_source(shared_data / folder).truth)
    assert evaluate(capsys, estimate, shared_data / folder)["ate_rmse_m"] < 1e-6
    if kind == "tum":
        body = shared_data / folder / "mav0" / "state_groundtruth_estimate0" / "data.csv"
        assert main(["evaluate", estimate, str(body), "--no-plot"]) == 0
        assert "follows the body, not the camera" in capsys.readouterr().err
