"""A patch track's state, and the loops over all tracks: search, alignment, stereo and seeding."""

import math
from typing import NamedTuple

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry.misalignment import Correction, ideal_pixel, real_pixel
from semidense_slam.geometry.rig import Intrinsics
from semidense_slam.kernels import brief_kernel, inline, kernel
from semidense_slam.kernels.linalg import warp
from semidense_slam.odometry.block_search import find_blocks
from semidense_slam.odometry.patches import (
    StereoMatch,
    Warp,
    align_patch,
    cut_template,
    match_stereo,
)

STATE_DTYPE = np.dtype(
    [
        ("id", "i8"),
        ("alive", "?"),
        ("seen", "?"),  # in the latest frame
        ("point", "f8", 3),  # u, v and corrected disparity in the keyframe
        ("variance", "f8"),  # variance of that disparity
        ("slant", "f8", 2),  # its slopes by u and v
        ("centre", "f8", 2),  # of the point, within the template
        ("shape", "f8", 4),  # affine warp from the template to the keyframe
        ("latest", "f8", 3),  # u, v and measured disparity in the latest frame
        ("latest_shape", "f8", 4),
        ("weights", "f8", 4),  # information of `latest`: uu, uv, vv and disparity
        ("vertical", "f8", 2),  # the measured vertical disparity, and its information
    ],
    align=True,
)
_SHAPE_PRIOR = (0.0, 0.0) + (1 / 0.04**2,) * 4
_NOISE_GAIN = 4.0  # neighbouring residuals are correlated
_FLOOR_PX2 = 0.08**2
_APERTURE_PX2 = 0.1**2  # the variance that noise alone would give a blank patch
_MAX_STRETCH = 1.35  # beyond which a template is cut anew
_MAX_SHIFT_PX = 3.0  # from the prediction
ROUGH_SAMPLES, _SEARCH_NOISE_PX = 28, 0.6  # for the rough motion
_STEREO_SAMPLES, _STEREO_TOLERANCE_PX = 12, 0.7
_CLEAR_SHARE, _STEREO_ROUNDS = 0.7, 3  # below that share, the sample grows to so many times its size
_STEREO_STRIDE = 59  # a prime beyond that size, which spreads the first ones over all


class Pair(NamedTuple):
    left: Image
    right: Image
    right_valid: Image
    correction: Correction


@inline
def _project(
    rig: Intrinsics, T: Pose, u: float, v: float, disparity: float
) -> tuple[float, float, float, float]:
    fx, fy, cx, cy, baseline = rig
    x, y, rho, ratio = warp(T, (u - cx) / fx, (v - cy) / fy, disparity / (fx * baseline))
    return fx * x + cx, fy * y + cy, rho * fx * baseline, ratio


@inline
def _set_weights(track: Array, covariance: tuple) -> None:
    """Along an edge, noise passes for texture. So a large variance counts as larger: C + C² / limit."""
    a, b, c = covariance
    uu = _NOISE_GAIN * (a + (a * a + b * b) / _APERTURE_PX2) + _FLOOR_PX2
    uv = _NOISE_GAIN * (b + b * (a + c) / _APERTURE_PX2)
    vv = _NOISE_GAIN * (c + (c * c + b * b) / _APERTURE_PX2) + _FLOOR_PX2
    determinant = uu * vv - uv * uv
    weights = track["weights"]
    weights[0], weights[1], weights[2], weights[3] = (
        vv / determinant,
        -uv / determinant,
        uu / determinant,
        0.0,
    )


@kernel
def align_tracks(
    state: Array, templates: Array, image: Image, valid: Image, rig: Intrinsics, T: Pose, among: tuple
) -> tuple:
    """`among` is the first slot and the stride.

    Gives how many were sought, the slots of those found, and the arrays of their `Matches`.
    """
    height, width = image.shape
    work, searched, count, slots = np.empty((8, 8)), 0, 0, np.empty(len(state), np.int64)
    for slot in range(len(state)):
        track = state[slot]
        track["seen"] = False
        if not track["alive"] or slot % among[1] != among[0]:
            continue
        point, slant, shape, centre = track["point"], track["slant"], track["shape"], track["centre"]
        u, v, _, ratio = _project(rig, T, point[0], point[1], point[2])
        if not (ratio > 0 and 0 < u < width - 1 and 0 < v < height - 1 and valid[int(v), int(u)]):
            continue
        searched += 1
        # The patch's plane tells how its shape changes.
        across = _project(rig, T, point[0] + 1, point[1], point[2] + slant[0])
        down = _project(rig, T, point[0], point[1] + 1, point[2] + slant[1])
        p, q, r, s = across[0] - u, down[0] - u, across[1] - v, down[1] - v
        a, b = p * shape[0] + q * shape[2], p * shape[1] + q * shape[3]
        c, d = r * shape[0] + s * shape[2], r * shape[1] + s * shape[3]
        start = Warp(u - a * centre[0] - b * centre[1], v - c * centre[0] - d * centre[1], a, b, c, d)
        found, fitted, covariance = align_patch(image, templates, slot, start, _SHAPE_PRIOR, work)
        new_u = fitted.u + fitted.u_by_x * centre[0] + fitted.u_by_y * centre[1]
        new_v = fitted.v + fitted.v_by_x * centre[0] + fitted.v_by_y * centre[1]
        if found and (new_u - u) ** 2 + (new_v - v) ** 2 < _MAX_SHIFT_PX**2:
            track["seen"] = valid[int(new_v + 0.5), int(new_u + 0.5)] != 0
            track["latest"][0], track["latest"][1] = new_u, new_v
            for k in range(4):
                track["latest_shape"][k] = fitted[2 + k]
            _set_weights(track, covariance)
            slots[count] = slot
            count += track["seen"]
    old, new, weights, variances = (
        np.empty((count, 3)),
        np.empty((count, 3)),
        np.empty((count, 4)),
        np.empty(count),
    )
    for i in range(count):
        track = state[slots[i]]
        for k in range(3):
            old[i, k], new[i, k] = track["point"][k], track["latest"][k]
        for k in range(4):
            weights[i, k] = track["weights"][k] / 2  # both ends are noisy
        variances[i] = track["variance"]
    return searched, slots[:count], old, new, weights, variances


@brief_kernel
def seen_points(state: Array) -> Array:
    points, count = np.empty((len(state), 3)), 0
    for track in state:
        points[count, 0], points[count, 1], points[count, 2] = (
            track["latest"][0],
            track["latest"][1],
            track["point"][2],
        )
        count += track["seen"]
    return points[:count]


@kernel
def _sample(state: Array, most: np.int64) -> Array:
    """The slots of at most `count` tracks that were seen, and that showed a corner in both images."""
    slots, found = np.empty(len(state), np.int64), 0
    for slot in range(len(state)):
        slots[found] = slot
        found += state[slot]["alive"] and state[slot]["seen"] and state[slot]["vertical"][1] > 0
    count = min(int(most), found)
    for i in range(count):
        slots[i] = slots[(2 * i + 1) * found // (2 * count)]
    return slots[:count]


@brief_kernel
def search_sample(state: Array, last: Image, image: Image, rig: Intrinsics, T: Pose) -> tuple:
    """The arrays of `Matches` for a sample of the tracks, to the nearest pixel."""
    slots = _sample(state, np.int64(ROUGH_SAMPLES))
    old, new, latest = np.empty((len(slots), 3)), np.zeros((len(slots), 3)), np.empty((len(slots), 3))
    for i in range(len(slots)):
        track = state[slots[i]]
        for k in range(3):
            old[i, k], latest[i, k] = track["point"][k], track["latest"][k]
        u, v, _, ratio = _project(rig, T, old[i, 0], old[i, 1], old[i, 2])
        if ratio > 0 and abs(u) + abs(v) < 1e5:
            new[i, 0], new[i, 1] = u, v
    found, count, weights = find_blocks(last, latest, image, new), 0, np.zeros((len(slots), 4))
    for i in range(len(slots)):
        if found[i, 0] >= 0:
            old[count, 0], old[count, 1], old[count, 2] = old[i, 0], old[i, 1], old[i, 2]
            new[count, 0], new[count, 1] = found[i, 0], found[i, 1]
            weights[count, 0] = weights[count, 2] = _SEARCH_NOISE_PX**-2
            count += 1
    return old[:count], new[:count], weights[:count], np.full(count, _FLOOR_PX2)


@brief_kernel
def stereo_share(state: Array, templates: Array, pair: Pair, rig: Intrinsics, T: Pose) -> float:
    """Of a sample of the tracks, the share that the right image shows where their depth says."""
    height, width = pair.right.shape
    work, scratch, searched, confirmed = np.empty((8, 8)), len(state), 0, 0
    slots = _sample(state, np.int64(_STEREO_ROUNDS * _STEREO_SAMPLES))
    for turn in range(len(slots)):
        if searched >= _STEREO_SAMPLES and confirmed >= _CLEAR_SHARE * searched:
            break
        track = state[slots[turn * _STEREO_STRIDE % len(slots)]]
        point, slant = track["point"], track["slant"]
        _, _, disparity, ratio = _project(rig, T, point[0], point[1], point[2])
        at = np.floor(track["latest"][0] + 0.5), np.floor(track["latest"][1] + 0.5)
        u, v = real_pixel(pair.correction, at[0] - disparity, at[1])
        if 0 < u < width and 0 < v < height and pair.right_valid[int(v), int(u)]:
            cut_template(pair.left, int(at[0]), int(at[1]), templates, scratch)
            stereo = match_stereo(pair.right, templates, scratch, at, (u, v), (slant[0], slant[1]), work)
            error_u, error_v = abs(at[0] - stereo.disparity - u), abs(at[1] + stereo.vertical - v)
            error_u -= 2 * math.sqrt(track["variance"]) * ratio**2
            searched, confirmed = (
                searched + 1,
                confirmed + (stereo.found and max(error_u, error_v) < _STEREO_TOLERANCE_PX),
            )
    return confirmed / max(searched, _STEREO_SAMPLES / 2)


@inline
def _restart_template(track: Array, templates: Array, slot: int, left: Image) -> None:
    u, v = int(track["point"][0] + 0.5), int(track["point"][1] + 0.5)
    cut_template(left, u, v, templates, slot)
    track["centre"][0], track["centre"][1] = track["point"][0] - u, track["point"][1] - v
    shape = track["shape"]
    shape[0], shape[1], shape[2], shape[3] = 1.0, 0.0, 0.0, 1.0


@inline
def _stretch(shape: Array) -> float:
    """The largest factor by which the warp lengthens or shortens any direction."""
    turning = math.hypot(shape[0] + shape[3], shape[2] - shape[1]) / 2
    shearing = math.hypot(shape[0] - shape[3], shape[2] + shape[1]) / 2
    return max(turning + shearing, 1 / max(turning - shearing, 1e-3))


@inline
def _note_stereo(track: Array, stereo: StereoMatch, at: tuple, pair: Pair) -> tuple[float, float]:
    """Record the match of the patch `at` a pixel. Gives the corrected disparity and its variance."""
    latest, variance = track["latest"], _NOISE_GAIN * stereo.variance + _FLOOR_PX2
    latest[2] = stereo.disparity + stereo.slope_u * (latest[0] - at[0]) + stereo.slope_v * (latest[1] - at[1])
    track["weights"][3] = 1 / variance
    track["slant"][0], track["slant"][1] = stereo.slope_u, stereo.slope_v
    track["vertical"][0] = stereo.vertical
    is_measured = (
        stereo.vertical_variance < _APERTURE_PX2
    )  # on an edge it only repeats where the search began
    track["vertical"][1] = is_measured / (_NOISE_GAIN * stereo.vertical_variance + _FLOOR_PX2)
    right_u, _ = ideal_pixel(pair.correction, latest[0] - latest[2], latest[1] + stereo.vertical)
    return latest[0] - right_u, variance


@kernel
def advance_tracks(state: Array, templates: Array, pair: Pair, rig: Intrinsics, T: Pose) -> None:
    """Measure each surviving track's disparity, and fuse it with the one carried over."""
    height, width = pair.right.shape
    work, scratch = np.empty((8, 8)), len(state)
    for slot in range(len(state)):
        track = state[slot]
        track["alive"] = track["seen"]
        if not track["alive"]:
            continue
        point, latest, slant = track["point"], track["latest"], track["slant"]
        _, _, disparity, ratio = _project(rig, T, point[0], point[1], point[2])
        variance = track["variance"] * ratio**4 + 0.03**2
        track["vertical"][1] = 0.0
        at = np.floor(latest[0] + 0.5), np.floor(latest[1] + 0.5)
        right_u, right_v = real_pixel(pair.correction, at[0] - disparity, at[1])
        if 0 < right_u < width and 0 < right_v < height and pair.right_valid[int(right_v), int(right_u)]:
            cut_template(pair.left, int(at[0]), int(at[1]), templates, scratch)
            stereo = match_stereo(
                pair.right, templates, scratch, at, (right_u, right_v), (slant[0], slant[1]), work
            )
            if stereo.found:
                measured, noise = _note_stereo(track, stereo, at, pair)
                track["alive"] = (measured - disparity) ** 2 < 16 * (noise + variance)
                gain = variance / (variance + noise)
                disparity, variance = disparity + gain * (measured - disparity), gain * noise
        point[0], point[1], point[2], track["variance"] = latest[0], latest[1], disparity, variance
        for k in range(4):
            track["shape"][k] = track["latest_shape"][k]
        if _stretch(track["shape"]) > _MAX_STRETCH:
            _restart_template(track, templates, slot, pair.left)


@kernel
def seed_tracks(
    state: Array, templates: Array, pair: Pair, points: Array, bucket: float, next_id: int
) -> int:
    height, width = pair.left.shape
    taken = np.zeros((int(height / bucket) + 1, int(width / bucket) + 1), np.int32)
    for track in state:
        if track["alive"]:
            cell = int(track["point"][1] / bucket), int(track["point"][0] / bucket)
            taken[cell] += 1
            track["alive"] = taken[cell] <= 3  # backing away crowds tracks together
    work, slot = np.empty((8, 8)), 0
    for i in range(len(points)):
        while slot < len(state) and state[slot]["alive"]:
            slot += 1
        if slot == len(state):
            break
        if taken[int(points[i, 1] / bucket), int(points[i, 0] / bucket)]:
            continue
        track = state[slot]
        at = np.floor(points[i, 0] + 0.5), np.floor(points[i, 1] + 0.5)
        track["point"][0], track["point"][1] = track["latest"][0], track["latest"][1] = at
        _restart_template(track, templates, slot, pair.left)
        start = real_pixel(pair.correction, at[0] - points[i, 2], at[1])
        stereo = match_stereo(pair.right, templates, slot, at, start, (0.0, 0.0), work)
        if stereo.found and stereo.variance < 0.1:
            _set_weights(track, (0.0, 0.0, 0.0))
            track["point"][2], track["variance"] = _note_stereo(track, stereo, at, pair)
            if track["point"][2] > -0.5:
                track["id"], track["alive"], track["seen"], next_id = next_id, True, True, next_id + 1
    return next_id
