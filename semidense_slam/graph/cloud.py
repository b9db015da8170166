"""Point clouds of one keyframe and of the map."""

from collections.abc import Mapping

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.pixels import MAX_PIXELS, pixel_points, sort_pixels, thinned
from semidense_slam.graph.store import Store
from semidense_slam.values import Keyframe, PointCloud

_MAX_REMEMBERED = 1_000_000  # points; a larger cloud is an export, which is made once


def keyframe_cloud(rig: StereoRig, keyframe: Keyframe) -> PointCloud:
    """In the keyframe's camera frame. Unlike the map, it shows things that move."""
    pixels, _ = sort_pixels(rig, keyframe, GraphConfig.cloud_depth_sigma)
    return PointCloud(pixel_points(rig, pixels), pixels["intensity"].astype(np.uint8))


class MapCloud:
    """Joins the clouds of keyframes. It remembers its samples, so that a live view rereads nothing."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._samples: dict[int, tuple[int, Array]] = {}  # by vertex: the quota, and pixels up to it

    def build(self, rig: StereoRig, poses: Mapping[int, Pose], max_points: int) -> PointCloud:
        vertices = thinned(np.array(list(poses), int), max_points).tolist()
        quota = max_points // max(len(vertices), 1)
        # Memory that is never written costs nothing, so there is no need to count first.
        room = min(max_points, len(vertices) * MAX_PIXELS)
        points, intensities, end = np.empty((room, 3), np.float32), np.empty(room, np.uint8), 0
        for vertex in vertices:
            pixels = self._sample(vertex, quota, remember=max_points <= _MAX_REMEMBERED)
            start, end = end, end + len(pixels)
            points[start:end] = se3.transform(poses[vertex].astype(np.float32), pixel_points(rig, pixels))
            intensities[start:end] = pixels["intensity"]
        return PointCloud(points[:end], intensities[:end])

    def _sample(self, vertex: int, quota: int, remember: bool) -> Array:
        held, pixels = self._samples.get(vertex, (0, np.empty(0)))
        sample = thinned(pixels if held >= quota else self._store.cloud(vertex), quota)
        if remember and not quota <= held <= 2 * quota:
            self._samples[vertex] = quota, sample
        return sample
