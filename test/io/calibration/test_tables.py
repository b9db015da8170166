import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.io.calibration import read_calibration
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.values import StereoFrame

MIRROR = np.stack(np.meshgrid(63.0 - np.arange(64), np.arange(48.0)), axis=-1)
ARRAYS = {
    "version": 1,
    "left": MIRROR,
    "right": np.where(MIRROR[..., :1] < 10, -1, MIRROR),
    "raw_size": (64, 48),
    "intrinsics": (50, 50, 31.5, 23.5),
    "baseline_m": 0.1,
}


def test_tables_of_any_origin_rectify(tmp_path):
    np.savez(tmp_path / "tables.npz", **ARRAYS)
    rectifier = StereoRectifier(read_calibration(tmp_path / "tables.npz"))
    image = np.random.default_rng(0).integers(1, 256, (48, 64), np.uint8)
    frame = rectifier.rectify(StereoFrame(0, image, image))
    assert rectifier.rig.intrinsics == (50, 50, 31.5, 23.5, 0.1)
    assert np.array_equal(frame.left, image[:, ::-1]) and rectifier.rig.left_mask is None
    assert np.array_equal(rectifier.rig.right_mask > 0, MIRROR[..., 0] >= 10)
    assert np.array_equal(frame.right, frame.left & rectifier.rig.right_mask)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "format version 2"),
        ({"left": np.array([{}], object)}, "plain arrays"),
        ({"left": MIRROR[..., 0]}, "must be floats of shape"),
        ({"left": MIRROR[:40]}, "differ in size"),
        ({"left": MIRROR + 100}, "No entry"),
        ({"baseline_m": 100}, "millimetres"),
    ],
)
def test_faulty_tables_are_refused(tmp_path, change, cause):
    np.savez(tmp_path / "tables.npz", **ARRAYS | change)
    with pytest.raises(SlamError, match=f"tables.npz.*{cause}"):
        read_calibration(tmp_path / "tables.npz")


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.floats(0, 1), st.binary(min_size=1, max_size=4), st.booleans())
def test_a_damaged_archive_is_never_misread(tmp_path_factory, place, junk, cut):
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    np.savez_compressed(path, **ARRAYS)
    data = path.read_bytes()
    at = int(place * len(data))
    path.write_bytes(data[:at] + (b"" if cut else junk + data[at + len(junk) :]))
    try:
        assert np.array_equal(read_calibration(path).left.lens.table, MIRROR)
    except SlamError as error:
        assert "damaged.npz" in str(error)
