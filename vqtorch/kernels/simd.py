"""A 16-lane float32 vector type for numba.

LLVM's auto-vectoriser does not keep a tile of accumulators in registers across a loop of unknown
length, which is what a distance kernel lives on. With an explicit vector type it does, and lowers
it to whatever the machine has: one AVX-512 register, two AVX2 or four NEON ones.

`Lanes` values take `+`, `-` and `*`. Loads and stores take a flat offset into a contiguous float32
array and are not bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = Lanes()


def address(
    context: Any, builder: Any, array_type: Any, array: Any, offset: Any, kind: Any = _VECTOR
) -> Any:
    """A pointer to a value of some `kind`, at a flat offset."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, array, *args), align=4, typ=_VECTOR)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the machine can."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f32"
        )
        return builder.call(function, args)

    return _lanes(_lanes, _lanes, _lanes), emit


@intrinsic
def total(_: Any, a: Any) -> Any:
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

    return _lanes(_lanes, _lanes, _lanes, _lanes), emit


@intrinsic
def all_less(_: Any, a: Any, b: Any) -> Any:
    """Whether a < b in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES))
        return builder.icmp_signed("==", mask, ir.IntType(LANES)(-1))

    return types.boolean(_lanes, _lanes), emit


def _lanewise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda _, builder, __, args: instruction(builder, *args)

    return apply


def _define(symbol: Any, instruction: Callable[[Any, Any, Any], Any]) -> None:
    apply = _lanewise(instruction)
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)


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
