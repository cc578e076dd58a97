"""SIMD vectors of eight float64 numbers, with one lane for each of eight curves.

Each step of one label's draw waits for the step before, so drawing eight labels side by side takes
little longer than drawing one. LLVM does not vectorise this by itself. `Lanes` add, subtract,
multiply and divide with each other and with numbers, but only in compiled code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchfclust.kernels.fused import numerics
from torchfclust.kernels.fused.jit import Floats, inlined

WIDTH = 8
Lanes = Any

_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
# Adding this to a float of moderate size leaves the nearest integer in its last bits.
_ROUNDER = 1.5 * 2**52


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
_LANES = _LanesType()


def _elementwise(emit: Callable[..., Any]) -> Any:
    """A function of two arguments, each lanes or one number for all of them."""

    def typed(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *_broadcast_all(context, builder, signature, values))

        return _LANES(first, second), generate

    return intrinsic(typed)


def _broadcast_all(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        _broadcast(context, builder, *pair) for pair in zip(values, signature.args, strict=True)
    ]


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typed(typing: Any) -> Any:
        return lambda first, second: _LANES if _LANES in (first, second) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = _broadcast_all(context, builder, signature, values)
        return getattr(builder, instruction)(*both, flags=["contract"])

    for kinds in ((_LanesType, types.Any), (types.Number, _LanesType)):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
maximum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def where_less(typing: Any, small: Any, large: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where small < large."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, *both = _broadcast_all(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", a, b), *both)

    return _LANES(small, large, then, otherwise), generate


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(context, builder, values[0], number)

    return _LANES(number), generate


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _FLOATS.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Eight consecutive numbers of a contiguous array, starting at the flat index `offset`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), generate


def _on_bits(emit: Callable[..., Any]) -> Any:
    """An elementwise function that works on its two arguments' bit patterns, as int64."""
    return _elementwise(
        lambda builder, *both: builder.bitcast(
            emit(builder, *(builder.bitcast(each, _INTEGERS) for each in both)), _FLOATS
        )
    )


_SHIFT = _INTEGERS([52] * WIDTH)
_BITS_OF_ROOT_HALF = _INTEGERS([numerics.BITS_OF_ROOT_HALF - (1024 << 52)] * WIDTH)
# value · 2^power, and value's binary exponent. Both exponents are floats with `_ROUNDER` added.
_scaled = _on_bits(lambda builder, value, power: builder.add(value, builder.shl(power, _SHIFT)))
_exponent_plus_1024 = _on_bits(
    lambda builder, value, rounder: builder.add(
        rounder, builder.lshr(builder.sub(value, _BITS_OF_ROOT_HALF), _SHIFT)
    )
)


@inlined
def log(value: Lanes) -> Lanes:
    """`numerics.fast_log` of each."""
    exponent = _exponent_plus_1024(value, _ROUNDER) - (_ROUNDER + 1024)
    return exponent * numerics.LOG_TWO + numerics.log_near_one(_scaled(value, _ROUNDER - exponent))


@inlined
def exp(value: Lanes) -> Lanes:
    """`numerics.fast_exp` of each."""
    power = value * (1 / numerics.LOG_TWO) + _ROUNDER
    return _scaled(numerics.exp_near_zero(value - (power - _ROUNDER) * numerics.LOG_TWO), power)


@inlined
def gather(block: Floats, features: Floats, first: int, past: int) -> None:
    """Fill `block` (column, lane) from the leading columns of the curves `first` up to `past`."""
    for lane in range(past - first):
        for column in range(len(block)):
            block[column, lane] = features[first + lane, column]
