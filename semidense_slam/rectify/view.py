"""Choose the pinhole view that both cameras are rectified to, and compute its look-up tables."""

import math
from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.lenses import Lens, LookupTable
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.rectify.config import RectifyConfig

# A pinhole stretches the rim of a wider view so far that patches no longer match.
_DEFAULT_MAX_FIELD_DEG = 100
_MIN_FIELD_DEG = 4  # anything less was meant as radians
_FISHEYE_WIDTH = 640
_MIN_SIDE = 32
_NO_VIEW = "The two cameras have no view in common. Check the calibration and its image size."


def choose_view(calibration: StereoCalibration, config: RectifyConfig, margin_rad: float = 0.0) -> StereoRig:
    """The rig, without masks. A fitted view stays filled when a camera turns by `margin_rad`."""
    view = _given_view(calibration) or _fitted_view(calibration, margin_rad)
    lens, (width, height) = view.lens, view.size
    if 0 < config.field_of_view_deg < _MIN_FIELD_DEG:
        raise SlamError(f"'field_of_view_deg' is only {config.field_of_view_deg:g}. Give it in degrees.")
    if config.field_of_view_deg:
        focal = width / 2 / math.tan(math.radians(config.field_of_view_deg) / 2)
        lens = Lens(focal, focal, (width - 1) / 2, (height - 1) / 2)
    factor = config.downsample or (
        max(round(width / _FISHEYE_WIDTH), 1) if calibration.left.lens.is_fisheye else 1
    )
    if min(width, height) // factor < _MIN_SIDE and factor > 1:
        raise SlamError(f"Downsampling {width}×{height} by {factor} leaves too little. Lower 'downsample'.")
    # The new pixel 0 covers the old pixels 0 to factor - 1.
    cx, cy = ((centre - (factor - 1) / 2) / factor for centre in (lens.cx, lens.cy))
    R_optical_rect = calibration.R_optical_left @ calibration.rectifying_rotations()[0]
    return StereoRig(
        *(lens.fx / factor, lens.fy / factor, cx, cy, calibration.baseline_m),
        *(width // factor, height // factor),
        R_optical_rect=R_optical_rect,
    )


def rays(rig: StereoRig, columns: Array, rows: Array) -> Array:
    """The directions (rows, columns, 3), at depth 1, of a grid of the view's pixels."""
    x, y = np.meshgrid((columns - rig.cx) / rig.fx, (rows - rig.cy) / rig.fy)
    return np.stack([x, y, np.ones_like(x)], axis=-1)


def look_up_table(camera: Camera, R_camera_rect: Array, rig: StereoRig) -> Array:
    """The raw position (x, y) of each pixel of the view, and NaN where the camera doesn't see it."""
    table = np.empty((*rig.shape, 2), np.float32)
    columns, rows = np.arange(rig.width), np.arange(rig.height)
    for top in range(0, rig.height, 16):  # strips stay in the cache
        table[top : top + 16] = camera.project(rays(rig, columns, rows[top : top + 16]) @ R_camera_rect.T)
    table[~camera.contains(table)] = np.nan
    return table


def _given_view(calibration: StereoCalibration) -> Camera | None:
    """Tables and rectified images come with their view."""
    lens = calibration.left.lens
    if isinstance(lens, LookupTable):
        return Camera(Lens(lens.fx, lens.fy, lens.cx, lens.cy), *lens.table.shape[1::-1])
    if calibration.is_parallel and lens.is_ideal and calibration.right.lens.is_ideal:
        return replace(calibration.left, lens=Lens(lens.fx, lens.fy, lens.cx, lens.cy))
    return None


def _fitted_view(calibration: StereoCalibration, margin_rad: float) -> Camera:
    """The widest view of the image's size, with square pixels, that both cameras fill."""
    rotations = calibration.rectifying_rotations()
    upright = abs(rotations[0][0, 0]) >= abs(rotations[0][1, 0])
    width, height = calibration.left.size if upright else calibration.left.size[::-1]

    def seen(plane: Array) -> Array:
        points = np.concatenate([plane, np.ones_like(plane[..., :1])], axis=-1)
        left, right = (
            camera.contains(camera.project(points @ R_camera_rect.T))
            for camera, R_camera_rect in zip((calibration.left, calibration.right), rotations, strict=True)
        )
        return left & right

    # The view's centre is the middle of what both cameras see along each axis.
    widest = math.tan(math.radians(_DEFAULT_MAX_FIELD_DEG) / 2)
    if not calibration.left.lens.is_fisheye:  # its raw image is stretched as much
        widest = max(widest, width / 2 / calibration.left.lens.fx)
    halves = np.array([1, height / width])
    axes = np.linspace(-widest, widest, 2001)[None, :, None] * np.diag(halves)[:, None]
    spans = [axis[visible].sum(axis=1) for axis, visible in zip(axes, seen(axes), strict=True)]
    if not all(map(len, spans)):
        raise SlamError(_NO_VIEW)
    centre = np.array([(span[0] + span[-1]) / 2 for span in spans])

    edge = np.linspace(-1, 1, 65)
    outline = np.concatenate([np.column_stack([edge, np.full(65, side)]) for side in (-1, 1)])
    outline = np.concatenate([outline, outline[:, ::-1]]) * halves
    low, high = 0.0, 2 * widest
    for _ in range(16):
        half_width = (low + high) / 2
        plane = centre + half_width * outline
        plane += margin_rad * np.sign(plane) * (1 + plane**2)
        low, high = (half_width, high) if seen(plane).all() else (low, half_width)
    if not low:
        raise SlamError(_NO_VIEW)
    focal = width / 2 / min(low, widest)
    cx, cy = (np.array([width, height]) - 1) / 2 - focal * centre
    return Camera(Lens(focal, focal, float(cx), float(cy)), width, height)
