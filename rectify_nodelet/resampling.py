"""Filter, resample and scale to 8 bit in one pass over the output.

Each output pixel is a sum over 4 × 4 raw pixels, weighted by a cubic of Mitchell and Netravali (1988) with
B + 2C = 1. These shift nothing and blur by the variance B/3 at every phase, so B follows the table's local
scale: sharp where the view magnifies, and with a zero at the raw Nyquist frequency where it halves.
"""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from semidense_slam.arrays import Array, Image
from semidense_slam.kernels import inline, kernel

_PHASES = 64  # a position is rounded by at most 1/128 raw pixel
_POSITIONS = 4 * _PHASES + 1  # from -0.5 to 3.5 in the window; the outer ones serve the image's border
_BLURS = 7
_MAX_B = 1.5
_MAX_SCALE = 2.5  # raw pixels to an output pixel; above it, four taps are too few
_NOTHING = _BLURS * _POSITIONS


def _cubic_weights() -> Array:
    B = np.linspace(0, _MAX_B, _BLURS)[:, None, None]
    C = (1 - B) / 2
    taps = np.arange(-2, 6)
    x = np.abs(np.linspace(-0.5, 3.5, _POSITIONS)[:, None] - taps)
    near = (12 - 9 * B - 6 * C) * x**3 + (12 * B + 6 * C - 18) * x**2 + 6 - 2 * B
    far = -(B + 6 * C) * x**3 + (6 * B + 30 * C) * x**2 - (12 * B + 48 * C) * x + 8 * B + 24 * C
    weights = np.where(x < 1, near, np.where(x < 2, far, 0)) / 6
    weights = weights @ np.eye(4)[np.clip(taps, 0, 3)]  # beyond the border, its pixel repeats
    return np.vstack([weights.reshape(-1, 4), np.zeros(4)]).astype(np.float32)


_WEIGHTS = _cubic_weights()


class Resampler:
    """Applies one camera's look-up table. Pixels where `valid` is false come out black.

    `table` holds raw positions for the output's pixels and for a `border` around them, into which `warp`
    can reach.
    """

    def __init__(self, table: Array, valid: Array, raw_size: tuple[int, int], border: int = 0) -> None:
        height, width = valid.shape
        inner = table[border : border + height, border : border + width]
        scales = _local_scales(inner)
        largest = float(np.max(scales, where=valid[..., None], initial=1))
        self._shrink = min(int(np.ceil(largest / _MAX_SCALE)), min(raw_size) // 4)
        self._size = raw_size[0] // self._shrink, raw_size[1] // self._shrink
        self._table = (table - np.float32((self._shrink - 1) / 2)) / np.float32(self._shrink)
        B = np.clip(((scales / self._shrink) ** 2 - 1) / 2, 0, _MAX_B)
        self._blurs = np.rint(B * (_BLURS - 1) / _MAX_B).astype(np.uint8)
        self._blurs[~valid] = _BLURS
        self._border = border
        self._taps = np.empty((height, width, 2), np.uint32)
        self.warp(np.eye(3))

    def warp(self, homography: Array) -> None:
        """From now on, pixel p shows what the table has for `homography` p."""
        to_table = np.array([[1, 0, self._border], [0, 1, self._border], [0, 0, 1]]) @ homography
        _plan_taps(self._table, to_table.astype(np.float32), self._blurs, *self._size, self._taps)

    def __call__(self, raw: Image, bit_depth: int = 8) -> Image:
        if self._shrink > 1:
            width, height = self._size
            whole_blocks = raw[: height * self._shrink, : width * self._shrink]
            raw = cv2.resize(whole_blocks, self._size, interpolation=cv2.INTER_AREA)
        if raw.shape != self._size[::-1]:
            raise ValueError(f"The table is for images of {self._size}, not {raw.shape[::-1]}.")
        source = np.ascontiguousarray(raw).view()
        source.flags.writeable = False  # one compiled kernel then serves arrays of either kind
        result = np.empty(self._taps.shape[:2], np.uint8)
        _resample(source, self._taps, _WEIGHTS, np.float32(2.0 ** (8 - bit_depth)), result)
        return result


def _local_scales(table: Array) -> Array:
    """How many raw columns and rows each output pixel spans."""
    down, across = np.gradient(table, axis=(0, 1))
    return np.nan_to_num(np.sqrt(down * down + across * across), nan=1, posinf=1)


@inline
def _window(position: float, size: int, blur: int) -> tuple[int, int]:
    """The first of the four taps along one axis, and the row of their weights."""
    fixed = min(
        max(np.int32(position * np.float32(_PHASES) + np.float32(_PHASES / 2 + 0.5)), 0), size * _PHASES
    )
    first = min(max((fixed - _PHASES // 2) // _PHASES - 1, 0), size - 4)
    return first, blur * _POSITIONS + fixed - first * _PHASES


@kernel
def _plan_taps(table: Array, H: Array, blurs: Array, width: int, height: int, taps: Array) -> None:
    """For each output pixel, the offset of its window and, in 16 bits each, the rows of its weights."""
    rows, columns = table.shape[:2]
    one = np.float32(1)
    for row in range(taps.shape[0]):
        for column in range(taps.shape[1]):
            u, v = np.float32(column), np.float32(row)
            scale = one / (H[2, 0] * u + H[2, 1] * v + H[2, 2])
            u, v = (
                (H[0, 0] * u + H[0, 1] * v + H[0, 2]) * scale,
                (H[1, 0] * u + H[1, 1] * v + H[1, 2]) * scale,
            )
            i, j = min(max(int(v), 0), rows - 1), min(max(int(u), 0), columns - 1)
            a, b = u - np.float32(j), v - np.float32(i)
            x, y = table[i, j, 0], table[i, j, 1]
            if a or b:
                k, m = min(i + 1, rows - 1), min(j + 1, columns - 1)
                w00, w01, w10, w11 = (one - a) * (one - b), a * (one - b), (one - a) * b, a * b
                x = w00 * x + w01 * table[i, m, 0] + w10 * table[k, j, 0] + w11 * table[k, m, 0]
                y = w00 * y + w01 * table[i, m, 1] + w10 * table[k, j, 1] + w11 * table[k, m, 1]
            if blurs[row, column, 0] == _BLURS or not abs(x) + abs(y) < 1e6:
                taps[row, column, 0], taps[row, column, 1] = 0, _NOTHING << 16 | _NOTHING
                continue
            left, x_weights = _window(x, width, blurs[row, column, 0])
            top, y_weights = _window(y, height, blurs[row, column, 1])
            taps[row, column, 0], taps[row, column, 1] = top * width + left, y_weights << 16 | x_weights


@intrinsic
def _weigh_window(
    typing: Any, raw: Any, offset: Any, weights: Any, x_row: Any, y_row: Any, sums: Any, column: Any
) -> tuple[Any, Callable[..., Any]]:
    """sums[column] = the four weighted column sums of a window, as portable vector IR."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        image, table, out = (
            context.make_array(signature.args[index])(context, builder, values[index]) for index in (0, 2, 5)
        )
        floats = ir.VectorType(ir.FloatType(), 4)
        pixels = ir.VectorType(image.data.type.pointee, 4)
        index_type = values[1].type

        def quad(array: Any, row: Any) -> Any:
            return builder.gep(builder.bitcast(array.data, floats.as_pointer()), [row])

        stride = builder.extract_value(image.shape, 1)
        address, total = builder.gep(image.data, [values[1]]), None
        y_weights = builder.bitcast(quad(table, values[4]), ir.FloatType().as_pointer())
        for tap in range(4):
            line = builder.load(builder.bitcast(address, pixels.as_pointer()), align=1)
            line = builder.sitofp(builder.zext(line, ir.VectorType(ir.IntType(32), 4)), floats)
            weight = builder.load(builder.gep(y_weights, [index_type(tap)]))
            weight = builder.insert_element(floats(None), weight, ir.IntType(32)(0))
            weight = builder.shuffle_vector(weight, weight, ir.VectorType(ir.IntType(32), 4)(None))
            line = builder.fmul(line, weight, flags=["contract"])
            total = line if total is None else builder.fadd(total, line, flags=["contract"])
            address = builder.gep(address, [stride])
        total = builder.fmul(total, builder.load(quad(table, values[3]), align=4))
        builder.store(total, quad(out, values[6]), align=4)

    return types.void(raw, types.intp, weights, types.intp, types.intp, sums, types.intp), generate


@kernel
def _resample(raw: Image, taps: Array, weights: Array, gain: float, result: Image) -> None:
    height, width = result.shape
    sums = np.empty(4 * width, np.float32)
    for row in range(height):
        plan, line = taps[row].reshape(-1), result[row]
        for column in range(width):
            offset, rows = plan[2 * column], plan[2 * column + 1]
            _weigh_window(raw, offset, weights, rows & 0xFFFF, rows >> 16, sums, column)  # type: ignore[call-arg]
        for column in range(width):
            total = sums[4 * column] + sums[4 * column + 1] + sums[4 * column + 2] + sums[4 * column + 3]
            line[column] = min(max(np.int32((total + np.float32(0.5)) * gain), np.int32(0)), np.int32(255))
