"""No kernel reads or writes outside its arrays, whatever the sizes, masks, misalignments and parameters."""

import os

import cv2
import numpy as np
import pytest

from semidense_slam import Config, Slam, StereoRig
from semidense_slam.config import MODES
from semidense_slam.geometry import misalignment, se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.lenses import Equidistant, RadialTangential
from semidense_slam.graph.occupancy import OccupancyMapper
from semidense_slam.inertial.preintegration import preintegrate
from semidense_slam.inertial.samples import SampleBuffer
from semidense_slam.kernels import kernel, simd
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.obstacles.depth_camera import DepthCamera
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.rectify.resampling import Resampler
from semidense_slam.values import StereoFrame

pytestmark = pytest.mark.filterwarnings("ignore:.*Cannot cache")  # as with some unoptimised code

SEEDS = range(int(os.environ.get("SEMIDENSE_SLAM_BOUNDS_SEEDS", 24)))
BASELINE_M = 0.1


def draw_size(rng):
    """From the least that is allowed, and often just beside a multiple of the vectors' lengths."""
    return [int(rng.choice([64, 65, 79, 97, 127, 129, rng.integers(64, 260)])) for _ in range(2)]


def draw_mask(rng, width, height):
    kind = rng.integers(5)
    mask = np.full((height, width), rng.choice([1, 255]), np.uint8)
    if kind == 0:
        mask[rng.integers(height // 2, height) :] = 0
    elif kind == 1:
        for x, y in rng.integers(0, (width, height), (4, 2)).tolist():
            cv2.circle(mask, (x, y), int(rng.integers(1, min(width, height) // 5)), 0, -1)
    elif kind == 2:  # only a corner is left
        mask[: height // 3] = mask[:, : width // 3] = 0
    return mask if kind < 3 else None


def draw_config(rng, mode):
    """Each number is at one of its limits in a quarter of the draws."""
    changes = {"mode": mode, "odometry.keyframe_flow_px": 3.0}
    for entry in Config().parameters():
        if isinstance(entry.value, bool) and rng.random() < 0.2:
            changes[entry.name] = not entry.value
        elif entry.low is not None and rng.random() < 0.25:
            changes[entry.name] = (entry.low, entry.high)[rng.integers(2)]
    return Config().updated(changes)


def draw_turn(rng):
    return rng.choice([-1, 0, 0, 0.3, 1], 3) * misalignment.MAX_ANGLE_RAD


def texture(rng):
    noise = cv2.GaussianBlur(rng.normal(size=(400, 400)), (0, 0), rng.uniform(1, 2))
    return np.clip(128 + 50 * noise / noise.std(), 0, 255).astype(np.uint8)


def photograph(wall, rig, T_world_cam):
    """Of a textured wall at z = 1, which fills the image to its very edges."""
    K = np.array([[rig.fx, 0, rig.cx], [0, rig.fy, rig.cy], [0, 0, 1]])
    x, y, z = T_world_cam[:3, 3]
    onto_wall = np.array(
        [[rig.fx * (1 - z), 0, rig.fx * x + 200], [0, rig.fx * (1 - z), rig.fx * y + 200], [0, 0, 1]]
    )
    H = onto_wall @ T_world_cam[:3, :3] @ np.linalg.inv(K)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(wall, H, rig.shape[::-1], flags=flags, borderMode=cv2.BORDER_WRAP)


def draw_rig(rng):
    width, height = draw_size(rng)
    focal = rng.uniform(0.5, 1.5) * max(width, height)
    centre = rng.uniform(0.3, 0.7, 2) * (width, height)
    masks = (draw_mask(rng, width, height) for _ in range(2))
    return StereoRig(focal, focal * rng.uniform(0.9, 1.1), *centre, BASELINE_M, width, height, *masks)


def flight(rng, rig):
    """Out and back, so that loops close, with a jolt, a blank frame and one of noise on the way."""
    wall, step = texture(rng), rng.normal(size=6) * (0.02, 0.02, 0.03, 0.005, 0.005, 0.02)
    turns = draw_turn(rng), draw_turn(rng)
    for index, along in enumerate([*range(10), *range(10, -1, -1)]):
        T_world_left = se3.exp(along * step)
        T_left_right = se3.exp(np.r_[BASELINE_M, 0, 0, turns[index > 6]])
        images = [photograph(wall, rig, T) for T in (T_world_left, T_world_left @ T_left_right)]
        if index in (13, 14):
            images = rng.integers(0, 1 if index == 13 else 256, (2, *rig.shape), np.uint8)
        yield *images, index * 50_000_000 + (index > 14) * 10**9


@kernel
def touch(array, operation, offset):
    if operation == 0:
        return np.int64(simd.lane(simd.load(array, offset, 16), 0))
    if operation == 1:
        simd.store(array, offset, simd.load(array, 0, 16))
        return 1
    if operation == 2:
        return np.int64(simd.lane(simd.gather(array, simd.splat(np.int32(offset), 8), np.uint16), 0))
    return np.int64(array[offset])


@pytest.mark.parametrize(("operation", "last"), [(0, 24), (1, 24), (2, 38), (3, 39)])
def test_the_checks_are_on(operation, last):
    array = np.ones(40, np.uint8)
    assert touch(array, operation, last)
    for offset in (last + 1, -41 if operation == 3 else -1):
        with pytest.raises(IndexError):
            touch(array, operation, offset)


def test_the_resamplers_checks_are_on():
    table = np.stack(np.meshgrid(np.arange(16.0), np.arange(16.0)), axis=-1)
    resampler, image = Resampler(table, np.ones((16, 16), bool), (16, 16)), np.full((16, 16), 7, np.uint8)
    assert (resampler(image) == 7).all()
    resampler._taps[-1, -1, 0] += 1
    with pytest.raises(IndexError):
        resampler(image)


def test_slam():
    tracked = points = 0
    for seed in SEEDS:
        print("seed", seed)
        rng = np.random.default_rng(seed)
        rig = draw_rig(rng)
        slam = Slam(rig, draw_config(rng, (*MODES, "slam", "slam")[seed % 6]))
        tracked += sum(slam.track(*pair).tracked for pair in flight(rng, rig))
        assert np.isfinite(slam.trajectory().poses).all()
        points += len(slam.point_cloud().points)
        OccupancyMapper(np.eye(4), 0.05, -2, 2).update(slam.graph)
    assert tracked > 5 * len(SEEDS) and points > 100 * len(SEEDS)  # or the later kernels had nothing to do


def test_depth_under_misalignment():
    depths = np.zeros(2)
    for seed in SEEDS:
        print("seed", seed)
        rng = np.random.default_rng(seed)
        rig, wall, turn = draw_rig(rng), texture(rng), draw_turn(rng)
        pair = [
            photograph(wall, rig, se3.exp(twist)) for twist in (np.zeros(6), np.r_[BASELINE_M, 0, 0, turn])
        ]
        error = np.r_[turn, rng.normal(0, 0.3, misalignment.SIZE - 3)]
        mapped = StereoMatcher(rig, draw_config(rng, "slam").mapping).match(*pair, seed % 2 == 0, error)
        live = DepthCamera(rig).depth(*pair, error)
        depths += np.count_nonzero(mapped.inverse_depth), np.isfinite(live).sum()
    assert depths.min() > 100 * len(SEEDS)


@pytest.mark.parametrize("seed", SEEDS)
def test_rectifier(seed):
    rng = np.random.default_rng(seed)
    downsample = int(rng.choice([1, 1, 2, 3, 5]))
    width, height = (side * min(downsample, 3) + int(rng.integers(2)) for side in draw_size(rng))
    pinhole = (max(width, height) * rng.uniform(0.5, 1) / (2 if seed % 4 == 1 else 1),) * 2 + (
        width / 2,
        height / 2,
    )
    lens = Equidistant(*pinhole) if seed % 2 else RadialTangential(*pinhole, (-0.2, 0.05, 1e-3, -1e-3, 0))
    camera, baseline = Camera(lens, width, height), BASELINE_M * np.eye(3)[int(seed % 5 == 4)]
    calibration = StereoCalibration(camera, camera, se3.exp(np.r_[baseline, draw_turn(rng)]))
    config = RectifyConfig(
        downsample=downsample,
        field_of_view_deg=float(rng.choice([0, 0, 40, 160])),
        online_extrinsics=seed % 3 > 0,
        check_images=False,  # which refuses such rigs; `warm_up` runs its kernels
    )
    rectifier = StereoRectifier(calibration, config, masks=[draw_mask(rng, width, height), None])
    rectifier.warm_up()
    raw, wall = StereoRig(*pinhole, BASELINE_M, width, height), texture(rng)
    T_left_right = calibration.T_left_right @ se3.exp(np.r_[0, 0, 0, draw_turn(rng)])
    images = [photograph(wall, raw, T) for T in (np.eye(4), T_left_right)]
    if seed % 4 > 1:
        images = [image.astype(np.uint16) << 8 for image in images]
    for index in range(6):
        frame = rectifier.rectify(StereoFrame(index * 500_000_000, *images))
    assert frame.left.shape == frame.right.shape == rectifier.rig.shape
    assert frame.left.any() and frame.right.any()
    assert [left.shape for left, _ in frame.periphery] == [view.shape for view in rectifier.views[1:]]


@pytest.mark.parametrize("seed", SEEDS)
def test_preintegration(seed):
    rng, buffer = np.random.default_rng(seed), SampleBuffer()
    for stamp_ns in np.cumsum(rng.choice([0, 1, 5 * 10**6, 10**9], rng.choice([1, 2, 50]))).tolist():
        buffer.add(stamp_ns, rng.normal(0, 10, 6).tolist())
    start_s, end_s = np.sort(rng.uniform(-1, 2, 2))
    result = preintegrate(buffer.excerpt(start_s, end_s), start_s, end_s, np.zeros(6), (1e-3, 1e-2))
    assert all(np.isfinite(part).all() for part in result)
