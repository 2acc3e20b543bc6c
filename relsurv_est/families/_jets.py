"""Numbers that carry their first and second derivatives, so that a family is written once, as plain formulas.

A jet passes through +, −, ×, /, ** and the functions in ``_SLOPES`` and ``_OPERATIONS``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import digamma, expit, gammaln, log_expit, log_ndtr, polygamma

from ..core._types import Array

#: An array, or a jet of one.
Number = Any


def _of_log_ndtr(x: Array, y: Array) -> tuple[Array, Array]:
    first = np.exp(-(x**2) / 2 - y) / np.sqrt(2 * np.pi)
    return first, -first * (x + first)


def _of_log_expit(x: Array, y: Array) -> tuple[Array, Array]:
    first = -np.expm1(y)
    return first, first * (first - 1)


#: The first and second derivative of each function, from its argument x and its value y.
_SLOPES: dict[np.ufunc, Callable[[Array, Array], tuple[Array, Array]]] = {
    np.exp: lambda x, y: (y, y),
    np.expm1: lambda x, y: (y + 1, y + 1),
    np.log: lambda x, y: (1 / x, -1 / x**2),
    np.log1p: lambda x, y: (1 / (1 + x), -1 / (1 + x) ** 2),
    expit: lambda x, y: (y * (1 - y), y * (1 - y) * (1 - 2 * y)),
    log_expit: _of_log_expit,
    log_ndtr: _of_log_ndtr,
    gammaln: lambda x, y: (digamma(x), polygamma(1, x)),
}


def _added(*parts: dict[Any, Number]) -> dict[Any, Number]:
    total: dict[Any, Number] = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total[key] + value if key in total else value
    return total


def _scaled(part: dict[Any, Number], factor: Number) -> dict[Any, Number]:
    return {key: value * factor for key, value in part.items()}


def _outer(left: dict[int, Number], right: dict[int, Number]) -> dict[tuple[int, int], Number]:
    """The upper triangle of left·rightᵀ."""
    return {(j, k): a * b for j, a in left.items() for k, b in right.items() if j <= k}


@dataclass(frozen=True, eq=False)
class Jet(NDArrayOperatorsMixin):
    value: Array
    #: By the number of the variable. A derivative that is 0 is left out.
    first: dict[int, Number]
    #: By each pair j ≤ k. None if they are not wanted.
    second: dict[tuple[int, int], Number] | None

    @classmethod
    def variables(cls, values: Sequence[Array], *, second: bool) -> list["Jet"]:
        return [cls(value, {k: 1.0}, {} if second else None) for k, value in enumerate(values)]

    def __array_ufunc__(self, function: np.ufunc, method: Any, /, *arguments: Number, **options: Any) -> Number:
        if method != "__call__" or set(options) - {"out"} or not isinstance(options.get("out", [self])[0], Jet):
            _refuse(f"{function.__name__} into an array, or over one,")
        if function in _SLOPES:
            value = function(self.value)
            return self._through(value, *_SLOPES[function](self.value, value))
        if function not in _OPERATIONS:
            _refuse(function.__name__)
        return _OPERATIONS[function](*arguments)

    def __array_function__(self, function: Callable[..., Any], *arguments: Any) -> NoReturn:
        _refuse(function.__name__)

    def _through(self, value: Array, slope: Array, bend: Array) -> "Jet":
        """The chain rule."""
        second = None
        if self.second is not None:
            second = _added(_scaled(self.second, slope), _outer(_scaled(self.first, bend), self.first))
        return Jet(value, _scaled(self.first, slope), second)


def _refuse(what: str) -> NoReturn:
    known = ", ".join(function.__name__ for function in (*_OPERATIONS, *_SLOPES))
    raise TypeError(f"The derivatives of {what} are not known. A family's formulas may use {known}.")


def value_of(number: Number) -> Array:
    return number.value if isinstance(number, Jet) else number


def _sum(a: Number, b: Number) -> Jet:
    if not isinstance(a, Jet):
        return _sum(b, a)
    if not isinstance(b, Jet):
        return Jet(a.value + b, a.first, a.second)
    second = None if a.second is None or b.second is None else _added(a.second, b.second)
    return Jet(a.value + b.value, _added(a.first, b.first), second)


def _product(a: Number, b: Number) -> Jet:
    if not isinstance(a, Jet):
        return _product(b, a)
    if not isinstance(b, Jet):
        return Jet(a.value * b, _scaled(a.first, b), None if a.second is None else _scaled(a.second, b))
    second = None
    if a.second is not None and b.second is not None:
        own = _scaled(a.second, b.value), _scaled(b.second, a.value)
        second = _added(*own, _outer(a.first, b.first), _outer(b.first, a.first))
    return Jet(a.value * b.value, _added(_scaled(a.first, b.value), _scaled(b.first, a.value)), second)


def _quotient(a: Number, b: Number) -> Jet:
    inverse = 1 / value_of(b)
    return _product(a, b._through(inverse, -(inverse**2), 2 * inverse**3) if isinstance(b, Jet) else inverse)


def _power(base: Number, exponent: Number) -> Jet:
    if isinstance(exponent, Jet):
        return np.exp(exponent * np.log(base))

    def term(factor: Number, power: Number) -> Array:
        return factor * base.value ** np.where(factor == 0, 0.0, power)

    slope = term(exponent, exponent - 1.0)
    return base._through(base.value**exponent, slope, term(exponent * (exponent - 1), exponent - 2.0))


def _log_of_sum(a: Number, b: Number) -> Number:
    """It is taken from the larger of the two, so that no digits are lost to a term that is all but 0."""
    a_leads = value_of(a) >= value_of(b)
    lead, other = _either(a_leads, a, b), _either(a_leads, b, a)
    return _either(np.isneginf(other.value), lead, lead - log_expit(lead - other))


def _either(first: Array, a: Number, b: Number) -> Jet:
    """``np.where``, in which nothing of the other side is left, even if it is infinite."""
    with_second = any(isinstance(own, Jet) and own.second is not None for own in (a, b))
    a, b = (own if isinstance(own, Jet) else Jet(own, {}, {}) for own in (a, b))

    def chosen(left: dict[Any, Number], right: dict[Any, Number]) -> dict[Any, Number]:
        return {key: np.where(first, left.get(key, 0.0), right.get(key, 0.0)) for key in left | right}

    second = chosen(a.second, b.second) if with_second else None
    return Jet(np.where(first, a.value, b.value), chosen(a.first, b.first), second)


_OPERATIONS: dict[np.ufunc, Callable[..., Jet]] = {
    np.add: _sum,
    np.multiply: _product,
    np.negative: lambda a: a * -1.0,
    np.subtract: lambda a, b: a + -1.0 * b,
    np.true_divide: _quotient,
    np.power: _power,
    np.sqrt: lambda a: a**0.5,
    np.square: lambda a: a * a,
    np.logaddexp: _log_of_sum,
}
