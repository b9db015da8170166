"""A keyframe's image and depth within a budget of bytes: the same for the map and for the radio link.

The loop search sees every keyframe through this loss, so a ground station closes the loops that the vehicle
would have closed.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.errors import SlamError
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.graph.depth_codec import decode_depth, encode_depth
from semidense_slam.graph.pixels import MAX_VARIANCE_PX2
from semidense_slam.values import DepthMap, Keyframe

_BUDGET_BYTES = 184_000  # with its constraints and masks, a keyframe then stays under 200 kB
_BUDGET_PIXELS = 500_000  # a larger image gets more in proportion
_DEPTH_SHARE = 0.6  # at most; the image gets the rest
_LATTICE_PX = 4  # interpolated depth only tells what is hidden, which is looked up at a quarter of the size
# From fine to coarse: the codec's fineness, the bytes that a pixel then takes at least, and of how many rows
# how many are kept. Rows stay in pairs, so that a pixel keeps the neighbours that the cloud asks for.
_DEPTH_STEPS = (
    (4, 1.3, 1, 1),
    (2, 0.8, 1, 1),
    (2, 0.7, 4, 3),
    (2, 0.7, 4, 2),
    (2, 0.7, 6, 2),
    (2, 0.7, 8, 2),
    (2, 0.0, 16, 2),
)
# JPEG qualities, and their usual sizes in proportion to each other.
_JPEG_SIZES = {95: 1.0, 90: 0.7, 85: 0.55, 80: 0.47, 75: 0.41, 65: 0.33, 50: 0.26, 30: 0.19, 10: 0.1}


@dataclass(frozen=True, eq=False, kw_only=True)
class ReceivedKeyframe(Keyframe):
    """One that has come compressed: its `image` and `depth` are decoded from these bytes."""

    jpeg: bytes
    coded_depth: bytes
    depth_m: float  # `scene_depth_m` before the loss


def compress(rig: StereoRig, keyframe: Keyframe) -> tuple[bytes, bytes, DepthMap]:
    """The JPEG image, the coded depth, and the depth that this decodes to."""
    if isinstance(keyframe, ReceivedKeyframe):
        return keyframe.jpeg, keyframe.coded_depth, keyframe.depth
    coded_depth, depth = compress_depth(rig, keyframe.depth)
    return _compress_image(keyframe.image, _budget(rig) - len(coded_depth)), coded_depth, depth


def decompress(rig: StereoRig, jpeg: bytes, coded_depth: bytes) -> tuple[Image, DepthMap]:
    return decode_image(rig, jpeg), decode_depth(coded_depth, rig.shape)


def scene_depth_m(keyframe: Keyframe) -> float:
    """The median depth: the scale against which distances between cameras count as large or small."""
    if isinstance(keyframe, ReceivedKeyframe):
        return keyframe.depth_m
    sample = np.concatenate([view.depth.inverse_depth[::9, ::7].ravel() for view in keyframe.views])
    known = sample[sample > 0]
    return 1 / float(np.median(known)) if len(known) else 1.0


def compress_depth(rig: StereoRig, depth: DepthMap) -> tuple[bytes, DepthMap]:
    has_depth, limit = depth.variance > 0, _DEPTH_SHARE * _budget(rig)
    wanted = has_depth & (depth.variance <= MAX_VARIANCE_PX2 / rig.focal_baseline**2)
    wanted[::_LATTICE_PX, ::_LATTICE_PX] = has_depth[::_LATTICE_PX, ::_LATTICE_PX]
    count = np.count_nonzero(wanted)
    for fineness, pixel_bytes, period, kept in _DEPTH_STEPS:
        if count * pixel_bytes * kept / period <= limit:
            rows: Array = np.arange(rig.height)[:, None] % period < kept
            data, rounded = encode_depth(depth, wanted & rows, fineness)
            if len(data) <= limit:
                break
    return data, rounded


def decode_image(rig: StereoRig, jpeg: bytes) -> Image:
    image = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE) if jpeg else None
    if image is None or image.shape != rig.shape:
        raise SlamError("A keyframe's image does not fit its camera.")
    return np.asarray(image)


def _budget(rig: StereoRig) -> float:
    return _BUDGET_BYTES * max(rig.width * rig.height / _BUDGET_PIXELS, 1)


def _compress_image(image: Image, limit: float) -> bytes:
    # Every eighth row of JPEG's blocks foretells the size, so that one attempt is mostly enough.
    sample = image[np.arange(len(image)) // 8 % 8 == 0]
    full_size = len(_jpeg(sample, max(_JPEG_SIZES))) * len(image) / len(sample)
    for quality, share in _JPEG_SIZES.items():
        if full_size * share <= limit or quality == min(_JPEG_SIZES):
            jpeg = _jpeg(image, quality)
            if len(jpeg) <= limit:
                break
            full_size = len(jpeg) / share
    return jpeg


def _jpeg(image: Image, quality: int) -> bytes:
    return cv2.imencode(".jpg", image, (cv2.IMWRITE_JPEG_QUALITY, quality))[1].tobytes()
