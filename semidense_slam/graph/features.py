"""Features that are recognised from other viewpoints, and the pose that two keyframes' features give."""

import math

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.places import nearest_two
from semidense_slam.graph.views import FEATURE_DTYPE
from semidense_slam.values import DepthMap

FEATURES, PERIPHERY_FEATURES = 500, 200
_WORKING_PIXELS = 250_000  # a larger image is halved until it has no more
_SCALE_STEP = 1.25  # between ORB's levels
_MAX_ENLARGEMENT = 4  # in such steps
_BORDER_PX = 16
_MAX_RATIO = 0.85  # of the best match's distance to the second best's
_MAX_DISTANCE_BITS = 70
_INLIER_PX = 2.0  # in the working image
_MIN_INLIERS = 15
_DEPTH_OFFSETS = sorted(
    ((u, v) for u in range(-2, 3) for v in range(-2, 3)), key=lambda step: np.hypot(*step)
)


def _shrinkage(shape: tuple[int, ...]) -> int:
    factor = 1
    while shape[0] * shape[1] > _WORKING_PIXELS * factor**2:
        factor *= 2
    return factor


def working_focal_px(rig: StereoRig) -> float:
    """Of the image in which that camera's features are found."""
    return rig.fx / _shrinkage(rig.shape)


def enlargement(rig: StereoRig, focal_px: float) -> int:
    """The steps by which the working image must grow to show things as large as one of that focal length."""
    return min(round(math.log(focal_px / working_focal_px(rig), _SCALE_STEP)), _MAX_ENLARGEMENT)


def detect_features(
    rig: StereoRig, image: Image, depth: DepthMap, steps: int = 0, count: int = FEATURES
) -> Array:
    """ORB features as an array of FEATURE_DTYPE, from a working image with an `enlargement` of `steps`."""
    factor = _shrinkage(image.shape) / _SCALE_STEP**steps
    height, width = int(rig.height / factor), int(rig.width / factor)
    if min(height, width) <= 2 * _BORDER_PX:
        return np.zeros(0, FEATURE_DTYPE)
    covered = np.s_[: round(height * factor), : round(width * factor)]
    small = cv2.resize(
        image[covered], (width, height), interpolation=cv2.INTER_AREA if factor >= 1 else cv2.INTER_CUBIC
    )
    mask = None
    if rig.left_mask is not None:  # the mask's own outline would look the same in every place
        mask = cv2.resize(
            (rig.left_mask[covered] != 0) * np.uint8(255), (width, height), interpolation=cv2.INTER_NEAREST
        )
        mask = cv2.erode(mask, np.ones((_BORDER_PX, _BORDER_PX), np.uint8))
    orb = cv2.ORB.create(count, _SCALE_STEP, 4, _BORDER_PX, scoreType=cv2.ORB_FAST_SCORE, fastThreshold=12)
    keypoints, descriptors = orb.detectAndCompute(small, mask)
    features = np.zeros(len(keypoints), FEATURE_DTYPE)
    if keypoints:
        pixels = (np.asarray(cv2.KeyPoint.convert(keypoints)) + 0.5) * factor - 0.5
        features["u"], features["v"], features["descriptor"] = pixels[:, 0], pixels[:, 1], descriptors
        around = np.rint(pixels).astype(int)[:, None] + _DEPTH_OFFSETS
        values = depth.inverse_depth[around[..., 1], around[..., 0]]
        features["inverse_depth"] = values[np.arange(len(values)), np.argmax(values > 0, axis=1)]
    return features


def feature_pose(source_rig: StereoRig, source: Array, rig: StereoRig, target: Array) -> Pose | None:
    """T_source_target, if enough features agree on one. `rig` is the target's."""
    source = source[source["inverse_depth"] > 0]
    if min(len(source), len(target)) < _MIN_INLIERS:
        return None
    nearest, best, runner_up = nearest_two(source, target)
    good = np.flatnonzero((best < _MAX_RATIO * runner_up) & (best <= _MAX_DISTANCE_BITS))
    if len(good) < _MIN_INLIERS:
        return None
    source, target = source[good], target[nearest[good]]
    ransac = cv2.UsacParams()  # with a fixed seed
    working_pixel = max(_shrinkage(rig.shape), rig.fx / working_focal_px(source_rig))
    ransac.threshold, ransac.maxIterations = _INLIER_PX * working_pixel, 300
    found, _, rotation, translation, inliers = cv2.solvePnPRansac(
        source_rig.unproject(source["u"], source["v"], source["inverse_depth"]).astype(float),
        np.column_stack([target["u"], target["v"]]).astype(float),
        np.array([[rig.fx, 0, rig.cx], [0, rig.fy, rig.cy], [0, 0, 1]]),
        np.zeros(4),
        params=ransac,
    )
    if not found or len(inliers) < _MIN_INLIERS or not np.isfinite([rotation, translation]).all():
        return None
    return se3.inverse(se3.from_parts(cv2.Rodrigues(rotation)[0], translation.ravel()))
