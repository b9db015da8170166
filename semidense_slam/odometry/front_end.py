"""From a pair of images to features of the world, and what is noticed on the way."""

from dataclasses import replace

from semidense_slam.arrays import Array, Pose
from semidense_slam.config import Config
from semidense_slam.geometry.misalignment import largest_shift_px
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.odometry.egomotion import FAR_DISPARITY_PX
from semidense_slam.odometry.fixed_parts import FixedParts
from semidense_slam.odometry.matching import FeatureFrame, Matcher
from semidense_slam.odometry.projector import DotFilter
from semidense_slam.odometry.repeats import RepeatWatch
from semidense_slam.odometry.stereo_watch import StereoWatch
from semidense_slam.values import Condition, StereoFrame

_TURNED_PX = 1.2  # sound calibrations leave up to half of that


class FrontEnd:
    def __init__(self, rig: StereoRig, config: Config) -> None:
        self._rig, self._config = rig, config.odometry
        self.matcher = Matcher(rig, self._config)  # whose rig has the learnt mask too
        self._repeats, self._stereo = RepeatWatch(), StereoWatch(self.matcher, config)
        self._dots, self._parts = DotFilter(), FixedParts(rig)
        self._faults, self._is_far = Condition(0), False
        self._switches = 0

    @property
    def realignments(self) -> int:
        return self._stereo.realignments

    @property
    def revision(self) -> int:
        """Changes when the keyframe is outdated by what has been learnt."""
        return self.realignments + self._switches

    @property
    def conditions(self) -> Condition:
        """Of the newest frame."""
        held = {
            Condition.CAMERAS_TURNED: largest_shift_px(self._rig, self.matcher.misalignment) > _TURNED_PX,
            Condition.FIXED_PART: self._parts.mask is not None,
            Condition.PROJECTOR: self._dots.is_on,
            Condition.TOO_FAR: self._is_far,
        }
        return Condition(self._faults + sum(condition for condition, holds in held.items() if holds))

    @property
    def is_faulty(self) -> bool:
        """Whether the newest frame must not be tracked."""
        return bool(self._faults) or self._stereo.suspects_lag

    def set_rig(self, rig: StereoRig) -> None:
        self._rig = rig
        self._apply_mask()

    def extract(self, pair: StereoFrame, velocity: Array) -> FeatureFrame:
        """`velocity` is the last one measured."""
        frame = StereoFrame(int(pair.stamp_ns), self._rig.checked(pair.left), self._rig.checked(pair.right))
        features = self._without_dots(frame) if self._config.learn_masks else self.matcher.extract(frame)
        self._faults = self._repeats.inspect(frame, velocity) if self._config.watch_stereo else Condition(0)
        if self._faults:
            self._stereo.remember(features)
        else:
            features, self._faults = self._stereo.inspect(features)
        return features

    def learn(self, features: FeatureFrame, T_reckoned_cam: Pose, disparity_px: float) -> None:
        """From a frame whose motion is known."""
        self.matcher.follow_nearness(disparity_px)
        self._is_far = disparity_px < FAR_DISPARITY_PX
        images = features.images
        if self._config.learn_masks and self._parts.is_due(images.stamp_ns):
            had_parts = self._parts.mask is not None
            if self._parts.observe(images.stamp_ns, images.left, T_reckoned_cam, features.points):
                self._switches += not had_parts
                self._apply_mask()

    def forget_motion(self) -> None:
        self._parts.forget_motion()

    def _without_dots(self, frame: StereoFrame) -> FeatureFrame:
        if not self._dots.is_on:
            features = self.matcher.extract(frame)
            if not self._dots.notices(features):
                return features
            self._switches += 1
        return self.matcher.extract(self._dots.apply(frame))

    def _apply_mask(self) -> None:
        rig, learnt = self._rig, self._parts.mask
        if learnt is not None:
            rig = replace(rig, left_mask=learnt if rig.left_mask is None else learnt * (rig.left_mask != 0))
        self.matcher.set_rig(rig)
