"""The mapping stage: each keyframe gets a depth map and a refined motion from the one before."""

import numpy as np

from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.mapping.alignment import Alignment, align
from semidense_slam.mapping.fusion import fuse, propagate
from semidense_slam.mapping.pyramid import build_pyramid
from semidense_slam.mapping.stereo import StereoMatcher
from semidense_slam.mapping.window import Window
from semidense_slam.values import Constraint, DepthMap, Keyframe, KeyframeCandidate

_PRIOR_SHARE = 1e-3  # of the feature prior, where the window counts the same features again
_DIRECT_SHARE = 0.25  # of the direct information, in the window: its errors repeat from keyframe to keyframe


class KeyframeMapper:
    def __init__(self, rig: StereoRig, config: Config) -> None:
        self._config = config
        self._previous: Keyframe | None = None
        refines = config.mapping.window_keyframes > 1 and config.mode in ("slam", "odometry")
        self._window = Window(config.mapping) if refines and config.odometry.patch_tracks else None
        self.set_rig(rig)

    def set_rig(self, rig: StereoRig) -> None:
        self._rig, self._stereo = rig, StereoMatcher(rig, self._config.mapping)

    def map(self, candidate: KeyframeCandidate) -> Keyframe:
        left, right = self._rig.checked(candidate.left), self._rig.checked(candidate.right)
        previous = self._previous
        constraints: tuple[Constraint, ...] = ()
        bias = self._window.bias.coefficients if self._window else None
        if previous is None or previous.segment != candidate.segment:
            depth = self._stereo.match(left, right, dense=True, bias=bias)
            if self._window:
                self._window.restart(candidate.stamp_ns, candidate.tracks)
        else:
            stereo = self._stereo.match(left, right, bias=bias)
            constraints, brightness = self._measure_motion(previous, candidate, stereo)
            carried = propagate(self._rig, previous, left, se3.inverse(constraints[-1].T_from_to), brightness)
            depth = fuse(self._rig, stereo, carried, self._stereo.gradient_pixels(left))
        self._previous = Keyframe(
            candidate.stamp_ns, candidate.segment, left, depth, candidate.T_odom_cam, constraints
        )
        return self._previous

    def _measure_motion(
        self, previous: Keyframe, candidate: KeyframeCandidate, stereo: DepthMap
    ) -> tuple[tuple[Constraint, ...], tuple[float, float]]:
        """The feature prior, refined by direct alignment and the window, and the change of brightness."""
        stamps = previous.stamp_ns, candidate.stamp_ns
        T_prior = se3.between(previous.T_odom_cam, candidate.T_odom_cam)
        prior = np.linalg.inv(candidate.covariance + 1e-12 * np.eye(6))
        if self._config.mode == "features":
            gain = float(candidate.left.mean() + 1) / float(previous.image.mean() + 1)
            return (Constraint(*stamps, T_prior, prior),), (gain, 0.0)
        if self._window or self._config.mode == "direct":
            prior = prior * _PRIOR_SHARE
        coarsest_level = 1 if self._window else 2  # the better the prior, the finer the start
        source = build_pyramid(self._rig, previous.image, previous.depth, coarsest_level)
        target = build_pyramid(self._rig, self._rig.checked(candidate.left), stereo, coarsest_level)
        direct = align(source, target, T_prior, prior)
        link = Constraint(*stamps, T_prior, prior)
        if _is_sound(direct):
            share = _DIRECT_SHARE if self._window else 1.0
            link = Constraint(*stamps, direct.T_source_target, share * direct.information + prior)
        if self._window:
            return self._window.add(self._rig, link, T_prior, candidate.tracks), direct.brightness
        return (link,), direct.brightness


def _is_sound(direct: Alignment) -> bool:
    return direct.converged and direct.overlap > 0.2 and direct.correlation > 0.6
