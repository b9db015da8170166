"""The mapping stage: each keyframe gets a depth map, and direct alignment refines its motion."""

from dataclasses import replace

import numpy as np

from semidense_slam.config import Config
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.mapping.alignment import Alignment, align
from semidense_slam.mapping.fusion import fuse, propagate
from semidense_slam.mapping.pyramid import build_pyramid
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.values import Constraint, DepthMap, Keyframe, KeyframeCandidate

_AGREEMENT_CHI_SQUARE = 12.0  # between features and images
_RECALIBRATED_PX = 0.25  # a change of the disparities, after which the earlier depth counts as wrong


class KeyframeMapper:
    def __init__(self, rig: StereoRig, config: Config) -> None:
        self._config = config
        self._previous: Keyframe | None = None
        self._aligned: dict[tuple[int, int], Alignment] = {}  # by the stamps of its two keyframes
        self._misalignment = np.zeros(model.SIZE)  # of the previous keyframe
        self._by_mean_disparity = model.jacobians(rig, *model.pixel_grid(rig))[0].mean(axis=0)
        self.set_rig(rig)

    def set_rig(self, rig: StereoRig) -> None:
        self._rig, self._stereo = rig, StereoMatcher(rig, self._config.mapping)

    def map(self, candidate: KeyframeCandidate) -> Keyframe:
        if candidate.rig and candidate.rig is not self._rig:
            self.set_rig(candidate.rig)
        left, right = self._rig.checked(candidate.left), self._rig.checked(candidate.right)
        previous = self._previous if self._previous and self._previous.segment == candidate.segment else None
        depth = self._stereo.match(
            left, right, previous is None, candidate.misalignment, candidate.disparity_px
        )
        constraints = candidate.constraints
        change = self._by_mean_disparity @ (candidate.misalignment - self._misalignment)
        self._misalignment, self._inflation = candidate.misalignment, candidate.variance_inflation
        if abs(change) > _RECALIBRATED_PX:
            self._aligned.clear()
        elif previous:
            prior = _motion_since(previous, candidate)
            brightness = self._align(previous, candidate, depth, prior)
            constraints = tuple(map(self._fused, constraints))
            T_new_previous = se3.inverse(self._fused(prior).T_from_to)
            carried = propagate(self._rig, previous, left, T_new_previous, brightness)
            depth = fuse(self._rig, depth, carried, self._stereo.gradient_pixels(left))
            oldest_ns = constraints[0].to_ns if constraints else candidate.stamp_ns
            self._aligned = {
                stamps: direct for stamps, direct in self._aligned.items() if stamps[1] >= oldest_ns
            }
        self._previous = Keyframe(
            candidate.stamp_ns,
            candidate.segment,
            left,
            depth,
            candidate.T_reckoned_cam,
            constraints,
            self._rig,
            candidate.gravity,
            candidate.gravity_sigma_rad,
        )
        return self._previous

    def _align(
        self, previous: Keyframe, candidate: KeyframeCandidate, stereo: DepthMap, prior: Constraint
    ) -> tuple[float, float]:
        """Align the images, from where the features put them. Gives the change of brightness."""
        if self._config.mode == "features" or not self._config.mapping.direct_alignment:
            return float(candidate.left.mean() + 1) / float(previous.image.mean() + 1), 0.0
        coarsest_level = 1 if len(candidate.tracks) else 2  # the better the prior, the finer the start
        source = build_pyramid(self._rig, previous.image, previous.depth, coarsest_level)
        target = build_pyramid(self._rig, self._rig.checked(candidate.left), stereo, coarsest_level)
        # A trace of the prior holds what the images leave open; `_fused` gives it its full weight.
        direct = align(source, target, prior.T_from_to, 1e-3 * prior.information)
        if direct.converged and direct.overlap > 0.2 and direct.correlation > 0.6:
            # A keyframe's image and depth serve two alignments, and count half in each.
            self._aligned[prior.from_ns, prior.to_ns] = replace(direct, information=direct.information / 2)
        return direct.brightness

    def _fused(self, features: Constraint) -> Constraint:
        """The two measurements of one motion, each weighed by its information."""
        direct = self._aligned.get((features.from_ns, features.to_ns))
        if direct is None:
            return features
        if self._config.mode == "direct":  # the tracker has measured the same, less well
            return Constraint(features.from_ns, features.to_ns, direct.T_source_target, direct.information)
        difference = se3.log(se3.between(features.T_from_to, direct.T_source_target))
        pull = direct.information @ difference
        agreed_step = np.linalg.solve(features.information + direct.information, pull)
        chi_square = difference @ features.information @ agreed_step / self._inflation
        # Where they disagree, the features give way: patches that slide along edges claim too much.
        information = features.information / max(chi_square / _AGREEMENT_CHI_SQUARE, 1) + direct.information
        step = np.linalg.solve(information, pull)
        return Constraint(features.from_ns, features.to_ns, features.T_from_to @ se3.exp(step), information)


def _motion_since(previous: Keyframe, candidate: KeyframeCandidate) -> Constraint:
    """The features' constraint or, where keyframes were dropped between the two, the reckoned motion."""
    if candidate.constraints and candidate.constraints[-1].from_ns == previous.stamp_ns:
        return candidate.constraints[-1]
    T_previous_cam = se3.between(previous.T_reckoned_cam, candidate.T_reckoned_cam)
    return Constraint(previous.stamp_ns, candidate.stamp_ns, T_previous_cam, np.eye(6))
