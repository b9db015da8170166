import struct
import zlib
from contextlib import suppress

import cv2
import numpy as np
import PIL.Image
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.io.images import decode_image, read_image, write_image

GREY = np.random.default_rng(0).integers(0, 256, (24, 32), np.uint8)


def encoded(suffix):
    return cv2.imencode(suffix, GREY)[1].tobytes()


@pytest.mark.parametrize("suffix", [".png", ".pgm", ".tif"])
@pytest.mark.parametrize("image", [GREY, GREY.astype(np.uint16) * 4], ids=["8 bit", "10 bit"])
def test_grey_images_keep_their_values_and_depth(tmp_path, suffix, image):
    write_image(path := tmp_path / f"vue générale{suffix}", image)
    np.testing.assert_array_equal(read_image(path), image, strict=True)


def test_colour_becomes_grey(tmp_path):
    PIL.Image.new("RGBA", (8, 4), (255, 0, 0, 255)).save(tmp_path / "red.png")
    np.testing.assert_array_equal(read_image(tmp_path / "red.png"), np.full((4, 8), 76))


def test_an_orientation_tag_does_not_turn_the_image(tmp_path):
    exif = PIL.Image.Exif()
    exif[0x0112] = 6
    PIL.Image.fromarray(GREY).save(tmp_path / "photo.jpg", exif=exif)
    assert read_image(tmp_path / "photo.jpg").shape == GREY.shape


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".pgm"])
@pytest.mark.parametrize("share", [0, 0.1, 0.9])
def test_a_file_cut_short_is_refused(suffix, share):
    data = encoded(suffix)
    with pytest.raises(SlamError, match="frame 7 is damaged"):
        decode_image(data[: int(share * len(data))], "frame 7")


@pytest.mark.filterwarnings("ignore:Image size")
@pytest.mark.parametrize("side", [10_000, 60_000])
def test_an_oversized_image_is_refused_by_its_header(side):
    data = bytearray(encoded(".png"))
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    with pytest.raises(SlamError, match="limit of 64 megapixels"):
        decode_image(bytes(data), "big.png")


def test_floating_point_pixels_are_refused():
    with pytest.raises(SlamError, match="float32"):
        decode_image(cv2.imencode(".tif", GREY.astype(np.float32))[1].tobytes(), "depth.tif")


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.sampled_from([".png", ".jpg", ".pgm", ".bmp", ".tif"]),
    st.integers(0, 700),
    st.binary(min_size=1, max_size=4),
)
def test_damage_gives_an_image_or_a_slam_error(suffix, position, noise):
    data = bytearray(encoded(suffix))
    data[position : position + len(noise)] = noise
    with suppress(SlamError):
        assert decode_image(bytes(data), "file").ndim == 2
