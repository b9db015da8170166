"""From a pair of images to features of the world, and what is noticed on the way."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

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
_LASTING = [
    *map(int, (Condition.CAMERAS_TURNED, Condition.FIXED_PART, Condition.PROJECTOR, Condition.TOO_FAR))
]


class FrontEnd:
    def __init__(self, rig: StereoRig, config: Config) -> None:
        self._rig, self._config = rig, config.odometry
        self.matcher = Matcher(rig, self._config)  # whose rig has the learnt mask too
        self._repeats, self._stereo = RepeatWatch(), StereoWatch(self.matcher, config)
        self._dots, self._parts = DotFilter(), FixedParts(rig)
        self._faults, self._is_far, self._is_turned = Condition(0), False, False
        self._checked_misalignment = self.matcher.misalignment
        self._switches = 0
        self._is_inspected = self._was_sound = False  # the newest frame, and the one before

    @property
    def realignments(self) -> int:
        return self._stereo.realignments

    @property
    def revision(self) -> int:
        """Changes when the keyframe is outdated by what has been learnt."""
        return self.realignments + self._switches

    @property
    def conditions(self) -> int:
        """Of the newest frame."""
        if self._checked_misalignment is not self.matcher.misalignment:
            self._checked_misalignment = self.matcher.misalignment
            self._is_turned = largest_shift_px(self._rig, self.matcher.misalignment) > _TURNED_PX
        held = self._is_turned, self._parts.mask is not None, self._dots.is_on, self._is_far
        return int(self._faults) + sum(compress(_LASTING, held))

    @property
    def is_calm(self) -> bool:
        """Whether the newest frame may do without `inspect`, if its patches are found in both images."""
        return self._was_sound and not (self._faults or self._dots.is_on or self._stereo.is_wary)

    @property
    def is_faulty(self) -> bool:
        """Whether the newest frame must not be tracked."""
        return bool(self._faults) or self._stereo.suspects_lag

    def set_rig(self, rig: StereoRig) -> None:
        self._rig = rig
        self._apply_mask()

    def admit(self, pair: StereoFrame, velocity: Array) -> FeatureFrame:
        """The next frame, after the checks that need no features. `velocity` is the last one measured."""
        frame = StereoFrame(int(pair.stamp_ns), self._rig.checked(pair.left), self._rig.checked(pair.right))
        self._was_sound, self._is_inspected = not self.is_faulty, False
        self._faults = self._repeats.inspect(frame, velocity) if self._config.watch_stereo else Condition(0)
        features = self.matcher.extract(frame)
        self._stereo.remember(features)
        return features

    def inspect(self, features: FeatureFrame, is_pair: bool = False) -> FeatureFrame:
        """The newest frame as it is to be tracked. `is_pair` if patches have shown its stereo sound."""
        if not self._is_inspected:
            self._is_inspected = True
            features = self._without_dots(features) if self._config.learn_masks else features
            if not self._faults:
                features, self._faults = self._stereo.inspect(features, is_pair)
        return features

    def learn(
        self, images: StereoFrame, T_reckoned_cam: Pose, disparity_px: float, points: Callable[[], Array]
    ) -> None:
        """From a frame whose motion is known. `points` gives rows of u, v and disparity in it."""
        self.matcher.follow_nearness(disparity_px)
        self._is_far = disparity_px < FAR_DISPARITY_PX
        if self._config.learn_masks and self._parts.is_due(images.stamp_ns):
            had_parts = self._parts.mask is not None
            if self._parts.observe(images.stamp_ns, images.left, T_reckoned_cam, points()):
                self._switches += not had_parts
                self._apply_mask()

    def forget_motion(self) -> None:
        self._parts.forget_motion()

    def _without_dots(self, features: FeatureFrame) -> FeatureFrame:
        if not self._dots.is_on:
            if not self._dots.notices(features):
                return features
            self._switches += 1
        return self.matcher.extract(self._dots.apply(features.images))

    def _apply_mask(self) -> None:
        rig, learnt = self._rig, self._parts.mask
        if learnt is not None:
            rig = replace(rig, left_mask=learnt if rig.left_mask is None else learnt * (rig.left_mask != 0))
        self.matcher.set_rig(rig)
