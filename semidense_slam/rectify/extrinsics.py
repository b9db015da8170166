"""Keep `image_rect` aligned for other nodes, by the rows alone: the rectifier knows nothing of motion.

The state is five small angles about the rectified axes: three by which the right camera is turned against
the left one, and two by which both are turned against the baseline, about y and z. The baseline's length is
not part of it. A Kalman filter carries each angle with its rate, so that a slow bend is followed without lag.
"""

import math
from functools import lru_cache

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry import se3
from semidense_slam.geometry.misalignment import MAX_ANGLE_RAD, ROTATION, jacobians
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.geometry.row_fit import RowFit, fit_rows
from semidense_slam.rectify.matching import Matches, find_matches

_INTERVAL_S = 0.06
_CALM_INTERVALS, _CALM_PX = 4, 0.08  # so many pass between looks, while those move the image so little
_CELLS = 300
_MIN_MATCHES = 25
_MIN_SIGMA_PX = 0.04  # what interpolation and the lens model leave, however sharp a window is
_SEARCH_AFTER_S = 0.5  # without a good estimate for this long, search all the rows that a flex can reach

# For the right camera's x, y and z, and the pair's y and z:
_START_SIGMA_RAD = np.radians([0.5, 0.3, 0.5, 0.1, 0.1])
_ACCELERATION = np.radians([0.05, 0.03, 0.05, 0.005, 0.005])  # rad/s per √s
_BLIND_SIGMA_RAD = np.radians([0.2, 0.1, 0.2, 0.5, 0.5])  # a frame that shows less than this shows nothing
_RATE_MEMORY_S = 5.0
_COAST_S = 0.3
_MAX_RATE_RAD_S = np.radians([1.0, 1.0, 1.0, 0.2, 0.2])
# Turning the pair turns the frame that poses are given in, so the baseline may be off by this much first.
_DEAD_BAND_RAD = np.radians([0, 0, 0, 0.1, 0.1])


class OnlineExtrinsics:
    """Its clock is the frames' stamps, so the same input gives the same result."""

    def __init__(self, rig: StereoRig) -> None:
        self._rig = rig
        masks = [mask for mask in (rig.left_mask, rig.right_mask) if mask is not None]
        self._mask = np.minimum.reduce(masks) if masks else None
        self._state = np.zeros(10)  # angles, then rates
        self._covariance = np.diag(np.r_[_START_SIGMA_RAD, _ACCELERATION] ** 2)
        self._stamp_ns: int | None = None
        self._since_attempt_s = self._since_estimate_s = math.inf
        self._held, self._is_calm = 5, False
        self._matches = Matches(*np.empty((5, 0)))
        self.angles = np.zeros(5)  # those that the tables correct

    def advance(self, stamp_ns: int) -> tuple[Array, Array]:
        """Move on to a frame. Returns the rotations from its view to the left and right calibrated view."""
        elapsed_s = (stamp_ns - (stamp_ns if self._stamp_ns is None else self._stamp_ns)) / 1e9
        elapsed_s = min(elapsed_s, 1.0) if elapsed_s >= 0 else _INTERVAL_S  # a bag may jump back
        self._stamp_ns = stamp_ns
        self._since_attempt_s += elapsed_s
        self._since_estimate_s += elapsed_s
        if self._since_estimate_s > _COAST_S:
            self._state[5:] = 0
        self._predict(elapsed_s)
        wanted = self._state[:5] - np.clip(self._state[:5], -_DEAD_BAND_RAD, _DEAD_BAND_RAD)
        most = _MAX_RATE_RAD_S * min(elapsed_s, 0.1)
        self.angles = self.angles + np.clip(wanted - self.angles, -most, most)
        R_view_left = _rotation(np.array([0.0, *self.angles[3:]]))
        return R_view_left.T, (R_view_left @ _rotation(self.angles[:3])).T

    def observe(self, left: Image, right: Image) -> None:
        """Learn from the pair that was rectified with the rotations of the last `advance`."""
        searching = self._since_estimate_s > _SEARCH_AFTER_S
        if self._since_attempt_s < _INTERVAL_S * (
            3 if searching else _CALM_INTERVALS if self._is_calm else 1
        ):
            return
        self._since_attempt_s = 0.0
        rig = self._rig
        pending_rad = MAX_ANGLE_RAD if searching else np.abs(self._state[:3] - self.angles[:3]).max()
        disparities = -0.02 * rig.width, 0.25 * rig.width
        reduction = max(2, round(rig.width / 400))
        vertical_px = reduction + 1.5 * rig.fy * pending_rad
        self._matches = find_matches(left, right, _CELLS, disparities, vertical_px, reduction, self._mask)
        self.update(self._matches)

    def update(self, matches: Matches) -> None:
        self._held, self._is_calm = 5, False
        if len(matches) < _MIN_MATCHES:
            return
        jacobian = _jacobian(self._rig, matches)
        residuals = matches.vertical - jacobian @ (self._state[:5] - self.angles)
        _, weights, errors = _fit(jacobian, residuals, matches, _START_SIGMA_RAD)
        if not np.median(np.abs(errors)) < 0.5:  # the matches disagree
            return
        # Independent measurements along the eigenvectors, of which the weak ones are left out.
        scaled = jacobian * _BLIND_SIGMA_RAD
        information, directions = np.linalg.eigh(scaled.T * weights @ scaled)
        information, directions = information[information > 1], directions[:, information > 1]
        innovation = (weights * residuals) @ scaled @ directions / information
        H, noise = np.hstack([directions.T / _BLIND_SIGMA_RAD, 0 * directions.T]), np.diag(1 / information)
        gain = np.linalg.solve(H @ self._covariance @ H.T + noise, H @ self._covariance).T
        # Nothing may move an angle that the frame doesn't show: neither its rate nor a correlation.
        shown = (_BLIND_SIGMA_RAD[:, None] * directions) @ H[:, :5]
        gain = (shown @ gain.reshape(2, 5, len(H))).reshape(10, len(H))
        self._state[5:] = shown @ self._state[5:]
        self._state += gain @ innovation
        self._is_calm = bool(np.sqrt(np.mean((jacobian @ gain[:5] @ innovation) ** 2)) < _CALM_PX)
        self._state[:5] = np.clip(self._state[:5], -MAX_ANGLE_RAD, MAX_ANGLE_RAD)
        kept = np.eye(10) - gain @ H
        self._covariance = kept @ self._covariance @ kept.T + gain @ noise @ gain.T
        self._since_estimate_s, self._held = 0.0, 5 - len(information)

    def diagnostics(self) -> dict[str, float | str]:
        names = ("pitch", "yaw", "roll", "baseline_yaw", "baseline_roll")
        state = "tracking" if not self._held else "holding" if self._held == 5 else "partly holding"
        return {
            "extrinsics": state,
            "extrinsics_matches": len(self._matches),
            "epipolar_error_px": self._matches.epipolar_error_px,
            **{f"{name}_deg": math.degrees(angle) for name, angle in zip(names, self.angles, strict=True)},
            "yaw_sigma_deg": math.degrees(math.sqrt(self._covariance[1, 1])),
        }

    def _predict(self, elapsed_s: float) -> None:
        motion, noise = _transition(round(elapsed_s, 4))
        self._state = motion @ self._state
        covariance = motion @ self._covariance @ motion.T + noise
        # However long an angle goes unseen, it is no less known than at the start.
        cap = np.ones(10)
        cap[:5] = np.minimum(1, _START_SIGMA_RAD / np.sqrt(covariance.diagonal()[:5]))
        self._covariance = (covariance + covariance.T) / 2 * np.outer(cap, cap)


@lru_cache(maxsize=16)
def _transition(t: float) -> tuple[Array, Array]:
    """The filter's F and Q over `t` seconds."""
    motion = np.kron([[1, t], [0, math.exp(-t / _RATE_MEMORY_S)]], np.eye(5))
    return motion, np.kron([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], np.diag(_ACCELERATION**2))


def _rotation(vector: Array) -> Array:
    return se3.exp(np.array([0.0, 0.0, 0.0, *vector]))[:3, :3]


def _jacobian(rig: StereoRig, matches: Matches) -> Array:
    """The vertical disparity that each uncorrected angle causes, in pixels a radian.

    Yaw shifts every disparity, and with it the scale of the map, but shows here only as x·y: in the corners.
    """
    by_turn = -jacobians(rig, matches.u - matches.disparity, matches.v)[1][:, ROTATION]
    parallax = rig.fy * matches.disparity / rig.fx
    return np.column_stack([by_turn, parallax * (matches.v - rig.cy) / rig.fy, parallax])


def fit_turn(rig: StereoRig, matches: Matches) -> RowFit:
    """The right camera's rotation that explains one frame's matches best."""
    return _fit(_jacobian(rig, matches)[:, :3], matches.vertical, matches, np.full(3, MAX_ANGLE_RAD))


def _fit(jacobian: Array, residuals: Array, matches: Matches, prior_sigmas: Array) -> RowFit:
    sigmas = np.hypot(matches.sigma, _MIN_SIGMA_PX)
    return fit_rows(*(np.array(own, float, order="C") for own in (jacobian, residuals, sigmas, prior_sigmas)))
