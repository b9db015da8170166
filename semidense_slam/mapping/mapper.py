"""The mapping stage: each keyframe gets a depth map, and direct alignment refines its motion."""

from dataclasses import replace

import cv2
import numpy as np

from semidense_slam.arrays import Pose
from semidense_slam.config import Config
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig, ViewId
from semidense_slam.mapping.alignment import align
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.mapping.fusion import fuse, propagate
from semidense_slam.mapping.pyramid import Pyramid, build_pyramid, with_depth
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.values import Constraint, DepthMap, Keyframe, KeyframeCandidate

_AGREEMENT_CHI_SQUARE = 12.0  # between features and images
_PERIPHERY_GRADIENT = 0.3  # of `min_gradient`: its pixels average more raw ones, and vignetting dims them
_RECALIBRATED_PX = 0.25  # a change of the disparities, after which the earlier depth counts as wrong


class KeyframeMapper:
    """Every view gets depth. One is aligned: the others add little to its six numbers but their time."""

    def __init__(self, rig: StereoRig, config: Config) -> None:
        self._rig, self._config = rig, config
        self._views: dict[ViewId, _ViewMapper] = {}
        self._segment: int | None = None
        self._last_target: Pyramid = ()
        self._aligned: dict[tuple[int, int], Constraint] = {}  # by the stamps of its two keyframes

    def map(self, candidate: KeyframeCandidate) -> Keyframe:
        is_first, self._segment = candidate.segment != self._segment, candidate.segment
        self._inflation = candidate.variance_inflation
        mappers = [self._mapper_for(own) for own in candidate.views]
        depths = [
            mapper.stereo_depth(own, dense=is_first and own is candidate)
            for mapper, own in zip(mappers, candidate.views, strict=True)
        ]
        brightness = None
        if mappers[0].previous is None:
            self._aligned.clear()
        elif self._config.mode != "features" and self._config.mapping.direct_alignment:
            brightness = self._align(mappers[0], candidate, depths[0])
        oldest_ns = candidate.constraints[0].to_ns if candidate.constraints else candidate.stamp_ns
        self._aligned = {stamps: direct for stamps, direct in self._aligned.items() if stamps[1] >= oldest_ns}
        constraints = tuple(map(self._fused, candidate.constraints))
        first, *further = (
            mapper.finish(own, depth, constraints, brightness if own is candidate else None)
            for mapper, own, depth in zip(mappers, candidate.views, depths, strict=True)
        )
        return replace(first, constraints=constraints, further_views=tuple(further))

    def _mapper_for(self, candidate: KeyframeCandidate) -> "_ViewMapper":
        rig, known = candidate.rig or self._rig, self._views.get(candidate.view)
        if known is None or known.rig.shape != rig.shape:
            config = self._config.mapping
            if candidate.view.part:
                config = replace(config, min_gradient=max(_PERIPHERY_GRADIENT * config.min_gradient, 0.5))
            known = self._views[candidate.view] = _ViewMapper(rig, config)
        known.set_rig(rig)
        return known

    def _align(
        self, mapper: "_ViewMapper", candidate: KeyframeCandidate, stereo: DepthMap
    ) -> tuple[float, float]:
        """Align the images, from where the features put them. Gives the change of brightness."""
        previous, rig = mapper.previous, mapper.rig
        assert previous
        prior = _motion_since(previous, candidate, candidate.constraints)
        coarsest_level = 1 if len(candidate.tracks) else 2  # the better the prior, the finer the start
        last = self._last_target
        if (
            len(last) > coarsest_level
            and last[0].image is previous.image
            and last[0].valid is rig.left_interior
        ):
            source = with_depth(last, previous.depth)
        else:
            source = build_pyramid(rig, previous.image, previous.depth, coarsest_level)
        self._last_target = target = build_pyramid(rig, rig.checked(candidate.left), stereo, coarsest_level)
        of_cameras = _between_mounts(prior, previous.T_body_cam, candidate.T_body_cam)
        # A trace of the prior holds what the images leave open; `_fused` gives it its full weight.
        direct = align(source, target, of_cameras.T_from_to, 1e-3 * of_cameras.information)
        if direct.converged and direct.overlap > 0.2 and direct.correlation > 0.6:
            # A keyframe's image and depth serve two alignments, and count half in each.
            measured = replace(prior, T_from_to=direct.T_source_target, information=direct.information / 2)
            self._aligned[prior.from_ns, prior.to_ns] = _between_mounts(
                measured, se3.inverse(previous.T_body_cam), se3.inverse(candidate.T_body_cam)
            )
        return direct.brightness

    def _fused(self, features: Constraint) -> Constraint:
        """The two measurements of one motion, each weighed by its information."""
        direct = self._aligned.get((features.from_ns, features.to_ns))
        if direct is None:
            return features
        if self._config.mode == "direct":  # the tracker has measured the same, less well
            return direct
        difference = se3.log(se3.between(features.T_from_to, direct.T_from_to))
        pull = direct.information @ difference
        agreed_step = np.linalg.solve(features.information + direct.information, pull)
        chi_square = difference @ features.information @ agreed_step / self._inflation
        # Where they disagree, the features give way: patches that slide along edges claim too much.
        information = features.information / max(chi_square / _AGREEMENT_CHI_SQUARE, 1) + direct.information
        step = np.linalg.solve(information, pull)
        return Constraint(features.from_ns, features.to_ns, features.T_from_to @ se3.exp(step), information)


class _ViewMapper:
    def __init__(self, rig: StereoRig, config: MappingConfig) -> None:
        self.rig, self._config, self._stereo = rig, config, StereoMatcher(rig, config)
        self.previous: Keyframe | None = None  # if its depth is worth carrying on
        self._misalignment = np.zeros(model.SIZE)  # of the previous keyframe
        self._by_mean_disparity = model.jacobians(rig, *model.pixel_grid(rig))[0].mean(axis=0)

    def set_rig(self, rig: StereoRig) -> None:
        if rig is not self.rig:
            self.rig, self._stereo = rig, StereoMatcher(rig, self._config)

    def stereo_depth(self, candidate: KeyframeCandidate, dense: bool) -> DepthMap:
        change = self._by_mean_disparity @ (candidate.misalignment - self._misalignment)
        self._misalignment = candidate.misalignment
        if self.previous and (abs(change) > _RECALIBRATED_PX or self.previous.segment != candidate.segment):
            self.previous = None
        return self._stereo.match(
            candidate.left, candidate.right, dense, candidate.misalignment, candidate.disparity_px
        )

    def finish(
        self,
        candidate: KeyframeCandidate,
        depth: DepthMap,
        constraints: tuple[Constraint, ...],
        brightness: tuple[float, float] | None,
    ) -> Keyframe:
        """Fuse a centre's stereo depth with that of the keyframe before. The periphery passes too quickly."""
        left = self.rig.checked(candidate.left)
        if (previous := self.previous) and not candidate.view.part:
            motion = _motion_since(previous, candidate, constraints)
            T_new_previous = se3.between(motion.T_from_to @ candidate.T_body_cam, previous.T_body_cam)
            gain = (cv2.mean(left)[0] + 1) / (cv2.mean(previous.image)[0] + 1)
            carried = propagate(self.rig, previous, left, T_new_previous, brightness or (gain, 0.0))
            depth = fuse(self.rig, depth, carried, self._stereo.gradient_pixels(left))
        self.previous = Keyframe(
            *(candidate.stamp_ns, candidate.segment, left, depth, candidate.T_reckoned_cam, (), self.rig),
            gravity=candidate.gravity,
            gravity_sigma_rad=candidate.gravity_sigma_rad,
            view=candidate.view,
            T_body_cam=candidate.T_body_cam,
            mount_sigma_rad=candidate.mount_sigma_rad,
        )
        return self.previous


def _motion_since(
    previous: Keyframe, candidate: KeyframeCandidate, constraints: tuple[Constraint, ...]
) -> Constraint:
    """The newest constraint or, where keyframes lie between the two, the reckoned motion."""
    if constraints and constraints[-1].from_ns == previous.stamp_ns:
        return constraints[-1]
    T_previous_cam = se3.between(previous.T_reckoned_cam, candidate.T_reckoned_cam)
    return Constraint(previous.stamp_ns, candidate.stamp_ns, T_previous_cam, np.eye(6))


def _between_mounts(motion: Constraint, T_from_mount: Pose, T_to_mount: Pose) -> Constraint:
    carry = se3.adjoint(T_to_mount)
    T_from_to = se3.between(T_from_mount, motion.T_from_to @ T_to_mount)
    return Constraint(motion.from_ns, motion.to_ns, T_from_to, carry.T @ motion.information @ carry)
