"""What the driver does to an image before it publishes it."""

from functools import lru_cache

import cv2
import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError


def process(image: Array, downsample: int, gamma: float) -> Array:
    """Averaging comes first, while the values are still proportional to light."""
    if downsample > 1:
        height, width = (side // downsample for side in image.shape)
        if not (height and width):
            raise SlamError(
                f"Parameter 'camera.downsample' is {downsample}, which leaves no image. Lower it."
            )
        whole_blocks = image[: height * downsample, : width * downsample]
        image = cv2.resize(whole_blocks, (width, height), interpolation=cv2.INTER_AREA)
    if gamma != 1:
        table = _gamma_table(gamma, image.dtype)
        image = cv2.LUT(image, table) if image.itemsize == 1 else table.take(image)
    return image


@lru_cache(maxsize=4)
def _gamma_table(gamma: float, dtype: np.dtype) -> Array:
    white = np.iinfo(dtype).max
    return np.rint(white * np.linspace(0, 1, white + 1) ** (1 / gamma)).astype(dtype)
