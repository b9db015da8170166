"""What the map keeps of a keyframe: one or more views, each compressed and with its own camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from semidense_slam.arrays import Array, Image
from semidense_slam.errors import SlamError
from semidense_slam.geometry import se3
from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph import depth_codec
from semidense_slam.graph.compression import compress_depth, decode_image, decompress
from semidense_slam.graph.pixels import PIXEL_DTYPE, depth_map, pixel_points
from semidense_slam.values import DepthMap

# An ORB feature; its inverse depth is 0 where unknown.
FEATURE_DTYPE = np.dtype([("u", "<f4"), ("v", "<f4"), ("inverse_depth", "<f4"), ("descriptor", "u1", 32)])


@dataclass(frozen=True, eq=False)
class View:
    """The `body` of its camera is the frame whose pose the keyframe's vertex has."""

    camera: Camera
    jpeg: bytes
    depth: bytes  # see `depth_codec`
    cloud: bytes  # see `cloud_bits`
    features: Array  # of FEATURE_DTYPE

    def unpack(self) -> tuple[Image, DepthMap]:
        return decompress(self.camera.stereo, self.jpeg, self.depth)

    def cloud_pixels(self, shaded: bool = True) -> Array:
        """Those that are good enough for the cloud, as PIXEL_DTYPE without `sigma`."""
        rig, depth = self.camera.stereo, self._depth_map()
        index = np.flatnonzero(depth.variance > 0)
        bits = depth_codec.decompress(self.cloud, len(index) // 8 + 1)
        if len(bits) != -(-len(index) // 8):
            raise SlamError("A keyframe's cloud does not fit its depth.")
        index = index[np.flatnonzero(np.unpackbits(bits, count=len(index)).view(bool))]
        pixels = np.zeros(len(index), PIXEL_DTYPE)
        pixels["v"], pixels["u"] = np.divmod(index.astype(np.uint32), rig.width)
        pixels["inverse_depth"] = depth.inverse_depth.take(index)
        if shaded:
            pixels["intensity"] = decode_image(rig, self.jpeg).take(index)
        return pixels

    def with_cloud(self, pixels: Array) -> "View":
        return replace(self, cloud=cloud_bits(self._depth_map(), pixels))

    def masked(self, mask: Image) -> "View | None":
        """Without what lies where `mask` is 0, or None if nothing does."""
        depth, features = self._depth_map(), self.features
        features = features[mask[features["v"].astype(int), features["u"].astype(int)] != 0]
        if len(features) == len(self.features) and not depth.variance[mask == 0].any():
            return None
        depth.variance[mask == 0] = 0
        coded, depth = compress_depth(self.camera.stereo, depth)
        return replace(
            self, depth=coded, cloud=cloud_bits(depth, self.cloud_pixels(shaded=False)), features=features
        )

    def _depth_map(self) -> DepthMap:
        return depth_codec.decode_depth(self.depth, self.camera.stereo.shape)


class ListedView(View):
    """As map format 1 had it: `cloud` lists its pixels as PIXEL_DTYPE, and `depth` the others.

    Its parts stand alone, so a salvaged one may lack any of them. No run changes it.
    """

    def unpack(self) -> tuple[Image, DepthMap]:
        rig = self.camera.stereo
        image = decode_image(rig, self.jpeg) if self.jpeg else np.zeros(rig.shape, np.uint8)
        return image, depth_map(rig.shape, self.cloud_pixels(), np.frombuffer(self.depth, PIXEL_DTYPE))

    def cloud_pixels(self, shaded: bool = True) -> Array:
        return np.frombuffer(self.cloud, PIXEL_DTYPE)


def cloud_bits(depth: DepthMap, pixels: Array) -> bytes:
    """A bit for each pixel with a depth: whether it is one of `pixels`."""
    chosen = np.zeros(depth.variance.shape, bool)
    chosen.put(pixels["v"].astype(np.intp) * depth.variance.shape[1] + pixels["u"], True)
    return depth_codec.compress(np.packbits(chosen.take(np.flatnonzero(depth.variance > 0))).tobytes())


def cloud_rows(views: Sequence[View], shaded: bool = True) -> Array:
    """A keyframe's cloud in its body's frame, as float32 rows of x, y, z and intensity."""
    clouds = []
    for view in views:
        pixels, T_body_cam = view.cloud_pixels(shaded), view.camera.T_body_cam.astype(np.float32)
        points = se3.transform(T_body_cam, pixel_points(view.camera.stereo, pixels))
        clouds.append(np.column_stack([points, pixels["intensity"]]))
    return np.concatenate(clouds)
