"""Joint refinement of the latest keyframes' poses with their feature tracks and direct constraints."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.mapping.bundle import eliminate_points
from semidense_slam.mapping.config import MappingConfig
from semidense_slam.mapping.disparity_bias import TERMS, BiasFilter
from semidense_slam.values import Constraint

_MAX_ITERATIONS = 4
_SETTLED = 150.0  # squared deviations of a step, below which the next keyframe finishes the job
_FIXED_SHARE = 0.3  # the oldest views of a full window hold what the tracks that left it had to say
_LINK_CAUCHY_SQUARES = 12.0


@dataclass
class _View:
    stamp_ns: int
    T_cam_world: Pose
    ids: Array
    observations: Array
    link: Constraint  # from the view before


class Window:
    def __init__(self, config: MappingConfig) -> None:
        self._views: deque[_View] = deque(maxlen=config.window_keyframes)
        self.bias = BiasFilter(config)

    def restart(self, stamp_ns: int, tracks: Array) -> None:
        self._views.clear()
        self._append(np.eye(4), tracks, Constraint(stamp_ns, stamp_ns, np.eye(4), np.zeros((6, 6))))

    def add(self, rig: StereoRig, link: Constraint, T_from_to: Pose, tracks: Array) -> tuple[Constraint, ...]:
        """Add the keyframe that `link` leads to, starting at `T_from_to`. Gives the changed motions."""
        self._append(se3.normalized(se3.inverse(T_from_to) @ self._views[-1].T_cam_world), tracks, link)
        views = list(self._views)
        fixed = max(1, round(_FIXED_SHARE * len(views))) if len(views) == self._views.maxlen else 1
        hessian = self._adjust(rig, views, fixed)
        T_view_before, jacobians = (part[fixed - 1 :] for part in _motions(views))
        jacobians = jacobians[:, :, 6:]  # with only the oldest held, as the fixed ones are not really certain
        information = np.linalg.inv(jacobians @ np.linalg.inv(hessian[6:, 6:]) @ jacobians.swapaxes(1, 2))
        information = (information + information.swapaxes(1, 2)) / 2
        motions = zip(views[fixed:], np.linalg.inv(T_view_before), information, strict=True)
        return tuple(Constraint(view.link.from_ns, view.stamp_ns, *rest) for view, *rest in motions)

    def _adjust(self, rig: StereoRig, views: list[_View], fixed: int) -> Array:
        """Move the views from `fixed` on, and give the Hessian of all."""
        tracks = _gather(views, fixed)
        free = slice(6 * fixed, None)
        for iteration in range(_MAX_ITERATIONS):
            poses = np.array([view.T_cam_world for view in views])
            T_view_host = poses[:, None] @ np.linalg.inv(poses)
            hessian, gradient = eliminate_points(*tracks, T_view_host, rig.intrinsics, self.bias.coefficients)
            if iteration == 0:
                gradient += hessian[:, -TERMS:] @ self.bias.update(hessian[6:, 6:], gradient[6:])
            hessian, gradient = hessian[:-TERMS, :-TERMS], gradient[:-TERMS]
            _add_links(views, hessian, gradient)
            steps = -np.linalg.solve(hessian[free, free], gradient[free])
            for view, step in zip(views[fixed:], steps.reshape(-1, 6), strict=True):
                view.T_cam_world = se3.exp(step) @ view.T_cam_world
            if -steps @ gradient[free] < _SETTLED:
                break
        return hessian

    def _append(self, T_cam_world: Pose, tracks: Array, link: Constraint) -> None:
        observations = structured_to_unstructured(tracks, np.float64)[:, 1:]
        self._views.append(_View(link.to_ns, T_cam_world, tracks["id"], observations, link))


def _gather(views: list[_View], fixed: int) -> tuple[Array, Array, Array]:
    """The tracks that tie a free view to another, as `bundle` takes them."""
    ids = np.concatenate([view.ids for view in views])
    order = np.argsort(ids, kind="stable")
    owners = np.repeat(np.arange(len(views)), [len(view.ids) for view in views])[order]
    bounds = np.flatnonzero(np.diff(ids[order].astype(np.int64), prepend=-1, append=-1))
    counts = np.diff(bounds)
    useful = (counts > 1) & (owners[bounds[1:] - 1] >= fixed)
    kept = np.repeat(useful, counts)
    observations = np.concatenate([view.observations for view in views]).take(order[kept], axis=0)
    return np.concatenate([[0], np.cumsum(counts[useful])]), owners[kept], observations


def _motions(views: list[_View]) -> tuple[Array, Array]:
    """T_view_before of each view but the first, and the derivative of its inverse's twist by all steps."""
    poses = np.array([view.T_cam_world for view in views])
    T_view_before = poses[1:] @ np.linalg.inv(poses[:-1])
    jacobians = np.zeros((len(views) - 1, 6, len(views), 6))
    index = np.arange(len(views) - 1)
    jacobians[index, :, index] = [se3.adjoint(T) for T in T_view_before]
    jacobians[index, :, index + 1] = -np.eye(6)
    return T_view_before, jacobians.reshape(len(index), 6, -1)


def _add_links(views: list[_View], hessian: Array, gradient: Array) -> None:
    T_view_before, jacobians = _motions(views)
    errors = T_view_before @ np.array([view.link.T_from_to for view in views[1:]])
    # The errors are small, so their skew part is their logarithm.
    turns = (errors - errors.swapaxes(1, 2))[:, (2, 0, 1), (1, 2, 0)] / 2
    residuals = -np.hstack([errors[:, :3, 3], turns])[:, :, None]
    information = np.array([view.link.information for view in views[1:]])
    information /= 1 + residuals.swapaxes(1, 2) @ information @ residuals / _LINK_CAUCHY_SQUARES
    weighted = (information @ jacobians).reshape(-1, len(gradient)).T
    hessian += weighted @ jacobians.reshape(-1, len(gradient))
    gradient += weighted @ residuals.ravel()
