"""Find the rows again when the cameras have turned further than the stereo matcher looks."""

import math

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import misalignment as model
from semidense_slam.odometry.matching import FeatureFrame, Matcher

_DRAWS = np.random.default_rng(0).random((48, 2))  # fixed, so that runs repeat
_INLIER_PX = 1.2
_MIN_INLIERS = 25
_ANGLES = [model.PITCH, model.ROLL]


def realign(matcher: Matcher, frame: FeatureFrame) -> tuple[Array, FeatureFrame] | None:
    """The misalignment with the pitch and roll that a wide search agrees on, and the frame paired by it.

    This is only where the search for patches starts; what those measure is self-calibration's to weigh.
    """
    rig, features = matcher.rig, (frame.images, frame.left, frame.right)
    wide = matcher.pair(*features, slack_px=rig.fy * math.tan(model.MAX_ANGLE_RAD))
    if len(wide.pairs) < _MIN_INLIERS:
        return None
    _, v, right_u, right_v = wide.pixels.T
    residuals = model.ideal_pixels(wide.correction, right_u, right_v)[1] - v
    J = model.jacobians(rig, right_u, right_v)[1][:, _ANGLES]
    samples = (_DRAWS * len(v)).astype(int)  # RANSAC: two matches give pitch and roll
    steps = -np.linalg.solve(J[samples] + 1e-3 * np.eye(2), residuals[samples, None])[..., 0]
    agreeing = np.abs(residuals + steps @ J.T) < _INLIER_PX
    inliers = agreeing[agreeing.sum(axis=1).argmax()]
    if inliers.sum() < _MIN_INLIERS:
        return None
    turned = matcher.misalignment.copy()
    turned[_ANGLES] -= np.linalg.lstsq(J[inliers], residuals[inliers], rcond=None)[0]
    if np.abs(turned[model.ROTATION]).max() > 1.5 * model.MAX_ANGLE_RAD:
        return None
    return turned, matcher.pair(*features, correction=matcher.correction_for(turned))
