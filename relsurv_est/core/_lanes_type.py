"""A number with a value in each of several lanes, for kernels that do the same arithmetic for many resamples.

It has +, −, × and /, with its own kind or with a float, and so passes through any helper that uses only those. Each
is one vector instruction or a few. An array of them is a C-contiguous array of floats of shape (rows, ``WIDTH``).
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ._kernel import inline
from ._lanes import WIDTH
from ._types import Array

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ("contract",)


class _Lanes(numba.types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, numba.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _lowered(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return generate


def _define(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    type_callable(function)(lambda context: lambda a, b: _LANES if _LANES in (a, b) else None)
    for kinds in ((_Lanes, _Lanes), (_Lanes, numba.types.Number), (numba.types.Number, _Lanes)):
        lower_builtin(function, *kinds)(_lowered(emit))


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSED))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSED))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSED))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))


@intrinsic
def larger(typing_context: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), _lowered(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def smaller(typing_context: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), _lowered(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def in_every_lane(typing_context: Any, value: Any) -> Any:
    return _LANES(value), lambda context, builder, _, arguments: _as_vector(context, builder, arguments[0], value)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, element: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(array.data, element.as_pointer()), [arguments[1]])


def _is_plain(array: Any) -> bool:
    return array.layout == "C" and array.dtype == numba.float64


@intrinsic
def load(typing_context: Any, array: Any, row: Any) -> Any:
    """A row's lanes or, from an array of one dimension, the float that all lanes share."""
    element, kind = (ir.DoubleType(), numba.float64) if array.ndim == 1 else (_VECTOR, _LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, element), align=8)

    return (kind(array, numba.intp), generate) if _is_plain(array) else None


@intrinsic
def store(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _VECTOR), align=8)
        return context.get_dummy_value()

    return (numba.void(array, numba.intp, _LANES), generate) if _is_plain(array) and array.ndim == 2 else None


@inline
def add(array: Array, row: int, value: Any) -> None:
    store(array, row, load(array, row) + value)
