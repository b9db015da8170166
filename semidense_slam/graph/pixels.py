"""Depth maps as lists of pixels, sorted into those that are good enough for the cloud and the rest."""

import numpy as np

from semidense_slam.arrays import Array, Image, Pose
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.kernels import inline, kernel, simd
from semidense_slam.kernels.linalg import warp
from semidense_slam.values import DepthMap, Keyframe

# Half floats hold an inverse depth to 0.05 %, far below its standard deviation `sigma`.
PIXEL_DTYPE = np.dtype(
    [("u", "<u2"), ("v", "<u2"), ("inverse_depth", "<f2"), ("sigma", "<f2"), ("intensity", "<u2")]
)

_WORDS = PIXEL_DTYPE.itemsize // 2  # kernels see a pixel as so many uint16

MAX_PIXELS = 100_000  # that a view offers to the cloud
MAX_VARIANCE_PX2 = 0.5  # of the disparity; more means that it was interpolated
_SURFACE_STEP = 0.02  # relative difference in depth between neighbours on one surface
_MIN_NEIGHBOURS = 3  # of eight
_REFERENCE_TOLERANCE = 0.015  # relative difference in depth
_HALF_RANGE = 6.2e-5, 6.5e4  # of normal half floats


def sort_pixels(
    rig: StereoRig,
    keyframe: Keyframe,
    max_sigma: float,
    reference: tuple[Keyframe, Pose] | None = None,
    among: DepthMap | None = None,
) -> tuple[Array, Array]:
    """The pixels for the cloud, and the other pixels with a depth, as arrays of PIXEL_DTYPE.

    A cloud pixel has a relative depth error under `max_sigma`, and neighbours on its surface. An earlier
    keyframe, the `reference` with T_reference_cam, must have seen it there too unless it looked elsewhere.
    That takes out mismatches, and things that move. Only pixels that have a depth in `among` are sorted.
    """
    depth = keyframe.depth
    other, T_other_cam = reference or (keyframe, np.eye(4))
    gain = float(other.image[::8, ::8].mean() + 1) / float(keyframe.image[::8, ::8].mean() + 1)
    index = thinned(np.flatnonzero((among or depth).variance > 0), MAX_PIXELS)
    rows = np.empty((len(index), _WORDS), np.uint16)
    limits = max_sigma**2, MAX_VARIANCE_PX2 / rig.focal_baseline**2
    seen = other.image, other.depth.inverse_depth, T_other_cam, gain
    count = _sort(
        index, keyframe.image, depth.inverse_depth, depth.variance, rig.intrinsics, limits, *seen, rows
    )
    pixels = rows.view(PIXEL_DTYPE)[:, 0]
    return pixels[:count], pixels[count:]


def depth_map(shape: tuple[int, ...], *lists: Array) -> DepthMap:
    depth = DepthMap(np.zeros(shape, np.float32), np.zeros(shape, np.float32))
    _scatter(
        np.concatenate([pixels.view(np.uint16) for pixels in lists]), depth.inverse_depth, depth.variance
    )
    return depth


def thinned(values: Array, count: int) -> Array:
    """At most `count` of them, evenly spaced."""
    if len(values) <= count:
        return values
    return values.take(np.linspace(0, len(values), count, endpoint=False, dtype=np.intp), axis=0)


def pixel_points(rig: StereoRig, pixels: Array) -> Array:
    u, v, inverse_depth = (pixels[name].astype(np.float32) for name in ("u", "v", "inverse_depth"))
    return rig.unproject(u, v, inverse_depth).astype(np.float32, copy=False)


@inline
def _to_half(value: float) -> int:
    """The bits of a positive half float; numba has no such type."""
    bits = np.float32(min(max(value, _HALF_RANGE[0]), _HALF_RANGE[1])).view(np.int32)
    return (int(bits) - 0x38000000 + 0x1000) >> 13


@inline
def _from_half(bits: int) -> np.float32:
    return np.int32((bits << 13) + 0x38000000).view(np.float32)


@kernel
def _sort(
    index: Array,
    image: Image,
    inverse_depth: Array,
    variance: Array,
    intrinsics: tuple,
    limits: tuple,
    other_image: Image,
    other_depth: Array,
    T_other_cam: Pose,
    gain: float,
    rows: Array,
) -> int:
    """Fills `rows` with the cloud from the front and the rest from the back; returns the cloud's size."""
    fx, fy, cx, cy, _ = intrinsics
    height, width = image.shape
    front, back, v = 0, len(index), 0
    for at in index:
        while at >= (v + 1) * width:
            v += 1
        u = at - v * width
        rho, own_variance = inverse_depth[v, u], variance[v, u]
        good = (
            own_variance <= min(limits[0] * rho * rho, limits[1]) and 0 < u < width - 2 and 0 < v < height - 1
        )
        if good:
            good = _agreeing(inverse_depth, u, v, rho, _SURFACE_STEP) > _MIN_NEIGHBOURS
        if good:
            x, y, other_rho, ratio = warp(T_other_cam, (u - cx) / fx, (v - cy) / fy, rho)
            if ratio > 0 and 1 <= fx * x + cx < width - 3 and 1 <= fy * y + cy < height - 2:
                column, row = int(fx * x + cx + 0.5), int(fy * y + cy + 0.5)
                good = _agreeing(other_depth, column, row, other_rho, _REFERENCE_TOLERANCE) > 0
                good = good and _has_shade(other_image, column, row, gain * image[v, u])
        back -= not good
        slot = front if good else back
        front += good
        rows[slot, 0], rows[slot, 1], rows[slot, 4] = u, v, image[v, u]
        rows[slot, 2], rows[slot, 3] = _to_half(rho), _to_half(np.sqrt(own_variance))
    return front


@inline
def _agreeing(inverse_depth: Array, u: int, v: int, rho: float, tolerance: float) -> int:
    """Among the 3 × 3 pixels around. The loads reach one column further."""
    count = 0
    for row in range(v - 1, v + 2):
        difference = simd.load(inverse_depth, row * inverse_depth.shape[1] + u - 1, 4) - rho
        count += simd.count_bits(simd.bits(difference * difference < (tolerance * rho) ** 2) & 7)
    return count


@inline
def _has_shade(image: Image, u: int, v: int, shade: float) -> bool:
    """Whether the shade lies within those of the 3 × 3 pixels around, give or take exposure and noise."""
    darker = brighter = 0
    for row in range(v - 1, v + 2):
        around = simd.convert(simd.load(image, row * image.shape[1] + u - 1, 4), np.float32)
        darker |= simd.bits(around < 1.15 * shade + 5)
        brighter |= simd.bits(around > 0.85 * shade - 5)
    return darker & 7 != 0 and brighter & 7 != 0


@kernel
def _scatter(words: Array, inverse_depth: Array, variance: Array) -> None:
    for at in range(0, len(words), _WORDS):
        u, v = words[at], words[at + 1]
        if v < inverse_depth.shape[0] and u < inverse_depth.shape[1]:
            inverse_depth[v, u], variance[v, u] = _from_half(words[at + 2]), _from_half(words[at + 3]) ** 2
