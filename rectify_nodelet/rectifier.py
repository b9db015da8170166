"""The rectification stage."""

from dataclasses import replace

import numpy as np

from rectify_nodelet.bit_depth import BitDepth
from rectify_nodelet.config import RectifyConfig
from rectify_nodelet.resampling import Resampler
from rectify_nodelet.view import choose_view, look_up_table
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.values import StereoFrame


class StereoRectifier:
    def __init__(self, calibration: StereoCalibration, config: RectifyConfig = RectifyConfig()) -> None:  # noqa: B008
        self._cameras = calibration.left, calibration.right
        self.rig = choose_view(calibration, config)
        self._depth = BitDepth(config.bit_depth)
        self._resamplers = []
        if calibration.is_rectified and self.rig.shape[::-1] == calibration.left.size:
            return
        masks = []
        for camera, R in zip(self._cameras, calibration.rectifying_rotations(), strict=True):
            table = look_up_table(camera, R, self.rig)
            valid = camera.contains(table)
            masks.append(None if valid.all() else valid.astype(np.uint8) * 255)
            self._resamplers.append(Resampler(table, valid, camera.size))
        self.rig = replace(self.rig, left_mask=masks[0], right_mask=masks[1])

    def warm_up(self) -> None:
        """Compile or load the kernels."""

    def rectify(self, frame: StereoFrame) -> StereoFrame:
        images = frame.left, frame.right
        for camera, image in zip(self._cameras, images, strict=True):
            if image.shape[::-1] != camera.size:
                raise SlamError("The calibration is for another resolution.")
        self._depth.observe(*images)
        if not self._resamplers:
            return StereoFrame(frame.stamp_ns, *map(self._depth.to_8_bit, images))
        left, right = (r(i, self._depth.of(i)) for r, i in zip(self._resamplers, images, strict=True))
        return StereoFrame(frame.stamp_ns, left, right)

    def diagnostics(self) -> dict[str, float | str]:
        return {"bit_depth": self._depth.bits}
