from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry import lenses, se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.values import StereoFrame

BARREL = lenses.RadialTangential(300, 301, 245, 175, (-0.28, 0.07, 1e-3, -1e-3))
FISHEYE = lenses.Equidistant(160, 161, 245, 175, (0.01, -0.005))
PINHOLE = lenses.Lens(300, 300, 245, 175)
ASKEW, PARALLEL = (0.2, 0.004, -0.003, 0.01, -0.02, 0.015), (0.2, 0, 0, 0, 0, 0)


def pair(left, twist, right=None, size=(480, 360)):
    return StereoCalibration(
        Camera(left, *size), Camera(right or left, *size), se3.exp(np.array(twist, float))
    )


def photograph_spots(camera, points):
    """A 12-bit image with a round spot around each point's direction."""
    image = np.zeros(camera.size[::-1], np.uint16)
    for point in points:
        u, v = camera.project(point).round().astype(int)
        rays = camera.unproject(
            np.stack(np.meshgrid(np.arange(u - 36, u + 37), np.arange(v - 36, v + 37)), -1)
        )
        angle = np.linalg.norm(rays - point / np.linalg.norm(point), axis=-1)
        image[v - 36 : v + 37, u - 36 : u + 37] += (4000 * np.exp(-((angle / 0.03) ** 2))).astype(np.uint16)
    return image


@pytest.mark.parametrize(
    ("calibration", "settings"),
    [
        (pair(BARREL, ASKEW), {}),
        (pair(BARREL, ASKEW), {"downsample": 2}),
        (pair(BARREL, (0.01, 0.2, 0, 0.01, 0, 0)), {}),
        (pair(FISHEYE, ASKEW), {"downsample": 2, "field_of_view_deg": 90}),
        (pair(PINHOLE, PARALLEL), {"downsample": 3}),
        (pair(PINHOLE, PARALLEL, lenses.Lens(300, 300, 221.3, 175)), {}),
    ],
    ids=["barrel", "halved", "one above the other", "fisheye", "third", "principal points differ"],
)
def test_points_land_where_the_rig_projects_them(calibration, settings):
    points = np.array([[0.9, 0.5, 4], [-0.7, -0.6, 3], [-0.8, 0.9, 5]])
    in_right = se3.transform(se3.inverse(calibration.T_left_right), points)
    raw = StereoFrame(
        7, photograph_spots(calibration.left, points), photograph_spots(calibration.right, in_right)
    )
    rectifier = StereoRectifier(calibration, RectifyConfig(**settings))
    frame, rig = rectifier.rectify(raw), rectifier.rig
    pixels = np.stack(np.meshgrid(np.arange(rig.width), np.arange(rig.height)), -1)
    rays = rig.unproject(pixels[..., 0], pixels[..., 1], np.ones(rig.shape))
    rays /= (rays**2).sum(-1, keepdims=True) ** 2  # unit rays times their pixels' solid angles
    for image, x_m in ((frame.left, 0), (frame.right, rig.baseline_m)):
        for expected in rig.project(points @ rig.R_optical_rect - (x_m, 0, 0)):
            weights = image * (np.abs(pixels - expected).max(-1) < 0.12 * rig.fx)
            centre = rig.project((weights[..., None] * rays).sum((0, 1)))
            assert np.abs(centre - expected).max() < 0.015


def test_rectified_input_passes_through_untouched():
    rig, image = StereoRig(300, 301, 245, 175, 0.2, 480, 360), np.zeros((360, 480), np.uint8)
    rectifier = StereoRectifier(StereoCalibration.from_rig(rig))
    assert rectifier.rectify(StereoFrame(0, image, image)).right is image
    assert rectifier.rig.intrinsics == rig.intrinsics


def test_default_views_are_filled():
    ordinary = StereoRectifier(pair(BARREL, ASKEW)).rig
    assert ordinary.shape == (360, 480) and ordinary.fx == pytest.approx(300, rel=0.1)
    fisheye = StereoRectifier(pair(lenses.Equidistant(400, 400, 640, 512), ASKEW, size=(1280, 1024))).rig
    assert fisheye.shape == (512, 640) and np.degrees(2 * np.arctan(320 / fisheye.fx)) == pytest.approx(100)
    assert all(rig.left_mask is None and rig.right_mask is None for rig in (ordinary, fisheye))


def test_what_a_camera_does_not_see_is_masked_and_black():
    rectifier = StereoRectifier(pair(BARREL, ASKEW), RectifyConfig(field_of_view_deg=120))
    white = np.full((360, 480), 65535, np.uint16)
    frame = rectifier.rectify(StereoFrame(0, white, white))
    assert np.array_equal(frame.left, rectifier.rig.left_mask) and 0.2 < np.mean(frame.left > 0) < 0.8
    assert np.array_equal(frame.right, rectifier.rig.right_mask)


def test_three_pairs_in_parallel_give_what_they_give_alone():
    frames = [
        StereoFrame(0, *each)
        for each in np.random.default_rng(0).integers(0, 4096, (3, 2, 360, 480), np.uint16)
    ]
    rectifiers = [StereoRectifier(pair(FISHEYE, ASKEW)) for _ in frames]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(StereoRectifier.rectify, rectifiers, frames))
    for frame, result in zip(frames, together, strict=True):
        assert np.array_equal(rectifiers[0].rectify(frame).right, result.right)


def test_another_resolution_is_named():
    with pytest.raises(SlamError, match=r"right image is 240×180.*another resolution, 480×360"):
        StereoRectifier(pair(BARREL, ASKEW)).rectify(
            StereoFrame(0, np.zeros((360, 480), np.uint8), np.zeros((180, 240), np.uint8))
        )
