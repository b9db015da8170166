import cv2
import numba
import numpy as np

from semidense_slam.odometry import patches
from semidense_slam.odometry.patches import TEMPLATE_FLOATS, Warp, align_patch, cut_template


@numba.njit
def find(image, other, start):
    templates = np.zeros((1, TEMPLATE_FLOATS), np.float32)
    slot = len(templates) - 1
    cut_template(image, slot + 100, slot + 50, templates, slot)
    prior = (0.0, 0.0, 1.0, 1.0, 1.0, 1.0)
    return align_patch(other, templates, slot, Warp(*start), prior, np.empty((8, 8))), templates[0]


START = (100.0, 50.0, 1.0, 0.0, 0.0, 1.0)


def test_the_template_holds_the_hessian_of_its_pixels(texture):
    x, y = patches._DISC.T
    gy, gx = (plane[50 + y, 100 + x] for plane in np.gradient(texture.astype(float)))
    values = texture[50 + y, 100 + x]
    basis = np.array([gx, gy, gx * x, gx * y, gy * x, gy * y, values - values.mean(), x**0])
    np.testing.assert_allclose(find(texture, texture, START)[1][-64:], (basis @ basis.T).ravel(), 1e-4, 0.05)


def test_an_affine_warp_is_found_through_gain_and_offset(texture):
    shape, centre = np.array([[1.1, 0.08], [-0.05, 0.95]]), np.array([100.7, 49.4])
    matrix = np.column_stack([shape, centre - shape @ (100, 50)])
    warped = cv2.warpAffine(texture, matrix, texture.shape[::-1], flags=cv2.INTER_LANCZOS4)
    (found, warp, _), _ = find(texture, (0.6 * warped + 30).astype(np.uint8), START)
    assert found
    np.testing.assert_allclose(warp, [*centre, *shape.ravel()], atol=0.05)


def test_another_place_and_the_border_are_refused(texture):
    assert not find(texture, texture, (30.0, 30.0, *START[2:]))[0][0]
    assert not find(texture, texture, (3.0, 50.0, *START[2:]))[0][0]
    assert not find(texture, texture, (np.nan, 50.0, *START[2:]))[0][0]
