import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.io.sources import open_source
from semidense_slam.io.sources.files import natural_key

MS = 10**6


@pytest.fixture
def folders(tmp_path, write_images):
    def write(left_names, right_names=None, sides=("left", "right")):
        write_images(tmp_path / "mes vidéos" / sides[0], 0, left_names)
        write_images(tmp_path / "mes vidéos" / sides[1], 1, right_names or left_names)
        return tmp_path / "mes vidéos"

    return write


@pytest.mark.parametrize(
    ("left", "right", "sides"),
    [
        ("{}.png", "{}.png", ("left", "right")),
        ("prise n°{}.PNG", "prise n°{:04d}.png", ("Left", "Right")),
        ("left_{}.png", "right_{}.png", ("image_left", "image_right")),
        ("{}_L.png", "{}_R.png", ("cam0", "cam1")),
    ],
)
def test_names_sort_naturally_and_pair(folders, calib, frames_of, caplog, left, right, sides):
    folder = folders(*([form.format(n) for n in range(8, 12)] for form in (left, right)), sides)
    (folder / sides[1] / right.format(9)).unlink()
    for level in (folder, folder.parent, folder / sides[1]):
        source = open_source(level, [calib])
        assert frames_of(source) == [0, 2, 3]
        assert source.stamps_ns.tolist() == [0, 200 * MS, 300 * MS]
    assert "so 10 Hz is assumed" in caplog.text


@pytest.mark.parametrize(
    ("left", "right", "first_ns"),
    [
        (
            [1700000000000000001, 1700000000050000000],
            [1700000000001000000, 1700000000051000000],
            1700000000000000001,
        ),
        ([1700000000000, 1700000000050], [1700000000001, 1700000000049], 1700000000000 * MS),
        (["0.05", "0.1"], ["0.051", "0.101"], 50 * MS),
    ],
)
def test_names_that_are_stamps_pair_within_the_tolerance(folders, calib, frames_of, left, right, first_ns):
    folder = folders(*([f"{name}.png" for name in names] for names in (left, right)))
    source = open_source(folder, [calib])
    assert frames_of(source) == [0, 1]
    assert source.stamps_ns[0] == first_ns
    with pytest.raises(SlamError, match="Raise --sync-tolerance-ms"):
        open_source(folder, [calib], tolerance_ns=1)


def test_a_times_file_needs_a_stamp_for_each_frame(folders, calib):
    folder = folders(["a.png", "b.png"])
    (folder / "times.txt").write_text("3.5\n4\n")
    assert open_source(folder, [calib]).stamps_ns.tolist() == [3500 * MS, 4000 * MS]
    (folder / "times.txt").write_text("3.5\n4\n5\n")
    with pytest.raises(SlamError, match="has 3 stamps for 2 frames"):
        open_source(folder, [calib])


@pytest.mark.parametrize(
    ("left", "right", "message"),
    [
        (["a1.png", "a2.png"], ["b1.png", "b2.png"], "the first are a1.png and b1.png. Name both"),
        (["1.png", "1.jpg"], ["1.png"], "are the same frame"),
        (["1.png"], ["notes.txt"], "right holds no images"),
    ],
)
def test_images_are_never_paired_by_position(folders, calib, left, right, message):
    with pytest.raises(SlamError, match=message):
        open_source(folders(left, right), [calib])


def test_what_is_lacking_is_named(folders, calib, tmp_path):
    with pytest.raises(SlamError, match="absent does not exist"):
        open_source(tmp_path / "absent")
    with pytest.raises(SlamError, match=r"holds no stereo recording. Give a KITTI"):
        open_source(tmp_path)
    folder = folders(["1.png"])
    with pytest.raises(SlamError, match=r"has no calibration. Give the calibration with --calib"):
        open_source(folder)
    (folder / "left" / "1.png").write_text("version https://git-lfs")
    with pytest.raises(SlamError, match=r"No stereo pair of .* can be read. .*1.png is damaged"):
        open_source(folder, [calib])


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(0, 10**20)), st.text("aB_. é²", max_size=3))
def test_natural_order_is_that_of_the_numbers(numbers, prefix):
    assert sorted(numbers, key=lambda number: natural_key(f"{prefix}{number}.png")) == sorted(numbers)


@pytest.mark.parametrize(
    "sides",
    [
        ("image_0", "image_1"),
        ("image_00/data", "image_01/data"),
        ("cam0/images", "cam1/images"),
        ("camera_0/png", "camera_1/png"),
        ("infra1", "infra2"),
        ("img_L", "img_R"),
    ],
)
def test_folders_are_recognised_by_their_frames_and_by_products_are_none(
    folders, write_images, calib, frames_of, caplog, sides
):
    folder = folders([f"{1700000000000 + 50 * n}.png" for n in range(3)], sides=sides)
    for side, name in enumerate(sides):
        write_images(folder / name, side, ["mask.png", "vignette_16bit.png", "board.png"])
        write_images(folder / name.partition("/")[0], side, ["vignette.png"])
        write_images(folder / f"{name.partition('/')[0]}_mask", side, ["1.png"])
        write_images(folder.parent / "masks" / ("left", "right")[side], side, ["1.png"])
    (folder.parent / "preview.mp4").write_bytes(b"")
    source = open_source(folder.parent, [calib])
    assert frames_of(source) == [0, 1, 2] and source.stamps_ns[1] == 1700000000050 * MS
    assert "not named like frames" in caplog.text


def test_a_vignette_alone_is_no_recording(folders, calib):
    with pytest.raises(SlamError, match=r"left holds no images .* but only .*vignette\.png"):
        open_source(folders(["vignette.png"]), [calib])


def test_kittis_folders_with_stamped_names_keep_their_calibration_and_truth(folders, calib):
    folder = folders(["9.5.png", "10.0.png", "10.25.png"], sides=("image_0", "image_1"))
    (folder / "image_1" / "10.0.png").unlink()
    (folder / "calib.txt").write_text(calib.read_text())
    (folder / "poses.txt").write_text("".join(f"1 0 0 {n} 0 1 0 0 0 0 1 0\n" for n in range(3)))
    source = open_source(folder)
    assert source.stamps_ns.tolist() == [9500 * MS, 10250 * MS]
    assert source.truth.poses[:, 0, 3].tolist() == [0, 2]
