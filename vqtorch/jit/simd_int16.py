"""Vectors of sixteen integers, and pairwise multiply-add (x86's `pmaddwd`).

`Integers` take `+` and `-`, which wrap around. Loads and stores are like those of `simd.py`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from vqtorch.jit.simd import LANES, Lanes, address, define_operator

_INT16, _INT32 = ir.IntType(16), ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


class Integers(types.Type):
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"Integers({scalar})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.IntType(self.scalar.bitwidth), LANES)


@register_model(Integers)
class _IntegersModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


_shorts, _sums = Integers(types.int16), Integers(types.int32)
_SHORTS, _SUMS = _shorts.vector, _sums.vector


def _load(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, kind: Any) -> Any:
    place = address(context, builder, array_type, array, offset, kind)
    return builder.load(place, align=2, typ=kind)


@intrinsic
def load_integers(_: Any, array: Any, offset: Any) -> Any:
    """Of the array's own type."""
    integers = Integers(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(context, builder, array, args[0], args[1], integers.vector)

    return integers(array, types.intp), emit


@intrinsic
def store_integers(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = address(context, builder, array, args[0], args[1], value.vector)
        builder.store(args[2], place, align=2)

    return (types.void(array, types.intp, value), emit) if array.dtype == value.scalar else None


define_operator(Integers, operator.add, ir.IRBuilder.add)
define_operator(Integers, operator.sub, ir.IRBuilder.sub)


@intrinsic
def halve(_: Any, a: Any) -> Any:
    return a(a), lambda _, builder, __, args: builder.ashr(args[0], a.vector([1] * LANES))


@intrinsic
def zero_sums(_: Any) -> Any:
    return _sums(), lambda *_: _SUMS(None)


@intrinsic
def add_pairs(_: Any, sums: Any, x: Any, at_x: Any, weights: Any, at_weights: Any) -> Any:
    """Lane n gains x[0]·weights[2n] + x[1]·weights[2n + 1], counting from the offsets."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shorts, wide = ir.VectorType(_INT16, 2 * LANES), ir.VectorType(_INT32, 2 * LANES)
        pair = _load(context, builder, x, args[1], args[2], _INT32)
        pairs = builder.insert_element(_SUMS(ir.Undefined), pair, _INT32(0))
        pairs = builder.bitcast(builder.shuffle_vector(pairs, pairs, _SUMS(None)), shorts)
        factors = _load(context, builder, weights, args[3], args[4], shorts)
        products = builder.mul(builder.sext(pairs, wide), builder.sext(factors, wide))
        even, odd = (
            builder.shuffle_vector(products, products, _SUMS(list(range(first, 2 * LANES, 2))))
            for first in (0, 1)
        )
        return builder.add(args[0], builder.add(even, odd))

    fits = x.dtype == weights.dtype == types.int16
    return (_sums(sums, x, types.intp, weights, types.intp), emit) if fits else None


@intrinsic
def to_lanes(_: Any, sums: Any) -> Any:
    return Lanes()(sums), lambda _, builder, __, args: builder.sitofp(args[0], _FLOATS)


@intrinsic
def load_int16(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shorts = _load(context, builder, array, args[0], args[1], _SHORTS)
        return builder.sitofp(shorts, _FLOATS)

    return (Lanes()(array, types.intp), emit) if array.dtype == types.int16 else None


@intrinsic
def store_int16(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """The lanes must hold whole numbers that fit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        shorts = builder.trunc(builder.fptosi(args[2], _SUMS), _SHORTS)
        place = address(context, builder, array, args[0], args[1], shorts.type)
        builder.store(shorts, place, align=2)

    return (types.void(array, types.intp, Lanes()), emit) if array.dtype == types.int16 else None
