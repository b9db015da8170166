"""Of two rigid motions in the matches, which is the world's.

Things that move, or that ride along, stand in front of the world and fill only a part of the view. So the
world is the one whose own points are far and widely spread, which may well be the fewer.
"""

import math
from dataclasses import replace

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.kernels import brief_kernel
from semidense_slam.odometry import egomotion
from semidense_slam.odometry.egomotion import Matches, Motion, Prediction

_MIN_POINTS = 10  # that only one of the motions explains
_MIN_OUTLIER_SHARE = 0.15
_RIVAL_DRAWS = 30
_PROVEN_VOTE = 0.4
_AGREED_SHARE = 0.8
_PULLED_CHI_SQUARE = 30.0
_FAR_DISPARITY_PX = 3.0  # below which a point is hardly farther
_FARNESS, _COUNT, _HISTORY = 1.2, 0.15, 0.3  # exponents in a claim, beside the spread's 1


@brief_kernel
def extent(points: Array, chosen: Array) -> float:
    """How far and how widely spread the chosen rows of u, v and disparity are, on a scale of its own."""
    count = u = v = uu = uv = vv = depth = 0.0
    for i in range(len(points)):
        if chosen[i]:
            a, b = points[i, 0], points[i, 1]
            count, u, v, uu, uv, vv = count + 1, u + a, v + b, uu + a * a, uv + a * b, vv + b * b
            depth += 1 / (max(points[i, 2], 0.0) + _FAR_DISPARITY_PX)
    if count < 3:
        return 0.0
    uu, uv, vv = uu - u * u / count, uv - u * v / count, vv - v * v / count
    return math.sqrt(max(uu * vv - uv * uv, 0.0)) / count * (depth / count) ** _FARNESS


def claim(points: Array, chosen: Array, votes: Array) -> float:
    """How strongly these points claim to be the world. `votes` is 1 where it was last, and else less."""
    count = max(int(np.count_nonzero(chosen)), 1)
    return extent(points, chosen) * count**_COUNT * float(votes @ chosen / count) ** _HISTORY


def choose(matches: Matches, motion: Motion, votes: Array) -> Motion:
    """`motion`, or one among its outliers that has the stronger claim."""
    others = ~motion.inliers
    if np.count_nonzero(others) < max(_MIN_POINTS, _MIN_OUTLIER_SHARE * len(others)):
        return motion
    rival = egomotion.estimate(matches, others.astype(float), motion.T_new_old, _RIVAL_DRAWS, _MIN_POINTS)
    if rival is None:
        return motion
    own, rivals = motion.inliers & ~rival.inliers, rival.inliers & others
    if np.count_nonzero(rivals) < _MIN_POINTS:
        return motion
    return rival if claim(matches.old, rivals, votes) > claim(matches.old, own, votes) else motion


def by_prediction(
    matches: Matches, motion: Motion, votes: Array, prediction: Prediction
) -> tuple[Motion, bool]:
    """As `choose`, but a motion that the IMU admits goes first, however small a part of the view it has."""
    chosen = choose(matches, motion, votes)
    if prediction.admits(chosen):
        return chosen, True
    others, T_guess = (~chosen.inliers).astype(float), se3.inverse(prediction.T_last_cam)
    rival = egomotion.estimate(matches, others, T_guess, least=_MIN_POINTS) if others.any() else None
    return (rival, True) if rival and prediction.admits(rival) else (chosen, False)


def follow(matches: Matches, T_guess: Pose, votes: Array) -> Motion | None:
    """From a good guess. Where the world was goes first, or a slow mover would pull the fit its way."""
    proven, start = votes > _PROVEN_VOTE, None
    if 2 * _MIN_POINTS < np.count_nonzero(proven) < _AGREED_SHARE * len(votes):
        start = egomotion.refine(matches.only(proven), T_guess)
    motion = egomotion.refine(matches, start.T_new_old if start else T_guess)
    if start and motion:
        pull = se3.log(start.T_new_old @ se3.inverse(motion.T_new_old))
        if pull @ np.linalg.solve(start.covariance, pull) > _PULLED_CHI_SQUARE:
            inliers = np.zeros_like(proven)
            inliers[proven] = start.inliers
            motion = replace(
                start, inliers=inliers, held_back=int(np.count_nonzero(motion.inliers & ~inliers))
            )
        if start.inliers.mean() > _AGREED_SHARE:
            return motion
    return motion and choose(matches, motion, votes)
