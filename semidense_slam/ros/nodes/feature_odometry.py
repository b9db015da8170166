"""The node that tracks every frame. Nothing that it does waits for a later stage."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry

from semidense_slam.config import Config
from semidense_slam.findings import FindingLog
from semidense_slam.geometry.rig import Rig, StereoRig
from semidense_slam.io.masks import read_masks
from semidense_slam.odometry.odometry import PendingCandidate
from semidense_slam.pipeline import Slam
from semidense_slam.rectify.config import MASK_PARAMETERS
from semidense_slam.ros import process
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.channels import Sender
from semidense_slam.ros.links.mount import Mount
from semidense_slam.ros.links.rig_input import RigInput
from semidense_slam.ros.messages.keyframe_topics import CANDIDATES, FRAMES, Envelope
from semidense_slam.ros.messages.odometry_message import in_ros_frames, odometry_message
from semidense_slam.ros.meters import Stopwatch
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.nodes.imu_topics import ImuTopics
from semidense_slam.ros.nodes.obstacles import ObstacleTopics, Sight
from semidense_slam.ros.settings import FrameSettings, ImuSettings, InputSettings
from semidense_slam.values import FAULTS, Condition, RigFrame, StereoFrame, TrackedFrame

_LOST = "Tracking is lost: too few features match. odom coasts, with a large covariance, until they do again."
_CARRIED = "Too few features match. odom is carried on, with a growing covariance, until they do again."


class FeatureOdometryNode(SlamNode):
    prepare = staticmethod(process.load_kernels)
    _slam: Slam  # from the first frame on

    def __init__(self, **options: Any) -> None:
        super().__init__("feature_odometry", **options)
        self._config = self.declare(Config())
        for pair in range(len(MASK_PARAMETERS)):
            read_masks(self._config.rectify, pair)  # a faulty file is refused now, not at the first image
        self._names = self.declare(FrameSettings())
        self._odometry = self.create_publisher(Odometry, "odom", 50)
        self._tf = transforms.Broadcaster(self, self._names.publish_odom_to_base_tf)
        if not transforms.HAS_TF:
            self.say_once("TF is off, because tf2_msgs is missing. `semidense-slam build-tf` generates it.")
        self._mount = Mount(self, self._names.base_frame)
        self._frames = Sender(self, FRAMES)
        self._candidates = Sender(self, CANDIDATES)
        self._stopwatch = Stopwatch()
        # With two threads, a keyframe's features need not wait for the window of the one before.
        self._window, self._window_stopwatch = ThreadPoolExecutor(2, "window"), Stopwatch()
        self._sending = self.start_worker("keyframes", self._send_candidate, CANDIDATES.depth)
        self._rig: Rig | None = None
        self._previous: TrackedFrame | None = None
        self._codes = ""
        self._counts = {"keyframes": 0, "lost_frames": 0, "restarts": 0}
        self._obstacles = ObstacleTopics(self, self._names.base_frame)
        imu = self.declare(ImuSettings())
        is_inertial = imu.topic and self._config.odometry.use_imu
        self._imu = ImuTopics(self, imu, self._names, self._mount) if is_inertial else None
        handlers = self._on_frame, self._on_unused, self._obstacles.wants
        self._input = RigInput(
            self, self._config, self.declare(InputSettings()), self._mount.listener, *handlers
        )

    def status(self) -> dict[str, Any]:
        frame = self._previous
        state = "waiting"
        if frame:
            state = "tracking" if frame.tracked else "carried" if frame.carried else "lost"
        values = {"state": state, "inliers": frame.inliers if frame else 0}
        times = {"tracking_ms": self._stopwatch.recent_ms, "window_ms": self._window_stopwatch.recent_ms}
        return values | self._counts | times | {"findings": self._codes} | self._obstacles.status()

    def _on_frame(self, images: RigFrame, rig: Rig) -> None:
        if self._previous and self._rig and rig is not self._rig:
            if rig.first.shape == self._rig.first.shape:
                self._slam.set_rig(rig)
            else:
                self._restart("The image size has changed")
        self._rig, camera_frame = rig, self._input.pairs[0].frame
        if self._previous and images.stamp_ns <= self._previous.stamp_ns:
            back_s = (self._previous.stamp_ns - images.stamp_ns) * 1e-9
            self._restart(f"Time has jumped back by {back_s:.2f} s")
        if self._previous is None:
            self._slam = Slam(rig, self._config, imu=self._imu.restart() if self._imu else None)
            self._findings = FindingLog()
            self._envelope = Envelope(time.time_ns(), 0, 0, np.eye(4), 0.0, 0.0)
            self._stopwatch, self._window_stopwatch = Stopwatch(), Stopwatch()
        if self._imu:
            self._imu.feed(self._slam, images.stamp_ns, camera_frame)
        self._slam.odometry.postpone_keyframes(self._input.is_behind)
        with self._stopwatch:
            frame, candidate = self._slam.follow_features(images, self._schedule)

        T_base_cam = self._mount.find(camera_frame) @ rig.first.T_optical_rect
        self._envelope = envelope = replace(
            self._envelope,
            frames=self._envelope.frames + 1,
            keyframes=self._envelope.keyframes + (candidate is not None),
            T_base_cam=T_base_cam,
            elapsed_ms=self._stopwatch.times_ms[-1],
            cpu_s=self._stopwatch.cpu_s + self._window_stopwatch.cpu_s,
        )
        message = odometry_message(frame, self._previous, envelope, self._names)
        self._odometry.publish(message)
        if self._imu:
            self._imu.depart(frame, self._slam.odometry.departure(), envelope)
        self._tf.send(
            in_ros_frames(frame.T_odom_cam, T_base_cam, frame.gravity), message.header, self._names.base_frame
        )
        self._frames.send(frame, envelope)
        if candidate:
            self._sending.put(candidate, self._slam.masked_rig, envelope)
        for number, own in sorted(
            images.pairs.items(), reverse=True
        ):  # the one that sets the pace comes last
            if state := frame.pair(number):
                placed = self._input.pairs[number].frame, T_base_cam @ state.T_body_cam
                seen = own, self._slam.odometry.masked_rig(number), *placed, state.misalignment
                self._obstacles.offer(number, Sight(*seen, bool(state.conditions & FAULTS)))
        self._previous = frame
        self._counts["keyframes"] += candidate is not None
        self._counts["lost_frames"] += not frame.has_pose
        problem = None if frame.tracked or frame.conditions & FAULTS else _CARRIED if frame.carried else _LOST
        self.report("tracking", problem, error=not frame.carried)
        self._report_findings(frame)

    def _on_unused(self, number: int, images: StereoFrame) -> None:
        pairs, T_first_left = self._input.pairs, self._input.mount(number)
        T_base_left = self._mount.listener.lookup(self._names.base_frame, pairs[number].frame)
        if T_base_left is None and T_first_left is not None and 0 in pairs:
            T_base_left = self._mount.find(pairs[0].frame) @ T_first_left
        T_base_cam = None if T_base_left is None else T_base_left @ pairs[number].rig.T_optical_rect
        self._obstacles.offer(number, Sight(images, pairs[number].rig, pairs[number].frame, T_base_cam))

    def _schedule(self, job: Callable[[], Any]) -> Callable[[], Any]:
        def timed_job() -> Any:
            with self._window_stopwatch:
                return job()

        return self._window.submit(timed_job).result

    def _send_candidate(self, candidate: PendingCandidate, rig: StereoRig, envelope: Envelope) -> None:
        made = candidate()
        self._candidates.send(made, (not any(made.view) and made.rig) or rig, envelope)

    def _report_findings(self, frame: TrackedFrame) -> None:
        self._findings.add(frame)
        current: dict[Condition, str] = {}
        for finding in self._findings.current(frame.stamp_ns):
            current[finding.condition] = f"{current.get(finding.condition, '')} {finding.message}".strip()
        if current or self._codes:
            for condition in Condition:
                is_error = condition in FAULTS and not (frame.tracked and frame.pairs)
                self.report(condition.code, current.get(condition), is_error, log_changes=False)
        self._codes = ",".join(condition.code for condition in current)

    def _restart(self, cause: str) -> None:
        self.get_logger().warning(f"{cause}: odometry and the map start afresh.")
        self._counts["restarts"] += 1
        self._previous = None
