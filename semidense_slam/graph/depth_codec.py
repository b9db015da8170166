"""A semi-dense depth map in about a byte for each pixel with a depth. docs/maps.md describes the bytes.

Each inverse depth is rounded to a fraction of its own standard deviation, and each variance to a power of
two. Both are coded as differences from their neighbours, in integers, so every machine reads the same.
"""

import struct
import sys

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.kernels import inline, kernel
from semidense_slam.values import DepthMap

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_UNIT_BITS = 30  # inverse depths count in 2⁻³⁰ / m
_EXPONENTS = -40, 10  # of a variance
_MAX_FINENESS = 8
_MAX_STEPS = 2**27
_ESCAPE = 255
_STREAMS = 4
_FIELDS = 3  # of a column's latest pixel: its row counted from 2, its exponent and its value
_HEADER = struct.Struct(f"<B{_STREAMS}I")
# Short matches in noise cost more than they save: this leaves the work to Huffman's code.
_OPTIONS: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 1,
    zstd.CompressionParameter.min_match: 7,
    zstd.CompressionParameter.hash_log: 6,
}


def encode_depth(depth: DepthMap, known: Array, fineness: int) -> tuple[bytes, DepthMap]:
    """The `known` pixels in steps of about 2^(−fineness / 2) deviations, and what that decodes to."""
    index = np.flatnonzero(known)
    exponents, residuals = np.empty((2, len(index)), np.uint8)
    escapes = np.empty(len(index), "<u4")
    rounded = np.zeros((2, *known.shape), np.float32)
    count = _encode(
        index, depth.inverse_depth, depth.variance, fineness, exponents, residuals, escapes, rounded
    )
    planes = escapes[:count].view(np.uint8).reshape(-1, 4).T
    streams = [compress(part.tobytes()) for part in (np.packbits(known), exponents, residuals, planes)]
    return b"".join([_HEADER.pack(fineness, *map(len, streams)), *streams]), DepthMap(*rounded)


def decode_depth(data: bytes, shape: tuple[int, int]) -> DepthMap:
    size = shape[0] * shape[1]
    fineness, *lengths = _HEADER.unpack_from(data.ljust(_HEADER.size, b"\0"))
    ends = np.cumsum([_HEADER.size, *lengths]).tolist()
    known, exponents, residuals, planes = (
        decompress(data[ends[stream] : ends[stream + 1]], 4 * size) for stream in range(_STREAMS)
    )
    index = np.flatnonzero(np.unpackbits(known)[:size].view(bool))
    if (
        fineness > _MAX_FINENESS
        or len(known) != -(-size // 8)
        or not len(index) == len(exponents) == len(residuals)
        or len(planes) != 4 * np.count_nonzero(residuals == _ESCAPE)
    ):
        raise SlamError("A keyframe's depth does not fit its camera.")
    escapes = planes.reshape(4, -1).T.copy().view("<u4").ravel()
    rounded = np.zeros((2, *shape), np.float32)
    _decode(index, fineness, exponents, residuals, escapes, rounded)
    return DepthMap(*rounded)


def compress(data: bytes) -> bytes:
    return zstd.compress(data, options=_OPTIONS)


def decompress(data: bytes, limit: int) -> Array:
    decompressor = zstd.ZstdDecompressor()
    try:
        content = decompressor.decompress(data, limit + 1)
    except zstd.ZstdError as error:
        raise SlamError(f"A keyframe's depth cannot be read: {error}.") from None
    if not decompressor.eof:
        raise SlamError("A keyframe's depth cannot be read: it has the wrong size.")
    return np.frombuffer(content, np.uint8)


@inline
def _predicted(columns: Array, u: int, v: int, last: int, field: int) -> int:
    """The mean of the pixels to the left and above; else one of them, the one above right, or the last.

    `columns` has a spare one at each end. Unsigned indices spare numba's test for negative ones.
    """
    at = np.uint32(_FIELDS * u)
    left, own, right = at, at + np.uint32(_FIELDS), at + np.uint32(2 * _FIELDS)
    has_left, has_above = columns[left] == v + 2, columns[own] == v + 1
    above, above_right = columns[own + np.uint32(field)], columns[right + np.uint32(field)]
    other = above_right if columns[right] == v + 1 else last
    return ((last + above) >> 1 if has_left else above) if has_above else (last if has_left else other)


@inline
def _note(columns: Array, rounded: Array, u: int, v: int, exponent: int, value: int) -> None:
    at, row, column = np.uint32(_FIELDS * (u + 1)), np.uint32(v), np.uint32(u)
    columns[at], columns[at + np.uint32(1)], columns[at + np.uint32(2)] = v + 2, exponent, value
    rounded[0, row, column] = value * 2.0**-_UNIT_BITS
    rounded[1, row, column] = np.int32((exponent + 127) << 23).view(np.float32)


@inline
def _step_bits(exponent: int, fineness: int) -> int:
    return (exponent - fineness + 2 * _UNIT_BITS) >> 1


@kernel
def _encode(
    index: Array,
    inverse_depth: Array,
    variance: Array,
    fineness: int,
    exponents: Array,
    residuals: Array,
    escapes: Array,
    rounded: Array,
) -> int:
    """Returns the number of escapes."""
    width = inverse_depth.shape[1]
    columns = np.zeros((width + 2) * _FIELDS, np.int64)
    count = v = exponent = value = 0
    for pixel in range(len(index)):
        while index[pixel] >= (v + 1) * width:
            v += 1
        u = index[pixel] - v * width
        expected = _predicted(columns, u, v, exponent, 1)
        exponent = (
            int(np.float32(variance[np.uint32(v), np.uint32(u)] * np.float32(2**0.5)).view(np.int32)) >> 23
        ) - 127
        exponent = min(max(exponent, _EXPONENTS[0]), _EXPONENTS[1])
        exponents[pixel] = (exponent - expected) & 255
        bits = _step_bits(exponent, fineness)
        half = 1 << (bits - 1)
        steps = min(
            max((int(inverse_depth[np.uint32(v), np.uint32(u)] * 2.0**_UNIT_BITS) + half) >> bits, 1),
            _MAX_STEPS,
        )
        residual = steps - min((_predicted(columns, u, v, value, 2) + half) >> bits, _MAX_STEPS)
        zigzag = (residual << 1) ^ (residual >> 63)
        residuals[pixel] = min(zigzag, _ESCAPE)
        escapes[count] = zigzag
        count += zigzag >= _ESCAPE
        value = steps << bits
        _note(columns, rounded, u, v, exponent, value)
    return count


@kernel
def _decode(
    index: Array, fineness: int, exponents: Array, residuals: Array, escapes: Array, rounded: Array
) -> None:
    width = rounded.shape[2]
    columns = np.zeros((width + 2) * _FIELDS, np.int64)
    count = v = exponent = value = 0
    for pixel in range(len(index)):
        while index[pixel] >= (v + 1) * width:
            v += 1
        u = index[pixel] - v * width
        exponent = _predicted(columns, u, v, exponent, 1) + int(np.int8(exponents[pixel]))
        exponent = min(max(exponent, _EXPONENTS[0]), _EXPONENTS[1])
        zigzag = int(np.int64(residuals[pixel]))
        if zigzag == _ESCAPE:
            zigzag = int(np.int64(escapes[count]))
            count += 1
        bits = _step_bits(exponent, fineness)
        expected = min((_predicted(columns, u, v, value, 2) + (1 << (bits - 1))) >> bits, _MAX_STEPS)
        value = min(max(expected + ((zigzag >> 1) ^ -(zigzag & 1)), 1), _MAX_STEPS) << bits
        _note(columns, rounded, u, v, exponent, value)
