"""The node that tracks every frame. Nothing that it does waits for a later stage."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry

from semidense_slam.config import Config
from semidense_slam.findings import FindingLog
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.io.calibration import from_camera_info
from semidense_slam.io.masks import read_masks
from semidense_slam.odometry.odometry import PendingCandidate
from semidense_slam.pipeline import Slam
from semidense_slam.rectify.config import MASK_PARAMETERS, RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.ros import process
from semidense_slam.ros.links import transforms
from semidense_slam.ros.links.channels import Sender
from semidense_slam.ros.links.mount import Mount
from semidense_slam.ros.links.stereo import Cameras, StereoInput
from semidense_slam.ros.messages.keyframe_topics import CANDIDATES, FRAMES, Envelope
from semidense_slam.ros.messages.odometry_message import in_ros_frames, odometry_message
from semidense_slam.ros.meters import Stopwatch
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.nodes.imu_topics import ImuTopics
from semidense_slam.ros.nodes.obstacles import ObstacleTopics, Sight
from semidense_slam.ros.settings import FrameSettings, ImuSettings, InputSettings
from semidense_slam.values import FAULTS, Condition, StereoFrame, TrackedFrame

_LOST = "Tracking is lost: too few features match. odom coasts, with a large covariance, until they do again."
_CARRIED = "Too few features match. The IMU carries odom, with a growing covariance, until they do again."


class FeatureOdometryNode(SlamNode):
    prepare = staticmethod(process.load_kernels)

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
        self._window, self._window_stopwatch = ThreadPoolExecutor(1, "window"), Stopwatch()
        self._sending = self.start_worker("keyframes", self._send_candidate, CANDIDATES.depth)
        self._cameras: Cameras | None = None
        self._rig: StereoRig | None = None
        self._previous: TrackedFrame | None = None
        self._codes = ""
        self._counts = {"keyframes": 0, "lost_frames": 0, "restarts": 0}
        inputs, base_frame = self.declare(InputSettings()), self._names.base_frame
        find_mount = partial(self._mount.listener.lookup, base_frame)
        self._obstacles = ObstacleTopics(self, inputs, self._config.rectify, base_frame, find_mount)
        imu = self.declare(ImuSettings())
        is_inertial = imu.topic and self._config.odometry.use_imu
        self._imu = ImuTopics(self, imu, self._names, self._mount) if is_inertial else None
        StereoInput(self, inputs, "rect", self._on_pair)

    def status(self) -> dict[str, Any]:
        frame = self._previous
        state = "waiting"
        if frame:
            state = "tracking" if frame.tracked else "carried" if frame.carried else "lost"
        values = {"state": state, "inliers": frame.inliers if frame else 0}
        times = {"tracking_ms": self._stopwatch.recent_ms, "window_ms": self._window_stopwatch.recent_ms}
        return values | self._counts | times | {"findings": self._codes} | self._obstacles.status()

    def _on_pair(self, pair: StereoFrame, cameras: Cameras) -> None:
        if cameras is not self._cameras:
            self._set_cameras(cameras)
        pair = self._checker.rectify(pair)
        self.report("rectification", self._checker.check.warning or None)
        assert self._rig
        if self._previous and pair.stamp_ns <= self._previous.stamp_ns:
            back_s = (self._previous.stamp_ns - pair.stamp_ns) * 1e-9
            self._restart(f"Time has jumped back by {back_s:.2f} s")
        if self._previous is None:
            self._slam = Slam(self._rig, self._config, imu=self._imu.restart() if self._imu else None)
            self._findings = FindingLog()
            self._envelope = Envelope(time.time_ns(), 0, 0, np.eye(4), 0.0, 0.0)
            self._stopwatch, self._window_stopwatch = Stopwatch(), Stopwatch()
        if self._imu:
            self._imu.feed(self._slam, pair.stamp_ns, cameras.frames[0])
        with self._stopwatch:
            frame, candidate = self._slam.follow_features(pair, self._schedule)

        T_optical_cam = self._rig.T_optical_rect
        T_base_cam = self._mount.find(cameras.frames[0]) @ T_optical_cam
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
        is_faulty = bool(frame.conditions & FAULTS)
        sight = Sight(
            pair, self._slam.masked_rig, cameras.frames[0], T_base_cam, frame.misalignment, is_faulty
        )
        self._obstacles.offer(sight)
        self._previous = frame
        self._counts["keyframes"] += candidate is not None
        self._counts["lost_frames"] += not frame.has_pose
        problem = None if frame.tracked or is_faulty else _CARRIED if frame.carried else _LOST
        self.report("tracking", problem, error=not frame.carried)
        self._report_findings(frame)

    def _schedule(self, job: Callable[[], Any]) -> Callable[[], Any]:
        def timed_job() -> Any:
            with self._window_stopwatch:
                return job()

        return self._window.submit(timed_job).result

    def _send_candidate(self, candidate: PendingCandidate, rig: StereoRig, envelope: Envelope) -> None:
        self._candidates.send(candidate(), rig, envelope)

    def _report_findings(self, frame: TrackedFrame) -> None:
        self._findings.add(frame)
        current = {finding.condition: finding.message for finding in self._findings.current(frame.stamp_ns)}
        self._codes = ",".join(condition.code for condition in current)
        for condition in Condition:
            self.report(condition.code, current.get(condition), condition in FAULTS, log_changes=False)

    def _set_cameras(self, cameras: Cameras) -> None:
        # On rectified images the rectifier only checks them and brings them to 8 bits.
        given = self._config.rectify
        checks = given.check_images and not given.online_extrinsics  # which starts with rows that are off
        passing = RectifyConfig(downsample=1, bit_depth=given.bit_depth, check_images=checks)
        calibration = from_camera_info(cameras.left, cameras.right, rectified=True)
        masks = read_masks(given, 0, calibration, (cameras.left_mask, cameras.right_mask))
        self._checker = StereoRectifier(calibration, passing, self._config.self_calibrates, masks)
        rig = self._checker.rig
        if self._previous and self._rig and rig.shape == self._rig.shape:
            self._slam.set_rig(rig)
        elif self._previous:
            self._restart("The image size has changed")
        self._cameras, self._rig = cameras, rig

    def _restart(self, cause: str) -> None:
        self.get_logger().warning(f"{cause}: odometry and the map start afresh.")
        self._counts["restarts"] += 1
        self._previous = None
