"""int16 arrays for `simd`'s loops. Their products add up in pairs, twice as fast as float32's."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from vqtorch.kernels.simd import LANES, Lanes, address

_WORD, _INT = ir.IntType(16), ir.IntType(32)
_SUMS, _FLOATS = ir.VectorType(_INT, LANES), ir.VectorType(ir.FloatType(), LANES)


class Sums(types.Type):
    """Sixteen int32."""

    def __init__(self) -> None:
        super().__init__(name="Sums")


@register_model(Sums)
class _SumsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _SUMS)


def _load(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, kind: Any) -> Any:
    place = address(context, builder, array_type, array, offset, kind)
    return builder.load(place, align=2, typ=kind)


@intrinsic
def load_sums(_: Any, array: Any, offset: Any) -> Any:
    """From an int32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(context, builder, array, args[0], args[1], _SUMS)

    return Sums()(array, types.intp), emit


@intrinsic
def add_pairs(_: Any, sums: Any, x: Any, at_x: Any, weights: Any, at_weights: Any) -> Any:
    """Lane n gains x[0]·weights[2n] + x[1]·weights[2n + 1], counting from the offsets."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, wide = ir.VectorType(_WORD, 2 * LANES), ir.VectorType(_INT, 2 * LANES)
        pair = _load(context, builder, x, args[1], args[2], _INT)
        pairs = builder.insert_element(_SUMS(ir.Undefined), pair, _INT(0))
        pairs = builder.bitcast(builder.shuffle_vector(pairs, pairs, _SUMS(None)), words)
        factors = _load(context, builder, weights, args[3], args[4], words)
        products = builder.mul(builder.sext(pairs, wide), builder.sext(factors, wide))
        even, odd = (
            builder.shuffle_vector(products, products, _SUMS(list(range(first, 2 * LANES, 2))))
            for first in (0, 1)
        )
        return builder.add(args[0], builder.add(even, odd))

    return Sums()(sums, x, types.intp, weights, types.intp), emit


@intrinsic
def to_lanes(_: Any, sums: Any) -> Any:
    return Lanes()(sums), lambda _, builder, __, args: builder.sitofp(args[0], _FLOATS)


@intrinsic
def load_words(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = _load(context, builder, array, args[0], args[1], ir.VectorType(_WORD, LANES))
        return builder.sitofp(words, _FLOATS)

    return Lanes()(array, types.intp), emit


@intrinsic
def store_words(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """The lanes must hold whole numbers that fit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        words = builder.trunc(builder.fptosi(args[2], _SUMS), ir.VectorType(_WORD, LANES))
        place = address(context, builder, array, args[0], args[1], words.type)
        builder.store(words, place, align=2)

    return types.void(array, types.intp, Lanes()), emit
