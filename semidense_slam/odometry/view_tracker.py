"""One view's measurement of the body's motion, against a keyframe of its own."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Intrinsics, View, ViewId
from semidense_slam.kernels import brief_kernel
from semidense_slam.kernels.linalg import warp
from semidense_slam.odometry.egomotion import FAR_DISPARITY_PX, Prediction, upper_quartile
from semidense_slam.odometry.estimators import AT_KEYFRAME, DirectEstimator, Estimator, FeatureEstimator, Step
from semidense_slam.odometry.flex import MOUNT_SIGMAS
from semidense_slam.odometry.front_end import FrontEnd
from semidense_slam.odometry.matching import FeatureFrame
from semidense_slam.values import KeyframeCandidate, StereoFrame

_PITCH_YAW, _MAX_MISTAKEN_RAD = slice(3, 5), 0.05
_NO_COVARIANCE = np.zeros((6, 6))


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of the body, as the view took its images."""

    view: "ViewTracker"
    T_reckoned_body: Pose
    T_key_body: Pose  # since the view's own keyframe
    covariance: Array  # since the rig's
    velocity: Array  # the mean since the view's last frame
    step_covariance: Array
    elapsed_s: float

    @cached_property
    def motion(self) -> tuple[float, float]:
        """The sizes of the travel and of the turn since the view's keyframe."""
        (a, _, _, x), (_, b, _, y), (_, _, c, z), _ = self.T_key_body.tolist()
        return math.hypot(x, y, z), math.sqrt(max(3 - a - b - c, 0))


class ViewTracker:
    """It holds a reference: its keyframe, and the last frame that was measured against that."""

    features: FeatureFrame  # of the newest images
    images: StereoFrame  # of the reference's last frame

    def __init__(self, view: View, config: Config) -> None:
        view.stereo.require_size(64)
        self.id: ViewId = view.id
        self.front = FrontEnd(view.stereo, config)
        kind = DirectEstimator if config.mode == "direct" else FeatureEstimator
        self._estimator: Estimator = kind(self.front.matcher, config)
        self._min_inliers = config.odometry.min_inliers
        self.set_mount(view.T_body_cam, MOUNT_SIGMAS[-1] if view.id.pair else 0.0)
        self.step: Step | None = None  # of that last frame; None without a reference
        self.frame_ns = 0  # the rig's stamp for it
        self.T_reckoned_last = self._T_reckoned_key = np.eye(4)  # of the body
        self.last_covariance = self._key_covariance = _NO_COVARIANCE  # of both, since the rig's keyframe
        self.is_resuming = False  # nothing has been measured against the reference yet
        self.is_adrift = False  # and its pose is a guess
        self.is_keyed = False  # the view's keyframe is one of the rig's
        self._revision = self.front.revision  # at the keyframe
        self._flow_points = np.zeros((0, 3))
        self._pending: Step | None = None

    def set_mount(self, T_body_cam: Pose, sigma_rad: float) -> None:
        self.T_body_cam, self.mount_sigma_rad = T_body_cam, sigma_rad
        self._is_body = np.array_equal(T_body_cam, np.eye(4))
        self._T_cam_body, self._adjoint = se3.inverse(T_body_cam), se3.adjoint(T_body_cam)

    def recalibrate(self, misalignment: Array) -> None:
        matcher = self.front.matcher
        old = matcher.correction
        matcher.recalibrate(misalignment)
        if self.step:
            self._estimator.recalibrate(old, matcher.correction)

    def measure(
        self, images: StereoFrame, velocity: Array, prediction: Prediction | None, is_alone: bool
    ) -> Measurement | None:
        """Look at the next images and, given the body's predicted motion, measure that.

        A view that `is_alone` spares no effort. Nothing counts until it is accepted.
        """
        self.features, last, step = self.front.admit(images, velocity), self.step, None
        prediction = prediction and self._in_cam(prediction)
        if last and prediction and self.front.is_calm and not self.is_outdated:
            step = self._estimator.follow_tracks(self.features, last, prediction)
        if step is None and (prediction or not self.id.part):
            self.features = self.front.inspect(self.features)
            if last and prediction and not self.front.is_faulty:
                step = self._estimator.follow(self.features, last, prediction, is_alone)
        if not (step and last and prediction):
            return None
        if prediction.knows_turn and step.disparity_px < FAR_DISPARITY_PX:
            step = _with_turn(step, last.T_key_cam @ prediction.T_last_cam)
        self._pending, elapsed_s = step, (images.stamp_ns - self.images.stamp_ns) * 1e-9
        velocity = se3.log(self._of_body(se3.between(last.T_key_cam, step.T_key_cam))) / elapsed_s
        T_key_body, covariance = self._of_body(step.T_key_cam), self._covariance_of_body(step.covariance)
        if self._key_covariance is not _NO_COVARIANCE:
            covariance = se3.chain_covariance(self._key_covariance, T_key_body, covariance)
        step_covariance = self._covariance_of_body(step.step_covariance)
        return Measurement(
            self,
            self._T_reckoned_key @ T_key_body,
            T_key_body,
            covariance,
            velocity,
            step_covariance,
            elapsed_s,
        )

    def accept(self, frame_ns: int, T_reckoned_body: Pose, covariance: Array) -> None:
        """The measurement holds, and all views together put the body here."""
        assert self._pending
        self.step, self.images, self.frame_ns = self._pending, self.features.images, frame_ns
        self.T_reckoned_last, self.last_covariance = T_reckoned_body, covariance
        self.is_resuming = self.is_adrift = False
        T_reckoned_cam = T_reckoned_body if self._is_body else T_reckoned_body @ self.T_body_cam
        self.front.learn(self.images, T_reckoned_cam, self.step.disparity_px, self._estimator.points)

    @property
    def is_healthy(self) -> bool:
        """Whether its last measurement left no doubt."""
        return self._estimator.is_healthy

    @property
    def is_noise(self) -> bool:
        """Whether the newest images have no more matches than chance gives."""
        return min(self.features.quality.alike, len(self.features.pairs)) < self._min_inliers

    def restart(
        self, frame_ns: int, T_reckoned_body: Pose, covariance: Array, is_adrift: bool
    ) -> KeyframeCandidate | None:
        """Make the newest images the reference, if they show enough."""
        self.front.forget_motion()
        self.features, self.step = self.front.inspect(self.features), None
        if self.front.is_faulty or not self._estimator.restart(self.features):
            return None
        self.step, self.images, self.frame_ns = AT_KEYFRAME, self.features.images, frame_ns
        self.T_reckoned_last = T_reckoned_body
        candidate = self.make_keyframe()
        self.last_covariance = self._key_covariance = covariance
        self.is_keyed, self.is_resuming, self.is_adrift = False, True, is_adrift
        return candidate

    @property
    def is_outdated(self) -> bool:
        """Whether what has been learnt since the keyframe calls for a new one."""
        return self.front.revision != self._revision

    @property
    def flow_px(self) -> float:
        """How far the keyframe's features have moved, on average. A camera that only trembles adds none."""
        if not (self.step and len(self._flow_points)):
            return math.inf
        rig = self.front.matcher.rig
        return _mean_flow(self._flow_points, rig.intrinsics, se3.inverse(self.step.T_key_cam), rig.width / 4)

    def make_keyframe(self) -> KeyframeCandidate:
        """Of the reference's last frame. What concerns the whole rig is left for the caller to fill in."""
        assert self.step
        step, images = self.step, self.images
        tracks, points = self._estimator.make_keyframe(step.T_key_cam)
        self._flow_points = points = np.ascontiguousarray(points, float)
        self.step, self._revision = AT_KEYFRAME, self.front.revision
        self._T_reckoned_key = se3.normalized(self.T_reckoned_last)
        self.mark_keyed()
        if self.features.images is images:
            self.front.inspect(self.features, is_pair=True)
        return KeyframeCandidate(
            *(images.stamp_ns, 0, images.left, images.right, self.T_reckoned_last, _NO_COVARIANCE, tracks),
            disparity_px=step.disparity_px or (upper_quartile(points[:, 2]) if len(points) else 0.0),
            rig=self.front.matcher.rig,
            view=self.id,
        )

    def mark_keyed(self) -> None:
        self.is_keyed, self.is_resuming = True, False
        self.last_covariance = self._key_covariance = _NO_COVARIANCE

    @property
    def feature_count(self) -> int:
        return len(self._flow_points)

    def _of_body(self, T_cam_cam: Pose) -> Pose:
        return T_cam_cam if self._is_body else self.T_body_cam @ T_cam_cam @ self._T_cam_body

    def _covariance_of_body(self, covariance: Array) -> Array:
        return covariance if self._is_body else self._adjoint @ covariance @ self._adjoint.T

    def _in_cam(self, of_body: Prediction) -> Prediction:
        if self._is_body:
            return of_body
        T_last_cam = self._T_cam_body @ of_body.T_last_cam @ self.T_body_cam
        return of_body.seen_through(lambda T, C: (self._of_body(T), self._covariance_of_body(C)), T_last_cam)


def _with_turn(step: Step, T_key_predicted: Pose) -> Step:
    """Before a far scene, the cameras take part of a sideways step for a turn. The gyroscope does not."""
    turn = se3.log(se3.between(step.T_key_cam, T_key_predicted))[_PITCH_YAW]
    if math.hypot(*turn) > _MAX_MISTAKEN_RAD:
        return step
    change = step.covariance[:, _PITCH_YAW] @ np.linalg.solve(step.covariance[_PITCH_YAW, _PITCH_YAW], turn)
    return replace(step, T_key_cam=step.T_key_cam @ se3.exp(change))


@brief_kernel
def _mean_flow(points: Array, rig: Intrinsics, T: Pose, most_px: float) -> float:
    total = 0.0
    for i in range(len(points)):
        x, y = (points[i, 0] - rig.cx) / rig.fx, (points[i, 1] - rig.cy) / rig.fy
        new_x, new_y, _, _ = warp(T, x, y, max(points[i, 2], 0.0) / (rig.fx * rig.baseline_m))
        total += min(math.hypot((new_x - x) * rig.fx, (new_y - y) * rig.fy), most_px)
    return total / len(points)
