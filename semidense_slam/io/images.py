"""Image files, as grey arrays of the depth that they were saved with."""

import warnings
from io import BytesIO
from pathlib import Path

import cv2
import numpy as np
import PIL.Image

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.io import atomic
from semidense_slam.io.text import read_bytes

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".tif", ".tiff", ".webp")
MAX_IMAGE_PIXELS = 64_000_000
MAX_IMAGE_BYTES = 512 * 2**20

_FORMATS = ("PNG", "JPEG", "PPM", "BMP", "TIFF", "WEBP")
# A calibration describes the sensor's rows, so a photo's orientation tag must not turn them.
_GREY_AS_STORED = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION

warnings.filterwarnings("ignore", category=PIL.Image.DecompressionBombWarning)  # our own limit is lower


def read_image(path: Path | str) -> Array:
    """uint8 or uint16, rows × columns."""
    return decode_image(read_bytes(path, MAX_IMAGE_BYTES), path)


def decode_image(data: bytes, origin: Path | str) -> Array:
    """`read_image` for a file's content."""
    image = None
    if _is_whole(data, origin):
        try:
            image = cv2.imdecode(np.frombuffer(data, np.uint8), _GREY_AS_STORED)
        except cv2.error:
            image = None
    if image is None:
        raise SlamError(f"{origin} is damaged or is not an image. Copy it again, or remove it.")
    if image.dtype not in (np.uint8, np.uint16):
        raise SlamError(f"{origin} has pixels of type {image.dtype}. Save it with 8 or 16 bits a pixel.")
    return image


def check_image_size(width: int, height: int, origin: Path | str) -> None:
    if not 0 < width * height <= MAX_IMAGE_PIXELS:
        raise SlamError(
            f"{origin} is {width}×{height}, but an image must have from 1 pixel to the limit of "
            f"{MAX_IMAGE_PIXELS // 10**6} megapixels. Check its source, or scale it down."
        )


def _is_whole(data: bytes, origin: Path | str) -> bool:
    """Look before decoding: OpenCV allocates what a header claims, and pads a JPEG that was cut short."""
    try:
        with PIL.Image.open(BytesIO(data), formats=_FORMATS) as header:
            size, kind = header.size, header.format
    except PIL.Image.DecompressionBombError:
        raise SlamError(
            f"{origin} is over the limit of {MAX_IMAGE_PIXELS // 10**6} megapixels. Scale it down."
        ) from None
    except Exception:  # Pillow's parsers raise many kinds
        return False
    check_image_size(*size, origin)
    if kind == "JPEG":
        return data.rfind(b"\xff\xd9") > data.rfind(b"\xff\xda")  # the end mark follows the last scan
    return kind != "PNG" or data.rfind(b"IEND") > 0


def write_image(path: Path | str, image: Array) -> None:
    """Grey or BGR, in the format of the path's suffix."""
    suffix = Path(path).suffix.lower()
    if suffix not in IMAGE_SUFFIXES:
        raise SlamError(f"{path} does not name an image format. End it with .png or .jpg.")
    atomic.write_bytes(path, cv2.imencode(suffix, image)[1].tobytes())
