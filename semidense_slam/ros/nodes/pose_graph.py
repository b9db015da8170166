"""The node that closes loops and owns the map. The graph is touched by its worker thread alone."""

import os
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from std_srvs.srv import Trigger

from semidense_slam.arrays import Array
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.ros import process
from semidense_slam.ros.links.channels import Receiver, Sender
from semidense_slam.ros.links.transforms import T_BASE_FORWARD_CAMERA
from semidense_slam.ros.messages.keyframe_topics import (
    END_OF_REPLAY,
    FRAMES,
    KEYFRAMES,
    PROGRESS,
    Envelope,
    Progress,
)
from semidense_slam.ros.meters import Gaps
from semidense_slam.ros.node import WATCH_PERIOD_S, SlamNode
from semidense_slam.ros.nodes.correction import Correction
from semidense_slam.ros.nodes.live_map import LiveMap
from semidense_slam.ros.nodes.map_topics import MapTopics
from semidense_slam.ros.nodes.run_report import RunReport
from semidense_slam.ros.settings import DatasetSettings, FrameSettings, MapSettings
from semidense_slam.values import Keyframe, TrackedFrame

_NOT_LOCALIZED = "The vehicle's place in the map is not known yet, so pose and map → odom are withheld."
_LEVELLING_STEP_RAD = 0.002


class PoseGraphNode(SlamNode):
    prepare = staticmethod(process.load_kernels)

    def __init__(self, **options: Any) -> None:
        super().__init__("pose_graph", **options)
        self._settings = self.declare(MapSettings(), ("map_path", "localize"), self._on_settings)
        names = self.declare(FrameSettings())
        config = self.declare(Config())
        self._report = RunReport(self._settings.out, self.declare(DatasetSettings()), config)
        self._map = LiveMap(config, self._map_path, self._settings.localize)
        self._topics = MapTopics(self, self._map, self._settings, names)
        self._correction = Correction(self, names)
        self._runs: deque[int] = deque(maxlen=100)  # of odometry; the last is the present one
        self._newest = 0, T_BASE_FORWARD_CAMERA  # stamp and mount of the newest frame
        self._newest_frame: TrackedFrame | None = None
        self._frame_gaps, self._keyframe_gaps = Gaps(), Gaps()
        self._progress = Progress(0, 0, False)
        self._placed_generation = 0
        self._map_status: dict[str, Any] = {}
        self._frames: deque[tuple[TrackedFrame, Envelope]] = deque(maxlen=100_000)
        self._jobs: deque[Callable[[], None]] = deque()
        self._update_correction()

        self._progress_sender = Sender(self, PROGRESS, required=False)
        self._worker = self.start_worker("graph", self._work, KEYFRAMES.depth, background=True)
        Receiver(self, FRAMES, self._on_frame)
        Receiver(self, KEYFRAMES, self._worker.put)
        Receiver(self, END_OF_REPLAY, lambda stamps_ns: self._submit(partial(self._end, stamps_ns)), False)
        self.every(WATCH_PERIOD_S, self._wake)
        self._serve("reset", self._map.reset)
        self._serve("save_map", lambda: self._map.save(self._map_path))
        self._serve("load_map", lambda: self._map.load(self._map_path, self._settings.localize))

    def status(self) -> dict[str, Any]:
        return self._map_status | {
            "waiting_keyframes": self._worker.waiting,
            "missed_keyframes": self._keyframe_gaps.missing,
            "missed_frames": self._frame_gaps.missing,
        }

    def close(self) -> None:
        # Results are worth more than a prompt exit: the keyframe in hand is waited for.
        self._worker.close(drain_s=0.3, patience_s=20.0)
        try:
            self._take_frames()
            if not self._report.is_final:
                self._write_results(None)
            self._map.close()
        except SlamError as error:
            self.report("map", str(error), error=True)
        if self.has_problem("map"):  # as after a full disk
            self.exit_status = 2

    @property
    def _map_path(self) -> str:
        return os.path.expanduser(self._settings.map_path)

    def _on_settings(self, settings: MapSettings) -> None:
        self._settings = settings

    def _on_frame(self, frame: TrackedFrame, envelope: Envelope) -> None:
        self._frames.append((frame, envelope))
        self._correction.publish(frame, envelope)

    def _wake(self) -> None:
        if not self._worker.waiting:
            self._worker.put()

    def _submit(self, job: Callable[[], None]) -> None:
        self._jobs.append(job)
        self._wake()

    def _serve(self, name: str, action: Callable[[], str]) -> None:
        async def on_request(_: Any, response: Any) -> Any:
            answer: Future = Future()

            def job() -> None:
                try:
                    response.success, response.message = True, action()
                    self.get_logger().info(response.message)
                except (SlamError, OSError) as error:
                    response.success, response.message = False, str(error)
                    self.get_logger().error(response.message)
                answer.set_result(response)

            self._submit(job)
            return await answer  # meanwhile the executor goes on; in one process it also feeds odometry

        self.create_service(Trigger, name, on_request, callback_group=ReentrantCallbackGroup())

    def _work(self, *keyframe: Any) -> None:
        try:
            self._take_frames()
            if keyframe:
                self._add_keyframe(*keyframe)
                self.report("map", None)
        except SlamError as error:
            self.report("map", str(error), error=True)
        while self._jobs:
            self._jobs.popleft()()
        self._update_correction()
        progress = Progress(self._frame_gaps.latest, self._keyframe_gaps.latest, self._report.is_final)
        if progress != self._progress:
            self._progress = progress
            self._progress_sender.send(progress)
        if self.is_open:
            self._topics.update(self._newest[1], self._correction.gravity, self._newest[0])

    def _is_current(self, envelope: Envelope) -> bool:
        """Follows odometry into a new run; what is still under way from an old one is ignored."""
        if envelope.run_ns not in self._runs:
            self._runs.append(envelope.run_ns)
            self._report.restart()
            if len(self._runs) > 1:
                self._map.restart()
        return envelope.run_ns == self._runs[-1]

    def _take_frames(self) -> None:
        while self._frames:
            frame, envelope = self._frames.popleft()
            if self._is_current(envelope):
                self._frame_gaps.add(envelope.run_ns, envelope.frames)
                self._newest, self._newest_frame = (frame.stamp_ns, envelope.T_base_cam), frame
                self._report.add_frame(frame, envelope)
                self._map.add_frame(frame)

    def _add_keyframe(self, keyframe: Keyframe, rig: StereoRig, envelope: Envelope) -> None:
        if not self._is_current(envelope):
            return
        if self._keyframe_gaps.add(envelope.run_ns, envelope.keyframes):
            self.report_loss(
                "keyframes",
                f"{self._keyframe_gaps.missing} keyframes have not reached the graph, through overload, a "
                "broken link or a late start. Odometry bridges the gaps.",
            )
        self._report.add_stage("mapping", envelope)
        with self._report.stopwatch:
            self._map.add_keyframe(keyframe, rig)

    def _update_correction(self) -> None:
        graph = self._map.graph
        is_localized = graph is None or graph.localized
        if is_localized and graph:
            self._placed_generation = self._map.generation
        # While mapping, odometry carries the pose across a loss, since the place may never be seen again.
        is_placed = is_localized or (
            self._placed_generation == self._map.generation and not self._map.localize
        )
        T_map_reckoned = graph.T_map_reckoned if graph else np.eye(4)
        self._correction.latest = (
            self._runs[-1] if self._runs else None,
            T_map_reckoned if is_placed else None,
            None if self._map.path else np.eye(4),
        )
        self._update_gravity()
        self.report("place", None if is_placed else _NOT_LOCALIZED)
        self._map_status = {
            "localized": is_localized,
            "keyframes": graph.keyframe_count if graph else 0,
            "loop_closures": graph.loop_closures if graph else 0,
            "segments": graph.segment_count if graph else 0,
            **self._report.recent_ms(self._map.slam),
        }

    def _update_gravity(self) -> None:
        """In steps, since each has the occupancy grid built anew."""
        gravity = self._map.slam.gravity(self._newest_frame) if self._map.slam else np.zeros(3)
        if np.linalg.norm(gravity - self._correction.gravity) > _LEVELLING_STEP_RAD:
            self._correction.gravity = gravity

    def _end(self, stamps_ns: Array) -> None:
        try:
            self._write_results(stamps_ns)
        except SlamError as error:
            self.report("results", str(error), error=True)
            self.exit_status = 2

    def _write_results(self, stamps_ns: Array | None) -> None:
        if summary := self._report.write(self._map, stamps_ns):
            self.get_logger().info(summary)
