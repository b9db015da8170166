from contextlib import suppress
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.io.encodings import decode_message, image_fields

GREY = np.random.default_rng(0).integers(0, 256, (6, 8), np.uint8)
RED, GREEN, BLUE = 200, 100, 20
LUMA = 0.299 * RED + 0.587 * GREEN + 0.114 * BLUE
VALUE = {"r": RED, "g": GREEN, "b": BLUE, "a": 255}


def message(image, encoding, padding=0, big_endian=False):
    height, width = image.shape[:2]
    rows = (
        image.astype(image.dtype.newbyteorder(">" if big_endian else "<")).reshape(height, -1).view(np.uint8)
    )
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=99)
    return SimpleNamespace(
        height=height,
        width=width,
        encoding=encoding,
        is_bigendian=big_endian,
        step=rows.shape[1],
        data=rows.tobytes(),
    )


def mosaic(pattern):
    return np.tile(np.reshape([VALUE[colour] for colour in pattern], (2, 2)), (4, 4))


@pytest.mark.parametrize("padding", [0, 3])
@pytest.mark.parametrize("big_endian", [False, True])
@pytest.mark.parametrize(
    ("encoding", "bits"), [("mono8", 8), ("8UC1", 8), ("mono16", 10), ("mono16", 12), ("16UC1", 16)]
)
def test_grey_values_arrive_unscaled(encoding, bits, big_endian, padding):
    image = GREY if bits == 8 else GREY.astype(np.uint16) << (bits - 8)
    decoded = decode_message(message(image, encoding, padding, big_endian))
    np.testing.assert_array_equal(decoded, image, strict=True)
    assert decoded.flags.c_contiguous


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("order", ["rgb", "bgr", "rgba", "bgra"])
def test_colours_are_weighted_by_their_names(order, bits):
    image = np.full((4, 5, len(order)), [VALUE[colour] for colour in order], f"uint{bits}")
    np.testing.assert_allclose(
        decode_message(message(image, f"{order}{bits}", 1, True)), np.full((4, 5), LUMA), atol=1
    )


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_a_bayer_name_spells_the_top_left_pixels(pattern, bits):
    image = mosaic(pattern).astype(f"uint{bits}")
    np.testing.assert_allclose(decode_message(message(image, f"bayer_{pattern}{bits}")), LUMA, atol=1)


@pytest.mark.parametrize(
    ("encoding", "luma_byte"), [("yuv422", 1), ("uyvy", 1), ("yuv422_yuy2", 0), ("yuyv", 0)]
)
def test_yuv_gives_its_luma(encoding, luma_byte):
    image = np.full((*GREY.shape, 2), 128, np.uint8)
    image[..., luma_byte] = GREY
    np.testing.assert_array_equal(decode_message(message(image, encoding)), GREY)


@pytest.mark.parametrize(
    ("form", "suffix", "image", "expected"),
    [
        ("png", ".png", GREY, GREY),
        ("mono16; png compressed mono16", ".png", GREY * np.uint16(16), GREY * np.uint16(16)),
        ("rgb8; jpeg compressed bgr8", ".jpg", np.full((8, 8, 3), (BLUE, GREEN, RED), np.uint8), LUMA),
        ("bayer_rggb8; png compressed ", ".png", mosaic("rggb").astype(np.uint8), LUMA),
        ("bayer_rggb8; png compressed bayer_rggb8", ".png", mosaic("rggb").astype(np.uint8), LUMA),
        ("bayer_rggb8; jpeg compressed mono8", ".png", mosaic("rggb").astype(np.uint8), mosaic("rggb")),
    ],
)
def test_compressed_images(form, suffix, image, expected):
    decoded = decode_message(SimpleNamespace(format=form, data=cv2.imencode(suffix, image)[1].ravel()))
    np.testing.assert_allclose(decoded, expected, atol=1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"encoding": "32FC1"}, "has the encoding '32FC1'"),
        ({"encoding": "mono16"}, "does not fit 8×6 mono16"),
        ({"data": b"short"}, "has 5 bytes"),
        ({"width": 0}, "is 0×6"),
        ({"width": 10**5, "height": 10**5}, "limit of 64 megapixels"),
    ],
)
def test_a_malformed_image_is_named(change, cause):
    with pytest.raises(SlamError, match=f"left/image .*{cause}"):
        decode_message(SimpleNamespace(**vars(message(GREY, "mono8")) | change), "left/image")


@pytest.mark.parametrize("image", [GREY, GREY * np.uint16(4)])
def test_fields_describe_the_image(image):
    decoded = decode_message(SimpleNamespace(**image_fields(image), data=image.tobytes()))
    np.testing.assert_array_equal(decoded, image, strict=True)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(
    st.sampled_from(["mono8", "mono16", "rgb8", "bgra16", "bayer_grbg8", "bayer_rggb16", "yuv422", ""]),
    *[st.integers(0, 4)] * 2,
    st.integers(0, 33),
    st.integers(0, 1),
)
def test_any_layout_gives_the_declared_size_or_a_slam_error(encoding, width, height, step, surplus):
    fields = {"width": width, "height": height, "step": step, "data": bytes(step * height + surplus)}
    with suppress(SlamError):
        assert decode_message(SimpleNamespace(encoding=encoding, is_bigendian=1, **fields)).shape == (
            height,
            width,
        )
