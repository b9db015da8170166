"""The `rectify` node: `image_raw` in; `image_rect` and what goes with it out, for up to three pairs."""

import logging
import math
import time
from collections import deque
from typing import Any

from semidense_slam.config import Config
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.io.calibration import from_camera_info
from semidense_slam.io.calibration.files import PairFiles, files_by_pair
from semidense_slam.io.masks import read_masks
from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.ros import heap, process
from semidense_slam.ros.links.periphery import KEPT_FRAMES
from semidense_slam.ros.links.stereo import QUEUE_DEPTH, Cameras, StereoInput, StereoOutput, frame_names
from semidense_slam.ros.meters import recent_median
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.settings import DatasetSettings, InputSettings, PairSettings, split_list
from semidense_slam.values import StereoFrame

logging.getLogger("semidense_slam.rectify").addHandler(logging.NullHandler())  # ROS logs its warnings


class RectifyNode(SlamNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("rectify", **options)
        config, inputs = self.declare(Config()).rectify, self.declare(InputSettings())
        count, files = declare_pairs(self)
        self._pairs, held_bytes = [], 0
        for prefix, calib in zip(PAIR_PREFIXES[:count], files, strict=False):
            self._pairs.append(pair := RectifiedPair(self, config, prefix, calib))
            if StereoInput(self, inputs, "raw", pair.publish, prefix, needs_info=not calib).is_remote:
                held_bytes += pair.held_bytes
        if held_bytes:
            heap.reserve(held_bytes)

    @staticmethod
    def prepare() -> None:
        process.load_kernels(rectifier_only=True)

    def status(self) -> dict[str, Any]:
        return {pair.prefix + key: value for pair in self._pairs for key, value in pair.findings().items()}


def declare_pairs(node: SlamNode) -> tuple[int, list[PairFiles | None]]:
    """The number of pairs, and the calibration files of all three."""
    settings, first = node.declare(PairSettings()), node.declare(DatasetSettings()).calib
    return settings.pairs, files_by_pair(map(split_list, (first, settings.calib2, settings.calib3)))


class RectifiedPair:
    """Rectifies by the files `calib` or, without any, by the raw images' CameraInfo."""

    def __init__(self, node: SlamNode, config: RectifyConfig, prefix: str, calib: PairFiles | None) -> None:
        self._node, self._config, self.prefix, self._calib = node, config, prefix, calib
        self._output = StereoOutput(node, "rect", prefix, required=not prefix)
        self._rectifier: StereoRectifier | None = None
        self._size = 0, 0  # of the images that it takes
        self._raw: Cameras | None = None
        # No `Stopwatch`: Linux preempts a thread that reads its CPU time after long kernels, GIL and all.
        self._times_ms: deque[float] = deque(maxlen=50)
        self._index = PAIR_PREFIXES.index(prefix)
        read_masks(config, self._index)  # a faulty file is refused now, not at the first image
        if calib and (stated := calib.read()).left.width and stated.right.width:
            self._build(stated)  # now, or the first frames would wait for its tables

    @property
    def held_bytes(self) -> int:
        """Of raw 16-bit pairs: those that wait, and those that are kept for their periphery."""
        has_periphery = self._rectifier is not None and len(self._rectifier.views) > 1
        return (QUEUE_DEPTH + KEPT_FRAMES * has_periphery) * 4 * math.prod(self._size)

    def _build(self, calibration: StereoCalibration) -> StereoRectifier:
        masks = read_masks(self._config, self._index, calibration)
        self._rectifier, self._size = (
            StereoRectifier(calibration, self._config, masks=masks),
            calibration.left.size,
        )
        return self._rectifier

    def publish(self, frame: StereoFrame, raw: Cameras) -> None:
        if self._rectifier is None or raw is not self._raw:
            if not (self._rectifier and self._calib and self._size == frame.left.shape[::-1]):
                self._rectifier = self._build(self._calibration(frame, raw))
            frames = [
                name or default for name, default in zip(raw.frames, frame_names(self.prefix), strict=True)
            ]
            self._raw, self._cameras = (
                raw,
                Cameras.from_rig(self._rectifier.rig, frames, self._rectifier.views[1:]),
            )
        started = time.perf_counter()
        rectified = self._rectifier.rectify(frame)
        self._times_ms.append((time.perf_counter() - started) * 1e3)
        self._output.publish(rectified, self._cameras)
        self._node.report(f"{self.prefix}rectification", self._rectifier.check.warning or None)

    def findings(self) -> dict[str, Any]:
        findings: dict[str, Any] = self._rectifier.diagnostics() if self._rectifier and self._raw else {}
        findings.pop("warning", None)
        return findings | {"rectify_ms": recent_median(self._times_ms)}

    def _calibration(self, frame: StereoFrame, raw: Cameras) -> StereoCalibration:
        height, width = frame.left.shape
        if self._calib:
            return self._calib.read((width, height))
        return from_camera_info(raw.left, raw.right, rectified=False).with_image_size(width, height)
