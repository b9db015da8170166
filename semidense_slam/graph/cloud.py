"""Point clouds of one keyframe and of the map."""

from collections.abc import Mapping

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.config import GraphConfig
from semidense_slam.graph.pixels import MAX_PIXELS, pixel_points, sort_pixels, thinned
from semidense_slam.graph.store import Store
from semidense_slam.graph.views import cloud_rows
from semidense_slam.values import Keyframe, PointCloud

_MAX_REMEMBERED = 1_000_000  # points; a larger cloud is an export, which is made once


def keyframe_cloud(rig: StereoRig, keyframe: Keyframe) -> PointCloud:
    """Of all its views, in its body's frame. Unlike the map, it shows things that move."""
    points, intensities = [], []
    for view in keyframe.views:
        pixels, _ = sort_pixels(view.rig or rig, view, GraphConfig.cloud_depth_sigma)
        points.append(
            se3.transform(view.T_body_cam.astype(np.float32), pixel_points(view.rig or rig, pixels))
        )
        intensities.append(pixels["intensity"].astype(np.uint8))
    return PointCloud(np.concatenate(points), np.concatenate(intensities))


class MapCloud:
    """Joins the clouds of keyframes. It remembers its samples, so that a live view rereads nothing."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._samples: dict[int, tuple[int, Array]] = {}  # by vertex: the quota, and `cloud_rows` up to it

    def build(self, poses: Mapping[int, Pose], max_points: int) -> PointCloud:
        vertices = thinned(np.array(list(poses), int), max_points).tolist()
        quota = max_points // max(len(vertices), 1)
        # Memory that is never written costs nothing, so there is no need to count first.
        room = min(max_points, len(vertices) * MAX_PIXELS)
        points, intensities, end = np.empty((room, 3), np.float32), np.empty(room, np.uint8), 0
        for vertex in vertices:
            rows = self._sample(vertex, quota, remember=max_points <= _MAX_REMEMBERED)
            start, end = end, end + len(rows)
            if end > len(points):  # keyframes of several views
                points, intensities = np.resize(points, (2 * end, 3)), np.resize(intensities, 2 * end)
            points[start:end] = se3.transform(poses[vertex].astype(np.float32), rows[:, :3])
            intensities[start:end] = rows[:, 3]
        return PointCloud(points[:end], intensities[:end])

    def _sample(self, vertex: int, quota: int, remember: bool) -> Array:
        held, rows = self._samples.get(vertex, (0, np.empty((0, 4))))
        sample = thinned(rows if held >= quota else cloud_rows(self._store.views(vertex)), quota)
        if remember and not quota <= held <= 2 * quota:
            self._samples[vertex] = quota, sample
        return sample
