"""What the map keeps of a keyframe, packed for the disk."""

from dataclasses import dataclass

import cv2
import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.graph.pixels import depth_map
from semidense_slam.values import DepthMap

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
    def pack(cls, image: Image, cloud: Array, rest: Array, features: Array) -> "View":
        _, jpeg = cv2.imencode(".jpg", image, (cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY))
        return cls(jpeg.tobytes(), cloud, rest, features)

    def masked(self, mask: Image) -> "View | None":
        """Without what lies where `mask` is 0, or None if nothing does."""
        parts = self.cloud, self.rest, self.features
        kept = [part[mask[part["v"].astype(int), part["u"].astype(int)] != 0] for part in parts]
        return View(self.jpeg, *kept) if sum(map(len, kept)) < sum(map(len, parts)) else None

    def unpack(self) -> tuple[Image, DepthMap]:
        image = np.asarray(cv2.imdecode(np.frombuffer(self.jpeg, np.uint8), cv2.IMREAD_GRAYSCALE))
        return image, depth_map(image.shape, self.cloud, self.rest)


def scene_depth_m(depth: DepthMap) -> float:
    """The median depth: the scale against which distances between cameras count as large or small."""
    sample = depth.inverse_depth[::9, ::7]
    known = sample[sample > 0]
    return 1 / float(np.median(known)) if len(known) else 1.0
