"""What the map keeps of a keyframe, packed for the disk."""

from dataclasses import dataclass

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.values import DepthMap, Keyframe

# Half floats hold an inverse depth to 0.05 %, far below its standard deviation `sigma`.
PIXEL_DTYPE = np.dtype(
    [("u", "<u2"), ("v", "<u2"), ("inverse_depth", "<f2"), ("sigma", "<f2"), ("intensity", "u1")]
)
# An ORB feature; its inverse depth is 0 where unknown.
FEATURE_DTYPE = np.dtype([("u", "<f4"), ("v", "<f4"), ("inverse_depth", "<f4"), ("descriptor", "u1", 32)])

_JPEG_QUALITY = 95


@dataclass(frozen=True, eq=False)
class View:
    jpeg: bytes
    cloud: Array  # of PIXEL_DTYPE: the pixels that are good enough for the cloud
    rest: Array  # of PIXEL_DTYPE: the others with a depth, which still serve alignment
    features: Array  # of FEATURE_DTYPE

    @classmethod
    def pack(cls, keyframe: Keyframe, clean: Array, features: Array) -> "View":
        """`clean` is the mask of the pixels for the cloud."""
        _, jpeg = cv2.imencode(".jpg", keyframe.image, (cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY))
        rest = (keyframe.depth.inverse_depth > 0) & ~clean
        return cls(jpeg.tobytes(), pack_pixels(keyframe, clean), pack_pixels(keyframe, rest), features)

    def unpack(self) -> tuple[Image, DepthMap]:
        image = np.asarray(cv2.imdecode(np.frombuffer(self.jpeg, np.uint8), cv2.IMREAD_GRAYSCALE))
        depth = DepthMap(np.zeros(image.shape, np.float32), np.zeros(image.shape, np.float32))
        for pixels in (self.cloud, self.rest):
            index = pixels["v"].astype(np.intp) * image.shape[1] + pixels["u"]
            depth.inverse_depth.ravel()[index] = pixels["inverse_depth"].astype(np.float32)
            depth.variance.ravel()[index] = np.square(pixels["sigma"], dtype=np.float32)
        return image, depth


def pack_pixels(keyframe: Keyframe, mask: Array) -> Array:
    index = np.flatnonzero(mask)
    pixels = np.empty(len(index), PIXEL_DTYPE)
    rows = index // mask.shape[1]
    pixels["u"], pixels["v"] = index - rows * mask.shape[1], rows
    pixels["inverse_depth"] = keyframe.depth.inverse_depth.take(index)
    pixels["sigma"] = np.sqrt(keyframe.depth.variance.take(index))
    pixels["intensity"] = keyframe.image.take(index)
    return pixels


def scene_depth_m(depth: DepthMap) -> float:
    """The median depth: the scale against which distances between cameras count as large or small."""
    sample = depth.inverse_depth[::5, ::3]
    known = sample[sample > 0]
    return 1 / float(np.median(known)) if len(known) else 1.0
