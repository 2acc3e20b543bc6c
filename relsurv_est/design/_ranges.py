"""The range of each numeric covariate in a fit: for plots over it, and to tell a prediction that is far outside it."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns._dates import dates, holds_dates
from ..columns._frame import loose_name, named
from ..columns._numbers import numbers, spelt_numbers
from ..core._checks import rows
from ..core._types import Array
from ..core._warnings import PredictionWarning, held_warnings, warn
from ..population._records import Records
from ._additive import AdditiveDesign
from ._design import Design
from ._levels import Levels
from ._margins import Columns, Margin
from ._terms import Covariates
from ._variables import code_of

AnyDesign = Design | Covariates | AdditiveDesign
#: A value is far out if it passes the fitted ones by this share of their range.
_FAR = 0.25


class Range(NamedTuple):
    """A column's 1st and 99th centiles, and whether it holds whole numbers."""

    low: float
    high: float
    whole: bool


def covariate_range(frame: pd.DataFrame, name: Hashable) -> Range:
    values = numbers(named(frame, name, "over="))
    low, high = np.nanquantile(values, [0.01, 0.99]).tolist()
    return Range(low, high, not (values % 1 > 0).any())


def covariate_grid(span: Range) -> Array:
    grid = np.linspace(span.low, span.high, 40)
    return np.unique(np.rint(grid)) if span.whole else grid


class Extent(NamedTuple):
    """Where a covariate's fitted values lie. The ends are rounded outwards, so that they are nobody's own values."""

    low: float
    high: float


def _measurements(design: AnyDesign) -> list[Hashable]:
    """The columns that some term takes as a number, and not only as a label."""
    if isinstance(design, AdditiveDesign):
        pieces = [piece for block in design.blocks for piece in block.covariates]
        designs = [design.plain]
        designs += [piece.design for piece in pieces if isinstance(piece, Margin)]
        designs += [piece.design for piece in pieces if isinstance(piece, Columns)]
    else:
        designs = design.designs if isinstance(design, Covariates) else [design]
    factors = [factor for own in designs for factor in own.factors if not isinstance(factor.coding, Levels)]
    read = {name.strip().casefold() for factor in factors for name in code_of(factor.variable.expression).names}
    return [header for header in design.variables if str(header).strip().casefold() in read]


def extents_in(frame: pd.DataFrame, design: AnyDesign) -> dict[Hashable, Extent]:
    extents = {}
    for name in _measurements(design):
        values = _as_numbers(named(frame, name, "a term of the formula"))
        low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
        if high > low:
            step = 10.0 ** (np.floor(np.log10(high - low)) - 1)
            extents[name] = Extent(float(np.floor(low / step + 1e-9) * step), float(np.ceil(high / step - 1e-9) * step))
    return extents


def _as_numbers(values: pd.Series) -> Array:
    """Dates are decimal years, and what is no number is NaN."""
    with held_warnings():
        if values.dtype.kind not in "biuf" and holds_dates(values):
            with suppress(ValueError):
                return dates(values).year
        return spelt_numbers(values)[0]


def warn_if_far_out(people: Records, design: AnyDesign, extents: Mapping[Hashable, Extent]) -> None:
    for name, (low, high) in extents.items():
        values = named(people.frame, name, "a term of the formula")
        x = _as_numbers(values)
        margin = _FAR * (high - low)
        far = (x <= low - margin) | (x >= high + margin)
        if far.any() and _acts_beyond(people.take(np.flatnonzero(far)), design, name, low, high):
            warn(
                f"{name!r} is far outside the fitted values, which lie from about {low:.4g} to {high:.4g}, in "
                f"{rows(far, values)}. The model carries its trend on, and nothing in the data supports that. Check "
                "the unit and any code for 'unknown'.",
                PredictionWarning,
            )


def _acts_beyond(people: Records, design: AnyDesign, name: Hashable, low: float, high: float) -> bool:
    """Whether the terms go on changing outside the range, as a comparison or a winsorised spline does not."""
    frame = people.frame.copy(deep=False)
    header = loose_name(people.frame, name)
    if frame[header].dtype.kind not in "iuf":
        return True
    frame[header] = np.clip(numbers(frame[header]), low, high)
    try:
        with held_warnings():
            return not np.allclose(design.matrix(people), design.matrix(people.columns.read(frame)), 1e-3, 1e-12)
    except ValueError:
        return True
