"""The rectification stage: raw pairs in, 8-bit pairs of one `StereoRig` out."""

import logging
import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.odometry.repeats import are_identical
from semidense_slam.rectify.bit_depth import BitDepth
from semidense_slam.rectify.checks import ImageCheck, check_format, survey
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.exposure import Exposure, probes
from semidense_slam.rectify.extrinsics import OnlineExtrinsics, fit_turn
from semidense_slam.rectify.matching import Matches
from semidense_slam.rectify.periphery import choose_periphery, is_inside_circle
from semidense_slam.rectify.refinement import refined
from semidense_slam.rectify.resampling import NODE_STEP, Resampler, block_means, node_shape, unmasked
from semidense_slam.rectify.view import choose_view, look_up_table, rays
from semidense_slam.values import MISALIGNMENT_SIZE, StereoFrame

_log = logging.getLogger("semidense_slam.rectify")

_DEFAULTS = RectifyConfig()
_FLEX_MARGIN_RAD = math.radians(1)  # room at the image's edge, so that the masks can stay as they are
_NEGLIGIBLE_PX = 0.03


class StereoRectifier:
    """One stereo pair. Its kernels release the GIL, so several pairs run in parallel on their own threads.

    `rig` describes the output and never changes. `views` holds it and, for fisheye lenses, the periphery.
    Rectified 8-bit input passes through untouched.
    """

    def __init__(
        self,
        calibration: StereoCalibration,
        config: RectifyConfig = _DEFAULTS,
        self_calibrates: bool = False,
        masks: Sequence[Image | None] = (None, None),
    ) -> None:
        """`self_calibrates` says that odometry will correct rows that are a little off.

        `masks` are zero over what to ignore in the left and the right input image.
        """
        if not (calibration.left.width and calibration.right.width):
            raise SlamError("The calibration states no image size. Add image_width and image_height to it.")
        margin_rad = _FLEX_MARGIN_RAD if config.online_extrinsics else 0.0
        view = choose_view(calibration, config, margin_rad)
        self._calibration = calibration
        self._views = [_ViewRectifier(calibration, view, np.eye(3), margin_rad, masks)]
        for outer in choose_periphery(calibration, view) if config.periphery else ():
            R_centre_view = view.R_optical_rect.T @ outer.R_optical_rect
            self._views.append(_ViewRectifier(calibration, outer, R_centre_view, margin_rad, masks))
        self.views = tuple(own.rig for own in self._views)
        self.rig = self.views[0]
        self._depth = BitDepth(config.bit_depth)
        self._extrinsics = OnlineExtrinsics(self.rig) if config.online_extrinsics else None
        self._config = config
        self.check = ImageCheck(
            self.rig, self._apply, calibration.is_rectified, config.online_extrinsics or self_calibrates
        )

    def rectify(self, frame: StereoFrame) -> StereoFrame:
        raw = frame.left, frame.right
        check_format(self._calibration, *raw)
        self._depth.observe(*raw)
        rotations = self._extrinsics.advance(frame.stamp_ns) if self._extrinsics else None
        if rotations:
            self._views[0].turn(rotations)
        rectified = self._apply(*raw)
        if self._config.check_images and not self.check.passed:
            known = self.check.warning
            self.check.observe(raw, rectified)
            if self.check.warning and not known:
                _log.warning(self.check.warning)
        elif are_identical(*raw):  # now odometry's to notice, from which two tables would hide it
            return StereoFrame(frame.stamp_ns, rectified[0], rectified[0])
        if self._extrinsics:
            self._extrinsics.observe(*rectified)
        periphery = _Periphery(self._views[1:], raw, copy(self._depth), rotations)
        return StereoFrame(frame.stamp_ns, *rectified, periphery=periphery or frame.periphery)

    def current_calibration(self) -> StereoCalibration:
        """With the cameras turned as online extrinsics last had them."""
        calibration = self._calibration
        if self._extrinsics is None:
            return calibration
        return refined(calibration, self.rig, np.pad(self._extrinsics.angles[:3], (0, MISALIGNMENT_SIZE - 3)))

    def diagnostics(self) -> dict[str, float | str]:
        """`warning` is there only while something is amiss."""
        values: dict[str, float | str] = {"bit_depth": self._depth.bits}
        if self.check.warning:
            values["warning"] = self.check.warning
        return values | (self._extrinsics.diagnostics() if self._extrinsics else {"extrinsics": "off"})

    def warm_up(self) -> None:
        """Compile or load the kernels, so that the first frame doesn't wait for them."""
        for dtype in (np.uint16, np.uint8):
            cameras = self._calibration.left, self._calibration.right
            left, right = (np.zeros(camera.size[::-1], dtype) for camera in cameras)
            rectified = self._apply(left, right)
            block_means(left, 3)
        survey(self.rig, *rectified)
        fit_turn(self.rig, Matches(*np.ones((5, 1))))

    def _apply(self, left: Image, right: Image) -> tuple[Image, Image]:
        return self._views[0].apply((left, right), self._depth)


class _Periphery(Sequence[tuple[Image, Image]]):
    """Rectifies a view when it is first asked for, on that thread. Most frames never need theirs."""

    def __init__(
        self,
        views: Sequence["_ViewRectifier"],
        raw: tuple[Image, Image],
        depth: BitDepth,
        rotations: Sequence[Array] | None,
    ) -> None:
        self._views, self._raw, self._depth, self._rotations = views, raw, depth, rotations
        self._images: dict[int, tuple[Image, Image]] = {}

    def __len__(self) -> int:
        return len(self._views)

    def __getitem__(self, index: Any) -> Any:
        view = self._views[index]
        if index not in self._images:
            if self._rotations:
                view.turn(self._rotations)
            self._images[index] = view.apply(self._raw, self._depth)
        return self._images[index]


class _ViewRectifier:
    def __init__(
        self,
        calibration: StereoCalibration,
        view: StereoRig,
        R_centre_view: Array,
        margin_rad: float,
        masks: Sequence[Image | None],
    ) -> None:
        self._R_centre_view, is_central = R_centre_view, np.array_equal(R_centre_view, np.eye(3))
        sides = (calibration.left, calibration.right), calibration.rectifying_rotations(), masks
        self._cameras = left, right = tuple(
            _CameraRectifier(camera, R_camera_centre @ R_centre_view, view, margin_rad, mask, is_central)
            for camera, R_camera_centre, mask in zip(*sides, strict=True)
        )
        self.rig = replace(view, left_mask=left.mask, right_mask=right.mask)
        self._exposure = None if is_central else Exposure((left.probes, right.probes))

    def apply(self, raw: tuple[Image, Image], depth: BitDepth) -> tuple[Image, Image]:
        gain = self._exposure.gain(raw, depth) if self._exposure else 1.0
        return self._cameras[0].apply(raw[0], depth, gain), self._cameras[1].apply(raw[1], depth, gain)

    def turn(self, rotations: Sequence[Array]) -> None:
        """Each camera's is given in the central view's axes."""
        for camera, rotation in zip(self._cameras, rotations, strict=True):
            camera.turn(self._R_centre_view.T @ rotation @ self._R_centre_view)


class _CameraRectifier:
    def __init__(
        self,
        camera: Camera,
        R_camera_rect: Array,
        view: StereoRig,
        margin_rad: float,
        raw_mask: Image | None,
        is_central: bool,
    ) -> None:
        self._camera, self._R_camera_rect, self._focal = camera, R_camera_rect, view.fx
        self._rotation = np.eye(3)
        self._resampler: Resampler | None = None
        self.mask: Image | None = None
        self.probes = np.empty(0, np.intp)
        if raw_mask is not None and raw_mask.shape[::-1] != camera.size:
            raise SlamError(f"A mask has shape {raw_mask.shape}, but the images have {camera.size[::-1]}.")
        if not margin_rad and _is_view(camera, R_camera_rect, view):
            self.mask = None if raw_mask is None else (raw_mask > 0) * np.uint8(255)
            return
        table = look_up_table(camera, R_camera_rect, view)
        valid = np.isfinite(table[..., 0])
        if not is_central:
            valid &= is_inside_circle(
                rays(view, np.arange(view.width), np.arange(view.height)) @ R_camera_rect.T
            )
        side = 2 * math.ceil(margin_rad * view.fx) + 1
        square = np.ones((side, side), np.uint8)
        if margin_rad:
            rows, columns = node_shape(*view.shape)
            self._node_rays = rays(view, np.arange(columns) * NODE_STEP, np.arange(rows) * NODE_STEP)
            self._node_pixels = camera.project(self._node_rays @ R_camera_rect.T)
            # Past the view's edge, the raw image goes on only if the view was fitted with that in mind.
            border = cv2.BORDER_REPLICATE if self._has_room(view, margin_rad) else cv2.BORDER_CONSTANT
            valid = cv2.erode(valid.view(np.uint8), square, borderType=border, borderValue=[0]) > 0
        usable = valid
        if raw_mask is not None:  # not blackened, which on one side would pass for a change of exposure
            usable = valid & (cv2.erode(unmasked(table, raw_mask).view(np.uint8), square) > 0)
        if is_central and not usable.any():
            suspects = "calibration" if raw_mask is None else "mask, calibration"
            raise SlamError(
                f"No pixel of the rectified view is seen. Check the {suspects} and field of view."
            )
        self._resampler = Resampler(table, valid, camera.size)
        self.mask = None if usable.all() else usable * np.uint8(255)
        self.probes = probes(table, usable, camera.size)

    def apply(self, raw: Image, depth: BitDepth, gain: float) -> Image:
        return self._resampler(raw, depth.of(raw), gain) if self._resampler else depth.to_8_bit(raw)

    def turn(self, R_rect_view: Array) -> None:
        """Correct the table. The change is smooth, so it is projected at sparse nodes only."""
        if self._resampler and np.abs(R_rect_view - self._rotation).max() * self._focal > _NEGLIGIBLE_PX:
            self._rotation = R_rect_view
            pixels = self._camera.project(self._node_rays @ (self._R_camera_rect @ R_rect_view).T)
            self._resampler.displace(_extrapolated(pixels - self._node_pixels, self._node_rays))

    def _has_room(self, view: StereoRig, margin_rad: float) -> bool:
        margin = margin_rad * view.fx
        columns, rows = (np.linspace(-margin, side - 1 + margin, 33) for side in (view.width, view.height))
        pixels = self._camera.project(rays(view, columns, rows) @ self._R_camera_rect.T)
        return bool(self._camera.contains(pixels).all())


def _is_view(camera: Camera, R_camera_rect: Array, view: StereoRig) -> bool:
    lens = camera.lens
    alike = np.allclose((lens.fx, lens.fy, lens.cx, lens.cy), view.intrinsics[:4], rtol=0, atol=1e-3)
    unturned = np.allclose(R_camera_rect, np.eye(3), rtol=0, atol=1e-6)
    return lens.is_ideal and camera.size == view.shape[::-1] and alike and unturned


def _extrapolated(shifts: Array, node_rays: Array) -> Array:
    """Fill in, with a polynomial, the nodes that lie beyond a look-up table or the lens's valid cone."""
    known = np.isfinite(shifts[..., 0])
    if not known.all():
        terms = np.polynomial.polynomial.polyvander2d(node_rays[..., 0], node_rays[..., 1], [3, 3])
        shifts[~known] = terms[~known] @ np.linalg.lstsq(terms[known], shifts[known], rcond=None)[0]
    return shifts
