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
from semidense_slam.kernels import kernel
from semidense_slam.kernels.simd import check_bounds

NODE_STEP = 16
_PHASE_BITS = 6
_PHASES = 2**_PHASE_BITS  # a position is rounded by at most 1/128 raw pixel
_POSITIONS = 4 * _PHASES + 1  # from -0.5 to 3.5 in the window; the outer ones serve the image's border
_UNIT = 2**14
_BLURS = 7
_MAX_B = 1.5
_SPARE_ROWS = 16  # for the filter, and for a frame that flexes
_MAX_SCALE = 2.5  # raw pixels to an output pixel; above it, four taps are too few


def _cubic_weights() -> Array:
    B = np.linspace(0, _MAX_B, _BLURS)[:, None, None]
    C = (1 - B) / 2
    taps = np.arange(-2, 6)
    x = np.abs(np.linspace(-0.5, 3.5, _POSITIONS)[:, None] - taps)
    near = (12 - 9 * B - 6 * C) * x**3 + (12 * B + 6 * C - 18) * x**2 + 6 - 2 * B
    far = -(B + 6 * C) * x**3 + (6 * B + 30 * C) * x**2 - (12 * B + 48 * C) * x + 8 * B + 24 * C
    weights = np.where(x < 1, near, np.where(x < 2, far, 0)) / 6
    weights = weights @ np.eye(4)[np.clip(taps, 0, 3)]  # beyond the border, its pixel repeats
    # Rounding the running sum keeps the total exact, so that a flat image stays as it is.
    running = np.rint(np.cumsum(weights.reshape(-1, 4), axis=1) * _UNIT)
    return np.diff(running, prepend=0)


_X_WEIGHTS = _cubic_weights().astype(np.int16)
_Y_WEIGHTS = np.repeat(_X_WEIGHTS / _UNIT**2, 2, axis=1).astype(np.float32)


class Resampler:
    """Applies one camera's look-up table of raw positions (x, y). Pixels where `valid` is false are black."""

    def __init__(self, table: Array, valid: Array, raw_size: tuple[int, int]) -> None:
        height, width = self._shape = valid.shape
        self.mask = None if valid.all() else valid.astype(np.uint8) * np.uint8(255)
        planes: Array = np.ascontiguousarray(np.moveaxis(table, -1, 0), np.float32)
        scales, self._shrink = _scales_and_shrink(planes, valid, raw_size)
        planes = (np.where(valid, planes, 0) - (self._shrink - 1) / 2) / self._shrink
        first, end = 0, raw_size[1] // self._shrink
        if self._shrink > 1 and valid.any():  # only the rows that the view needs are averaged
            first = max(int(planes[1][valid].min()) - _SPARE_ROWS, 0)
            end = min(int(planes[1][valid].max()) + _SPARE_ROWS, end)
        planes[1] -= first
        self._planes, self._rows = planes, slice(first * self._shrink, end * self._shrink)
        self._size = raw_size[0] // self._shrink, end - first
        # Blur by the variance (scale² - 1) / 6 in all, of which averaging the blocks has done a part.
        B = np.clip((2 * scales**2 - self._shrink**2 - 1) / (4 * self._shrink**2), 0, _MAX_B)
        self._blurs = np.rint(B * (_BLURS - 1) / _MAX_B).astype(np.uint8)
        self.displace(np.zeros((*node_shape(height, width), 2)))

    def displace(self, shifts: Array) -> None:
        """From now on add `shifts`, in raw pixels, to the table. They hold one (x, y) for each node."""
        shifts = np.ascontiguousarray(np.moveaxis(shifts, -1, 0) / self._shrink, np.float32)
        taps = np.zeros((self._shape[0], -(-self._shape[1] // 8) * 8, 2), np.uint32)
        _plan_taps(self._planes, shifts, self._blurs, *self._size, taps)
        self._taps = taps  # replaced whole, since another thread may be resampling

    def __call__(self, raw: Image, bit_depth: int = 8, gain: float = 1.0) -> Image:
        if self._shrink > 1:
            raw = block_means(raw[self._rows], self._shrink)
        if raw.shape != self._size[::-1]:
            raise ValueError(f"The table is for images of {self._size}, not {raw.shape[::-1]}.")
        result = np.empty(self._shape, np.uint8)
        gain *= 2.0 ** (8 - bit_depth)
        _resample(read_only(raw), self._taps.view(np.uint16), _X_WEIGHTS, _Y_WEIGHTS, gain, result)
        return result if self.mask is None else np.bitwise_and(result, self.mask, out=result)


def block_means(image: Image, side: int) -> Image:
    height, width = (size // side for size in image.shape)
    if side != 3:
        return cv2.resize(
            image[: height * side, : width * side], (width, height), interpolation=cv2.INTER_AREA
        )
    means = np.empty((height, width), image.dtype)
    _thirds(read_only(image), means)  # OpenCV vectorises only halves
    return means


@kernel
def _thirds(image: Image, means: Image) -> None:
    sums = np.empty(image.shape[1], np.int32)
    for row in range(len(means)):
        above, middle, below = image[3 * row], image[3 * row + 1], image[3 * row + 2]
        for x in range(len(sums)):
            sums[x] = np.int32(above[x]) + np.int32(middle[x]) + np.int32(below[x])
        for x in range(means.shape[1]):
            total = np.float32(np.int32(sums[3 * x] + sums[3 * x + 1] + sums[3 * x + 2]))
            means[row, x] = np.int32(total * np.float32(1 / 9) + np.float32(0.5))


def _scales_and_shrink(planes: Array, valid: Array, raw_size: tuple[int, ...]) -> tuple[Array, int]:
    """The raw columns and rows that each pixel spans, and the side of the blocks that are averaged first."""
    down, across = np.gradient(planes, axis=(1, 2))
    scales = np.sqrt(down * down + across * across)
    scales = np.where(valid & np.isfinite(scales), scales, 1)
    # A percentile, because a table may have seams.
    largest = np.percentile(scales[:, ::4, ::4], 99)
    # Near a scale of 3, blocks of 2 would leave 1.5, where the cubic damps aliases least.
    shrink = 3 if _MAX_SCALE < largest < 3.5 else np.ceil(largest / _MAX_SCALE)
    return scales, int(np.clip(shrink, 1, min(raw_size) // 4))


def unmasked(table: Array, raw_mask: Image) -> Array:
    """Whether the filter of each pixel of the view stays where the raw image's mask is not zero."""
    raw_size = raw_mask.shape[::-1]
    _, shrink = _scales_and_shrink(np.moveaxis(table, -1, 0), np.isfinite(table[..., 0]), raw_size)
    side = 2 * (5 * shrink // 2) + 1  # it reaches the blocks whose centres are within two blocks
    usable = cv2.erode((raw_mask > 0).view(np.uint8), np.ones((side, side), np.uint8))
    pixels = np.nan_to_num(table).clip(0, np.array(raw_size) - 1).round().astype(int)
    return usable[pixels[..., 1], pixels[..., 0]] > 0


def node_shape(height: int, width: int) -> tuple[int, int]:
    """Rows and columns of the nodes, which lie `NODE_STEP` pixels apart from pixel 0 to beyond the last."""
    return (height - 1) // NODE_STEP + 2, (width - 1) // NODE_STEP + 2


def read_only(image: Image) -> Image:
    """A view with which one compiled kernel serves both writable arrays and message buffers."""
    view = np.ascontiguousarray(image).view()
    view.flags.writeable = False
    return view


@kernel
def _plan_taps(planes: Array, shifts: Array, blurs: Array, width: int, height: int, taps: Array) -> None:
    """For each output pixel, the offset of its window and, in 16 bits each, the rows of its weights."""
    rows, columns = planes.shape[1:]
    node_rows, node_columns = shifts.shape[1:]
    step = np.float32(1 / NODE_STEP)
    lines = np.empty((2, node_rows, (node_columns - 1) * NODE_STEP), np.float32)
    for axis in range(2):
        for row in range(node_rows):
            for node in range(node_columns - 1):
                start, end = shifts[axis, row, node], shifts[axis, row, node + 1]
                for part in range(NODE_STEP):
                    lines[axis, row, node * NODE_STEP + part] = (
                        start + (end - start) * np.float32(part) * step
                    )
    firsts, weights = np.empty((2, columns), np.int32), np.empty((2, columns), np.int32)
    for row in range(rows):
        fraction = np.float32(row % NODE_STEP) * step
        for axis in range(2):
            size = height if axis else width
            above, below = lines[axis, row // NODE_STEP], lines[axis, row // NODE_STEP + 1]
            last_position, last_first = np.float32(size * _PHASES), np.int32(size - 4)
            for column in range(columns):
                position = (
                    planes[axis, row, column] + above[column] + (below[column] - above[column]) * fraction
                )
                position = position * np.float32(_PHASES) + np.float32(_PHASES / 2 + 0.5)
                fixed = np.int32(min(max(position, np.float32(0)), last_position))
                first = min(max(np.int32((fixed - _PHASES * 3 // 2) >> _PHASE_BITS), np.int32(0)), last_first)
                firsts[axis, column] = first
                weights[axis, column] = blurs[axis, row, column] * _POSITIONS + fixed - first * _PHASES
        for column in range(columns):
            taps[row, column, 0] = firsts[1, column] * width + firsts[0, column]
            taps[row, column, 1] = weights[1, column] << 16 | weights[0, column]


def _vector(bits: int, count: int) -> Any:
    return ir.VectorType(ir.IntType(bits), count)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, _vector(32, len(lanes))(list(lanes)))


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)


def _window_terms(builder: Any, corner: Any, stride: Any, x_weights: Any, y_weights: Any) -> Any:
    """Eight floats that add up to one output pixel, less 32768 if the input has 16 bits."""
    bits = corner.type.pointee.width
    # As floats, a load and its insertion become one instruction.
    lines = ir.VectorType(ir.DoubleType() if bits == 16 else ir.FloatType(), 4)(None)
    for line in range(4):
        pixels = _load(
            builder, builder.gep(corner, [builder.mul(stride, stride.type(line))]), lines.type.element
        )
        lines = builder.insert_element(lines, pixels, ir.IntType(32)(line))
    window = builder.bitcast(lines, _vector(bits, 16))
    if bits == 16:  # signed 16-bit products, added in pairs, are one instruction
        window = builder.sext(builder.xor(window, _vector(16, 16)(-32768)), _vector(32, 16))
    else:
        window = builder.zext(window, _vector(32, 16))
    across = _load(builder, x_weights, _vector(64, 1))
    across = builder.bitcast(_shuffle(builder, across, across, [0] * 4), _vector(16, 16))
    products = builder.mul(window, builder.sext(across, _vector(32, 16)))
    pairs = builder.add(*(_shuffle(builder, products, products, range(odd, 16, 2)) for odd in (0, 1)))
    floats = ir.VectorType(ir.FloatType(), 8)
    return builder.fmul(builder.sitofp(pairs, floats), _load(builder, y_weights, floats))


def _prefetch(builder: Any, start: Any, offset: Any) -> None:
    address, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
    builder.call(
        function, [builder.bitcast(builder.gep(start, [offset]), address), word(0), word(2), word(1)]
    )


@intrinsic
def _eight_pixels(
    typing: Any, raw: Any, taps: Any, x_weights: Any, y_weights: Any, sums: Any, start: Any
) -> tuple[Any, Callable[..., Any]]:
    """Fill `sums` from `start` on with eight output pixels, in portable vector IR."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        image, plan, across, down, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:5], values[:5], strict=True)
        )
        index, stride = values[5].type, builder.extract_value(image.shape, 1)
        check_bounds(context, builder, plan, builder.mul(values[5], index(4)), index(32))
        check_bounds(context, builder, out, values[5], index(8))
        words = builder.gep(plan.data, [builder.mul(values[5], index(4))])
        terms = []
        for pixel in range(8):
            offset, x_row, y_row = (
                builder.zext(
                    _load(builder, builder.gep(words, [index(4 * pixel + at)]), ir.IntType(bits)), index
                )
                for at, bits in ((0, 32), (2, 16), (3, 16))
            )
            x_start, y_start = builder.mul(x_row, index(4)), builder.mul(y_row, index(8))
            check_bounds(
                context, builder, image, offset, builder.add(builder.mul(stride, index(3)), index(4))
            )
            check_bounds(context, builder, across, x_start, index(4))
            check_bounds(context, builder, down, y_start, index(8))
            terms.append(
                _window_terms(
                    builder,
                    builder.gep(image.data, [offset]),
                    stride,
                    builder.gep(across.data, [x_start]),
                    builder.gep(down.data, [y_start]),
                )
            )
        _prefetch(builder, words, index(768))
        for line in (6, 7):  # which later output rows need: curved rows defeat the processor's own guess
            _prefetch(builder, image.data, builder.add(offset, builder.mul(stride, index(line))))
        # Adding neighbours instead would become x86's slow horizontal addition.
        singles = [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]
        doubles = [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]
        halves = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]
        for lanes in (singles, doubles, halves):
            terms = [
                builder.fadd(*(_shuffle(builder, first, second, each) for each in lanes))
                for first, second in zip(terms[::2], terms[1::2], strict=True)
            ]
        target = builder.bitcast(builder.gep(out.data, [values[5]]), terms[0].type.as_pointer())
        builder.store(terms[0], target, align=4)

    return types.void(raw, taps, x_weights, y_weights, sums, types.intp), generate


@kernel
def _resample(
    raw: Image, taps: Array, x_weights: Array, y_weights: Array, gain: float, result: Image
) -> None:
    height, width = result.shape
    sums = np.empty(taps.shape[1], np.float32)
    offset, scale = np.float32(32768.5 if raw.itemsize == 2 else 0.5), np.float32(gain)
    for row in range(height):
        plan = taps[row]
        for start in range(0, width, 8):
            _eight_pixels(raw, plan, x_weights, y_weights, sums, start)  # type: ignore[call-arg]
        for column in range(width):
            level = min(max((sums[column] + offset) * scale, np.float32(0)), np.float32(255))
            result[row, column] = np.int32(level)
