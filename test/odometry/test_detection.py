import numpy as np
import pytest
from scipy import ndimage

from semidense_slam.odometry import detection

BLOB = np.pad(np.pad([[8]], 1, constant_values=1), 1, constant_values=-1)
CORNER = np.outer([-1, -1, 0, 1, 1], [-1, -1, 0, 1, 1])


@pytest.fixture
def valid(texture):
    return np.pad(np.ones(np.subtract(texture.shape, 2 * detection.MARGIN), np.uint8), detection.MARGIN)


@pytest.mark.parametrize(("kind", "mask"), [(0, BLOB), (1, -BLOB), (2, CORNER), (3, -CORNER)])
def test_features_are_the_extrema_of_the_masks(texture, valid, kind, mask):
    response = ndimage.correlate(texture.astype(int), mask)[:96]
    bands = ndimage.maximum_filter(response.reshape(16, 6, -1).max(axis=1), (3, 17)).repeat(6, axis=0)
    valid[:12] = valid[90:] = 0  # the outer bands only suppress
    rows, columns = np.nonzero((response == bands) & (response >= 30) & (valid[:96] > 0))
    features = detection.detect(texture, valid, 30)
    own = features.kind == kind
    found = np.column_stack([features.v[own], features.u[own]])
    distances = abs(found[:, None] - np.column_stack([rows, columns])).max(axis=2)
    assert len(found) > 30
    assert (distances.min(axis=1) <= 0.5).all()
    assert (distances.min(axis=0) <= 0.5).mean() > 0.97  # of two equal neighbours only one is kept
    np.testing.assert_array_equal(features.strength[own], response[rows, columns][distances.argmin(axis=1)])


def test_descriptors_are_normalised_sobel_responses(texture, valid):
    features = detection.detect(texture, valid, 30)
    u, v = ((values + 0.5).astype(int)[:, None] for values in (features.u, features.v))
    sobel = [np.clip(ndimage.sobel(texture.astype(int), axis) >> 1, -127, 127) for axis in (1, 0)]
    samples = np.hstack([plane[v + detection._SAMPLE_Y, u + detection._SAMPLE_X] for plane in sobel])
    expected = samples * detection._DESCRIPTOR_SUM / (abs(samples).sum(axis=1, keepdims=True) + 16) + 128
    np.testing.assert_allclose(features.descriptors, np.clip(expected, 0, 255), atol=1.01)


def test_a_blank_image_has_no_features(texture, valid):
    assert len(detection.detect(np.full_like(texture, 90), valid, 30).u) == 0
