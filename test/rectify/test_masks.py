import numpy as np
import pytest

from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import StereoCalibration
from semidense_slam.geometry.rig import StereoRig
from semidense_slam.rectify.config import RectifyConfig
from semidense_slam.rectify.rectifier import StereoRectifier
from semidense_slam.values import StereoFrame


@pytest.mark.parametrize("settings", [{}, {"downsample": 2}, {"downsample": 6}, {"online_extrinsics": True}])
def test_all_that_a_raw_mask_hides_is_masked_in_the_view(cave, settings):
    mask = np.ones((360, 480), np.uint8)
    mask[200:, 101:263] = 0
    config = RectifyConfig(check_images=False, **settings)
    rectifier = StereoRectifier(cave.calibration, config, masks=(None, mask))
    bright_part = np.where(mask, 50, 255).astype(np.uint8)
    right = rectifier.rectify(StereoFrame(0, bright_part, bright_part)).right
    assert rectifier.rig.left_mask is None
    assert 0.1 < np.mean(rectifier.rig.right_mask == 0) < 0.4
    assert (right[rectifier.rig.right_mask > 0] == 50).all()
    assert right.max() == 255  # or stereo would take the right camera for the darker one


def test_a_mask_of_another_size_or_without_a_view_is_refused(cave):
    rectified = StereoCalibration.from_rig(StereoRig(100, 100, 80, 48, 0.1, 160, 96))
    with pytest.raises(SlamError, match=r"mask has shape \(96, 161\)"):
        StereoRectifier(rectified, masks=(np.ones((96, 161), np.uint8), None))
    corner = np.zeros((360, 480), np.uint8)
    corner[:10, :10] = 1
    with pytest.raises(SlamError, match="Check the mask"):
        StereoRectifier(cave.calibration, masks=(corner, None))
