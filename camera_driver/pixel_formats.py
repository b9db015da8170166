"""Grey images from what OpenCV's capture hands over, which is often the device's buffer as it is."""

import cv2
import numpy as np

from semidense_slam.arrays import Image

_V4L2_TYPES = {"GREY": "u1", "Y16 ": "<u2"}
# OpenCV names a mosaic by the second and third pixel of its second row.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2GRAY,
    "bggr": cv2.COLOR_BayerRG2GRAY,
    "grbg": cv2.COLOR_BayerGB2GRAY,
    "gbrg": cv2.COLOR_BayerGR2GRAY,
}


def to_grey(image: Image, pixel_format: str, width: int, height: int) -> Image:
    """`pixel_format` is V4L2's or GStreamer's name, if known. A ValueError says what the image is instead."""
    if image.ndim == 3 and image.shape[2] == 2:
        return np.ascontiguousarray(image[..., int(pixel_format == "UYVY")])
    if image.ndim == 3:
        return cv2.cvtColor(image, cv2.COLOR_RGB2GRAY if pixel_format[:3] == "RGB" else cv2.COLOR_BGR2GRAY)
    if 1 in image.shape:
        return _from_bytes(image.ravel(), pixel_format, width, height)
    if len(image) == height * 3 // 2:  # NV12, I420 and the like: the colour lies below the brightness
        return image[:height]
    if pixel_format in _BAYER:
        return cv2.cvtColor(image, _BAYER[pixel_format])
    return image.byteswap() if pixel_format == "GRAY16_BE" else image


def _from_bytes(data: Image, pixel_format: str, width: int, height: int) -> Image:
    if pixel_format not in _V4L2_TYPES:
        if (image := cv2.imdecode(data, cv2.IMREAD_GRAYSCALE)) is None:
            raise ValueError(f"{data.size} bytes that are no image")
        return image
    dtype = np.dtype(_V4L2_TYPES[pixel_format])
    row_bytes = width * dtype.itemsize
    if not 0 < row_bytes * height <= data.size:
        raise ValueError(f"{data.size} bytes, too few for {width}×{height} {pixel_format.strip()}")
    stride = row_bytes if data.size % height else data.size // height  # drivers pad the rows, or the end
    return np.ascontiguousarray(data[: stride * height].reshape(height, stride)[:, :row_bytes]).view(dtype)
