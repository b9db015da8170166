"""The `camera_driver` node: `image_raw` and `camera_info_raw` of one to three pairs, each with one stamp."""

import time
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import Header

from camera_driver import video, ximea
from camera_driver.config import DriverConfig, DriverSettings, PairConfig
from camera_driver.files import FileStream
from camera_driver.live import LiveStream
from camera_driver.processing import process
from camera_driver.stream import Stream
from rectify_nodelet.node import RectifiedPair, RectifyNode, declare_pairs
from semidense_slam.config import Config
from semidense_slam.errors import SlamError
from semidense_slam.io.calibration.files import PairFiles
from semidense_slam.io.pairing import PAIR_PREFIXES
from semidense_slam.ros.links.stereo import QUEUE_DEPTH, Cameras, StereoOutput, frame_names
from semidense_slam.ros.meters import Rate
from semidense_slam.ros.node import WATCH_PERIOD_S, SlamNode
from semidense_slam.ros.nodes.pacer import Pacer
from semidense_slam.ros.settings import PlayerSettings, split_list
from semidense_slam.values import StereoFrame

_LIVE = [f"camera.pair{number}.{name}" for number in (1, 2, 3) for name in ("exposure_us", "gain")]


class CameraDriverNode(SlamNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("camera_driver", **options)
        self._pairs: list[_Pair] = []
        self._pacer: Pacer | None = None
        self._config = config = self.declare(DriverSettings(), _LIVE, self._expose).camera
        rectify, (_, files) = self.declare(Config()).rectify, declare_pairs(self)
        cv2.setNumThreads(0)  # the pairs are the parallelism
        if config.rectified:
            RectifyNode.prepare()
        for pair, prefix, calib in zip(config.pairs, PAIR_PREFIXES, files, strict=False):
            self._pairs.append(_Pair(self, config, _open_stream(config, pair, calib), prefix, calib))
            if config.rectified:
                unscaled = calib if config.downsample == 1 else None
                self._pairs[-1].rectified = RectifiedPair(self, rectify, prefix, unscaled)
        self.every(WATCH_PERIOD_S, self._watch)
        if config.backend == "files":
            nodes = split_list(self.declare(PlayerSettings()).wait_for)
            self._pacer = Pacer(
                self, [self.get_name(), *nodes] if nodes else [], is_endless=config.files.bounce
            )
            self.start_worker("replay", self._replay, 1).put(self._pacer)
        else:
            for entry in self._pairs:
                entry.start()

    def status(self) -> dict[str, Any]:
        return {pair.prefix + key: value for pair in self._pairs for key, value in pair.status().items()}

    def close(self) -> None:
        if self._pacer:
            self._pacer.stop()
        for pair in self._pairs:
            pair.stream.stop()
        for pair in self._pairs:
            pair.stream.close()
        super().close()

    def _expose(self, settings: DriverSettings) -> None:
        for entry, pair in zip(self._pairs, settings.camera.pairs, strict=True):
            if pair != entry.stream.pair:
                entry.stream.expose(pair)

    def _watch(self) -> None:
        for pair in self._pairs:
            if pair.stream.fatal:
                raise pair.stream.fatal
            self.report(f"{pair.prefix}camera", pair.stream.error, error=True)
            self.report(f"{pair.prefix}timing", pair.stream.warning)

    def _replay(self, pacer: Pacer) -> None:
        """A recording waits for the nodes at its start and its end. In between it waits for none."""
        stamps_ns: list[int] = []

        def note(stamp_ns: int) -> None:
            pacer.sending(stamp_ns)
            stamps_ns.append(stamp_ns)

        pacer.wait_until_ready()
        start_ns = time.monotonic_ns()
        for pair in self._pairs:
            assert isinstance(pair.stream, FileStream)
            pair.stream.start_ns = start_ns
            pair.start(None if pair.prefix or self._config.files.bounce else note)
        while not pacer.is_stopped and not all(pair.finished for pair in self._pairs):
            pacer.sleep_until(time.monotonic() + 0.1)
        try:
            pacer.wait_for_end(np.array(stamps_ns, np.int64))
        except SlamError as error:
            self.get_logger().error(str(error))
            self.exit_status = 2
        else:
            self.exit_status = 0


def _open_stream(config: DriverConfig, pair: PairConfig, calib: PairFiles | None) -> Stream:
    """What no retry can mend, such as a missing SDK, is raised here."""
    if config.backend == "files":
        return FileStream(config, pair, calib)
    if config.backend == "ximea":
        ximea.load_xiapi()
        return LiveStream(config, pair, ximea.XimeaCamera)
    if config.backend == "gstreamer":
        video.check_gstreamer()
        return LiveStream(config, pair, video.GstreamerCamera)
    return LiveStream(config, pair, video.V4l2Camera)


class _Pair:
    """Publishes on a thread of its own, so that a slow subscriber never holds up the cameras."""

    def __init__(
        self, node: SlamNode, config: DriverConfig, stream: Stream, prefix: str, calib: PairFiles | None
    ) -> None:
        self.stream, self.prefix = stream, prefix
        self.rectified: RectifiedPair | None = None
        self._config, self._calib = config, calib
        self._output = StereoOutput(node, "raw", prefix, required=not config.rectified)
        self._worker = node.start_worker(f"{prefix}images", self._publish, QUEUE_DEPTH)
        self._rate = Rate()
        self._cameras: Cameras | None = None
        if calib:
            calib.read()  # a faulty file is refused now, not at the first image

    def start(self, on_stamp: Callable[[int], None] | None = None) -> None:
        self._on_stamp = on_stamp
        self.stream.start(self._worker.put)

    @property
    def finished(self) -> bool:
        is_drained = self._worker.done + self._worker.dropped == self.stream.frames
        return self.stream.finished and not self.stream.fatal and is_drained

    def status(self) -> dict[str, Any]:
        own = {"rate_hz": self._rate.update(self._worker.done), "dropped_pairs": self._worker.dropped}
        return self.stream.status() | own | (self.rectified.findings() if self.rectified else {})

    def _publish(self, frame: StereoFrame) -> None:
        config = self._config
        self._cameras = self._cameras or self._describe(frame)
        left, right = (process(image, config.downsample, config.gamma) for image in (frame.left, frame.right))
        frame = StereoFrame(frame.stamp_ns, left, right)
        if self._on_stamp:
            self._on_stamp(frame.stamp_ns)
        self._output.publish(frame, self._cameras)
        if self.rectified:
            self.rectified.publish(frame, self._cameras)

    def _describe(self, frame: StereoFrame) -> Cameras:
        height, width = frame.left.shape
        names, calibration = frame_names(self.prefix), self.stream.calibration
        if self._calib and not calibration:
            calibration = self._calib.read((width, height))
        if calibration:
            cameras = Cameras.from_calibration(calibration, names)
        else:  # zero matrices are how ROS says "not calibrated"
            left, right = (
                CameraInfo(header=Header(frame_id=name), width=width, height=height) for name in names
            )
            cameras = Cameras(left, right)
        for info in (cameras.left, cameras.right):
            info.binning_x = info.binning_y = self._config.downsample
        return cameras
