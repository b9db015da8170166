"""Compiling or loading the kernels before the first real frame."""

from collections.abc import Callable

import cv2
import numpy as np
from numba.core import event

from semidense_slam.config import Config
from semidense_slam.geometry.misalignment import SIZE, correction
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.inertial.preintegration import preintegrate
from semidense_slam.mapping.row_alignment import align_rows
from semidense_slam.pipeline import Slam

_NOTICE = "Compiling kernels for this processor. That takes about a minute, once; later starts use the cache."


class _FirstCompilation(event.Listener):
    def __init__(self, notify: Callable[[str], None]) -> None:
        self._notify: Callable[[str], None] | None = notify

    def on_start(self, _: event.Event) -> None:
        if self._notify:
            self._notify(_NOTICE)
        self._notify = None

    def on_end(self, _: event.Event) -> None:
        pass


def warm_up(notify: Callable[[str], None], with_imu: bool = False) -> None:
    """Run every stage on a few tiny frames, and `notify` if that has to compile."""
    cv2.setNumThreads(0)  # the stages are the parallelism; a pool on top of them only spins
    noise = np.random.default_rng(0).integers(0, 256, (48, 112), np.uint8)
    wall = cv2.resize(noise, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)
    mask = np.ones((96, 160), np.uint8)
    rig = StereoRig(100, 100, 80, 48, 0.1, 160, 96, mask, mask)
    with event.install_listener("numba:compile", _FirstCompilation(notify)):
        align_rows(rig.checked(wall[:, :160]), correction(rig, np.full(SIZE, 0.01)))
        if with_imu:
            preintegrate(np.zeros((2, 9)), 0.0, 0.0, np.zeros(6), (1.0, 1.0))
        for patch_tracks in (True, False):
            slam = Slam(
                rig, Config().updated({"odometry.keyframe_flow_px": 1, "odometry.patch_tracks": patch_tracks})
            )
            for x in (0, 4, 8):
                slam.track(wall[:, x : x + 160], wall[:, x + 8 : x + 168], x * 10_000_000)
            slam.point_cloud()
