import shutil
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.io.sources import open_source
from semidense_slam.io.trajectories import read_trajectory

MS = 10**6
START_NS = 1317042272 * 10**9  # 2011-09-26 13:04:32


@pytest.fixture
def sequence(tmp_path, write_images, calib):
    folder = tmp_path / "données KITTI" / "sequences" / "03"
    for camera in range(4):
        write_images(folder / f"image_{camera}", camera % 2, [f"{n:06d}.png" for n in range(4)])
    shutil.copy(calib, folder)
    (folder / "times.txt").write_text("0.000000e+00\n1.040000e-01\n2.070000e-01\n3.110000e-01\n")
    (folder.parents[1] / "poses").mkdir()
    (folder.parents[1] / "poses" / "03.txt").write_text(
        "".join(f"1 0 0 0 0 1 0 0 0 0 1 {n}\n" for n in range(4))
    )
    return folder


@pytest.mark.parametrize(
    "level", [".", "..", "../..", "../../..", "image_0", "image_1/000002.png", "calib.txt"]
)
def test_any_level_of_a_sequence_may_be_given(sequence, frames_of, level):
    source = open_source((sequence / level).resolve())
    assert frames_of(source) == [0, 1, 2, 3]
    assert source.stamps_ns.tolist() == [0, 104 * MS, 207 * MS, 311 * MS]
    assert source.calibration.baseline_m == 0.5
    assert source.truth.poses[:, 2, 3].tolist() == [0, 1, 2, 3]


def test_the_working_folder_may_be_given(sequence, monkeypatch):
    monkeypatch.chdir(sequence)
    assert len(open_source(".").truth.poses) == 4


def test_several_sequences_are_listed_and_a_stranger_is_not_taken_for_one(sequence):
    shutil.copytree(sequence, sequence.with_name("04"))
    with pytest.raises(SlamError, match=r"holds 2 recordings. Give one of them: .*03.*04"):
        open_source(sequence.parent)
    (sequence / "results").mkdir()
    with pytest.raises(SlamError, match="results holds no stereo recording"):
        open_source(sequence / "results")


def test_a_frame_that_one_side_lacks_shifts_nothing(sequence, frames_of, caplog):
    (sequence / "image_1" / "000001.png").unlink()
    for litter in ("Thumbs.db", "._000002.png", ".DS_Store"):
        (sequence / "image_0" / litter).write_bytes(b"\0\5\x16\7")
    source = open_source(sequence)
    assert frames_of(source) == source.truth.poses[:, 2, 3].tolist() == [0, 2, 3]
    assert source.stamps_ns.tolist() == [0, 207 * MS, 311 * MS]
    assert source.unpaired() == 1
    assert "lack of a partner on the other side: " in caplog.text and "image_0/000001.png" in caplog.text


def test_without_times_10_hz_is_assumed_with_a_notice(sequence, caplog):
    (sequence / "times.txt").unlink()
    assert open_source(sequence, rate_hz=20).stamps_ns[1] == 50 * MS
    assert not caplog.text
    assert open_source(sequence).stamps_ns.tolist() == [0, 100 * MS, 200 * MS, 300 * MS]
    assert "times.txt does not exist, so 10 Hz is assumed" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_times_and_calibration_as_windows_saves_them(sequence, encoding):
    (sequence / "times.txt").write_bytes("# s\r\n0\r\n\r\n\t2e-05 \r\n1\r\n1.5 # late\r\n".encode(encoding))
    unlabelled = "40\t0 24 0  0 40 16 0 0 0 1 0\r\n\r\n40 0 24 -20 0 40 16 0 0 0 1 0\r\n"
    (sequence / "calib.txt").write_bytes(unlabelled.encode(encoding))
    source = open_source(sequence)
    assert source.stamps_ns.tolist() == [0, 20_000, 1000 * MS, 1500 * MS]
    assert source.calibration.baseline_m == 0.5


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("0\n0,1\n0,2\n0,3\n", "line 2: 2 values, but one stamp is needed"),
        ("0\n0.2\n0.1\n0.3\n", "line 3: this stamp is not later"),
        ("0\n0.1\n", "has 2 stamps, and so none for 000003.png"),
        ("", "holds no stamps"),
    ],
)
def test_doubtful_times_are_refused(sequence, times, message):
    (sequence / "times.txt").write_text(times)
    with pytest.raises(SlamError, match=f"times.txt.*{message}"):
        open_source(sequence)


@pytest.mark.parametrize(
    ("absent", "message"), [("calib.txt", "does not exist.*--calib"), ("image_1", "cannot be read")]
)
def test_a_missing_part_is_named(sequence, absent, message):
    for name in ("image_2", "image_3", absent):
        (sequence / name).rename(sequence / f".{name}")
    with pytest.raises(SlamError, match=f"{absent} {message}"):
        open_source(sequence)


def test_colour_cameras_have_their_own_baseline_and_truth(sequence):
    asked, pointed_at = open_source(sequence, colour=True), open_source(sequence / "image_2")
    for grey in ("image_0", "image_1"):
        shutil.rmtree(sequence / grey)
    for source in (asked, pointed_at, open_source(sequence)):
        assert source.calibration.baseline_m == pytest.approx(0.4)
        np.testing.assert_allclose(source.truth.poses[1, :3, 3], [-0.1, 0, 1])


def test_damaged_truth_costs_only_the_errors(sequence, caplog):
    (sequence.parents[1] / "poses" / "03.txt").write_text("1 0 0 0 0 1 0 0 0 0 1 0\n")
    assert open_source(sequence).truth is None
    assert "03.txt needs a 3×4 matrix for each frame up to 3" in caplog.text


def write_dates(folder, offsets_ms):
    folder.mkdir(parents=True, exist_ok=True)
    lines = (f"2011-09-26 13:04:{32 + ms / 1000:012.9f}\n" for ms in offsets_ms)
    (folder / "timestamps.txt").write_text("".join(lines))


@pytest.fixture(scope="module")
def extract(tmp_path_factory, write_images):
    """An unrectified drive east at 10 m/s. The right cameras count from one frame later than the left."""
    day = tmp_path_factory.mktemp("2011_09_26")
    drive = day / "2011_09_26_drive_0001_extract"
    lines = ["calib_time: 09-Jan-2012 13:57:47"]
    for camera, x_m in enumerate((0, 0.5, -0.1, 0.3)):
        side, folder = camera % 2, drive / f"image_0{camera}"
        write_images(folder / "data", side, [f"{max(n - side, 0):010d}.png" for n in range(4)])
        write_dates(folder, [100 * n + 7 * side for n in range(side, 4)])
        entries = {
            "S": "48 32", "K": "40 0 24 0 40 16 0 0 1", "D": "-0.3 0.1 0 0 0", "R": "1 0 0 0 1 0 0 0 1",
            "T": f"{-x_m} 0 0", "S_rect": "40 24", "R_rect": "1 0 0 0 1 0 0 0 1",
            "P_rect": f"30 0 20 {-30 * x_m} 0 30 12 0 0 0 1 0",
        }  # fmt: skip
        lines += [f"{name}_0{camera}: {value}" for name, value in entries.items()]
    (day / "calib_cam_to_cam.txt").write_text("\n".join(lines))
    (day / "calib_velo_to_cam.txt").write_text("R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 0\n")
    (day / "calib_imu_to_velo.txt").write_text("R: 1 0 0 0 1 0 0 0 1\nT: -0.8 0.3 -0.8\n")
    write_dates(drive / "oxts", oxts_ms := range(-5, 320, 10))
    (drive / "oxts" / "data").mkdir()
    for number, ms in enumerate(oxts_ms):
        longitude = 8 + np.degrees(ms / 100 / (6378137 * np.cos(np.radians(49))))
        (drive / "oxts" / "data" / f"{number:010d}.txt").write_text(f"49 {longitude:.13f} 110 0 0 0 0 0\n")
    return drive


@pytest.mark.parametrize(("colour", "baseline_m"), [(False, 0.5), (True, 0.4)])
def test_an_extract_drive_pairs_by_stamp_and_is_unrectified(extract, frames_of, colour, baseline_m):
    source = open_source(extract.parent, colour=colour)
    assert frames_of(source) == [1, 2, 3]
    assert (source.stamps_ns - START_NS).tolist() == [100 * MS, 200 * MS, 300 * MS]
    assert not source.calibration.is_rectified
    assert source.calibration.baseline_m == pytest.approx(baseline_m)
    np.testing.assert_allclose(source.truth.poses[:, :3, 3], [[0, 0, 0], [0, 0, 1], [0, 0, 2]], atol=1e-6)


@pytest.fixture(scope="module")
def one_frame_drive(tmp_path_factory, write_images):
    drive = tmp_path_factory.mktemp("drive_sync")
    for side in (0, 1):
        write_images(drive / f"image_0{side}" / "data", side, ["0000000000.png"])
    return drive


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.integers(10**18, 2 * 10**18), st.sampled_from([" ", "T", "\t", "  "]))
def test_any_date_keeps_its_nanoseconds(one_frame_drive, calib, stamp_ns, gap):
    moment = datetime(1970, 1, 1) + timedelta(seconds=stamp_ns // 10**9)
    text = f"{moment:%Y-%m-%d}{gap}{moment:%H:%M:%S}.{stamp_ns % 10**9:09d}"
    (one_frame_drive / "image_00" / "timestamps.txt").write_text(text)
    assert open_source(one_frame_drive, [calib]).stamps_ns.tolist() == [stamp_ns]


@pytest.mark.parametrize("text", ["01/02/2011 13:04:32", "2011-13-26 13:04:32.3", "2011-09-26 13:04:32,35"])
def test_a_doubtful_date_is_refused(one_frame_drive, calib, text):
    (one_frame_drive / "image_00" / "timestamps.txt").write_text(text)
    with pytest.raises(SlamError, match=r"timestamps.txt, line 1: .* is not a time like"):
        open_source(one_frame_drive, [calib])


def test_truth_from_real_oxts_agrees_with_the_reference(shared_data):
    source = open_source(shared_data / "kitti_raw")
    reference = read_trajectory(shared_data / "kitti_raw" / "drive_0005_cam0_poses.txt")
    assert source.calibration.is_rectified
    assert source.stamps_ns[0] == START_NS + 351950336
    np.testing.assert_allclose(source.truth.poses, reference.poses, atol=1e-6)
