import cv2
import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.compression import compress, decompress
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.depth_codec import decode_depth, encode_depth
from semidense_slam.graph.keyframe_graph import KeyframeGraph
from semidense_slam.graph.pixels import sort_pixels
from semidense_slam.graph.query import Query
from semidense_slam.io.map_file import MapFile
from semidense_slam.values import DepthMap, Keyframe

KITTI = StereoRig(707, 707, 600, 183, 0.54, 1242, 375)


def street(share):
    """A noisy image, with a noisy depth at that share of its pixels."""
    rng = np.random.default_rng(0)
    blobs, texture = (cv2.GaussianBlur(rng.normal(size=KITTI.shape), (0, 0), blur) for blur in (3, 1))
    known, sigma_px = blobs <= np.quantile(blobs, share), 0.08 * np.exp(2 * np.abs(texture))
    disparity = np.linspace(6, 60, KITTI.height)[:, None] + rng.normal(0, sigma_px)
    maps = disparity / KITTI.focal_baseline, (sigma_px / KITTI.focal_baseline) ** 2
    depth = DepthMap(*((known * values).astype(np.float32) for values in maps))
    return Keyframe(0, 0, np.clip(128 + 150 * texture, 0, 255).astype(np.uint8), depth, np.eye(4), ())


@pytest.mark.parametrize("fineness", [0, 2, 4])
def test_any_depth_comes_back_to_a_fraction_of_its_sigma(fineness):
    rng, shape = np.random.default_rng(0), (37, 53)
    known, rho = rng.random(shape) < 0.6, (10 ** rng.uniform(-2, 1, shape)).astype(np.float32)
    sigma = rho * (10 ** rng.uniform(-3, -0.5, shape)).astype(np.float32)
    data, foretold = encode_depth(DepthMap(rho, sigma**2), known, fineness)
    decoded = decode_depth(data, shape)
    np.testing.assert_equal(vars(decoded), vars(foretold))
    assert np.array_equal(decoded.variance > 0, known) and np.array_equal(decoded.inverse_depth > 0, known)
    assert np.abs((decoded.inverse_depth - rho) / sigma)[known].max() < 0.6 * 2 ** (-fineness / 2)
    assert np.abs(np.log2(decoded.variance[known] / sigma[known] ** 2)).max() < 0.501


def test_bytes_that_are_no_keyframe_are_refused(room):
    rig = room.scene.rig
    jpeg, depth, _ = compress(rig, room.views[0])
    for given in [
        (rig, jpeg, b""),
        (rig, jpeg, depth[:-9]),
        (rig, jpeg, depth[:17] + depth[18:]),
        (rig, b"", depth),
        (rig, jpeg[:20], depth),
        (rig.halved, jpeg, depth),
        (rig.halved, cv2.imencode(".jpg", np.zeros(rig.halved.shape, np.uint8))[1].tobytes(), depth),
    ]:
        with pytest.raises(SlamError, match="A keyframe's"):
            decompress(*given)


@pytest.mark.parametrize("share", [0.22, 1.0])
def test_a_kitti_size_keyframe_is_small_and_keeps_its_cloud(share, tmp_path):
    keyframe = street(share)
    assert sum(map(len, compress(KITTI, keyframe)[:2])) < 190_000
    with MapFile(tmp_path / "map") as store:
        graph = KeyframeGraph(KITTI, GraphConfig(), store=store)
        graph.add_keyframe(keyframe)
        points = graph.point_cloud().points
    assert (tmp_path / "map").stat().st_size < 250_000
    assert len(points) > 0.95 * len(sort_pixels(KITTI, keyframe, 0.015)[0])
    u, v = np.rint(KITTI.project(points)).astype(int).T
    assert (
        np.std(
            (1 / points[:, 2] - keyframe.depth.inverse_depth[v, u]) / np.sqrt(keyframe.depth.variance[v, u])
        )
        < 0.2
    )


def test_a_mask_takes_its_pixels_out_of_a_view_and_changes_no_other(room):
    rig, keyframe = room.scene.rig, room.views[0]
    view = Query(rig, 0, keyframe).view(sort_pixels(rig, keyframe, 0.015)[0])
    mask = np.ones(rig.shape, np.uint8)
    assert view.masked(mask) is None
    mask[:, :100] = 0
    before, masked = view.cloud_pixels(), view.masked(mask)
    np.testing.assert_array_equal(masked.cloud_pixels(), before[before["u"] >= 100])
    assert masked.features["u"].min() >= 100 and not masked.unpack()[1].variance[:, :100].any()
