"""What has changed in front of a camera that stands still."""

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.pixels import depth_map, pixel_points
from semidense_slam.graph.views import View

_TOLERANCE = 0.1  # relative difference in depth
_CHANGED_SHARE = 0.05  # of the points that both views have


def outdated(rig: StereoRig, view: View, T_view_cam: Pose, cloud: Array) -> View | None:
    """`view` less the points that a newer `cloud` contradicts, or None if they are too few to be a change."""
    inverse_depth = depth_map(rig.shape, cloud).inverse_depth
    pixels = view.cloud_pixels(shaded=False)
    points = se3.transform(se3.inverse(T_view_cam), pixel_points(view.camera.stereo, pixels))
    points[:, 2] = np.maximum(points[:, 2], 1e-3)
    u, v = np.rint(rig.project(points)).astype(int).T
    inside = (u >= 0) & (u < rig.width) & (v >= 0) & (v < rig.height)
    seen = inverse_depth[v * inside, u * inside] * inside
    differs = (seen > 0) & (np.abs(seen * points[:, 2] - 1) > _TOLERANCE)
    if differs.sum() <= _CHANGED_SHARE * np.count_nonzero(seen):
        return None
    # What is gone may have left nothing in its place, so a point stays only where it is seen again.
    return view.with_cloud(pixels[~inside | ((seen > 0) & ~differs)])
