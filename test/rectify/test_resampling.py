import cv2
import numpy as np
import pytest

from semidense_slam.rectify.bit_depth import BitDepth
from semidense_slam.rectify.resampling import Resampler, node_shape


def grid(width, height, scale=1.0, shift=0.0):
    return np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=-1) * scale + shift


def resampler(table, raw):
    return Resampler(table.astype(np.float32), np.ones(table.shape[:2], bool), raw.shape[::-1])


def reference(raw, table, B):
    """The Mitchell-Netravali filter, with the border repeated."""

    def matrix(positions, size):
        taps, C = np.arange(-3, size + 3), (1 - B) / 2
        x = np.abs(positions[:, None] - taps)
        near = np.polyval([12 - 9 * B - 6 * C, -18 + 12 * B + 6 * C, 0, 6 - 2 * B], x)
        far = np.polyval([-B - 6 * C, 6 * B + 30 * C, -12 * B - 48 * C, 8 * B + 24 * C], x)
        return np.select([x < 1, x < 2], [near, far]) / 6 @ np.eye(size)[taps.clip(0, size - 1)]

    return matrix(table[:, 0, 1], raw.shape[0]) @ raw @ matrix(table[0, :, 0], raw.shape[1]).T


@pytest.mark.parametrize(("dtype", "bits"), [(np.uint8, 8), (np.uint16, 12), (np.uint16, 16)])
@pytest.mark.parametrize(("scale", "B"), [(53 / 64, 0), (2, 1.5)])
def test_kernel_matches_numpy(dtype, bits, scale, B):
    raw = np.random.default_rng(0).integers(0, 2**bits, (41, 61), dtype)
    table = grid(int(61 / scale) + 1, int(41 / scale) + 1, scale, -0.5)
    expected = np.floor((reference(raw, table, B) + 0.5) / 2 ** (bits - 8)).clip(0, 255)
    errors = resampler(table, raw)(raw, bits) - expected
    assert np.abs(errors).max() <= 1 and np.mean(errors != 0) < 0.01


@pytest.mark.parametrize("factor", [2, 3, 4, 7])
def test_detail_too_fine_for_the_output_does_not_alias(factor):
    stripes = 128 + 100 * np.sin(2 * np.pi * 0.9 / factor * np.arange(64 * factor))
    raw = np.tile(stripes, (32 * factor, 1)).astype(np.uint8)
    table = grid(60, 30, factor, factor + 0.1).astype(np.float32)
    plain = cv2.remap(raw, table[..., 0].copy(), table[..., 1].copy(), cv2.INTER_LINEAR)
    assert resampler(table, raw)(raw).std() < 0.2 * plain.std()


def test_displacing_equals_a_new_table():
    raw = np.random.default_rng(0).integers(0, 256, (60, 80), np.uint8)
    moved, table = resampler(grid(70, 50), raw), grid(70, 50)
    moved.displace(grid(*node_shape(50, 70)[::-1], scale=0.25, shift=1.5)[..., ::-1])
    assert np.array_equal(moved(raw), resampler(table + table[..., ::-1] / 64 + 1.5, raw)(raw))


@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
def test_bit_depth_is_detected_and_a_dark_frame_does_not_change_it(bits):
    image, depth = np.tile(np.arange(256, dtype=np.uint16), (16, 1)), BitDepth()
    for frame in (image, image // 20, image):
        depth.observe(frame << (bits - 8))
        assert np.array_equal(depth.to_8_bit(frame << (bits - 8)), frame)


def test_a_given_bit_depth_clips():
    image, depth = np.array([[400, 5000]], np.uint16), BitDepth(10)
    depth.observe(image)
    assert depth.to_8_bit(image).tolist() == [[100, 255]]
