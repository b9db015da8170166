"""Two ways to measure how far the camera has moved since the keyframe: by features, and directly."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.mapping.alignment import align
from semidense_slam.mapping.pyramid import Pyramid, build_pyramid, halve_image
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.odometry.egomotion import Motion, upper_quartile
from semidense_slam.odometry.frame_to_frame import FrameToFrame
from semidense_slam.odometry.matching import FeatureFrame, Matcher
from semidense_slam.odometry.realignment import realign
from semidense_slam.odometry.tracks import Tracks
from semidense_slam.values import TRACK_DTYPE, DepthMap, StereoFrame

_MAX_REFINEMENT_CHI_SQUARE = 200.0
_MIN_SURVIVING_SHARE = 0.5
_MIN_PAIRED_SHARE = 0.7  # of the keyframe's stereo matches, below which the rows are sought anew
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
    misalignment: Array
    realignments: int  # how often it has changed `misalignment` itself

    def set_rig(self, rig: StereoRig) -> None: ...

    def recalibrate(self, misalignment: Array) -> None: ...

    def restart(self, frame: StereoFrame) -> bool:
        """Forget the past and make this frame the keyframe, if it shows enough for that."""

    def follow(self, frame: StereoFrame, last: Step, T_last_cam: Pose) -> Step | None:
        """Measure the next frame, given the last one that was measured and a guess at the motion since."""

    def make_keyframe(self, T_key_cam: Pose) -> tuple[Array, Array]:
        """Promote the last frame. Gives its tracks, and rows of u, v and disparity to measure flow by."""


class DirectEstimator:
    """Aligns every frame with the keyframe's semi-dense depth map."""

    def __init__(self, rig: StereoRig, config: Config) -> None:
        self._config = config
        self.misalignment, self.realignments = np.zeros(model.SIZE), 0
        self.set_rig(rig)

    def recalibrate(self, misalignment: Array) -> None:
        self.misalignment = misalignment

    def set_rig(self, rig: StereoRig) -> None:
        self._rig, self._stereo = rig, StereoMatcher(rig, self._config.mapping)
        self._no_depth = DepthMap(np.zeros(rig.shape, np.float32), np.zeros(rig.shape, np.float32))

    def restart(self, frame: StereoFrame) -> bool:
        keyframe = self._with_depth(frame)
        if len(keyframe[0].points) < 10 * self._config.odometry.min_inliers:
            return False
        self._last, self._keyframe = frame, keyframe
        return True

    def follow(self, frame: StereoFrame, last: Step, T_last_cam: Pose) -> Step | None:
        target = build_pyramid(self._rig, frame.left, self._no_depth)
        result = align(self._keyframe, target, last.T_key_cam @ T_last_cam)
        if not (result.overlap > 0.3 and result.correlation > 0.75):
            return None
        self._last = frame
        covariance = np.linalg.inv(result.information)
        inliers = round(result.overlap * len(self._keyframe[0].points))
        is_poor = result.overlap < 0.7 or result.correlation < 0.9
        disparity_px = upper_quartile(self._keyframe[0].points[:, 2]) * self._rig.focal_baseline
        return Step(result.T_source_target, covariance, covariance, inliers, disparity_px, is_poor)

    def make_keyframe(self, T_key_cam: Pose) -> tuple[Array, Array]:
        self._keyframe = self._with_depth(self._last)
        x, y, inverse_depth = self._keyframe[0].points[::10, :3].T
        rays = np.column_stack([x, y, np.ones_like(x)])
        return _NO_TRACKS, np.column_stack(
            [self._rig.project(rays), inverse_depth * self._rig.focal_baseline]
        )

    def _with_depth(self, frame: StereoFrame) -> Pyramid:
        depth = self._stereo.match(frame.left, frame.right, misalignment=self.misalignment)
        return build_pyramid(self._rig, frame.left, depth)


class FeatureEstimator:
    """Circular matching with the frame before gives the motion; patch tracks then tie it to the keyframe."""

    _last: FeatureFrame

    def __init__(self, rig: StereoRig, config: Config) -> None:
        self._config = config.odometry
        self._tracks = Tracks(2 * self._config.features)
        self.misalignment, self.realignments = np.zeros(model.SIZE), 0
        self._self_calibrates, self._usual_pairs = config.self_calibrates, 0
        self._fallback = None
        if self._config.direct_fallback and config.mode != "features":
            halved = {
                "mapping.max_disparity_px": max(config.mapping.max_disparity_px // 2, 32),
                "mapping.min_gradient": max(config.mapping.min_gradient / 2, 0.5),  # as the noise halves too
            }
            self._fallback = DirectEstimator(rig.halved, config.updated(halved))
        self.set_rig(rig)

    def set_rig(self, rig: StereoRig) -> None:
        self._rig, self._matcher = rig, Matcher(rig, self._config)
        self._frame_to_frame = FrameToFrame(rig, self._matcher, self._config)
        self._matcher.correction = model.correction(rig, self.misalignment)
        if self._fallback:
            self._fallback.set_rig(rig.halved)

    def recalibrate(self, misalignment: Array) -> None:
        old = self._matcher.correction
        self._correct(misalignment)
        self._tracks.recalibrate(old, self._matcher.correction)
        self._last = replace(self._last, correction=self._matcher.correction)

    def restart(self, frame: StereoFrame) -> bool:
        features = self._realigned(self._matcher.extract(frame))
        if len(features.pairs) < self._config.min_inliers:
            return False
        self._last = features
        self._tracks.clear()
        return True

    def follow(self, frame: StereoFrame, last: Step, T_last_cam: Pose) -> Step | None:
        features, realignments = self._matcher.extract(frame), self.realignments
        if len(features.pairs) < _MIN_PAIRED_SHARE * self._usual_pairs:
            features = self._realigned(features)
        step = self._step(self._frame_to_frame.measure(self._last, features, se3.inverse(T_last_cam)))
        if step is None or step.inliers < 2 * self._config.min_inliers:
            direct = self._by_images(frame, step.T_key_cam if step else T_last_cam)
            step = direct if direct and (step is None or _refines(direct, step)) else step
        if step is None:
            return None
        self._last = features
        covariance = se3.chain_covariance(last.covariance, step.T_key_cam, step.covariance)
        step = replace(step, T_key_cam=last.T_key_cam @ step.T_key_cam, covariance=covariance)
        step = self._by_tracks(frame, step) if self._config.patch_tracks else step
        return step if self.realignments == realignments else replace(step, needs_keyframe=True)

    def make_keyframe(self, T_key_cam: Pose) -> tuple[Array, Array]:
        tracks, self._usual_pairs = _NO_TRACKS, len(self._last.pairs)
        if self._config.patch_tracks:
            tracks = self._tracks.advance(self._rig, self._matcher, self._last, se3.inverse(T_key_cam))
        return tracks, self._last.points

    def _correct(self, misalignment: Array) -> None:
        self.misalignment, self._matcher.correction = misalignment, model.correction(self._rig, misalignment)
        if self._fallback:
            self._fallback.recalibrate(model.halved(misalignment))

    def _realigned(self, features: FeatureFrame) -> FeatureFrame:
        found = (
            realign(self._rig, self._matcher, features, self.misalignment) if self._self_calibrates else None
        )
        if found is not None:
            self._correct(found)
            self.realignments += 1
            features = self._matcher.pair(features.images, features.left, features.right)
        self._usual_pairs = len(features.pairs)
        return features

    def _step(self, motion: Motion | None) -> Step | None:
        if motion is None or (inliers := np.count_nonzero(motion.inliers)) < self._config.min_inliers:
            return None
        covariance = motion.covariance
        return Step(se3.inverse(motion.T_new_old), covariance, covariance, int(inliers), motion.disparity_px)

    def _by_images(self, frame: StereoFrame, T_last_cam: Pose) -> Step | None:
        """The motion since the last frame, at half resolution, where blur or weak texture hide features."""
        if self._fallback is None or not self._fallback.restart(_halved(self._last.images)):
            return None
        step = self._fallback.follow(_halved(frame), AT_KEYFRAME, T_last_cam)
        return step and replace(step, disparity_px=2 * step.disparity_px)

    def _by_tracks(self, frame: StereoFrame, rough: Step) -> Step:
        T_cam_key = se3.inverse(rough.T_key_cam)
        step = self._step(self._tracks.follow(self._rig, frame.left, self._matcher.valid[0], T_cam_key))
        is_poor = step is None or self._tracks.surviving_share < _MIN_SURVIVING_SHARE
        return replace(step or rough, needs_keyframe=is_poor)


def _refines(direct: Step, rough: Step) -> bool:
    """False where the alignment left the features' covariance far behind, as when it follows a mover."""
    change = se3.log(se3.between(rough.T_key_cam, direct.T_key_cam))
    return bool(change @ np.linalg.solve(rough.covariance, change) < _MAX_REFINEMENT_CHI_SQUARE)


def _halved(frame: StereoFrame) -> StereoFrame:
    return StereoFrame(frame.stamp_ns, halve_image(frame.left), halve_image(frame.right))
