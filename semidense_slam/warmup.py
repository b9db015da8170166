"""Compiling or loading the kernels before the first real frame.

numba compiles on one core. So a second process, which runs this module, fills the cache with the kernels of
mapping and the graph while the first compiles those of odometry.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import IO

import cv2
import numpy as np
from numba.core import event
from tqdm import tqdm

from semidense_slam.arrays import Image
from semidense_slam.config import Config
from semidense_slam.geometry import se3
from semidense_slam.geometry.calibration import Camera, Imu, StereoCalibration
from semidense_slam.geometry.lenses import Equidistant
from semidense_slam.geometry.misalignment import SIZE, correction
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.inertial.navigator import Navigator
from semidense_slam.kernels import KERNELS
from semidense_slam.mapping.row_alignment import align_rows
from semidense_slam.obstacles.depth_camera import DepthCamera
from semidense_slam.odometry.odometry import Odometry
from semidense_slam.pipeline import Slam
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.values import TRACK_DTYPE, KeyframeCandidate, StereoFrame

_NOTICE = "Compiling kernels for this processor. That takes up to a minute, once; later starts use the cache."
_MASK = np.ones((96, 160), np.uint8)
_RIG = StereoRig(100, 100, 80, 48, 0.1, 160, 96, _MASK, _MASK)


def warm_up(notify: Callable[[str], None], with_imu: bool = False, everything: bool = False) -> None:
    """Run every stage on a few tiny frames, and `notify` if that has to compile.

    `everything` adds rectification and obstacles.
    """
    with _Compilation(notify, ["all"] * everything) as compilation:
        _run_odometry(with_imu, everything)
        compilation.wait_for_helper()
        _run_the_rest(everything)


def warm_up_rectifier(notify: Callable[[str], None]) -> None:
    with _Compilation(notify, None):
        _run_rectifier()


def _run_rectifier() -> None:
    camera = Camera(Equidistant(60, 60, 79.5, 63.5, (0.0,) * 4), 160, 128)
    calibration = StereoCalibration(camera, camera, se3.exp(np.array([0.1, 0, 0, 0, 0, 0])))
    StereoRectifier(calibration, RectifyConfig(online_extrinsics=True, periphery=False)).warm_up()


def _pair(shift_px: int) -> tuple[Image, Image]:
    noise = np.random.default_rng(0).integers(0, 256, (48, 112), np.uint8)
    wall = cv2.resize(noise, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)
    return wall[:, shift_px : shift_px + 160].copy(), wall[:, shift_px + 8 : shift_px + 168].copy()


def _run_odometry(with_imu: bool, everything: bool) -> None:
    tuning = {"odometry.keyframe_flow_px": 1, "odometry.direct_fallback": False}
    for patch_tracks, frames in ((True, 6), (False, 2)):
        odometry = Odometry(_RIG, Config().updated(tuning | {"odometry.patch_tracks": patch_tracks}))
        for index in range(frames):
            odometry.track(StereoFrame(index * 40_000_000, *_pair(4 * index)))
    if with_imu or everything:
        navigator = Navigator(Imu(np.eye(4)), np.eye(4))
        for stamp_ns in range(0, 150_000_000, 50_000_000):
            navigator.add_sample(stamp_ns, [0.0, 0.0, 0.0, 0.0, 0.0, 9.81])
            navigator.advance(stamp_ns, 1.0)
            navigator.observe(np.eye(4), np.eye(6), np.eye(6))
    if everything:
        _run_rectifier()


def _run_the_rest(everything: bool) -> None:
    align_rows(_pair(0)[0], correction(_RIG, np.full(SIZE, 0.01)))
    slam = Slam(_RIG)
    for index in range(3):
        T_reckoned_cam = se3.exp(np.array([0.05 * index, 0, 0, 0, 0, 0]))
        seen = *_pair(4 * index), T_reckoned_cam, np.eye(6), np.zeros(0, TRACK_DTYPE)
        slam.close_loops(slam.map_keyframe(KeyframeCandidate(index, 0, *seen)))
    slam.point_cloud()
    if everything:
        DepthCamera.warm_up()


class _Compilation(event.Listener):
    """The notice, the helper and the progress bar, all from the first function that is not in the cache."""

    def __init__(self, notify: Callable[[str], None], helper_arguments: list[str] | None) -> None:
        self._notify, self._arguments = notify, helper_arguments if (os.cpu_count() or 1) > 1 else None
        self._bar: tqdm | None = None
        self._helper: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> "_Compilation":
        cv2.setNumThreads(0)  # the stages are the parallelism; a pool on top of them only spins
        event.register("numba:compile", self)
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister("numba:compile", self)
        if self._helper:
            self._helper.kill()
            self._helper.wait()
        if self._bar is not None:
            self._bar.close()

    def on_start(self, _: event.Event) -> None:
        if self._bar is None:
            self._notify(_NOTICE)
            self._bar = tqdm(total=len(KERNELS), desc="compiling", unit=" kernels", disable=None, leave=False)
            if self._arguments is not None and sys.executable:
                self._helper = subprocess.Popen(
                    [sys.executable, "-m", __name__, *self._arguments],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},  # to find this very copy
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
                threading.Thread(target=self._count, args=[self._helper.stdout], daemon=True).start()

    def on_end(self, happened: event.Event) -> None:
        if self._bar is not None and happened.data["dispatcher"] in KERNELS:
            self._bar.update()

    def wait_for_helper(self) -> None:
        """Whatever it has failed to cache is then compiled here."""
        self._arguments = None
        if self._helper:
            self._helper.wait()

    def _count(self, lines: IO[bytes]) -> None:
        with lines:
            for _ in lines:
                assert self._bar is not None
                self._bar.update()


class _Report(event.Listener):
    """The helper's: a line for each kernel. Once nobody reads them, that ends it."""

    def on_start(self, _: event.Event) -> None:
        pass

    def on_end(self, happened: event.Event) -> None:
        if happened.data["dispatcher"] in KERNELS:
            print(flush=True)


if __name__ == "__main__":
    with event.install_listener("numba:compile", _Report()):
        _run_the_rest(everything=len(sys.argv) > 1)
