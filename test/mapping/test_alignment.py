import numpy as np
import pytest
from scipy import ndimage

from semidense_slam.geometry import se3
from semidense_slam.mapping import residuals
from semidense_slam.mapping.alignment import align
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.mapping.pyramid import build_pyramid
from semidense_slam.mapping.stereo import StereoMatcher


@pytest.fixture(scope="module")
def pyramid(small_room):
    scene, frames = small_room

    def build(index, gain=1.0):
        left, right = ((image * gain).astype(np.uint8) for image in (frames[index].left, frames[index].right))
        return build_pyramid(scene.rig, left, StereoMatcher(scene.rig, MappingConfig()).match(left, right))

    return build


@pytest.fixture(scope="module")
def T_true(small_room):
    return se3.between(*small_room[0].poses[[0, 5]])


def test_it_converges_from_a_poor_guess_across_an_exposure_step(pyramid, T_true):
    result = align(
        pyramid(0), pyramid(5, gain=0.6), T_true @ se3.exp(np.array([0.05, 0, -0.05, 0.02, -0.03, 0.02]))
    )
    error = se3.log(se3.between(T_true, result.T_source_target))
    assert result.converged
    assert np.linalg.norm(error[:3]) < 0.005
    assert error @ result.information @ error < 30
    assert min(result.correlation, result.depth_agreement) > 0.9
    assert result.brightness[0] == pytest.approx(0.6, abs=0.08)


def test_a_sure_prior_is_not_spoilt(pyramid, T_true):
    result = align(pyramid(0), pyramid(5), T_true, 1e12 * np.eye(6))
    assert se3.distance_m(se3.between(T_true, result.T_source_target)) < 1e-5


def test_another_view_is_rated_poor(pyramid):
    assert align(pyramid(0), pyramid(59), np.eye(4)).correlation < 0.6


def test_the_normal_equations_agree_with_numpy_and_numerical_derivatives(pyramid, T_true):
    points, level, T = pyramid(0)[0].points, pyramid(5)[0], se3.inverse(T_true)
    fx, fy, cx, cy, _ = level.intrinsics

    def warped(T, delta=0.0):
        rays = np.column_stack([points[:, :2], np.ones(len(points)), points[:, 2].astype(float) + delta])
        x, y, z, rho = T @ rays.T
        return np.array([fx * x / z + cx, fy * y / z + cy, rho / z])

    u, v, _ = warped(T)
    points = points[(u > 3) & (u < level.image.shape[1] - 4) & (v > 3) & (v < level.image.shape[0] - 4)]
    u, v, rho = warped(T)
    by_pose = (
        np.stack([warped(se3.exp(s) @ T) - warped(se3.exp(-s) @ T) for s in 1e-6 * np.eye(6)], -1) / 2e-6
    )
    by_depth = (warped(T, 1e-6) - warped(T, -1e-6)) / 2e-6
    image = level.image.astype(float)
    seen, gv, gu = (ndimage.map_coordinates(plane, [v, u], order=1) for plane in (image, *np.gradient(image)))
    image_noise = 9 + (gu**2 + gv**2) / 16 + (gu * by_depth[0] + gv * by_depth[1]) ** 2 * points[:, 3]
    nearest = (v + 0.5).astype(int), (u + 0.5).astype(int)
    target_variance = level.depth.variance[nearest]
    depth_noise = target_variance + points[:, 3] * by_depth[2] ** 2 + (0.005 * rho) ** 2
    hessian, gradient = 0, 0
    for rows, residual, noise, share in (
        (gu[:, None] * by_pose[0] + gv[:, None] * by_pose[1], seen - points[:, 4], image_noise, 1),
        (by_pose[2], rho - level.depth.inverse_depth[nearest], depth_noise, 0.25 * (target_variance > 0)),
    ):
        size = abs(residual) / np.sqrt(noise)
        weighted = rows.T * (share / noise * 1.345 / np.maximum(size, 1.345) * (4 / np.maximum(size, 4)) ** 2)
        hessian, gradient = hessian + weighted @ rows, gradient + weighted @ residual
    target = level.image, level.valid, level.depth.inverse_depth, level.depth.variance, level.intrinsics
    found = residuals.linearize(points, 4, *target, T, (1.0, 0.0))
    scale = np.sqrt(np.diag(hessian))
    np.testing.assert_allclose((found[0] - hessian) / np.outer(scale, scale), 0, atol=2e-3)
    np.testing.assert_allclose((found[1] - gradient) / scale, 0, atol=0.05)
    own = points[:, 4].astype(float)
    assert (found[2].seen, found[2].compared) == (len(points), np.count_nonzero(target_variance))
    np.testing.assert_allclose(
        found[2][2:7], [sum(own), sum(seen), own @ own, own @ seen, seen @ seen], rtol=1e-4
    )
    counts = [residuals.linearize(points[:count], 4, *target, T, (1.0, 0.0))[2].seen for count in (0, 3, 261)]
    assert counts == [0, 3, 261]
