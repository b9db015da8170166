"""The node that publishes a bag or a dataset folder, and /clock."""

import threading
import time
from typing import Any

import numpy as np
from rosgraph_msgs.msg import Clock

from semidense_slam.errors import SlamError
from semidense_slam.io.imu import LEAD_NS
from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.ros.links.imu_output import ImuOutput
from semidense_slam.ros.links.stereo import Cameras, StereoOutput, frame_names
from semidense_slam.ros.messages.standard import time_message
from semidense_slam.ros.node import SlamNode
from semidense_slam.ros.nodes.pacer import Pacer
from semidense_slam.ros.settings import (
    DatasetSettings,
    ImuSettings,
    InputSettings,
    PairSettings,
    PlayerSettings,
    split_list,
)


class PlayerNode(SlamNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("player", **options)
        self._settings = self.declare(PlayerSettings())
        tolerance_ms, pairs = (
            self.declare(InputSettings()).sync_tolerance_ms,
            self.declare(PairSettings()).pairs,
        )
        self._source = self.declare(DatasetSettings()).open(tolerance_ms, pairs)
        calibrations = self._source.calibrations
        is_raw = self._settings.publish_raw or not all(own.is_rectified for own in calibrations)
        self._outputs = [
            (
                StereoOutput(self, "raw" if is_raw else "rect", prefix, not prefix),
                Cameras.from_calibration(own, frame_names(prefix)),
            )
            for own, prefix in zip(calibrations, PAIR_PREFIXES, strict=False)
        ]
        topic = self.declare(ImuSettings()).imu or "imu"
        self._imu = (
            ImuOutput(self, topic, self._source) if topic != "none" and self._source.imu_samples else None
        )
        self._clock_publisher = self.create_publisher(Clock, "/clock", 10)
        self._clock_lock = threading.Lock()
        nodes = split_list(self._settings.wait_for)
        self._pacer = Pacer(self, [self.get_name(), *nodes] if nodes else [])
        self._stamps_ns: list[int] = []
        self._now_ns = next((pair.stamp_ns for pair in self._source.pairs()), 0)
        self._held_back = 0
        self.every(0.5, self._publish_clock)  # for nodes that join while nothing is played
        self.start_worker("replay", self._replay, 1).put()

    def status(self) -> dict[str, Any]:
        return {"pairs": len(self._stamps_ns), "length": len(self._source), "held_back": self._held_back}

    def close(self) -> None:
        self._pacer.stop()
        super().close()

    def _publish_clock(self) -> None:
        with self._clock_lock:  # or the timer could send an old time after a new one
            self._clock_publisher.publish(Clock(clock=time_message(max(self._now_ns, 1))))  # 0 means "unset"

    def _replay(self) -> None:
        try:
            self._pacer.wait_until_ready()
            if self._pacer.is_stopped:
                return
            self.get_logger().info(f"Playing {self._source.name}.")
            self._play()
            self._pacer.wait_for_end(np.array(self._stamps_ns, np.int64))
        except SlamError as error:
            self.get_logger().error(str(error))
            self.exit_status = 2
            return
        slowed = f", {self._held_back} of them late for the nodes' sake" if self._held_back else ""
        self.get_logger().info(f"Played {len(self._stamps_ns)} pairs{slowed}.")
        if not self._settings.stay:
            self.exit_status = 0

    def _play(self) -> None:
        rate, due = self._settings.rate, time.monotonic()
        for stamp_ns, frame in self._source.read_rig():
            is_paced = bool(rate and self._stamps_ns)
            if is_paced:
                due += max(stamp_ns - self._stamps_ns[-1], 0) * 1e-9 / rate
            for sample_ns, publish in self._imu.before(stamp_ns) if self._imu else ():
                if is_paced:
                    self._pacer.sleep_until(due + (sample_ns - stamp_ns - LEAD_NS) * 1e-9 / rate)
                publish()
            if is_paced:
                self._pacer.sleep_until(due)
            if self._settings.lossless and self._pacer.wait_for_room() and rate:
                self._held_back += 1
                due = time.monotonic()
            if self._pacer.is_stopped:
                return
            if self._stamps_ns and stamp_ns <= self._stamps_ns[-1]:
                self._stamps_ns.clear()  # the nodes start afresh, and so do the results
            self._stamps_ns.append(stamp_ns)
            if frame:
                self._pacer.sending(stamp_ns)
                for number, images in frame.pairs.items():
                    output, cameras = self._outputs[number]
                    output.publish(images, cameras)
            self._now_ns = stamp_ns
            self._publish_clock()
