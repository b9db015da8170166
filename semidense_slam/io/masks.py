"""Mask files: images that are black over what a camera is to ignore."""

from collections.abc import Sequence
from pathlib import Path

from semidense_slam.arrays import Image
from semidense_slam.errors import SlamError
from semidense_slam.geometry.calibration import Camera, StereoCalibration
from semidense_slam.io.images import read_image
from semidense_slam.rectify.config import MASK_PARAMETERS, RectifyConfig


def read_mask(path: Path, camera: Camera | None = None) -> Image:
    mask = read_image(path)
    if camera and camera.width and mask.shape[::-1] != camera.size:
        raise SlamError(
            f"{path} is {mask.shape[1]}×{mask.shape[0]}, but the camera's images are "
            f"{camera.width}×{camera.height}. Paint the mask over one of them."
        )
    if not mask.any():
        raise SlamError(f"{path} hides the whole view. Paint what the camera may use white.")
    return mask


def read_masks(
    config: RectifyConfig,
    pair: int = 0,
    calibration: StereoCalibration | None = None,
    given: Sequence[Image | None] = (None, None),
) -> list[Image | None]:
    """The left and right mask of a pair, counted from 0. Without a calibration, any size passes.

    A mask that is `given` with the images wins: the file describes those from before their rectification.
    """
    cameras = (calibration.left, calibration.right) if calibration else (None, None)
    masks = list(given)
    for side, name in enumerate(MASK_PARAMETERS[pair]):
        if masks[side] is None and (file := getattr(config, name)):
            try:
                masks[side] = read_mask(Path(file).expanduser(), cameras[side])
            except SlamError as error:
                raise SlamError(f"rectify.{name}: {error}") from None
    return masks
