"""Whether a model of a population's mortality describes its counts."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri, xlogy

from ..columns._bands import bands
from ..columns._labels import Groups, Labels
from ..core._types import Array
from ..core._warnings import ModelFitWarning, warn

#: Counts are compared with the model in blocks of so many years of age, and of calendar time.
_DECADE = 10
#: A misfit matters if it moves ten-year survival by this much, or if the variance is this many times that assumed.
_SHIFT_IN_SURVIVAL, _VARIANCE_RATIO = 0.005, 2.0
#: The chance of a warning for a model that is right is below this.
_FALSE_ALARM = 0.001


class FittedCells(NamedTuple):
    """The cells that have person-years."""

    frame: pd.DataFrame
    deaths: Array
    exposure: Array
    expected: Array


def deviance(deaths: Array, expected: Array) -> float:
    return float(2 * (xlogy(deaths, deaths) - xlogy(deaths, expected) - deaths + expected).sum())


def warn_of_misfit(
    cells: FittedCells, axes: Sequence[Hashable], strata: Sequence[Hashable], edf: float, assumed: float
) -> None:
    """``axes`` name the age and the year, and ``assumed`` is the variance of a count over its mean."""
    df = len(cells.deaths) - edf
    if df < 1:
        return
    per_df = deviance(cells.deaths, cells.expected) / df
    # In cells with few deaths either statistic alone can be large by chance.
    dispersion = min(per_df, float(((cells.deaths - cells.expected) ** 2 / cells.expected).sum()) / df)
    seen = f"The model misses its counts, with a deviance of {per_df:.3g} per degree of freedom where 1 is expected."
    if (worst := _worst_block(cells, axes, strata, assumed)) is not None:
        warn(
            f"{seen} That moves the population's ten-year survival by {worst}, and net survival with it. Fit each sex "
            "by itself and let the trend differ by age, as in PopMortModel('deaths ~ te(age, year, df=[9, 4])', "
            "by='sex'), or raise the df. A large population needs no smoothing: use RateTable.from_frame.",
            ModelFitWarning,
        )
    elif dispersion > _VARIANCE_RATIO * assumed and chdtrc(df, df * dispersion / assumed) < _FALSE_ALARM:
        warn(
            f"{seen} Its rates are near enough, but their error is too small, and so is what a strategy adds for it. "
            "Pass dispersion='pearson', or add terms.",
            ModelFitWarning,
        )


def _worst_block(
    cells: FittedCells, axes: Sequence[Hashable], strata: Sequence[Hashable], assumed: float
) -> str | None:
    """The size and the place of the largest error in survival, if it matters even when chance is allowed for."""
    labels = {name: Labels.of(cells.frame[name]) for name in strata}
    for name in axes:
        with suppress(ValueError):  # The table will say what is wrong with its axis.
            start = bands(cells.frame[name])[0] // _DECADE * _DECADE
            decades = Labels.of(pd.Series(start))
            labels[name] = Labels(decades.codes, pd.Index([f"{one:g}-{one + _DECADE - 1:g}" for one in decades.levels]))
    blocks = Groups.of(labels, len(cells.deaths))
    deaths, exposure, expected = (np.bincount(blocks.codes, amount) for amount in cells[1:])
    error = np.abs(np.exp(-_DECADE * expected / exposure) - np.exp(-_DECADE * deaths / exposure))
    by_chance = -ndtri(_FALSE_ALARM / (2 * blocks.size)) * np.sqrt(assumed * np.maximum(expected, deaths)) + 1
    beyond_chance = error * (1 - by_chance / np.maximum(np.abs(deaths - expected), by_chance))
    worst = int(beyond_chance.argmax())
    if beyond_chance[worst] <= _SHIFT_IN_SURVIVAL:
        return None
    return f"{error[worst]:.2g}" + (f" at {blocks.name(worst)}" if blocks.labels else "")
