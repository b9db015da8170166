"""What a fisheye pair sees beyond its central view, as further pinhole views turned about the baseline.

They keep their epipolar rows, so every kernel takes them as they are. A direction's longitude is its angle
about the baseline, from the central axis downwards.
"""

import math
from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.rig import StereoRig

MAX_OFF_AXIS_RAD = math.radians(88)  # beyond, a lens's image circle may end, and few calibrations have points
_HALF_WIDTH_RAD = math.radians(58)  # nearer to the baseline, stereo fades and a pinhole stretches too much
_RESOLUTION = 0.7  # of the central view's focal length: these views are wider, and mostly show what is nearer
_OVERLAP_PX = 14  # with the central view, since neither has depth along its edge
_MIN_HEIGHT_PX, _MIN_SPAN_RAD = 64, math.radians(18)
_MIN_SEEN_SHARE = 0.3  # of a row


def choose_periphery(calibration: StereoCalibration, centre: StereoRig) -> tuple[StereoRig, ...]:
    """The views above and below `centre`, without masks; none where the lenses show little more."""
    if not (calibration.left.lens.is_fisheye and calibration.right.lens.is_fisheye):
        return ()
    focal, views = _RESOLUTION * centre.fx, []
    width = round(2 * focal * math.tan(_HALF_WIDTH_RAD))
    for sign, rows in ((-1, centre.cy), (1, centre.height - 1 - centre.cy)):
        inner = math.atan((rows - _OVERLAP_PX) / centre.fy)
        longitudes = np.arange(inner, MAX_OFF_AXIS_RAD, 0.005)
        reached = longitudes[_seen_shares(calibration, sign * longitudes) > _MIN_SEEN_SHARE]
        span = reached[-1] - inner if len(reached) else 0.0
        height = round(2 * focal * math.tan(span / 2))
        if span > _MIN_SPAN_RAD and height >= _MIN_HEIGHT_PX:
            R_centre_view = se3.exp(np.array([0, 0, 0, -sign * (inner + span / 2), 0, 0]))[:3, :3]
            view = StereoRig(
                focal, focal, (width - 1) / 2, (height - 1) / 2, centre.baseline_m, width, height
            )
            views.append(replace(view, R_optical_rect=centre.R_optical_rect @ R_centre_view))
    return tuple(views)


def _seen_shares(calibration: StereoCalibration, longitudes: Array) -> Array:
    """Of the directions along each of these rows, the share that both cameras see."""
    latitude, longitude = np.meshgrid(np.linspace(-_HALF_WIDTH_RAD, _HALF_WIDTH_RAD, 60), longitudes)
    rays = np.stack([np.tan(latitude), np.sin(longitude), np.cos(longitude)], axis=-1)
    cameras = zip((calibration.left, calibration.right), calibration.rectifying_rotations(), strict=True)
    left, right = (_sees(camera, rays @ R_camera_rect.T) for camera, R_camera_rect in cameras)
    return (left & right).mean(axis=1)


def _sees(camera: Camera, rays: Array) -> Array:
    return camera.contains(camera.project(rays)) & is_inside_circle(rays)


def is_inside_circle(rays: Array) -> Array:
    return rays[..., 2] > math.cos(MAX_OFF_AXIS_RAD) * np.linalg.norm(rays, axis=-1)
