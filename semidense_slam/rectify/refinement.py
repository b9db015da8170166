"""Fold a misalignment of the rectified pair back into the calibration of the cameras."""

from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.geometry.lenses import Lens, LookupTable, RadialTangential
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.rectify.view import rays

_TANGENTIAL = slice(2, 4)  # p1 and p2, in all of OpenCV's models
_STIFFNESS = 1e-3  # of the fit, which leaves alone what the pixels cannot tell apart


def refined(calibration: StereoCalibration, rig: StereoRig, misalignment: Array) -> StereoCalibration:
    """`rig` is the view that `calibration` was rectified to. Only the right camera changes."""
    if not misalignment.any():
        return calibration
    R_right_rect = calibration.rectifying_rotations()[1]
    lens, right = calibration.right.lens, model.correction(rig, misalignment)
    if isinstance(lens, LookupTable):
        return replace(calibration, right=replace(calibration.right, lens=_moved_table(lens, rig, right)))
    if type(lens) is Lens:
        lens = RadialTangential(lens.fx, lens.fy, lens.cx, lens.cy, (), lens.skew)

    # Each raw pixel must come to show the direction that the ideal camera has for it.
    pixels = model.pixel_grid(rig, 15)
    raw = lens.project(rig.unproject(*pixels, np.ones(len(pixels[0]))) @ R_right_rect.T)
    directions = rig.unproject(*model.ideal_pixels(right, *pixels), np.ones(len(raw))) @ R_right_rect.T
    seen = calibration.right.contains(raw)

    def changed(x: Array) -> tuple[Lens, Array]:
        """`x` is in pixels: the rotation, fx, fy, cx, cy, p1 and p2."""
        coefficients = np.array(lens.coefficients)
        if isinstance(lens, RadialTangential):
            coefficients[_TANGENTIAL] += x[7:] / lens.fx
        fx, fy, cx, cy = np.add(x[3:7], (lens.fx, lens.fy, lens.cx, lens.cy)).tolist()
        new = replace(lens, fx=fx, fy=fy, cx=cx, cy=cy, coefficients=tuple(coefficients))
        return new, se3.exp(np.r_[0, 0, 0, x[:3] / lens.fx])

    def residuals(x: Array) -> Array:
        new, T_old_new = changed(x)
        errors = new.project(directions[seen] @ T_old_new[:3, :3]) - raw[seen]
        return np.r_[np.nan_to_num(errors).ravel(), _STIFFNESS * x]

    x = np.zeros(9)
    for _ in range(4):  # Gauss-Newton on a problem that is all but linear
        at_x = residuals(x)
        jacobian = np.column_stack([(residuals(x + step) - at_x) / 0.01 for step in 0.01 * np.eye(9)])
        x -= np.linalg.lstsq(jacobian, at_x, rcond=None)[0]
    lens, T_old_new = changed(x)
    return replace(
        calibration,
        right=replace(calibration.right, lens=lens),
        T_left_right=calibration.T_left_right @ T_old_new,
    )


def _moved_table(lens: LookupTable, rig: StereoRig, right: model.Correction) -> LookupTable:
    height, width = lens.table.shape[:2]
    view = StereoRig(lens.fx, lens.fy, lens.cx, lens.cy, rig.baseline_m, width, height)
    wanted = real = rig.project(rays(view, np.arange(width), np.arange(height)))
    for _ in range(3):
        real = real + wanted - np.stack(model.ideal_pixels(right, real[..., 0], real[..., 1]), axis=-1)
    return replace(
        lens, table=lens.project(rig.unproject(real[..., 0], real[..., 1], np.ones((height, width))))
    )
