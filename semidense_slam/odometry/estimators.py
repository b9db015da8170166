"""Two ways to measure how far the camera has moved since the keyframe: by features, and directly."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.misalignment import Correction
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.mapping.alignment import Alignment, align
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.mapping.pyramid import Pyramid, build_pyramid, halve_image
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.odometry.egomotion import Motion, Prediction, upper_quartile
from semidense_slam.odometry.frame_to_frame import FrameToFrame
from semidense_slam.odometry.matching import FeatureFrame, Matcher
from semidense_slam.odometry.tracks import FOUND_SHARE, Tracks
from semidense_slam.values import TRACK_DTYPE, DepthMap, StereoFrame

_MAX_REFINEMENT_CHI_SQUARE = 200.0
_MIN_SURVIVING_SHARE = 0.4
_MIN_DEPTH_AGREEMENT = 0.7
_MAX_FALLBACK_SIGMA = 0.004  # of the position, in scene depths
_NO_TRACKS = np.zeros(0, TRACK_DTYPE)


@dataclass(frozen=True, eq=False)
class Step:
    T_key_cam: Pose
    covariance: Array  # of T_key_cam
    step_covariance: Array  # of the motion since the frame before
    inliers: int
    disparity_px: float  # of the nearer points, which give the step its scale
    needs_keyframe: bool = False  # the keyframe has become a poor reference, whatever the flow


AT_KEYFRAME = Step(np.eye(4), np.zeros((6, 6)), np.zeros((6, 6)), 0, 0.0)


class Estimator(Protocol):
    """Each takes the rig and the misalignment from its `Matcher`, where they may change."""

    @property
    def is_healthy(self) -> bool: ...

    def restart(self, frame: FeatureFrame) -> bool:
        """Forget the past and make this frame the keyframe, if it shows enough for that."""

    def follow(self, frame: FeatureFrame, last: Step, prediction: Prediction, is_alone: bool) -> Step | None:
        """Measure the next frame, given the last one that was measured and a guess at the motion since."""

    def follow_tracks(self, frame: FeatureFrame, last: Step, prediction: Prediction) -> Step | None:
        """The same without detecting features, where that leaves no doubt. A failure changes nothing."""

    def points(self) -> Array:
        """Rows of u, v and disparity in the last frame."""

    def make_keyframe(self, T_key_cam: Pose) -> tuple[Array, Array]:
        """Promote the last frame. Gives its tracks, and rows of u, v and disparity to measure flow by."""

    def recalibrate(self, old: Correction, new: Correction) -> None:
        """Self-calibration knows better of the frames that it holds."""


class DirectEstimator:
    """Aligns every frame with the keyframe's semi-dense depth map."""

    is_healthy = False

    def __init__(self, matcher: Matcher, config: Config) -> None:
        self._matcher, self._config = matcher, config
        self._pyramids = _Pyramids(matcher, config.mapping)
        self._no_depth = DepthMap(*np.zeros((2, *matcher.rig.shape), np.float32))

    def restart(self, frame: FeatureFrame) -> bool:
        keyframe = self._pyramids.with_depth(frame.images)
        if len(keyframe[0].points) < 10 * self._config.odometry.min_inliers:
            return False
        self._last, self._keyframe = frame.images, keyframe
        return True

    def follow(self, frame: FeatureFrame, last: Step, prediction: Prediction, is_alone: bool) -> Step | None:
        target = build_pyramid(self._matcher.rig, frame.images.left, self._no_depth)
        result = align(self._keyframe, target, last.T_key_cam @ prediction.T_last_cam)
        if step := _direct_step(result, self._keyframe, self._matcher.rig):
            self._last = frame.images
        return step

    def follow_tracks(self, frame: FeatureFrame, last: Step, prediction: Prediction) -> Step | None:
        return None

    def points(self) -> Array:
        return self._matcher.extract(self._last).points

    def make_keyframe(self, T_key_cam: Pose) -> tuple[Array, Array]:
        self._keyframe, rig = self._pyramids.with_depth(self._last), self._matcher.rig
        x, y, inverse_depth = self._keyframe[0].points[::10, :3].T
        rays = np.column_stack([x, y, np.ones_like(x)])
        return _NO_TRACKS, np.column_stack([rig.project(rays), inverse_depth * rig.focal_baseline])

    def recalibrate(self, old: Correction, new: Correction) -> None:
        pass


class FeatureEstimator:
    """Circular matching with the frame before gives the motion; patch tracks then tie it to the keyframe.

    While the tracks are healthy, they do without the matching.
    """

    _last: FeatureFrame
    _keyframe_points: Array
    _has_features: bool  # whether those of the last frame have been found

    def __init__(self, matcher: Matcher, config: Config) -> None:
        self._matcher, self._config = matcher, config.odometry
        self._frame_to_frame = FrameToFrame(matcher, self._config)
        self._tracks = Tracks(2 * self._config.features)
        self._fallback = None
        if self._config.direct_fallback and config.mode != "features":
            self._fallback = _Pyramids(matcher, config.mapping, is_halved=True)

    @property
    def is_healthy(self) -> bool:
        return self._tracks.are_healthy

    def recalibrate(self, old: Correction, new: Correction) -> None:
        self._tracks.recalibrate(old, new)
        self._last = self._last.recalibrated(new)

    def restart(self, frame: FeatureFrame) -> bool:
        if len(frame.pairs) < self._config.min_inliers:
            return False
        self._last, self._has_features = frame, True
        self._tracks.clear()
        return True

    def follow(self, frame: FeatureFrame, last: Step, prediction: Prediction, is_alone: bool) -> Step | None:
        step = self._step(self._frame_to_frame.measure(self._last, frame, prediction))
        if is_alone and (step is None or step.inliers < 2 * self._config.min_inliers):
            direct = self._by_images(frame.images, step.T_key_cam if step else prediction.T_last_cam)
            step = direct if direct and (step is None or _refines(direct, step)) else step
        if step is None or (prediction.is_refuted and prediction.is_refuted(step.T_key_cam, step.covariance)):
            return None
        self._last, self._has_features = frame, True
        covariance = se3.chain_covariance(last.covariance, step.T_key_cam, step.covariance)
        step = replace(step, T_key_cam=last.T_key_cam @ step.T_key_cam, covariance=covariance)
        if self._config.patch_tracks:
            return self._by_tracks(frame.images, step, last, prediction)
        self._frame_to_frame.confirm(None)
        return step

    def follow_tracks(self, frame: FeatureFrame, last: Step, prediction: Prediction) -> Step | None:
        if not self._tracks.are_healthy or frame.correction != self._last.correction:
            return None
        T_cam_key, votes = se3.inverse(last.T_key_cam @ prediction.T_last_cam), self._frame_to_frame.votes

        def is_expected(motion: Motion) -> bool:
            is_plausible = prediction.is_plausible
            return not is_plausible or is_plausible(
                se3.inverse(motion.T_new_old @ last.T_key_cam), motion.covariance
            )

        motion = self._tracks.follow_alone(
            self._matcher,
            self._last.images.left,
            frame.images,
            T_cam_key,
            votes,
            is_expected,
            prediction.knows_turn,
        )
        if not (step := self._step(motion)):
            return None
        self._last, self._has_features = frame, False
        self._frame_to_frame.confirm(self._tracks.seen_points())
        return replace(step, needs_keyframe=True) if self._has_few_tracks else step

    @property
    def _has_few_tracks(self) -> bool:
        return self._tracks.surviving_share < _MIN_SURVIVING_SHARE or self._tracks.found_share < FOUND_SHARE

    def points(self) -> Array:
        if self._has_features:
            return self._last.points
        # What is fixed to the camera has no track, but is still where the keyframe saw it.
        return np.concatenate([self._keyframe_points, self._tracks.seen_points()])

    def make_keyframe(self, T_key_cam: Pose) -> tuple[Array, Array]:
        tracks = _NO_TRACKS
        if self._config.patch_tracks:
            tracks = self._tracks.advance(self._matcher, self._last, se3.inverse(T_key_cam))
        self._keyframe_points = self._last.points
        return tracks, self._keyframe_points

    def _step(self, motion: Motion | None) -> Step | None:
        if motion is None or (inliers := np.count_nonzero(motion.inliers)) < self._config.min_inliers:
            return None
        # As those points are seen now, however long ago the keyframe was.
        covariance, inverse_depth = motion.covariance, motion.disparity_px / self._matcher.rig.focal_baseline
        disparity_px = motion.disparity_px / max(1 + float(motion.T_new_old[2, 3]) * inverse_depth, 0.25)
        return Step(se3.inverse(motion.T_new_old), covariance, covariance, int(inliers), disparity_px)

    def _by_images(self, frame: StereoFrame, T_last_cam: Pose) -> Step | None:
        """The motion since the last frame, where blur or weak texture hide features.

        Nothing else vouches for it, so it must converge, fit the new frame's own depth and leave no direction
        open.
        """
        if self._fallback is None:
            return None
        source = self._fallback.with_depth(self._last.images)
        if len(source[0].points) < 10 * self._config.min_inliers:
            return None
        result = align(source, self._fallback.with_depth(frame), T_last_cam)
        step = _direct_step(result, source, self._matcher.rig)
        if not (step and result.converged and result.depth_agreement > _MIN_DEPTH_AGREEMENT):
            return None
        depth_m = self._matcher.rig.focal_baseline / step.disparity_px
        return step if np.trace(step.covariance[:3, :3]) < (_MAX_FALLBACK_SIGMA * depth_m) ** 2 else None

    def _by_tracks(self, frame: StereoFrame, rough: Step, last: Step, prediction: Prediction) -> Step:
        T_cam_key = se3.inverse(rough.T_key_cam)
        step = self._step(
            self._tracks.follow(self._matcher, frame.left, T_cam_key, self._frame_to_frame.votes)
        )
        if step and (is_plausible := prediction.is_plausible):
            motions = (
                (se3.between(last.T_key_cam, own.T_key_cam), own.step_covariance) for own in (step, rough)
            )
            if not is_plausible(*next(motions)) and is_plausible(
                *next(motions)
            ):  # the tracks ride on a mover
                step = None
                self._tracks.clear()
        self._frame_to_frame.confirm(self._tracks.seen_points() if step else None)
        is_poor = step is None or self._has_few_tracks
        return replace(step or rough, needs_keyframe=is_poor)


class _Pyramids:
    """Frames with their stereo depth, as direct alignment takes them."""

    def __init__(self, matcher: Matcher, config: MappingConfig, is_halved: bool = False) -> None:
        self._matcher, self._config, self._is_halved = matcher, config, is_halved
        if is_halved:  # the noise halves too
            halved = max(config.max_disparity_px // 2, 32), max(config.min_gradient / 2, 0.5)
            self._config = replace(config, max_disparity_px=halved[0], min_gradient=halved[1])
        self._stereo: StereoMatcher | None = None
        self._newest: tuple[StereoFrame, Pyramid] | None = None

    def with_depth(self, frame: StereoFrame) -> Pyramid:
        if self._newest and self._newest[0] is frame:
            return self._newest[1]
        rig, misalignment, (left, right) = (
            self._matcher.rig,
            self._matcher.misalignment,
            (frame.left, frame.right),
        )
        if self._is_halved:
            rig, misalignment, left, right = (
                rig.halved,
                model.halved(misalignment),
                halve_image(left),
                halve_image(right),
            )
        if self._stereo is None or self._stereo.rig is not rig:
            self._stereo = StereoMatcher(rig, self._config)
        self._newest = (
            frame,
            build_pyramid(rig, left, self._stereo.match(left, right, misalignment=misalignment)),
        )
        return self._newest[1]


def _direct_step(result: Alignment, source: Pyramid, rig: StereoRig) -> Step | None:
    if not (result.overlap > 0.3 and result.correlation > 0.75):
        return None
    points, covariance = source[0].points, np.linalg.inv(result.information)
    is_poor = result.overlap < 0.7 or result.correlation < 0.9
    inliers, disparity_px = (
        round(result.overlap * len(points)),
        upper_quartile(points[:, 2]) * rig.focal_baseline,
    )
    return Step(result.T_source_target, covariance, covariance, inliers, disparity_px, is_poor)


def _refines(direct: Step, rough: Step) -> bool:
    """False where the alignment left the features' covariance far behind, as when it follows a mover."""
    change = se3.log(se3.between(rough.T_key_cam, direct.T_key_cam))
    return bool(change @ np.linalg.solve(rough.covariance, change) < _MAX_REFINEMENT_CHI_SQUARE)
