import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses

seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None)


def lens_of(model, *ranges):
    focal, centre = st.floats(150, 1500), st.floats(200, 700)
    return st.builds(model, focal, focal, centre, centre, st.tuples(*(st.floats(*each) for each in ranges)))


BROWN = [(-0.4, 0.2), (-0.1, 0.2), (-0.005, 0.005), (-0.005, 0.005), (-0.05, 0.05)]
MODELS = {
    "radial-tangential": lens_of(lenses.RadialTangential, *BROWN),
    "rational": lens_of(lenses.Rational, *BROWN, (0, 0.5), (0, 0.2), (0, 0.05)),
    "thin-prism": lens_of(
        lenses.ThinPrism, *BROWN, *[(0, 0.05)] * 3, *[(-0.003, 0.003)] * 4, *[(-0.02, 0.02)] * 2
    ),
    "equidistant": lens_of(lenses.Equidistant, (-0.05, 0.05), (-0.02, 0.02), (-0.01, 0.01), (-0.003, 0.003)),
    "omnidirectional": lens_of(lenses.Omnidirectional, (0.3, 2.5), (-0.3, 0.3), (-0.9, 0.3), *BROWN[2:4]),
    "double-sphere": lens_of(lenses.DoubleSphere, (-0.4, 0.4), (0.3, 0.75)),
    "extended-unified": lens_of(lenses.ExtendedUnified, (0.3, 0.75), (0.7, 1.5)),
}


def rays_within(angle):
    tilt, turn = np.random.default_rng(0).uniform(0, [angle, 2 * np.pi], (200, 2)).T
    tilt[0] = 0
    return np.column_stack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)])


@seeded
@given(MODELS["radial-tangential"] | MODELS["rational"] | MODELS["thin-prism"] | MODELS["equidistant"])
def test_projection_agrees_with_opencv(lens):
    points = 3 * rays_within(min(lens.max_angle_rad, 1.3))
    project = cv2.fisheye.projectPoints if lens.is_fisheye else cv2.projectPoints
    expected = project(points[:, None], np.zeros(3), np.zeros(3), lens.matrix, np.array(lens.coefficients))[0]
    assert np.abs(lens.project(points) - expected.reshape(-1, 2)).max() < 1e-4


@pytest.mark.parametrize("model", MODELS)
@seeded
@given(data=st.data())
def test_round_trip(model, data):
    lens = data.draw(MODELS[model])
    assert lens.max_angle_rad > np.radians(30)
    rays = rays_within(0.95 * min(lens.max_angle_rad, 1.9 if lens.is_fisheye else 1.2))
    pixels = lens.project(rays)
    recovered = lens.unproject(pixels)
    assert np.abs(lens.project(recovered) - pixels).max() < 1e-3
    assert np.abs(recovered - rays).max() < 1e-6


@seeded
@given(MODELS["double-sphere"] | MODELS["extended-unified"])
def test_unprojection_agrees_with_the_published_closed_form(lens):
    plane = np.random.default_rng(0).uniform(-0.7, 0.7, (50, 2))
    r2 = (plane**2).sum(axis=1, keepdims=True)
    xi, alpha, beta = (*lens.coefficients, 1) if lens.model == "double-sphere" else (0, *lens.coefficients)
    z = (1 - beta * alpha**2 * r2) / (alpha * np.sqrt(1 - (2 * alpha - 1) * beta * r2) + 1 - alpha)
    expected = (z * xi + np.sqrt(z**2 + (1 - xi**2) * r2)) / (z**2 + r2) * np.hstack([plane, z]) - (0, 0, xi)
    assert np.abs(lens.unproject(plane * (lens.fx, lens.fy) + (lens.cx, lens.cy)) - expected).max() < 1e-7


@seeded
@given(MODELS["omnidirectional"])
def test_omnidirectional_is_opencv_seen_from_behind_the_sphere(lens):
    rays, (xi, *distortion) = rays_within(min(lens.max_angle_rad, 1.6)), lens.coefficients
    expected = cv2.projectPoints(rays, np.zeros(3), np.array([0, 0, xi]), lens.matrix, np.array(distortion))[
        0
    ]
    assert np.abs(lens.project(rays) - expected.reshape(-1, 2)).max() < 1e-4


def test_a_polynomial_does_not_fold_back_into_the_image():
    lens = lenses.RadialTangential(400, 400, 320, 240, (-0.3,))
    assert lens.max_angle_rad == pytest.approx(np.arctan(1 / 0.9**0.5), abs=0.003)
    assert np.isnan(lens.project([[1.7, 0, 1], [0, 0, -1], [0, 0, 0]])).all()
    assert np.isnan(lens.unproject([[320 + 400, 240]])).all()


def test_a_look_up_table_acts_as_the_lens_that_it_was_made_from():
    fisheye, view = lenses.Equidistant(300, 300, 320, 240), lenses.Lens(250, 250, 159.5, 119.5)
    pixels = np.stack(np.meshgrid(np.arange(320.0), np.arange(240.0), [1.0]), -1)[:, :, 0]
    lens = lenses.LookupTable(
        250, 250, 159.5, 119.5, table=fisheye.project(pixels @ np.linalg.inv(view.matrix).T)
    )
    rays = rays_within(0.4)
    assert np.abs(lens.project(rays) - fisheye.project(rays)).max() < 0.002
    assert np.abs(lens.unproject(fisheye.project(rays)) - rays).max() < 1e-5
    assert np.isnan(lens.project([1.0, 0, 1])).all()


@pytest.mark.parametrize("values", [(0, 1, 0, 0), (400, 400, np.nan, 0), (400, 400, 0, 0, (0, 0, 0, 0, 0.1))])
def test_impossible_values_are_refused(values):
    with pytest.raises(SlamError):
        lenses.Equidistant(*values)
