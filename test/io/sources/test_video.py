import cv2
import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.io.sources import open_source

MS = 10**6


@pytest.fixture
def video(tmp_path):
    path = tmp_path / "côte à côte.avi"
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 25, (96, 32))
    for frame in range(20):
        writer.write(np.hstack([np.full((32, 48, 3), 10 * frame + 40 * side, np.uint8) for side in (0, 1)]))
    writer.release()
    return path


def test_a_video_is_split_into_halves_at_its_own_rate(video, calib):
    source = open_source(video, [calib])
    frames = list(source)
    assert len(source) == 20
    assert [frame.stamp_ns for frame in frames] == [40 * MS * n for n in range(20)]
    assert frames[5].left.shape == frames[5].right.shape == (32, 48)
    np.testing.assert_allclose([frames[5].left.mean(), frames[5].right.mean()], [50, 90], atol=3)
    assert [frame.stamp_ns for frame in open_source(video.parent, [calib], rate_hz=50)][:2] == [0, 20 * MS]


def test_a_video_cut_short_gives_what_it_has(video, calib, caplog):
    data = video.read_bytes()
    video.write_bytes(data[: (data.index(b"movi") + len(data)) // 2])
    count = len(list(open_source(video, [calib])))
    assert 5 < count < 15
    assert f"Only {count} of the 20 frames" in caplog.text


def test_what_a_video_lacks_is_named(video, calib):
    with pytest.raises(SlamError, match="avi has no calibration"):
        open_source(video)
    video.write_bytes(b"not a video")
    with pytest.raises(SlamError, match="avi is damaged"):
        open_source(video, [calib])
