"""Joint refinement of the latest keyframes' poses with their feature tracks and direct constraints."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.mapping.bundle import eliminate_points, move_points
from semidense_slam.values import Constraint

_ITERATIONS = 3
_INFORMATION_SCALE = 1.0
FIXED = 0.3


@dataclass
class _View:
    stamp_ns: int
    T_cam_world: Pose
    ids: Array
    observations: Array
    link: Constraint | None  # from the view before


class Window:
    def __init__(self, size: int) -> None:
        self._views: deque[_View] = deque(maxlen=size)

    def restart(self, stamp_ns: int, tracks: Array) -> None:
        self._views.clear()
        self._append(stamp_ns, np.eye(4), tracks, None)

    def add(self, rig: StereoRig, link: Constraint, T_from_to: Pose, tracks: Array) -> tuple[Constraint, ...]:
        """Add the keyframe that `link` leads to, starting at `T_from_to`. Gives the motions that have changed."""
        self._append(
            link.to_ns, se3.normalized(se3.inverse(T_from_to) @ self._views[-1].T_cam_world), tracks, link
        )
        views = list(self._views)
        # Once the window slides, its oldest views hold what the tracks that left it had to say.
        fixed = max(1, round(FIXED * len(views))) if len(views) == self._views.maxlen else 1
        hessian = _adjust(rig, views, fixed)
        covariance = np.zeros_like(hessian)
        covariance[6:, 6:] = np.linalg.inv(hessian[6:, 6:])
        return tuple(_motion(views, covariance, index) for index in range(fixed, len(views)))

    def _append(self, stamp_ns: int, T_cam_world: Pose, tracks: Array, link: Constraint | None) -> None:
        observations = structured_to_unstructured(tracks, np.float64)[:, 1:]
        self._views.append(_View(stamp_ns, T_cam_world, tracks["id"], observations, link))


def _gather(rig: StereoRig, views: list[_View], fixed: int) -> tuple[Array, Array, Array, Array]:
    """The tracks that tie a free view to another, as `bundle` takes them."""
    ids = np.concatenate([view.ids for view in views])
    order = np.argsort(ids, kind="stable")
    owners = np.repeat(np.arange(len(views)), [len(view.ids) for view in views])[order]
    _, firsts, counts = np.unique(ids[order], return_index=True, return_counts=True)
    useful = (counts > 1) & (owners[firsts + counts - 1] >= fixed)
    kept = np.repeat(useful, counts)
    observations = np.concatenate([view.observations for view in views])[order[kept]]
    starts = np.concatenate([[0], np.cumsum(counts[useful])])
    points = (observations[starts[:-1], :3] - (rig.cx, rig.cy, 0)) / (rig.fx, rig.fy, rig.focal_baseline)
    return points, starts, owners[kept], observations


def _adjust(rig: StereoRig, views: list[_View], fixed: int) -> Array:
    """Move the views from `fixed` on, and give the Hessian of all."""
    points, starts, owners, observations = _gather(rig, views, fixed)
    T_world_host = np.linalg.inv([view.T_cam_world for view in views])
    free, steps = slice(6 * fixed, None), np.zeros((len(views), 6))
    for iteration in range(_ITERATIONS + 1):
        T_view_host = np.array([view.T_cam_world for view in views])[:, None] @ T_world_host
        hessian, gradient, *answer = eliminate_points(
            points, starts, owners, observations, T_view_host, rig.intrinsics
        )
        if iteration:  # the points start from a single look, so they settle first
            _add_links(views, hessian, gradient)
            steps[fixed:] = -np.linalg.solve(hessian[free, free], gradient[free]).reshape(-1, 6)
            for view, step in zip(views[fixed:], steps[fixed:], strict=True):
                view.T_cam_world = se3.exp(step) @ view.T_cam_world
        move_points(points, starts, owners, *answer, steps)
    return hessian


def _relative(views: list[_View], index: int) -> tuple[Pose, Array]:
    """T_view_before, and the derivative of its inverse's twist by the steps of both views."""
    T_view_before = views[index].T_cam_world @ se3.inverse(views[index - 1].T_cam_world)
    return T_view_before, np.hstack([se3.adjoint(T_view_before), -np.eye(6)])


def _add_links(views: list[_View], hessian: Array, gradient: Array) -> None:
    for index in range(1, len(views)):
        link = views[index].link
        assert link is not None
        T_view_before, jacobian = _relative(views, index)
        residual = -se3.log(T_view_before @ link.T_from_to)
        weighted = jacobian.T @ link.information / (1 + residual @ link.information @ residual / 12)
        both = slice(6 * index - 6, 6 * index + 6)
        hessian[both, both] += weighted @ jacobian
        gradient[both] += weighted @ residual


def _motion(views: list[_View], covariance: Array, index: int) -> Constraint:
    T_view_before, jacobian = _relative(views, index)
    both = slice(6 * index - 6, 6 * index + 6)
    information = _INFORMATION_SCALE * np.linalg.inv(jacobian @ covariance[both, both] @ jacobian.T)
    stamps = views[index - 1].stamp_ns, views[index].stamp_ns
    return Constraint(*stamps, se3.inverse(T_view_before), (information + information.T) / 2)
