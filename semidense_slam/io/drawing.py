"""How the graph and a depth map look, in RViz and in Rerun alike. Colours are RGB from 0 to 1."""

from collections.abc import Sequence

import cv2
import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.evaluation.mosaic import mosaic
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig, View
from semidense_slam.values import Keyframe

KEYFRAME_COLOUR = (0.1, 0.3, 1.0)  # blue
FRAME_COLOUR = (1.0, 0.45, 0.75)  # pink
_RED_SIGMAS = 3.0


def frustum_lines(views: Sequence[View], poses: Array) -> Array:
    """For body poses (n, 4, 4), the ends (8 n a view, 2, 3) of the lines of the views' pyramids."""
    ends = np.concatenate([se3.transform(view.T_body_cam, _frustum(view.stereo)) for view in views])
    return (ends @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]).reshape(-1, 2, 3)


def _frustum(rig: StereoRig) -> Array:
    u, v = np.array([0, 1, 1, 0]) * rig.width, np.array([0, 0, 1, 1]) * rig.height
    depth_m = 1.2 * rig.baseline_m  # the baseline tells the scale of the vehicle
    corners = rig.unproject(u, v, np.full(4, 1 / depth_m))
    rays, rim = (np.zeros((4, 3)), corners), (corners, np.roll(corners, 1, axis=0))
    return np.concatenate([np.stack(rays, axis=1), np.stack(rim, axis=1)]).reshape(-1, 3)


def error_colours(sigmas: Array) -> Array:
    """Green for an edge that the graph satisfies, through yellow, to red at three standard deviations."""
    share = np.asarray(sigmas, float) / _RED_SIGMAS
    return np.stack([2 * share, 2 - 2 * share, 0 * share], axis=-1).clip(0, 1)


def coloured_depth(rig: StereoRig, keyframe: Keyframe) -> Array:
    """The keyframe's views as BGR, with their depth from red (ten baselines away or nearer) to blue (far)."""
    image, inverse_depth = mosaic(keyframe)
    nearness = np.sqrt(np.clip(inverse_depth * (10 * rig.baseline_m), 0, 1))
    colours = cv2.applyColorMap((nearness * 255).astype(np.uint8), cv2.COLORMAP_TURBO)
    return np.where(inverse_depth[..., None] > 0, colours, image[..., None])
