"""The newest keyframe as the map would keep it, with what the search derives from that when needed."""

from functools import cached_property

from semidense_slam.arrays import Array, Image
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.geometry.rig import View as Camera
from semidense_slam.graph.compression import ReceivedKeyframe, compress, decode_image
from semidense_slam.graph.features import FEATURES, PERIPHERY_FEATURES, detect_features
from semidense_slam.graph.views import View, cloud_bits
from semidense_slam.mapping.pyramid import Pyramid, build_pyramid
from semidense_slam.values import DepthMap, Keyframe


class Query:
    """Of the keyframe's first view, which has `rig` unless it brings its own."""

    def __init__(self, rig: StereoRig, vertex: int, keyframe: Keyframe) -> None:
        self.rig, self.vertex, self.keyframe = keyframe.rig or rig, vertex, keyframe
        self.camera = Camera(self.rig, keyframe.T_body_cam, keyframe.view)
        self._further = [Query(rig, vertex, own) for own in keyframe.further_views]
        self._features: dict[int, Array] = {}

    @property
    def views(self) -> list["Query"]:
        return [self, *self._further]

    @cached_property
    def _compressed(self) -> tuple[bytes, bytes, DepthMap]:
        return compress(self.rig, self.keyframe)

    @cached_property
    def decoded(self) -> tuple[Image, DepthMap]:
        if isinstance(self.keyframe, ReceivedKeyframe):
            return self.keyframe.image, self.keyframe.depth
        jpeg, _, depth = self._compressed
        return decode_image(self.rig, jpeg), depth

    @cached_property
    def pyramid(self) -> Pyramid:
        return build_pyramid(self.rig, *self.decoded)

    def features(self, steps: int = 0) -> Array:
        if steps not in self._features:
            count = PERIPHERY_FEATURES if self.keyframe.view.part else FEATURES
            self._features[steps] = detect_features(self.rig, *self.decoded, steps, count)
        return self._features[steps]

    def view(self, cloud: Array) -> View:
        """`cloud` lists the pixels that are good enough for it."""
        jpeg, coded_depth, depth = self._compressed
        return View(self.camera, jpeg, coded_depth, cloud_bits(depth, cloud), self.features())
