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
_LANES = np.arange(8, dtype=np.int32)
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
    index = thinned(np.flatnonzero((among or depth).variance > 0), MAX_PIXELS).astype(np.int32)
    rows = np.empty((len(index), _WORDS), np.uint16)
    limits = max_sigma**2, MAX_VARIANCE_PX2 / rig.focal_baseline**2
    seen = other.image, other.depth.inverse_depth, T_other_cam.astype(np.float32), gain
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
def _to_half(values: Array) -> Array:
    """The bits of positive half floats; numba has no such type."""
    bits = simd.reinterpret(simd.minimum(simd.maximum(values, _HALF_RANGE[0]), _HALF_RANGE[1]), np.int32)
    return (bits - 0x38000000 + 0x1000) >> 13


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
    front, back, step = 0, len(index), np.uint32(8)
    # For eight pixels: their rows and where the reference sees them; both inverse depths and the shade there.
    words, values = np.empty(8 * 6, np.int32), np.empty(8 * 3, np.float32)
    for start in range(0, len(index), 8):
        at = simd.gather(index, simd.minimum(simd.load(_LANES, 0, 8) + start, len(index) - 1), np.int32)
        rho, own_variance = simd.gather(inverse_depth, at, np.float32), simd.gather(variance, at, np.float32)
        intensity = simd.convert(simd.gather(image, at, np.uint8), np.int32)
        v = simd.convert(simd.convert(at, np.float32) * (1 / width), np.int32)
        v += simd.convert(at - v * width > width - 1, np.int32) - simd.convert(
            at < v * width, np.int32
        )  # rounding
        u = at - v * width
        is_sure = own_variance <= simd.minimum(rho * rho * limits[0], limits[1])
        candidates = simd.bits(is_sure & (u > 0) & (u < width - 2) & (v > 0) & (v < height - 1))
        x, y = (simd.convert(u, np.float32) - cx) * (1 / fx), (simd.convert(v, np.float32) - cy) * (1 / fy)
        x, y, other_rho, ratio = warp(T_other_cam, x, y, rho)
        x, y = x * fx + cx, y * fy + cy
        in_view = simd.bits((ratio > 0) & (x >= 1) & (x < width - 3) & (y >= 1) & (y < height - 2))
        simd.store(words, 0, u)
        simd.store(words, 8, v)
        simd.store(words, 16, _to_half(rho))
        simd.store(words, 24, _to_half(simd.sqrt(own_variance)))
        simd.store(words, 32, intensity)
        simd.store(words, 40, simd.convert(y + 0.5, np.int32) * width + simd.convert(x + 0.5, np.int32))
        simd.store(values, 0, rho)
        simd.store(values, 8, other_rho)
        simd.store(values, 16, simd.convert(intensity, np.float32) * gain)
        for lane in range(min(len(index) - start, 8)):
            k, good = np.uint32(lane), candidates >> lane & 1 != 0
            if good:
                pixel = words[k + step] * width + words[k]
                good = _agreeing(inverse_depth, pixel, values[k], _SURFACE_STEP) > _MIN_NEIGHBOURS
                if in_view >> lane & 1:
                    pixel = words[k + np.uint32(40)]
                    good &= _agreeing(other_depth, pixel, values[k + step], _REFERENCE_TOLERANCE) > 0
                    good &= _has_shade(other_image, pixel, values[k + step + step])
            back -= not good
            slot = np.uint32(front if good else back)
            front += good
            for word in range(_WORDS):
                rows[slot, word] = words[k + np.uint32(8 * word)]
    return front


@inline
def _agreeing(inverse_depth: Array, pixel: int, rho: float, tolerance: float) -> int:
    """Among the 3 × 3 pixels around. The loads reach one column further."""
    counts, limit = simd.splat(np.int32(0), 4), rho * np.float32(tolerance)
    for row in range(-1, 2):
        difference = simd.load(inverse_depth, pixel + row * inverse_depth.shape[1] - 1, 4) - rho
        counts += simd.convert(difference * difference < limit * limit, np.int32)
    return simd.lane(counts + simd.rotate(counts, 1) + simd.rotate(counts, 2), 0)


@inline
def _has_shade(image: Image, pixel: int, shade: float) -> bool:
    """Whether the shade lies within those of the 3 × 3 pixels around, give or take exposure and noise."""
    darkest = brightest = simd.load(image, pixel - 1, 4)
    for row in (-image.shape[1], image.shape[1]):
        around = simd.load(image, pixel + row - 1, 4)
        darkest, brightest = simd.minimum(darkest, around), simd.maximum(brightest, around)
    darker = simd.bits(simd.convert(darkest, np.float32) < 1.15 * shade + 5)
    return (darker & 7 != 0) & (simd.bits(simd.convert(brightest, np.float32) > 0.85 * shade - 5) & 7 != 0)


@kernel
def _scatter(words: Array, inverse_depth: Array, variance: Array) -> None:
    for at in range(0, len(words), _WORDS):
        u, v = words[at], words[at + 1]
        if v < inverse_depth.shape[0] and u < inverse_depth.shape[1]:
            inverse_depth[v, u], variance[v, u] = _from_half(words[at + 2]), _from_half(words[at + 3]) ** 2
