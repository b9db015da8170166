"""How well a calibration explains a pair of images. They are matched once, whatever is then tried on them."""

from dataclasses import dataclass

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.calibration import StereoCalibration

MIN_MATCHES = 30
_FEATURES = 1500
_MAX_DISTANCE_RATIO = 0.75
_MAX_REFINEMENT_PX = 3


@dataclass(frozen=True)
class Fit:
    error_px: float  # the median distance from the epipolar line
    depth_sign: int  # 1 if the scene is in front of the cameras, -1 if behind, 0 if too far to tell


def match(first: Image, second: Image) -> tuple[Array, Array]:
    """The pixels (n, 2) of the same points in both images."""
    nothing = np.empty((0, 2)), np.empty((0, 2))
    if first.shape != second.shape or min(first.shape) < 64:
        return nothing
    images = [_standardised(image) for image in (first, second)]
    detector = cv2.ORB.create(_FEATURES, nlevels=3, edgeThreshold=19, patchSize=19, fastThreshold=10)
    (points, descriptors), (other_points, others) = (detector.detectAndCompute(i, None) for i in images)
    if min(len(points), len(other_points)) < MIN_MATCHES:
        return nothing
    pixels = [
        (points[best.queryIdx].pt, other_points[best.trainIdx].pt)
        for best, rival in cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(descriptors, others, k=2)
        if best.distance < _MAX_DISTANCE_RATIO * rival.distance
    ]
    if not pixels:
        return nothing
    start, guess = np.array(pixels, np.float32).swapaxes(0, 1).copy()
    end, found, _ = cv2.calcOpticalFlowPyrLK(
        images[0],
        images[1],
        start,
        guess.copy(),
        winSize=(15, 15),
        maxLevel=0,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    kept = (found.ravel() > 0) & (np.abs(end - guess).max(axis=1) < _MAX_REFINEMENT_PX)
    return start[kept], end[kept]


def fit(calibration: StereoCalibration, left_pixels: Array, right_pixels: Array) -> Fit:
    left, right = (
        camera.unproject(pixels) @ R_camera_rect
        for camera, pixels, R_camera_rect in zip(
            (calibration.left, calibration.right),
            (left_pixels, right_pixels),
            calibration.rectifying_rotations(),
            strict=True,
        )
    )
    focal = calibration.left.lens.fx / (1 + _mirror(calibration))
    # With x along the baseline, two rays meet if they are turned equally far about it.
    apart = (left[:, 1] * right[:, 2] - left[:, 2] * right[:, 1]) / np.hypot(right[:, 1], right[:, 2])
    errors = np.nan_to_num(focal * np.abs(apart), nan=focal)
    disparity = focal * (left[:, 0] - right[:, 0])
    front, behind = np.mean(disparity > 1), np.mean(disparity < -1)
    sign = 1 if front > max(0.4, 4 * behind) else -1 if behind > max(0.4, 4 * front) else 0
    return Fit(float(np.median(errors)), sign)


def _mirror(calibration: StereoCalibration) -> float:
    """The unified models' xi, which shrinks the image at its centre to fx / (1 + xi) pixels a radian."""
    lens = calibration.left.lens
    return max(dict(zip(lens.coefficient_names, lens.coefficients, strict=True)).get("xi", 0.0), -0.9)


def _standardised(image: Image) -> Image:
    """8 bits of equal local brightness and overall contrast, since the two cameras' exposures differ."""
    grey = image.astype(np.float32)
    detail = grey - cv2.blur(grey, (31, 31))
    return np.clip(128 + 40 * detail / max(float(detail.std()), 1e-3), 0, 255).astype(np.uint8)
