"""Where the cameras' unknowns stand in the window's vector, and how each view depends on them.

A keyframe's block holds the body's step, each pair's misalignment and error in focal length, and each further
pair's deviation from its mount. After all blocks come the corrections of those mounts, and what each view of
the periphery adds to its pair's misalignment. A view's camera is at

    T_world_body @ T_body_shot @ T_body_centre @ exp(mount + deviation) @ T_centre_cam
"""

from collections.abc import Mapping, Sequence

import numpy as np

from semidense_slam.arrays import Array, Pose
from semidense_slam.geometry import misalignment as model
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import Rig, View
from semidense_slam.odometry.bundle import BLOCK, FOCAL

_POSE, _MISALIGNMENT = np.arange(6), np.arange(model.SIZE)
_PAIR = model.SIZE + 1  # with the focal length


class Unknowns:
    """A keyframe is given by its place in the window, or by an array of places with one column."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.keyframes = rig, 0
        self._pairs = list(rig.centres)
        self._periphery = [view.id for view in rig.views if view.id.part]
        self.further_pairs = self._pairs[1:]
        self.block = 6 + _PAIR * len(self._pairs) + 6 * len(self.further_pairs)
        self.shared = 6 * len(self.further_pairs) + model.SIZE * len(self._periphery)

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

    def of_misalignment(self, keyframe: int | Array, view: View) -> tuple[Array, Array]:
        """The unknowns that a view's misalignment is made of, and the matrix that makes it."""
        own = self.misalignment(keyframe, view.id.pair)
        if not view.id.part:
            return own, np.eye(model.SIZE)
        J = np.eye(model.SIZE, 2 * model.SIZE, model.SIZE)
        J[model.ROTATION, model.ROTATION] = self._T_centre_cam(view)[:3, :3].T
        return np.concatenate([own, np.broadcast_to(self.periphery(view), own.shape)], axis=-1), J

    def T_body_cam(self, view: View, correction: Array) -> Pose:
        """With this correction of its pair's mount."""
        return self.rig.centres[view.id.pair].T_body_cam @ se3.exp(correction) @ self._T_centre_cam(view)

    def mounts(self, values: Array, shots: Sequence[Mapping[int, Pose]]) -> dict[int, Array]:
        """By pair, T_body_cam of its centre in each keyframe. `shots` hold each one's T_body_shot."""
        mounts = {self._pairs[0]: np.tile(self.rig.views[0].T_body_cam, (self.keyframes, 1, 1))}
        for pair in self.further_pairs:
            corrections = values[self.mount(pair)] + values[self.deviation(self.every, pair)]
            T_body_shot = np.array([own.get(pair, np.eye(4)) for own in shots])
            mounts[pair] = T_body_shot @ self.rig.centres[pair].T_body_cam @ [*map(se3.exp, corrections)]
        return mounts

    def placed(self, view: View, mounts: Mapping[int, Array]) -> Array:
        """The view's T_body_cam in each keyframe, from the result of `mounts`."""
        return mounts[view.id.pair] @ self._T_centre_cam(view) if view.id.part else mounts[view.id.pair]

    def of_cameras(self, view: View, T_body_cam: Array) -> tuple[Array, Array]:
        """For each keyframe, the derivative of the view's unknowns in `bundle`, and by which of these."""
        pair, every = view.id.pair, self.every
        misalignment, by_misalignment = self.of_misalignment(every, view)
        unknowns = [self.pose(every), self.focal(every, pair), misalignment]
        if pair in self.further_pairs:
            unknowns += [self.deviation(every, pair), np.tile(self.mount(pair), (self.keyframes, 1))]
        columns = np.hstack(unknowns)
        J = np.zeros((self.keyframes, BLOCK, columns.shape[1]))
        J[:, FOCAL, 6] = 1
        J[:, 6:FOCAL, 7 : 7 + misalignment.shape[1]] = by_misalignment[: model.IN_DISPARITY]
        if pair in self.further_pairs:
            J[:, :6, :6] = -_adjoints(np.linalg.inv(T_body_cam))
            J[:, :6, -12:-6] = J[:, :6, -6:] = -se3.adjoint(se3.inverse(self._T_centre_cam(view)))
        else:
            J[:, :6, :6] = -se3.adjoint(se3.inverse(view.T_body_cam))
        return J, columns

    def _start(self, keyframe: int | Array) -> int | Array:
        return keyframe % self.keyframes * self.block

    def _T_centre_cam(self, view: View) -> Pose:
        return se3.between(self.rig.centres[view.id.pair].T_body_cam, view.T_body_cam)


def _adjoints(poses: Array) -> Array:
    result, R = np.zeros((len(poses), 6, 6)), poses[:, :3, :3]
    result[:, :3, :3] = result[:, 3:, 3:] = R
    result[:, :3, 3:] = np.cross(poses[:, :3, 3:], R, axis=1)
    return result
