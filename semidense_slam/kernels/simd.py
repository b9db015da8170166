"""Short vectors for kernels, as portable LLVM IR: the same source gives AVX2 on x86-64 and NEON on aarch64.

Vectors support + - * / << >> & | and comparisons, lane by lane, with another vector of their type or with a
scalar. Integer lanes wrap. Offsets count elements from the start of a C-contiguous array, and are checked
only under NUMBA_BOUNDSCHECK=1. These functions exist only inside kernels.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, config, types

from semidense_slam.kernels import inline

_INT32 = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        self.is_float = isinstance(dtype, types.Float)
        self.is_signed = getattr(dtype, "signed", False)
        self.bits = getattr(dtype, "bitwidth", 1)
        self.llvm = ir.VectorType(ir.FloatType() if self.is_float else ir.IntType(self.bits), lanes)
        super().__init__(name=f"{dtype}x{lanes}")

    @property
    def suffix(self) -> str:
        return f"v{self.lanes}{'f' if self.is_float else 'i'}{self.bits}"


@extending.register_model(_Vector)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _intrinsic(function: Callable[..., Any]) -> Any:
    return extending.intrinsic(prefer_literal=True)(function)


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, **options)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    if isinstance(kind, _Vector):
        return value
    empty = ir.Constant(vector.llvm, ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, vector.lanes), None))


def _shuffle(builder: Any, value: Any, order: Sequence[int], second: Any = None) -> Any:
    return builder.shuffle_vector(
        value, second or value, ir.Constant(ir.VectorType(_INT32, len(order)), list(order))
    )


def check_bounds(context: Any, builder: Any, fields: Any, offset: Any, count: Any) -> None:
    """For intrinsics that touch `count` elements of an array: numba's own checks cover only indexing."""
    if config.BOUNDSCHECK:  # type: ignore[attr-defined]
        is_past_end = builder.icmp_signed(">", offset, builder.sub(fields.nitems, count))
        with cgutils.if_unlikely(builder, builder.or_(cgutils.is_neg_int(builder, offset), is_past_end)):
            context.call_conv.return_user_exc(builder, IndexError, ("a vector is out of bounds",))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, pointee: Any) -> Any:
    fields = context.make_array(kind)(context, builder, array)
    count = pointee.count if isinstance(pointee, ir.VectorType) else pointee.width // kind.dtype.bitwidth
    check_bounds(context, builder, fields, offset, offset.type(count))
    return builder.bitcast(builder.gep(fields.data, [offset]), pointee.as_pointer())


@_intrinsic
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    if array.layout != "C" or not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = _Vector(array.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], vector.llvm), align=1)

    return vector(array, types.intp, lanes), generate


@_intrinsic
def load_rows(_: Any, array: Any, offset: Any, stride: Any, lanes: Any) -> Any:
    """Two loads, `stride` apart, as one vector."""
    if array.layout != "C" or not isinstance(lanes, types.IntegerLiteral):
        return None
    row, both = _Vector(array.dtype, lanes.literal_value), _Vector(array.dtype, 2 * lanes.literal_value)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first, second = (
            builder.load(_address(context, builder, array, values[0], at, row.llvm), align=1)
            for at in (values[1], builder.add(values[1], values[2]))
        )
        return _shuffle(builder, first, range(both.lanes), second)

    return both(array, types.intp, types.intp, lanes), generate


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    if array.layout != "C" or array.dtype != vector.dtype:
        return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(
            values[2], _address(context, builder, array, values[0], values[1], vector.llvm), align=1
        )

    return types.void(array, types.intp, vector), generate


@_intrinsic
def gather(_: Any, array: Any, offsets: Any, dtype: Any) -> Any:
    """A `dtype` from each offset. One that is wider than the array's has the first element lowest."""
    vector = _Vector(dtype.instance_type, offsets.lanes)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result = ir.Constant(vector.llvm, ir.Undefined)
        for lane in map(_INT32, range(vector.lanes)):
            offset = builder.zext(builder.extract_element(values[1], lane), ir.IntType(64))
            address = _address(context, builder, array, values[0], offset, ir.IntType(vector.bits))
            value = builder.bitcast(builder.load(address, align=1), vector.llvm.element)
            result = builder.insert_element(result, value, lane)
        return result

    return vector(array, offsets, dtype), generate


@_intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = _Vector(types.unliteral(value), lanes.literal_value)
    return vector(value, lanes), lambda context, builder, _, v: _broadcast(
        context, builder, v[0], value, vector
    )


@_intrinsic
def pack(_: Any, scalars: Any) -> Any:
    """A tuple of numbers as float32 lanes."""
    vector = _Vector(types.float32, len(scalars))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result = ir.Constant(vector.llvm, ir.Undefined)
        for lane, kind in enumerate(scalars):
            value = context.cast(builder, builder.extract_value(values[0], lane), kind, types.float32)
            result = builder.insert_element(result, value, _INT32(lane))
        return result

    return vector(scalars), generate


@_intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return vector.dtype(vector, types.int32), lambda _, builder, __, values: builder.extract_element(*values)


@_intrinsic
def rotate(_: Any, vector: Any, steps: Any) -> Any:
    """Lane i takes lane i + steps, wrapping round."""
    if not isinstance(steps, types.IntegerLiteral):
        return None
    order = [(index + steps.literal_value) % vector.lanes for index in range(vector.lanes)]
    return vector(vector, steps), lambda _, builder, __, values: _shuffle(builder, values[0], order)


@_intrinsic
def pair_sums(_: Any, vector: Any) -> Any:
    """Half as many float32 lanes, each the sum of two neighbours."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.fadd(*(_shuffle(builder, values[0], range(k, vector.lanes, 2)) for k in (0, 1)))

    return _Vector(types.float32, vector.lanes // 2)(vector), generate


@_intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """Lanes of the vector `a` where `mask` holds, else those of the vector or scalar `b`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(values[0], values[1], _broadcast(context, builder, values[2], b, a))

    return a(mask, a, b), generate


@_intrinsic
def convert(_: Any, source: Any, dtype: Any) -> Any:
    """Like `astype`: floats are truncated, integers wrap."""
    target = _Vector(dtype.instance_type, source.lanes)
    if source.is_float or target.is_float:
        name = "fptosi" if source.is_float else "sitofp" if source.is_signed else "uitofp"
    elif target.bits <= source.bits:
        name = "trunc" if target.bits < source.bits else "bitcast"
    else:
        name = "sext" if source.is_signed else "zext"
    return target(source, dtype), lambda _, builder, __, v: getattr(builder, name)(v[0], target.llvm)


@_intrinsic
def reinterpret(_: Any, source: Any, dtype: Any) -> Any:
    """The same bits as lanes of another type of that width."""
    target = _Vector(dtype.instance_type, source.lanes)
    return target(source, dtype), lambda _, builder, __, values: builder.bitcast(values[0], target.llvm)


@_intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    name = f"llvm.sqrt.{vector.suffix}"
    return vector(vector), lambda _, builder, __, values: _call(builder, name, vector.llvm, values[0])


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        element = vector.llvm.element
        if not vector.is_float:
            return _call(builder, f"llvm.vector.reduce.add.{vector.suffix}", element, values[0])
        name = f"llvm.vector.reduce.fadd.{vector.suffix}"
        return _call(builder, name, element, element(-0.0), values[0], fastmath=("reassoc",))

    return vector.dtype(vector), generate


@_intrinsic
def totals(_: Any, vectors: Any) -> Any:
    """The `total` of each of n float32 vectors of n lanes, as one such vector."""
    lanes = vectors.dtype.lanes

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0])
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [
                builder.fadd(*(_shuffle(builder, a, range(k, 2 * lanes, 2), b) for k in (0, 1)))
                for a, b in pairs
            ]
        return parts[0]

    return vectors.dtype(vectors), generate


@_intrinsic
def smallest(_: Any, vector: Any) -> Any:
    """The least of integer lanes."""
    name = f"llvm.vector.reduce.{'s' if vector.is_signed else 'u'}min.{vector.suffix}"
    return vector.dtype(vector), lambda _, builder, __, v: _call(builder, name, vector.llvm.element, v[0])


@_intrinsic
def sad(_: Any, a: Any, b: Any) -> Any:
    """The sum of absolute differences of bytes, in the shape that LLVM turns into psadbw or uabd."""
    wide = _Vector(types.int32, a.lanes)

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        difference = builder.sub(*(builder.zext(value, wide.llvm) for value in values))
        magnitude = _call(builder, f"llvm.abs.{wide.suffix}", wide.llvm, difference, ir.IntType(1)(0))
        return _call(builder, f"llvm.vector.reduce.add.{wide.suffix}", _INT32, magnitude)

    return types.int32(a, b), generate


@_intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A comparison's lanes as the bits of an integer, lane 0 lowest."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), generate


@_intrinsic
def lowest_bit(_: Any, value: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, v: builder.cttz(v[0], ir.IntType(1)(0))


@_intrinsic
def count_bits(_: Any, value: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@inline
def pixels(image: Any, offset: int) -> Any:
    """16 bytes as int16 lanes."""
    return convert(load(image, offset, 16), types.int16)


@inline
def byte(words: Any, index: int) -> Any:
    """That byte of each int32 lane, as float32."""
    return convert(words >> 8 * index & 255, types.float32)


def minimum(a: Any, b: Any) -> Any:
    raise TypeError("only for kernels")


def maximum(a: Any, b: Any) -> Any:
    raise TypeError("only for kernels")


def _define(function: Any, emit: Callable[[Any, _Vector, Any, Any], Any], gives_mask: bool = False) -> None:
    """Teach numba a lane-wise operation of two vectors, or of a vector and a scalar."""

    @extending.type_callable(function)
    def _(_: Any) -> Any:
        def result_type(a: Any, b: Any) -> _Vector | None:
            vector, other = (a, b) if isinstance(a, _Vector) else (b, a)
            if isinstance(vector, _Vector) and (other == vector or isinstance(other, types.Number)):
                return _Vector(types.boolean, vector.lanes) if gives_mask else vector
            return None

        return result_type

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = next(kind for kind in signature.args if isinstance(kind, _Vector))
        a, b = (
            _broadcast(context, builder, v, k, vector) for v, k in zip(values, signature.args, strict=True)
        )
        return emit(builder, vector, a, b)

    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        extending.lower_builtin(function, *kinds)(generate)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: _Vector, a: Any, b: Any) -> Any:
        if vector.is_float:
            return getattr(builder, "f" + name)(a, b, flags=("contract",))
        return getattr(builder, name)(a, b)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: _Vector, a: Any, b: Any) -> Any:
        name = "fcmp_ordered" if vector.is_float else "icmp_signed" if vector.is_signed else "icmp_unsigned"
        return getattr(builder, name)(symbol, a, b)

    return emit


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, vector, a, b: builder.select(_comparison(symbol)(builder, vector, a, b), a, b)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), _arithmetic(_name))
    _define(getattr(operator, "i" + _name), _arithmetic(_name))
for _name, _symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define(getattr(operator, _name), _comparison(_symbol), gives_mask=True)
_define(operator.truediv, _arithmetic("div"))
_define(operator.and_, lambda builder, _, a, b: builder.and_(a, b))
_define(operator.or_, lambda builder, _, a, b: builder.or_(a, b))
_define(operator.lshift, lambda builder, _, a, b: builder.shl(a, b))
_define(operator.rshift, lambda builder, v, a, b: (builder.ashr if v.is_signed else builder.lshr)(a, b))
_define(minimum, _choice("<"))
_define(maximum, _choice(">"))
