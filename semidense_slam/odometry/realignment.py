"""Find the rows again when the cameras have turned further than the stereo matcher looks."""

import math

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.odometry.matching import FeatureFrame, Matcher

_DRAWS = np.random.default_rng(0).random((2, 48))  # fixed, so that runs repeat
_INLIER_PX = 1.5
_MIN_INLIERS = 25
_MIN_GAIN = 1.25  # in matches, for which a new alignment replaces the old


def realign(rig: StereoRig, matcher: Matcher, frame: FeatureFrame, misalignment: Array) -> Array | None:
    """`misalignment` with the pitch and roll that most matches of a wide search agree on, if they are news.

    This is only where the search for patches starts; what those measure is self-calibration's to weigh.
    """
    wide = matcher.pair(frame.images, frame.left, frame.right, rig.fy * math.tan(model.MAX_ANGLE_RAD))
    if len(wide.pairs) < _MIN_INLIERS:
        return None
    _, v, right_u, right_v = wide.pixels.T
    residuals = model.ideal_pixels(frame.correction, right_u, right_v)[1] - v
    J = model.jacobians(rig, right_u, right_v)[1][:, (model.PITCH, model.ROLL)]
    samples = (_DRAWS.T * len(v)).astype(int)  # RANSAC: two matches give pitch and roll
    steps = -np.linalg.solve(J[samples] + 1e-3 * np.eye(2), residuals[samples, None])[..., 0]
    agreeing = np.abs(residuals + steps @ J.T) < _INLIER_PX
    inliers = agreeing[agreeing.sum(axis=1).argmax()]
    if inliers.sum() < max(_MIN_INLIERS, _MIN_GAIN * np.sum(np.abs(residuals) < _INLIER_PX)):
        return None
    turned = misalignment.copy()
    turned[[model.PITCH, model.ROLL]] -= np.linalg.lstsq(J[inliers], residuals[inliers], rcond=None)[0]
    return turned if np.abs(turned[model.ROTATION]).max() < 1.5 * model.MAX_ANGLE_RAD else None
