"""Notice in the first frames that the images don't fit the calibration."""

import math
from collections.abc import Callable

import numpy as np

from semidense_slam.arrays import Image
from semidense_slam.errors import SlamError
from semidense_slam.findings import IDENTICAL_IMAGES
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.geometry.misalignment import MAX_ANGLE_RAD
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.odometry.repeats import are_identical
from semidense_slam.rectify.extrinsics import fit_turn
from semidense_slam.rectify.matching import Matches, find_matches

Rectify = Callable[[Image, Image], tuple[Image, Image]]

MIN_MATCHES = 20
_ALIGNED_PX = 1.0
_UNRECTIFIED_PX = 3.0
_EXPLAINED_PX = 0.5
_FIRST_FRAMES = 3  # after these, only every `_INTERVAL`th is looked at
_INTERVAL = 15


def check_format(calibration: StereoCalibration, left: Image, right: Image) -> None:
    for side, camera, image in (("left", calibration.left, left), ("right", calibration.right, right)):
        if image.ndim != 2 or image.dtype not in (np.uint8, np.uint16):
            raise SlamError(
                f"The {side} image is {image.dtype} of shape {image.shape}. Give grey images of 8 or 16 bits."
            )
        camera.check_size(image.shape[1], image.shape[0], side)


def survey(rig: StereoRig, left: Image, right: Image, cells: int = 150) -> Matches:
    """Matches of a rectified pair, sought far enough to find those of a wrong calibration."""
    reach_px, reduction = 0.2 * rig.width, max(2, round(rig.width / 250))
    return find_matches(left, right, cells, (-reach_px, reach_px), 0.05 * rig.width, reduction, rig.left_mask)


class ImageCheck:
    """Looks at frames until one with enough texture passes. A fault counts once a second frame shows it."""

    def __init__(self, rig: StereoRig, rectify: Rectify, given_rectified: bool, adapts: bool = False) -> None:
        """`adapts` says that online extrinsics or self-calibration will remove a small misalignment."""
        self._rig, self._rectify, self._given_rectified, self._adapts = rig, rectify, given_rectified, adapts
        self._frames = self._faults = 0
        self._fault = ""
        self.passed = False
        self.warning = ""

    def observe(self, raw: tuple[Image, Image], rectified: tuple[Image, Image]) -> None:
        """Raises for a fault that makes SLAM pointless, and goes on raising until a frame passes."""
        if self.passed:
            return
        self._frames += 1
        if self._frames <= _FIRST_FRAMES or self._frames % _INTERVAL == 0:
            try:
                self.evaluate(raw, survey(self._rig, *rectified))
            except SlamError as error:
                self._fault, self._faults = str(error), self._faults + 1
        if self._faults > 1 and not self.passed:
            raise SlamError(f"{self._fault} If the images are right, set rectify.check_images to false.")

    def evaluate(self, raw: tuple[Image, Image], matches: Matches) -> None:
        """Raise, set `passed` and perhaps `warning`, or do nothing if the frame shows too little."""
        if are_identical(*raw):
            raise SlamError(IDENTICAL_IMAGES)
        error_px = matches.epipolar_error_px
        if not (_is_aligned(matches) and _depth_sign(matches) >= 0) and raw[0].shape == raw[1].shape:
            # With another camera's tables a swapped pair needn't match at all, so try it the other way round.
            other = survey(self._rig, *self._rectify(raw[1], raw[0]))
            if _is_aligned(other) and _depth_sign(other) > 0:
                raise SlamError(
                    "The left and right cameras are swapped: the images only fit the calibration the other "
                    "way round. Exchange the two folders, topics or devices."
                )
        if len(matches) < MIN_MATCHES:
            return
        apart = f"what the two images show lies {error_px:.1f} px apart vertically"
        limit_px = max(self._rig.fy * math.tan(MAX_ANGLE_RAD), _UNRECTIFIED_PX)
        if self._given_rectified and error_px > (limit_px if self._is_mendable(matches) else _UNRECTIFIED_PX):
            raise SlamError(
                f"The images are given as rectified, but are unrectified: {apart}. "
                "Give the calibration of the raw cameras, or the rectified images."
            )
        if error_px > limit_px:
            raise SlamError(
                f"The calibration doesn't fit the images: after rectification, {apart}. Check that it is "
                "for these cameras in this order, and that the images were not rectified already."
            )
        if error_px > _ALIGNED_PX and not self._adapts:
            self.warning = (
                f"The pair is poorly rectified: {apart}. Check that the images are raw if the calibration "
                "is, calibrate again, or turn on rectify.online_extrinsics."
            )
        self.passed = _depth_sign(matches) != 0 or self._frames > 10 * _INTERVAL  # far scenes hide a swap

    def _is_mendable(self, matches: Matches) -> bool:
        """Whether a turned camera explains the rows. The distortion of raw images does not."""
        return (
            self._adapts
            and float(np.percentile(np.abs(fit_turn(self._rig, matches).errors), 80)) < _EXPLAINED_PX
        )


def _is_aligned(matches: Matches) -> bool:
    return len(matches) >= MIN_MATCHES and matches.epipolar_error_px < _ALIGNED_PX


def _depth_sign(matches: Matches) -> int:
    """1 if the scene lies in front of the cameras, -1 if behind, and 0 if it is too far to tell."""
    front, behind = np.mean(matches.disparity > 1), np.mean(matches.disparity < -1)
    return 1 if front > max(0.4, 4 * behind) else -1 if behind > max(0.4, 4 * front) else 0
