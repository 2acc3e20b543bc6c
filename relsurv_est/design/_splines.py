"""Restricted cubic splines."""

from fractions import Fraction
from typing import Any

import numpy as np

from ..core._checks import check_count
from ..core._types import Array
from ..core._warnings import ModelFitWarning, warn

MAX_DF = 50


def centile_knots(x: Array, df: int, what: str, option: str = "df") -> Array:
    """``df`` + 1 knots at equally spaced centiles by Stata's rule, or fewer if the values cannot carry them."""
    df = check_count(option, df, 1, MAX_DF)
    ordered = np.sort(x)
    distinct = 1 + int((np.diff(ordered) > 1e-9).sum())
    if distinct < 2:
        raise ValueError(
            f"A spline needs two or more distinct values, and {what} has fewer. Use more data or no spline."
        )
    # Whole-number arithmetic: in floats, n·p misses the integers at which the rule averages two values.
    usable = min(df, distinct - 1)
    above, remainder = np.divmod(len(x) * np.arange(1, usable), usable)
    inner = np.where(remainder == 0, (ordered[above - 1] + ordered[above]) / 2, ordered[above])
    knots = np.concatenate([ordered[:1], inner, ordered[-1:]])
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-9]
    if len(knots) <= df:
        warn(
            f"There are too many ties in {what} for {option}={df}, so {option}={len(knots) - 1} is used. Ask for "
            "that, or give knots.",
            ModelFitWarning,
        )
    return knots


def centiles(x: Array, percents: tuple[float, float]) -> tuple[float, float]:
    """Two centiles by Stata's rule, as the knots are."""
    ordered = np.sort(x)

    def centile(percent: float) -> float:
        above, remainder = divmod(len(x) * Fraction(str(percent)), 100)
        below = above if remainder else max(above - 1, 0)
        return float(ordered[below] + ordered[min(above, len(x) - 1)]) / 2

    return centile(percents[0]), centile(percents[1])


def check_knots(knots: Any, option: str) -> Array:
    values = np.array(knots, float)
    if (
        values.ndim != 1
        or not 2 <= len(values) <= MAX_DF + 1
        or not np.isfinite(values).all()
        or (np.diff(values) <= 0).any()
    ):
        raise ValueError(
            f"{option} must be 2 to {MAX_DF + 1} rising numbers, the two boundary knots included, not {knots!r}."
        )
    return values


def spline_basis(x: Array, knots: Array, *, derivative: bool = False) -> Array:
    """One column fewer than there are knots: x itself, then Royston and Parmar's cubic for each inner knot.

    The cubics are divided by the squared range of the knots, which leaves every column in the units of x.
    """
    low, high = knots[0], knots[-1]

    def cube(knot: float) -> Array:
        beyond = np.maximum(x - knot, 0)
        return beyond * beyond * (3 if derivative else beyond) / (high - low) ** 2

    basis = np.empty((len(knots) - 1, len(x)))
    basis[0] = 1.0 if derivative else x
    first, last = cube(low), cube(high)
    for j, knot in enumerate(knots[1:-1], 1):
        share = (high - knot) / (high - low)
        basis[j] = cube(knot) - share * first - (1 - share) * last
    return basis.T
