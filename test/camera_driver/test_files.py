import cv2
import numpy as np
import pytest

from camera_driver import files
from camera_driver.config import DriverConfig, PairConfig
from camera_driver.files import FileStream
from semidense_slam.errors import SlamError
from semidense_slam.io.calibration.files import PairFiles


def picture(number):
    return np.full((48, 64), 20 * number, np.uint8)


@pytest.fixture
def calib(tmp_path):
    path = tmp_path / "calib.txt"
    path.write_text("P0: 50 0 32 0 0 50 24 0 0 0 1 0\nP1: 50 0 32 -5 0 50 24 0 0 0 1 0\n")
    return [str(path)]


@pytest.fixture
def folders(tmp_path):
    for side, numbers in (("a", (0, 1, 2, 3, 4)), ("b", (0, 2, 3, 4))):
        (tmp_path / side).mkdir()
        for number in numbers:
            cv2.imwrite(str(tmp_path / side / f"{number}.png"), picture(number))
    return PairConfig(str(tmp_path / "a"), str(tmp_path / "b"))


def write_video(path, pictures):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 30, pictures[0].shape[::-1], False)
    for image in pictures:
        writer.write(image)
    writer.release()
    return str(path)


def play(until, pair, calib, bounce=False):
    frames, config = [], DriverConfig(backend="files", rate_hz=200).updated({"files.bounce": bounce})
    stream = FileStream(config, pair, PairFiles(calib) if calib else None)
    stream.start(frames.append)
    until(lambda: stream.finished or len(frames) >= 9)
    stream.close()
    assert stream.fatal is None
    return frames, [(round(frame.left.mean() / 20), round(frame.right.mean() / 20)) for frame in frames]


def test_folders_pair_by_name_and_a_damaged_image_leaves_a_gap(until, tmp_path, folders, calib):
    (tmp_path / "b" / "3.png").write_bytes(b"cut short")
    frames, numbers = play(until, folders, calib)
    assert numbers == [(0, 0), (2, 2), (4, 4)]
    assert np.diff([frame.stamp_ns for frame in frames]) == pytest.approx([5e6, 10e6], abs=1e6)


def test_bouncing_turns_round_at_both_ends(until, folders, calib, monkeypatch):
    _, numbers = play(until, folders, calib, bounce=True)
    assert [left for left, _ in numbers[:9]] == [0, 2, 3, 4, 3, 2, 0, 2, 3]
    monkeypatch.setattr(files, "MAX_BOUNCE_BYTES", 10_000)
    with pytest.raises(SlamError, match="Give a shorter recording"):
        play(until, folders, calib, bounce=True)


def test_one_video_or_two(until, tmp_path, calib):
    both = write_video(tmp_path / "both.avi", [np.hstack([picture(n), picture(n + 5)]) for n in range(3)])
    left = write_video(tmp_path / "left.avi", [picture(n) for n in range(4)])
    right = write_video(tmp_path / "right.avi", [picture(n + 5) for n in range(3)])
    for pair in (PairConfig(both), PairConfig(left, right)):
        assert play(until, pair, calib)[1] == [(0, 5), (1, 6), (2, 7)]


def test_a_wrong_path_is_named(until, tmp_path, folders, calib):
    with pytest.raises(SlamError, match="typo does not exist"):
        play(until, PairConfig(folders.left, str(tmp_path / "typo")), calib)
    with pytest.raises(SlamError, match=r"calib.txt is not a video"):
        play(until, PairConfig(calib[0], folders.right), calib)
