"""One view's tracks in the window, grouped into landmarks for `bundle`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import misalignment
from semidense_slam.geometry.misalignment import IN_DISPARITY, Correction, derivatives, ideal_pixel
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import brief_kernel
from semidense_slam.odometry.bundle import Observations, eliminate_landmarks
from semidense_slam.odometry.egomotion import FAR_DISPARITY_PX, upper_quartile
from semidense_slam.odometry.equations import NormalEquations

_LENS_VARIANCE_PX2 = 0.13**2  # for each unit by which the design effect exceeds 1

# The columns of a sighting: a track in one keyframe.
_ID, _U, _V, _RIGHT_U, _RIGHT_V = range(5)
_ROOT_INFORMATION, _ROOT_DISPARITY_INFORMATION = 5, 8  # the first and the last of four


class Landmarks(NamedTuple):
    starts: Array
    camera: Array
    sightings: Array


def sightings(tracks: Array, design_effect: float) -> Array:
    """From rows of `TRACK_DTYPE`. Lenses whose rows are off misplace a sharp patch as much as a faint one."""
    names = "u", "v", "weight_uu", "weight_uv", "weight_vv", "weight_d"
    u, v, uu, uv, vv, dd = (tracks[name].astype(float) for name in names)
    lens_variance, determinant = _LENS_VARIANCE_PX2 * (design_effect - 1), np.maximum(uu * vv - uv * uv, 0)
    scale = design_effect**-0.5 / (1 + lens_variance * (uu + vv + lens_variance * determinant))
    uu, uv, vv = (
        (uu + lens_variance * determinant) * scale,
        uv * scale,
        (vv + lens_variance * determinant) * scale,
    )
    root_uu = np.sqrt(uu)
    roots = (
        root_uu,
        uv / root_uu,
        np.sqrt(np.maximum(vv - uv * uv / uu, 0)),
        np.sqrt(dd * design_effect**-0.5),
    )
    return np.column_stack([tracks["id"], u, v, u - tracks["disparity"], v + tracks["vertical"], *roots])


def are_far(sightings: Array) -> bool:
    return (
        bool(len(sightings)) and upper_quartile(sightings[:, _U] - sightings[:, _RIGHT_U]) < FAR_DISPARITY_PX
    )


def count_shared(a: Array, b: Array) -> int:
    return len(np.intersect1d(a[:, _ID], b[:, _ID], assume_unique=True))


def gather(by_keyframe: Sequence[Array]) -> Landmarks:
    """The tracks that tie one keyframe to another."""
    rows = np.concatenate(by_keyframe)
    order = np.argsort(rows[:, _ID], kind="stable")
    ids = rows[order, _ID]
    goes_on = np.zeros(len(ids) + 1, bool)  # from the row before
    goes_on[1:-1] = ids[1:] == ids[:-1]
    is_tied = goes_on[:-1] | goes_on[1:]
    order = order[is_tied]
    starts = np.concatenate([(~goes_on[:-1][is_tied]).nonzero()[0], [len(order)]])
    cameras = np.arange(len(by_keyframe)).repeat([len(own) for own in by_keyframe])
    return Landmarks(starts, cameras[order], rows.take(order, 0))


def split(by_keyframe: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """The sightings of the landmarks that the oldest keyframe sees, and those that stay when it leaves.

    A track that goes on becomes a new landmark from its newest sighting. Both share that one's pixel, which
    joins them, and each gets half the information of its disparity.
    """
    ids = [own[:, _ID].astype(np.int64) for own in by_keyframe]
    leaves = np.isin(np.concatenate(ids), ids[0])
    *older, newest = np.split(leaves, np.cumsum([len(own) for own in by_keyframe[:-1]]))
    shared = by_keyframe[-1].copy()
    shared[newest, _ROOT_DISPARITY_INFORMATION] *= 0.5**0.5
    pairs = list(zip(by_keyframe, older, strict=False))
    return [*(own[gone] for own, gone in pairs), shared[newest]], [
        *(own[~gone] for own, gone in pairs),
        shared,
    ]


def equations(
    rig: StereoRig, landmarks: Landmarks, T_world_cam: Array, misalignments: Array
) -> NormalEquations:
    """Over the cameras, as `bundle` orders their unknowns."""
    seen = Observations(
        landmarks.starts,
        landmarks.camera,
        *_corrected(landmarks, misalignment.correction(rig, misalignments[-1]), misalignments),
    )
    T_cam_host = np.linalg.inv(T_world_cam)[:, None] @ T_world_cam
    return NormalEquations(*eliminate_landmarks(seen, T_cam_host, rig.intrinsics))


@brief_kernel
def _corrected(landmarks: Landmarks, newest: Correction, misalignments: Array) -> tuple[Array, Array, Array]:
    """The rest of the `Observations`. Keyframes differ so little from the newest that first order will do."""
    rows, count = landmarks.sightings, len(landmarks.camera)
    measured, roots, by_misalignment = (
        np.empty((count, 3)),
        np.empty((count, 4)),
        np.empty((count, IN_DISPARITY)),
    )
    for i in range(count):
        disparity = rows[i, _U] - ideal_pixel(newest, rows[i, _RIGHT_U], rows[i, _RIGHT_V])[0]
        by_entries = derivatives(newest, rows[i, _RIGHT_U], rows[i, _RIGHT_V])[0]
        for k in range(IN_DISPARITY):
            by_misalignment[i, k] = by_entries[k]
            disparity += by_entries[k] * (misalignments[landmarks.camera[i], k] - misalignments[-1, k])
        measured[i, 0], measured[i, 1], measured[i, 2] = rows[i, _U], rows[i, _V], disparity
        for k in range(4):
            roots[i, k] = rows[i, _ROOT_INFORMATION + k]
    return measured, roots, by_misalignment
