"""The node that gives keyframes their depth and aligns them."""

from dataclasses import replace
from typing import Any

from semidense_slam.config import Config
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.pipeline import Slam
from semidense_slam.ros import process
from semidense_slam.ros.links.channels import Receiver, Sender
from semidense_slam.ros.messages.keyframe_topics import (
    CANDIDATES,
    KEYFRAMES,
    UNCOMPRESSED_KEYFRAMES,
    Envelope,
)
from semidense_slam.ros.meters import Gaps, Stopwatch
from semidense_slam.ros.node import SlamNode
from semidense_slam.values import KeyframeCandidate


class KeyframeMapperNode(SlamNode):
    prepare = staticmethod(process.load_kernels)

    def __init__(self, **options: Any) -> None:
        super().__init__("keyframe_mapper", **options)
        self._config = self.declare(Config())
        self._keyframes = Sender(self, KEYFRAMES)
        self._uncompressed = Sender(self, UNCOMPRESSED_KEYFRAMES, required=False)
        self._stopwatch = Stopwatch()
        self._gaps = Gaps()
        self._run_ns: int | None = None
        self._worker = self.start_worker("mapping", self._map, CANDIDATES.depth, background=True)
        Receiver(self, CANDIDATES, self._worker.put)

    def status(self) -> dict[str, Any]:
        return {
            "keyframes": self._worker.done,
            "waiting_keyframes": self._worker.waiting,
            "dropped_keyframes": self._gaps.missing,
            "mapping_ms": self._stopwatch.recent_ms,
        }

    def _map(self, candidate: KeyframeCandidate, rig: StereoRig, envelope: Envelope) -> None:
        if self._gaps.add(envelope.run_ns, envelope.keyframes):
            self.report_loss(
                "keyframes",
                f"{self._gaps.missing} keyframes have been dropped before mapping. Raise "
                "odometry.keyframe_flow_px, or lower the frame rate or the image size.",
            )
        if envelope.run_ns != self._run_ns:
            self._run_ns, self._slam, self._stopwatch = envelope.run_ns, Slam(rig, self._config), Stopwatch()
        with self._stopwatch:
            keyframe = self._slam.map_keyframe(candidate)
        envelope = replace(envelope, elapsed_ms=self._stopwatch.times_ms[-1], cpu_s=self._stopwatch.cpu_s)
        self._keyframes.send(keyframe, rig, envelope)
        self._uncompressed.send(keyframe)
