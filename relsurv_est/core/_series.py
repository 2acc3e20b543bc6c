"""An exponential weight as a short power series about the centre of a block of time."""

from typing import Any

from ._kernel import inline
from ._types import Array

TERMS = 8
#: The largest |ρ·x| in a series, which then errs by at most 0.2⁸/8! = 6e-11.
REACH = 0.2


@inline
def polynomial(b: Any, x: float) -> float:
    """Σₚ bₚxᵖ/p!."""
    square = x * x
    low = (b[0] + x * b[1]) + square * (b[2] * (1 / 2) + x * (b[3] * (1 / 6)))
    high = (b[4] * (1 / 24) + x * (b[5] * (1 / 120))) + square * (b[6] * (1 / 720) + x * (b[7] * (1 / 5040)))
    return low + square * square * high


@inline
def antiderivative(b: Any, x: float) -> float:
    """The integral of ``polynomial`` from 0 to x."""
    return polynomial((0.0, b[0], b[1], b[2], b[3], b[4], b[5], b[6]), x) + b[7] * (1 / 40320) * ((x * x) ** 2) ** 2


@inline
def exponential(z: float) -> float:
    """exp(z), to ``TERMS`` terms."""
    return polynomial((1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0), z)


@inline
def coefficients(a: float, rho: float, origin: float) -> tuple:
    """Those of a·``exponential``(ρ(x − origin)), as a polynomial in x.

    Moving the origin to 0 multiplies each by a partial sum of the series of exp(−ρ·origin).
    """
    square = rho * rho
    b = (a, a * rho, a * square, a * rho * square)
    c = (b[0] * (square * square), b[1] * (square * square), b[2] * (square * square), b[3] * (square * square))
    if origin == 0:
        return b[0], b[1], b[2], b[3], c[0], c[1], c[2], c[3]
    z = rho * -origin
    t2 = z * z * (1 / 2)
    t4 = t2 * t2 * (1 / 6)
    t6 = t4 * t2 * (1 / 15)
    s1 = 1 + z
    s3 = s1 + t2 + t2 * z * (1 / 3)
    s5 = s3 + t4 + t4 * z * (1 / 5)
    s7 = s5 + t6 + t6 * z * (1 / 7)
    return b[0] * s7, b[1] * (s5 + t6), b[2] * s5, b[3] * (s3 + t4), c[0] * s3, c[1] * (s1 + t2), c[2] * s1, c[3]


@inline
def row_of(table: Array, row: int) -> tuple:
    """The coefficients held in one row of a table."""
    return (
        table[row, 0], table[row, 1], table[row, 2], table[row, 3],
        table[row, 4], table[row, 5], table[row, 6], table[row, 7],
    )  # fmt: skip
