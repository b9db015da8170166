"""ROS image messages to grey arrays and back, without ROS: the messages of rclpy and rosbags both fit."""

from typing import Any

import cv2
import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.io.images import check_image_size, decode_image

_LAYOUTS = {  # channels, conversion to grey
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    # ROS names a mosaic by its first two rows, and OpenCV by the second and third pixel of its second row.
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
}
_ENCODINGS: dict[str, tuple[int, int, int | None]] = {  # bytes a channel, channels, conversion
    **{f"{name}{8 * size}": (size, *layout) for name, layout in _LAYOUTS.items() for size in (1, 2)},
    **{
        f"{8 * size}uc{_LAYOUTS[name][0]}": (size, *_LAYOUTS[name])
        for name in ("mono", "bgr", "bgra")
        for size in (1, 2)
    },
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, cv2.COLOR_YUV2GRAY_YUY2)),
}


def stamp_ns(message: Any) -> int:
    return int(message.header.stamp.sec) * 10**9 + int(message.header.stamp.nanosec)


def decode_message(message: Any, origin: str = "The image") -> Array:
    """An Image or a CompressedImage as grey uint8 or uint16, unscaled. `origin` names it in errors.

    Where no conversion is needed the array shares the message's memory.
    """
    return (
        _decode_raw(message, origin) if hasattr(message, "encoding") else _decode_compressed(message, origin)
    )


def image_fields(image: Array) -> dict[str, Any]:
    """The fields of a grey Image, but for `header` and `data`."""
    height, width = image.shape
    return {
        "height": height,
        "width": width,
        "encoding": f"mono{8 * image.itemsize}",
        "is_bigendian": 0,
        "step": width * image.itemsize,
    }


def _decode_raw(message: Any, origin: str) -> Array:
    if message.encoding.lower() not in _ENCODINGS:
        raise SlamError(
            f"{origin} has the encoding '{message.encoding[:40]}', which is not a known camera image. "
            "Use mono, rgb, bgr, rgba, bgra or bayer with 8 or 16 bits, or yuv422."
        )
    size, channels, conversion = _ENCODINGS[message.encoding.lower()]
    width, height = int(message.width), int(message.height)
    check_image_size(width, height, origin)
    row_bytes = width * channels * size
    step = int(message.step) or row_bytes  # some drivers leave it unset
    data = np.frombuffer(message.data, np.uint8)
    if step < row_bytes or len(data) != step * height:
        raise SlamError(
            f"{origin} has {len(data)} bytes in rows of {step}, which does not fit {width}×{height} "
            f"{message.encoding}. Check what its publisher sets as encoding and step."
        )
    image: Array = np.ascontiguousarray(data.reshape(height, step)[:, :row_bytes])
    if size == 2:
        image = image.view(">u2" if message.is_bigendian else "<u2").astype(np.uint16, copy=False)
    return _to_grey(image.reshape(height, width, channels) if channels > 1 else image, conversion, origin)


def _decode_compressed(message: Any, origin: str) -> Array:
    """`format` is `jpeg`, `png`, or image_transport's `<encoding>; <codec> compressed <stored encoding>`."""
    encoding, _, stored = message.format.lower().partition(";")
    if "compresseddepth" in stored:
        raise SlamError(f"{origin} is a depth image. Give the topics of the two cameras.")
    image = decode_image(bytes(message.data), origin)
    was_converted = stored.rpartition("compressed")[2].strip().startswith(("mono", "bgr", "rgb"))
    is_mosaic = encoding.startswith("bayer") and encoding in _ENCODINGS and not was_converted
    return _to_grey(image, _ENCODINGS[encoding][2] if is_mosaic else None, origin)


def _to_grey(image: Array, conversion: int | None, origin: str) -> Array:
    try:
        return image if conversion is None else cv2.cvtColor(image, conversion)
    except cv2.error:
        height, width = image.shape[:2]
        raise SlamError(
            f"{origin} cannot have its encoding at {width}×{height}. Check its publisher."
        ) from None
