"""All pairs of a rig, each through its own rectifier."""

from collections.abc import Sequence

import numpy as np

from semidense_slam.arrays import Image
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.geometry.rig import MountedPair, Rig
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.values import RigFrame


class RigRectifier:
    def __init__(
        self,
        calibrations: Sequence[StereoCalibration],
        config: RectifyConfig,
        self_calibrates: bool = False,
        masks: Sequence[Sequence[Image | None]] | None = None,
    ) -> None:
        """The arguments are a `StereoRectifier`'s, with a calibration and masks for each pair."""
        self.pairs = [
            StereoRectifier(calibration, config, self_calibrates, masks[number] if masks else (None, None))
            for number, calibration in enumerate(calibrations)
        ]
        mounts = [np.eye(4), *(calibration.T_first_left for calibration in calibrations[1:])]
        views = (pair.views for pair in self.pairs)
        self.rig = Rig.of_pairs(dict(enumerate(map(MountedPair, views, mounts))))  # type: ignore[arg-type]

    def rectify(self, frame: RigFrame) -> RigFrame:
        rectified = {}
        for number, raw in frame.pairs.items():
            try:
                rectified[number] = self.pairs[number].rectify(raw)
            except SlamError as error:
                raise SlamError(f"Pair {number + 1} of the rig: {error}") if number else error from None
        return RigFrame(frame.stamp_ns, rectified)
