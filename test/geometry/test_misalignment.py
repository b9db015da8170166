import numpy as np

from semidense_slam import StereoRig
from semidense_slam.geometry import misalignment as model

RIG = StereoRig(450, 460, 370, 250, 0.1, 752, 480)


def test_the_jacobians_are_the_numerical_ones():
    pixels = model.pixel_grid(RIG)
    steps = [
        np.subtract(*(model.ideal_pixels(model.correction(RIG, sign * step), *pixels) for sign in (1, -1)))
        for step in 1e-6 * np.eye(model.SIZE)
    ]
    by_u, by_v = np.moveaxis(steps, 0, -1) / 2e-6
    by_disparity, by_row = model.jacobians(RIG, *pixels)
    np.testing.assert_allclose(by_disparity, -by_u, atol=1e-5)
    np.testing.assert_allclose(by_row, by_v, atol=1e-5)
    assert not by_disparity[:, model.IN_DISPARITY :].any()


def test_halved_images_get_half_the_correction():
    misalignment = np.array([0.01, -0.005, 0.008, 0.3, -0.2, 4, 0.1, 0.2])
    full = model.ideal_pixels(model.correction(RIG, misalignment), 600.5, 80.5)
    half = model.ideal_pixels(model.correction(RIG.halved, model.halved(misalignment)), 300, 40)
    np.testing.assert_allclose(np.multiply(half, 2) + 0.5, full, atol=1e-9)
