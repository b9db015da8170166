import json
import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest

from semidense_slam.cli import main
from semidense_slam.cli.session import run_source
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.evaluation import plots
from semidense_slam.geometry import se3
from semidense_slam.io.map_file import MapFile
from semidense_slam.io.sources import Source, open_source
from semidense_slam.io.trajectories import read_trajectory
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.simulation.euroc import write_sequence
from semidense_slam.simulation.scenes import make_scene

FRAMES = 16
FILES = {"trajectory.tum", "trajectory.kitti", "map.ply", "graph.g2o", "overview.png", "report.json"}
FILES |= {"odometry.tum", "refined_calibration.yaml"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A short flight through distorting lenses, in the EuRoC layout."""
    scene, folder = make_scene("room", seed=0, frames=FRAMES, scale=0.5), tmp_path_factory.mktemp("flight")
    write_sequence(folder, scene)
    return folder / "mav0"


@pytest.fixture
def flight(original, tmp_path):
    return shutil.copytree(original, tmp_path / "vol d'été" / "mav0")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "résultats 1"


@pytest.fixture
def run(out, capsys, monkeypatch):
    """Gives the exit status and all that was printed. The picture, a second's work, is left out."""
    monkeypatch.setattr(plots, "draw_overview", lambda *_: None)

    def run_command(*arguments):
        status = main(["run", "--out", str(out), *map(str, arguments)])
        return status, "".join(capsys.readouterr())

    return run_command


def report_in(out):
    return json.loads((out / "report.json").read_text())


def images_of(flight, side):
    return sorted((flight / f"cam{side}" / "data").iterdir(), key=lambda path: int(path.stem))


def test_every_file_is_written_and_they_agree(original, out, capsys):
    assert main(["run", str(original), "--out", str(out)]) == 0
    printed, report = capsys.readouterr().out, report_in(out)
    assert {path.name for path in out.iterdir()} == FILES
    assert report["frames"] == report["tracked_frames"] == FRAMES
    assert report["complete"] and report["untracked"] == []
    assert report["cpu_ms_per_frame"] > 0 and report["loop_closures"] >= 0
    assert list(report["ms"]) == ["tracking", "mapping", "constraint_search", "optimization"]
    assert all(0 <= stage["median"] <= stage["p99"] for stage in report["ms"].values())
    assert report["ate_rmse_m"] < 0.02 * report["path_length_m"]
    assert f"RMSE {report['ate_rmse_m']:.4f} m" in printed

    tum, kitti, truth = (
        read_trajectory(out / "trajectory.tum"),
        read_trajectory(out / "trajectory.kitti"),
        open_source(original).truth,
    )
    assert tum.stamps_ns.tolist() == [int(path.stem) for path in images_of(original, 0)]
    np.testing.assert_allclose(tum.poses, kitti.poses, atol=1e-8)
    np.testing.assert_allclose(tum.poses, np.linalg.inv(truth.poses[0]) @ truth.poses, atol=0.02)
    assert (out / "graph.g2o").read_text().count("VERTEX_SE3") == report["keyframes"] > 0
    assert f"element vertex {report['map_points']}\n".encode() in (out / "map.ply").read_bytes()[:100]
    assert (
        cv2.cvtColor(cv2.imread(str(out / "overview.png")), cv2.COLOR_BGR2HSV)[..., 1:].min(axis=2).max()
        > 200
    )
    assert main(["evaluate", str(out), str(original), "--json", "--no-plot"]) == 0
    assert json.loads(capsys.readouterr().out)["ate_rmse_m"] == pytest.approx(report["ate_rmse_m"], abs=1e-8)


def test_a_bag_and_plain_folders_give_the_trajectory_of_the_dataset(flight, run, out, tmp_path):
    def poses(*arguments):
        assert run(*arguments)[0] == 0
        return read_trajectory(out / "trajectory.tum").poses

    expected = poses(flight)
    assert main(["convert", str(flight), "--out", str(tmp_path / "bag")]) == 0
    np.testing.assert_allclose(poses(tmp_path / "bag"), expected, atol=1e-3)
    for side, name in enumerate(("left", "right")):
        shutil.copytree(flight / f"cam{side}" / "data", tmp_path / "plain" / name)
    sensors = [flight / f"cam{side}" / "sensor.yaml" for side in (0, 1)]
    np.testing.assert_allclose(
        poses(tmp_path / "plain", "--rate", 20, "--calib", *sensors), poses(flight, "--no-imu"), atol=1e-8
    )


def test_corrupt_images_are_skipped_counted_and_still_get_rows(flight, run, out):
    for path in (images_of(flight, 0)[0], *images_of(flight, 1)[7:9]):
        path.write_bytes(path.read_bytes()[:500])
    status, printed = run(flight)
    report = report_in(out)
    assert status == 0
    assert f"Pair 8 is skipped. {path} is damaged" in printed
    assert "not tracked: 0, 7–8 (3 unreadable)" in printed
    assert (report["frames"], report["tracked_frames"], report["skipped_frames"]) == (FRAMES, FRAMES - 3, 3)
    assert report["untracked"] == [[0, 0], [7, 8]]
    assert len(read_trajectory(out / "trajectory.kitti").poses) == FRAMES
    assert report["ate_median_m"] < 0.02 * report["path_length_m"]


def test_black_images_give_rows_and_a_picture_but_no_claim_of_tracking(flight, out, capsys):
    for path in (*images_of(flight, 0), *images_of(flight, 1)):
        cv2.imwrite(str(path), np.zeros_like(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)))
    assert main(["run", str(flight), "--out", str(out)]) == 0
    assert {path.name for path in out.iterdir()} == FILES
    assert report_in(out)["frames"] == FRAMES
    assert report_in(out)["tracked_frames"] <= 1
    assert "Most frames were not tracked" in capsys.readouterr().err


def test_a_clock_that_steps_back_loses_no_frame(original, out):
    source = open_source(original)
    frames, stamps_ns = list(source), [50_000_000 * (n % 10) for n in range(FRAMES)]
    stepping = Source.from_frames(
        "clock", source.calibration, stamps_ns, lambda n: replace(frames[n], stamp_ns=stamps_ns[n])
    )
    assert run_source(stepping, Config(), out)["tracked_frames"] == FRAMES
    trajectory, truth = read_trajectory(out / "trajectory.tum"), source.truth.poses
    assert trajectory.stamps_ns.tolist() == stamps_ns
    np.testing.assert_allclose(trajectory.poses, np.linalg.inv(truth[0]) @ truth, atol=0.02)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_with_the_results_so_far(original, run, out, monkeypatch, number):
    rectify, seen = StereoRectifier.rectify, []

    def signal_at_the_sixth(self, frame):
        seen.append(frame)
        if len(seen) == 6:
            os.kill(os.getpid(), number)
        return rectify(self, frame)

    monkeypatch.setattr(StereoRectifier, "rectify", signal_at_the_sixth)
    monkeypatch.setattr(StereoRectifier, "warm_up", lambda _: None)
    handler = signal.getsignal(number)
    status, printed = run(original)
    assert status == 128 + number and "Interrupted" in printed
    assert len(read_trajectory(out / "trajectory.tum").poses) == report_in(out)["tracked_frames"] == 6
    assert not report_in(out)["complete"]
    assert signal.getsignal(number) is handler


def test_a_fault_in_the_map_file_keeps_the_results_so_far(original, run, out, tmp_path, monkeypatch):
    def full_disk(*_):
        raise SlamError("The disk of room.db is full.")

    monkeypatch.setattr(MapFile, "commit", full_disk)
    status, printed = run(original, "--map", tmp_path / "room.db")
    assert status == 2 and "error: The disk of room.db is full." in printed
    assert len(read_trajectory(out / "trajectory.tum").poses) == report_in(out)["frames"] > 0
    assert not report_in(out)["complete"]


def test_a_map_is_made_and_then_found_again_unchanged(original, run, out, tmp_path):
    path = tmp_path / "room.db"
    assert run(original, "--map", path)[0] == 0
    saved, mapped = path.read_bytes(), read_trajectory(out / "trajectory.tum").poses
    later = shutil.copytree(original, tmp_path / "later")
    for image in images_of(later, 0)[:8]:
        image.unlink()
    assert run(later, "--map", path, "--localize")[0] == 0
    assert report_in(out)["localized"]
    assert path.read_bytes() == saved
    np.testing.assert_allclose(read_trajectory(out / "trajectory.tum").poses, mapped[8:], atol=0.03)


def test_the_command_line_overrides_the_config_file(original, run, out, tmp_path):
    (tmp_path / "tuning.yaml").write_text("mode: direct\nodometry: {keyframe_flow_px: 10, min_inliers: 12}")
    arguments = (
        "--config",
        tmp_path / "tuning.yaml",
        "--mode",
        "features",
        "--set",
        "odometry.keyframe_flow_px=900",
    )
    assert run(original, *arguments)[0] == 0
    expected = {"mode": "features", "odometry.keyframe_flow_px": 900, "odometry.min_inliers": 12}
    assert report_in(out)["parameters"].items() >= expected.items()


def swap_cameras(flight):
    for old, new in (("cam0/data", "held"), ("cam1/data", "cam0/data"), ("held", "cam1/data")):
        (flight / old).rename(flight / new)
    return ()


def halve_images(flight):
    for path in (*images_of(flight, 0), *images_of(flight, 1)):
        cv2.imwrite(str(path), cv2.imread(str(path))[::2, ::2])
    return ()


def claim_rectified(flight):
    (flight / "calib.txt").write_text(
        "P0: 229 0 184 0 0 229 124 0 0 0 1 0\nP1: 229 0 184 -25 0 229 124 0 0 0 1 0\n"
    )
    return "--calib", flight / "calib.txt"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (swap_cameras, "swapped"),
        (halve_images, "resolution"),
        (claim_rectified, "given as rectified, but are unrectified"),
        (lambda _: ("--set", "odometry.keyframe_flow=9"), "Did you mean 'odometry.keyframe_flow_px'?"),
        (lambda _: ("--rectified",), "sensor.yaml describes only the raw images"),
        (lambda _: ("--localize",), "--localize needs a map"),
        (lambda flight: ("--localize", "--map", flight / "absent.db"), "absent.db does not exist"),
        (lambda flight: ("--out", flight / "cam0" / "data.csv" / "out"), "data.csv/out cannot be written"),
    ],
)
def test_a_mistake_is_named_and_earlier_results_stay(flight, run, out, spoil, message):
    out.mkdir()
    (out / "trajectory.tum").write_text("earlier")
    status, printed = run(flight, *spoil(flight))
    assert status == 2
    assert message in printed.splitlines()[-1]
    assert [path.read_text() for path in out.iterdir()] == ["earlier"]


def test_poses_are_those_of_the_physical_camera_where_rectifying_turns_it(run, out, tmp_path):
    scene = make_scene("room", seed=0, frames=FRAMES, scale=0.5, moving_object=False)
    askew = se3.exp(np.array([0.11, 0.02, -0.02, 0, 0, 0]))  # which turns the rectified view by 14°
    scene = replace(scene, cameras=replace(scene.cameras, T_left_right=askew))
    write_sequence(tmp_path, scene)
    assert run(tmp_path)[0] == 0
    truth = np.linalg.inv(scene.poses[0]) @ scene.poses
    for name in ("trajectory.tum", "odometry.tum"):
        np.testing.assert_allclose(read_trajectory(out / name).poses, truth, atol=0.015)


def test_a_knocked_rig_is_named_and_starts_out_right_with_the_refined_calibration(run, out, tmp_path):
    scene = make_scene("room", seed=0, frames=40, scale=0.5, rectified=True, moving_object=False)
    scene = replace(scene, flex_rad=np.tile(np.radians([0.9, 0.3, -0.5]), (40, 1)))
    write_sequence(tmp_path / "in", scene)
    status, printed = run(tmp_path / "in")
    report = report_in(out)
    (finding,) = report["findings"]
    assert status == 0 and report["tracked_frames"] == 40 and report["ate_rmse_m"] < 0.01
    assert (finding["code"], finding["first_frame"], finding["last_frame"]) == ("cameras_turned", 0, 39)
    angles = [float(angle) for angle in re.findall(r"([-+][\d.]+)°", finding["message"])]
    assert angles == pytest.approx([0.9, 0.3, -0.5], abs=0.04)
    assert "notice: From pair 0: The right camera has turned" in printed

    assert run(tmp_path / "in", "--calib", shutil.copy(out / "refined_calibration.yaml", tmp_path))[0] == 0
    again = report_in(out)
    assert not again["findings"] and again["odometry_ate_rmse_m"] < min(0.005, report["odometry_ate_rmse_m"])


@pytest.mark.parametrize(
    ("folder", "frames", "live_m", "final_m"),
    [("kitti", 51, 0.04, 0.03), ("kitti_raw", 154, 1.04, 1.08), ("euroc/MH_01_easy", 170, 0.0038, 0.0038)],
)
def test_real_data_is_tracked_throughout_as_well_as_published(
    shared_data, out, folder, frames, live_m, final_m
):
    command = [sys.executable, "-m", "semidense_slam", "run", shared_data / folder, "--out", out]
    subprocess.run(command, check=True)
    report = report_in(out)
    assert report["frames"] == report["tracked_frames"] == report["compared_frames"] == frames
    assert report["odometry_ate_rmse_m"] < live_m and report["ate_rmse_m"] < final_m
    assert not report["findings"]


def test_a_mask_keeps_its_part_of_the_raw_image_out_of_the_map(original, tmp_path):
    source, shares = open_source(original), []
    mask = np.full(source.calibration.left.size[::-1], 255, np.uint8)
    mask[:, : mask.shape[1] // 2] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)

    def note(_, keyframe):
        shares.append([np.mean(part > 0) for part in np.array_split(keyframe.depth.inverse_depth, 5, axis=1)])

    config = Config().updated({"rectify.left_mask": str(tmp_path / "mask.png")})
    assert run_source(source, config, tmp_path / "out", on_keyframe=note)["tracked_frames"] == FRAMES
    assert not np.any(shares, axis=0)[:2].any() and np.min(shares, axis=0)[3] > 0.05


@pytest.mark.parametrize(
    ("image", "message"),
    [(None, "does not exist"), (np.ones((9, 20)), "is 20×9, but"), (np.zeros((240, 376)), "hides the whole")],
)
def test_a_faulty_mask_is_named(original, run, tmp_path, image, message):
    if image is not None:
        cv2.imwrite(str(tmp_path / "mask.png"), image.astype(np.uint8))
    status, printed = run(original, "--set", f"rectify.right_mask={tmp_path / 'mask.png'}")
    assert status == 2 and "rectify.right_mask: " in printed and "mask.png" in printed and message in printed
