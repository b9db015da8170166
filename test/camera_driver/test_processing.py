import numpy as np
import pytest

from camera_driver.processing import process


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_blocks_are_averaged_and_then_brightened(dtype):
    white = np.iinfo(dtype).max
    image = np.random.default_rng(0).integers(0, white, (31, 47), dtype)
    means = image[:30, :45].reshape(10, 3, 15, 3).mean(axis=(1, 3))
    result = process(image, downsample=3, gamma=2.0)
    assert result.dtype == dtype
    assert np.abs(result - white * np.sqrt(means / white)).max() < 1.2


def test_the_defaults_cost_nothing():
    image = np.zeros((4, 4), np.uint16)
    assert process(image, 1, 1.0) is image
