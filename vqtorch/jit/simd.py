"""A 16-lane float32 vector type for numba.

LLVM's auto-vectoriser does not keep a tile of accumulators in registers across a loop of unknown
length, which is what a distance kernel lives on. With an explicit vector type it does, and lowers
it to whatever the machine has: one AVX-512 register, two AVX2 or four NEON ones.

A kernel may ask for other shapes: more lanes where the machine has the registers, or float64.

`Lanes` values take `+`, `-` and `*`. Loads and stores take a flat offset into a contiguous array of
the lanes' type, and are not bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_AVX512 = "+avx512f" in _FEATURES  # 32 registers of 16 lanes each


class Lanes(types.Type):
    def __init__(self, count: int = LANES, scalar: Any = types.float32) -> None:
        self.count, self.scalar = count, scalar
        self.suffix = f"v{count}f{scalar.bitwidth}"  # as LLVM's intrinsics name the type
        super().__init__(name=f"Lanes({self.suffix})")

    @property
    def vector(self) -> Any:
        element = ir.FloatType() if self.scalar == types.float32 else ir.DoubleType()
        return ir.VectorType(element, self.count)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


_lanes = Lanes(LANES)
_VECTOR = _lanes.vector


def address(
    context: Any, builder: Any, array_type: Any, array: Any, offset: Any, kind: Any = _VECTOR
) -> Any:
    """A pointer to a value of some `kind`, at a flat offset."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _loading(lanes: Lanes) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            place = address(context, builder, array, args[0], args[1], lanes.vector)
            return builder.load(place, align=4, typ=lanes.vector)

        return (lanes(array, types.intp), emit) if array.dtype == lanes.scalar else None

    return load


def _splatting(lanes: Lanes) -> Any:
    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        """One number in every lane."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = builder.insert_element(lanes.vector(ir.Undefined), args[0], ir.IntType(32)(0))
            zeros = ir.VectorType(ir.IntType(32), lanes.count)(None)
            return builder.shuffle_vector(first, first, zeros)

        return lanes(lanes.scalar), emit

    return splat


def load_and_splat_for(count: int, scalar: Any = types.float32) -> tuple[Any, Any]:
    """`load` and `splat` for another shape of vector."""
    return _loading(Lanes(count, scalar)), _splatting(Lanes(count, scalar))


load, splat = load_and_splat_for(LANES)
splat_double = _splatting(Lanes(LANES, types.float64))


@intrinsic
def load_doubles(_: Any, array: Any, offset: Any) -> Any:
    """As lanes of float64, from an array of those or of int16."""
    doubles = Lanes(LANES, types.float64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = ir.VectorType(context.get_data_type(array.dtype), LANES)
        place = address(context, builder, array, args[0], args[1], stored)
        values = builder.load(place, align=2, typ=stored)
        return builder.sitofp(values, doubles.vector) if array.dtype == types.int16 else values

    return (
        (doubles(array, types.intp), emit) if array.dtype in (types.int16, types.float64) else None
    )


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = address(context, builder, array, args[0], args[1], value.vector)
        builder.store(args[2], place, align=4)

    return (types.void(array, types.intp, value), emit) if array.dtype == value.scalar else None


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for an element to be brought to the second cache. It may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = address(context, builder, array, args[0], args[1], ir.IntType(8))
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [place.type, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, second_cache, data = int32(0), int32(2), int32(1)
        builder.call(function, [place, to_read, second_cache, data])

    return types.void(array, types.intp), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the machine can."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(a.vector, [a.vector] * 3)
        name = f"llvm.fmuladd.{a.suffix}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return a(a, a, a), emit


@intrinsic
def reduce_min(_: Any, a: Any) -> Any:
    """The least of the lanes, none of which may be NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(a.vector.element, [a.vector])
        name = f"llvm.vector.reduce.fmin.{a.suffix}"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, args, fastmath=["nnan"])

    return a.scalar(a), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set; 64 if there is none."""
    return types.intp(types.uint64), lambda _, builder, __, args: builder.cttz(
        *args, cgutils.false_bit
    )


@intrinsic
def at_most(_: Any, a: Any, b: Any) -> Any:
    """A bit for each lane, from the lowest: set unless a > b, and so also for NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_unordered("<=", *args), ir.IntType(a.count))
        return builder.zext(mask, ir.IntType(64))

    return types.uint64(a, a), emit


@intrinsic
def reduce_sum(_: Any, a: Any) -> Any:
    """The sum of the lanes, in any order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{LANES}f32"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [ir.FloatType()(-0.0), *args], fastmath=["reassoc"])

    return types.float32(_lanes), emit


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return a(a, a, a, a), emit


@intrinsic
def all_less(_: Any, a: Any, b: Any) -> Any:
    """Whether a < b in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(a.count))
        return builder.icmp_signed("==", mask, mask.type(-1))

    return types.boolean(a, a), emit


def _lanewise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda _, builder, __, args: instruction(builder, *args)

    return apply


def define_operator(kind: Any, symbol: Any, instruction: Callable[[Any, Any, Any], Any]) -> None:
    """For a kind of vector. As an `overload`, it would be compiled as a function of its own."""

    @infer_global(symbol)
    class ForVectors(AbstractTemplate):
        def generic(self, operands: Any, _: Any) -> Any:
            a, b = operands
            return a(a, a) if isinstance(a, kind) and a == b else None

    lower_builtin(symbol, kind, kind)(lambda _, builder, __, args: instruction(builder, *args))


minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
define_operator(Lanes, operator.add, ir.IRBuilder.fadd)
define_operator(Lanes, operator.sub, ir.IRBuilder.fsub)
define_operator(Lanes, operator.mul, ir.IRBuilder.fmul)


@intrinsic
def squared_error(
    _: Any, a: Any, at_a: Any, stride_a: Any, b: Any, at_b: Any, stride_b: Any
) -> Any:
    """Between two tiles of uint8, 4 rows of 8, at flat offsets."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        int32, int64 = ir.IntType(32), ir.IntType(64)

        def tile(array_type: Any, array: Any, offset: Any, stride: Any) -> Any:
            data = context.make_array(array_type)(context, builder, array).data
            rows = ir.VectorType(int64, 4)(ir.Undefined)
            for row in range(4):
                place = builder.gep(data, [builder.add(offset, builder.mul(stride, int64(row)))])
                eight = builder.load(builder.bitcast(place, int64.as_pointer()), align=1, typ=int64)
                rows = builder.insert_element(rows, eight, int32(row))
            samples = builder.bitcast(rows, ir.VectorType(ir.IntType(8), 32))
            return builder.zext(samples, ir.VectorType(ir.IntType(16), 32))

        gaps = builder.sub(tile(a, *args[:3]), tile(b, *args[3:]))
        gaps = builder.sext(gaps, ir.VectorType(int32, 32))
        total = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(int32, [gaps.type]), "llvm.vector.reduce.add.v32i32"
        )
        return builder.call(total, [builder.mul(gaps, gaps)])

    return types.int32(a, types.intp, types.intp, b, types.intp, types.intp), emit
