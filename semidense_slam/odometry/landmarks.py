"""One view's tracks in the window, grouped into landmarks for `bundle`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.geometry import misalignment
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.odometry.bundle import Observations, eliminate_landmarks
from semidense_slam.odometry.egomotion import FAR_DISPARITY_PX, upper_quartile
from semidense_slam.odometry.equations import NormalEquations

_LENS_VARIANCE_PX2 = 0.13**2  # for each unit by which the design effect exceeds 1

# The columns of a sighting: a track in one keyframe.
_ID, _U, _V, _RIGHT_U, _RIGHT_V = range(5)
_ROOT_INFORMATION = slice(5, 9)
_ROOT_DISPARITY_INFORMATION = 8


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
    counts = np.diff(np.flatnonzero(np.diff(rows[order, _ID], prepend=-1, append=-1)))
    order = order[np.repeat(counts > 1, counts)]
    cameras = np.repeat(np.arange(len(by_keyframe)), [len(own) for own in by_keyframe])
    return Landmarks(
        np.concatenate([[0], np.cumsum(counts[counts > 1])]), cameras[order], rows.take(order, 0)
    )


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
    u, v, right_u, right_v = landmarks.sightings[:, _U : _RIGHT_V + 1].T
    by_misalignment = misalignment.jacobians(rig, right_u, right_v)[0]
    # Keyframes differ too little from the newest one for the first order to show.
    newest = misalignment.ideal_pixels(misalignment.correction(rig, misalignments[-1]), right_u, right_v)[0]
    changes = (misalignments - misalignments[-1]).take(landmarks.camera, 0)
    disparity = u - newest + np.einsum("ij,ij->i", by_misalignment, changes)
    seen = Observations(
        landmarks.starts,
        landmarks.camera,
        np.column_stack([u, v, disparity]),
        np.ascontiguousarray(landmarks.sightings[:, _ROOT_INFORMATION]),
        np.ascontiguousarray(by_misalignment),
    )
    T_cam_host = np.linalg.inv(T_world_cam)[:, None] @ T_world_cam
    return NormalEquations(*eliminate_landmarks(seen, T_cam_host, rig.intrinsics))
