"""Where the cameras' unknowns stand in the window's vector, and how each view depends on them.

A keyframe's block holds the body's step, each pair's misalignment and error in focal length, and each further
pair's deviation from its mount. After all blocks come the corrections of those mounts, and what each view of
the periphery adds to its pair's misalignment. A view's camera is at

    T_world_body @ T_body_shot @ T_body_centre @ exp(mount + deviation) @ T_centre_cam
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Rig, View, ViewId
from semidense_slam.odometry.bundle import BLOCK, FOCAL

_POSE, _MISALIGNMENT = np.arange(6), np.arange(model.SIZE)
_IDENTITY = np.eye(4)
_PAIR = model.SIZE + 1  # with the focal length
_GENERATORS = np.array([se3.skew(axis).ravel() for axis in np.eye(3)])


class Unknowns:
    """A keyframe is given by its place in the window, or by an array of places with one column."""

    def __init__(self, rig: Rig) -> None:
        self.keyframes = 0
        self.set_rig(rig)
        self._pairs = list(rig.centres)
        self._periphery = [view.id for view in rig.views if view.id.part]
        self.further_pairs = self._pairs[1:]
        self.block = 6 + _PAIR * len(self._pairs) + 6 * len(self.further_pairs)
        self.shared = 6 * len(self.further_pairs) + model.SIZE * len(self._periphery)

    def set_rig(self, rig: Rig) -> None:
        """With the same views."""
        self.rig = rig
        self._dependences: dict[tuple[ViewId, int], _Dependence] = {}
        self._T_centre_cams = {
            view.id: se3.between(rig.centres[view.id.pair].T_body_cam, view.T_body_cam) for view in rig.views
        }

    @property
    def size(self) -> int:
        return self.keyframes * self.block + self.shared

    @property
    def every(self) -> Array:
        return np.arange(self.keyframes)[:, None]

    def pose(self, keyframe: int | Array) -> Array:
        return self._start(keyframe) + _POSE

    def misalignment(self, keyframe: int | Array, pair: int) -> Array:
        return self._start(keyframe) + 6 + self._pairs.index(pair) * _PAIR + _MISALIGNMENT

    def focal(self, keyframe: int | Array, pair: int) -> Array:
        return self.misalignment(keyframe, pair)[..., -1:] + 1

    def deviation(self, keyframe: int | Array, pair: int) -> Array:
        return self.pose(keyframe) + _PAIR * len(self._pairs) + 6 * self._pairs.index(pair)

    def mount(self, pair: int) -> Array:
        return self.keyframes * self.block + 6 * self.further_pairs.index(pair) + _POSE

    def periphery(self, view: View) -> Array:
        return (
            self.size - model.SIZE * (len(self._periphery) - self._periphery.index(view.id)) + _MISALIGNMENT
        )

    def of_misalignment(self, view: View) -> tuple[Array, Array]:
        """For each keyframe the unknowns that the view's misalignment is made of, and the matrix for that."""
        return self._dependence(view)[:2]

    def T_body_cam(self, view: View, correction: Array) -> Pose:
        """With this correction of its pair's mount."""
        return self.rig.centres[view.id.pair].T_body_cam @ se3.exp(correction) @ self._T_centre_cams[view.id]

    def mounts(self, values: Array, shots: Sequence[Mapping[int, Pose]]) -> dict[int, Array]:
        """By pair, T_body_cam of its centre in each keyframe. `shots` hold each one's T_body_shot."""
        mounts = {self._pairs[0]: np.tile(self.rig.views[0].T_body_cam, (self.keyframes, 1, 1))}
        for pair in self.further_pairs:
            corrections = values[self.mount(pair)] + values[self.deviation(self.every, pair)]
            T_body_shot = np.array([own.get(pair, _IDENTITY) for own in shots])
            mounts[pair] = T_body_shot @ self.rig.centres[pair].T_body_cam @ [*map(se3.exp, corrections)]
        return mounts

    def placed(self, view: View, mounts: Mapping[int, Array]) -> Array:
        """The view's T_body_cam in each keyframe, from the result of `mounts`."""
        return mounts[view.id.pair] @ self._T_centre_cams[view.id] if view.id.part else mounts[view.id.pair]

    def of_cameras(self, view: View, T_body_cam: Array) -> tuple[Array, Array]:
        """For each keyframe, the derivative of the view's unknowns in `bundle`, and by which of these."""
        _, _, J, columns = self._dependence(view)
        if view.id.pair in self.further_pairs:
            J = J.copy()
            J[:, :6, :6] = -_inverse_adjoints(T_body_cam)
        return J, columns

    def _dependence(self, view: View) -> "_Dependence":
        key = view.id, self.keyframes
        if key not in self._dependences:
            self._dependences[key] = self._new_dependence(view)
        return self._dependences[key]

    def _new_dependence(self, view: View) -> "_Dependence":
        pair, every, T_centre_cam = view.id.pair, self.every, self._T_centre_cams[view.id]
        parts, by_parts = self.misalignment(every, pair), np.eye(model.SIZE)
        if view.id.part:
            parts = np.hstack([parts, np.tile(self.periphery(view), (self.keyframes, 1))])
            by_parts = np.eye(model.SIZE, 2 * model.SIZE, model.SIZE)
            by_parts[model.ROTATION, model.ROTATION] = T_centre_cam[:3, :3].T
        unknowns = [self.pose(every), self.focal(every, pair), parts]
        if pair in self.further_pairs:
            unknowns += [self.deviation(every, pair), np.tile(self.mount(pair), (self.keyframes, 1))]
        columns = np.hstack(unknowns)
        J = np.zeros((self.keyframes, BLOCK, columns.shape[1]))
        J[:, :6, :6] = -se3.adjoint(se3.inverse(view.T_body_cam))
        J[:, FOCAL, 6] = 1
        J[:, 6:FOCAL, 7 : 7 + parts.shape[1]] = by_parts[: model.IN_DISPARITY]
        if pair in self.further_pairs:
            J[:, :6, -12:-6] = J[:, :6, -6:] = -se3.adjoint(se3.inverse(T_centre_cam))
        return _Dependence(parts, by_parts, J, columns)

    def _start(self, keyframe: int | Array) -> int | Array:
        return keyframe % self.keyframes * self.block


class _Dependence(NamedTuple):
    """A view's, in a window of one length, with its pair on the stated mount."""

    parts: Array
    by_parts: Array
    J: Array
    columns: Array


def _inverse_adjoints(poses: Array) -> Array:
    result, R_inverse = np.zeros((len(poses), 6, 6)), poses[:, :3, :3].swapaxes(1, 2)
    result[:, :3, :3] = result[:, 3:, 3:] = R_inverse
    result[:, :3, 3:] = -R_inverse @ (poses[:, :3, 3] @ _GENERATORS).reshape(-1, 3, 3)
    return result
