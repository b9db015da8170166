import cv2
import numpy as np
import pytest

from semidense_slam.rectify.matching import find_matches

TEXTURE = cv2.resize(
    np.random.default_rng(0).uniform(40, 200, (50, 70)), None, fx=5, fy=5, interpolation=cv2.INTER_CUBIC
)


@pytest.mark.parametrize("vertical", [0, 0.3, -3.6])
def test_a_slanted_wall_under_another_exposure(vertical):
    warp = np.array([[0.9, 0.15, -20], [0, 1, vertical]])
    right = 0.7 * cv2.warpAffine(TEXTURE, warp, (350, 250), flags=cv2.INTER_LANCZOS4) + 20
    matches = find_matches(*(image.round().astype(np.uint8) for image in (TEXTURE, right)), 100, (-30, 80), 6)
    assert len(matches) > 60
    assert np.percentile(np.abs(matches.vertical - vertical), 90) < 0.06
    assert np.percentile(np.abs(matches.disparity - (0.1 * matches.u - 0.15 * matches.v + 20)), 90) < 0.06


def test_repeated_texture_and_masked_pixels_give_no_match():
    image = TEXTURE.astype(np.uint8)
    tiles, mask = np.tile(image[:, :20], 17), np.zeros_like(image)
    assert len(find_matches(tiles, tiles, 100, (-60, 60), 2)) == 0
    mask[:, 200:] = 255
    assert find_matches(image, image, 100, (-60, 60), 2, mask=mask).u.min() > 205
