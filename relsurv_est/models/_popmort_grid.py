"""The cells at which a population model is tabulated."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..columns._frame import column
from ..core._types import Array
from ..population._axes import Axes
from ..population._cells import locate

MOST_LEVELS = 500


def rate_grid(
    frame: pd.DataFrame, age: Hashable, year: Hashable | None, variables: list[Hashable], by: list[Hashable]
) -> tuple[Axes, pd.DataFrame]:
    """The table's axes, and the model's columns for each cell that it can predict, indexed by cell.

    A column that follows from age and year alone, such as a birth cohort, is no stratum: it is looked up.
    """
    column(frame, age, "age=")
    year = None if year == "year" and year not in frame.columns else year
    time = [age] if year is None else [year, age]
    if unplaced := [name for name in variables if str(name).casefold() in ("year", "period") and year is None]:
        raise ValueError(
            f"The formula has {unplaced[0]!r}, but it is not the calendar axis. Pass year={unplaced[0]!r}."
        )
    others = [name for name in variables if name not in (*time, *by)]
    varying = frame.groupby(time, observed=True)[others].nunique().max() > 1 if others else {}
    derived = [name for name in others if not varying[name] and frame[name].nunique() > 1]
    strata = [*by, *(name for name in others if name not in derived)]
    for name in strata:
        if frame[name].nunique() > MOST_LEVELS and name not in by and frame[name].dtype.kind == "f":
            raise ValueError(f"{name!r} is continuous, so it cannot be a stratum of a rate table. Cut it into groups.")
    axes, cells = locate(frame, age, year, strata)

    # Each axis takes its values from the fitted rows, so that they are spelt and typed as the model saw them.
    shape = (*axes.strata_shape, *axes.shape[1:])
    fitted, wanted = np.unravel_index(cells, shape), np.unravel_index(np.arange(np.prod(shape)), shape)
    examples = {
        name: _example(fitted, wanted, shape, [k]) for k, name in enumerate([*strata, year, age]) if name is not None
    }
    examples |= dict.fromkeys(derived, _example(fitted, wanted, shape, [-2, -1]))
    known = np.all(
        [rows >= 0 for rows in (*examples.values(), _example(fitted, wanted, shape, list(range(len(by)))))], axis=0
    )
    columns = {name: frame[name].array.take(rows[known]) for name, rows in examples.items()}
    return axes, pd.DataFrame(columns, index=np.flatnonzero(known))


def _example(fitted: tuple[Array, ...], wanted: tuple[Array, ...], shape: tuple[int, ...], axes: list[int]) -> Array:
    """For each wanted cell, a fitted row that agrees with it on these axes, or -1."""
    if not axes:
        return np.zeros(len(wanted[0]), int)
    rows = np.full([shape[k] for k in axes], -1)
    rows[tuple(fitted[k] for k in axes)] = np.arange(len(fitted[0]))
    return rows[tuple(wanted[k] for k in axes)]
