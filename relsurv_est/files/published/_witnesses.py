"""The identities among a life table's columns.

Survivors l, life expectancy e, and deaths over person-years each imply a rate, whatever their own unit. They are the
witnesses against which a reading of another column is held.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ._series import AgeGrid, Column

ROUND_UNITS = (1, 100, 1000, 10_000, 100_000, 1_000_000)


@dataclass(frozen=True)
class Choice:
    """A column as it is to be read."""

    column: Column
    role: str
    unit: float = 1
    #: Whether a probability is for its whole band, and not for one year.
    whole_band: bool = True
    witness: str | None = None

    def rates(self, grid: AgeGrid) -> Array:
        """Infinite where death is certain."""
        values = self.column.values / self.unit
        if self.role == "rate":
            return values
        years = np.where(np.isfinite(grid.width) & self.whole_band, grid.width, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.abs(np.log(values) if self.role == "survival" else np.log1p(-values)) / years


class Witness(NamedTuple):
    """The rates that a column implies, and how far others may be from them."""

    name: str
    rates: Array
    tolerance: float

    def bears_on(self, column: Column) -> bool:
        return bool((np.isfinite(self.rates) & ~np.isnan(column.values)).any())

    def confirms(self, rates: Array, grid: AgeGrid) -> bool:
        return discord(rates, self.rates, grid) < self.tolerance


def discord(rates: Array, others: Array, grid: AgeGrid, youngest: float = 40) -> float:
    """The usual log ratio of two sets of rates, in adults if there are any. NaN if they share no cells."""
    with np.errstate(invalid="ignore"):
        both = (rates > 0) & (others > 0) & np.isfinite(rates + others)
        unfit = np.isnan(rates) & (others > 0)
    adult = (grid.ages >= youngest) & (grid.ages < 95)
    both = both & adult if (both & adult).any() else both
    if not both.any():
        return np.inf if unfit.any() else np.nan
    return float(np.median(np.abs(np.log(rates[both] / others[both]))))


def falls(column: Column, grid: AgeGrid) -> bool:
    steps = (grid.following(column.values) - column.values).ravel()
    return bool((steps < 0).sum() > 2 and not (steps > 0).any())


def from_survivors(column: Column, grid: AgeGrid) -> Choice:
    alive = np.where(column.values > 0, column.values, np.nan)
    survival = grid.following(column.values) / alive
    # Once few are left, the rounding of their number is most of its fall.
    if (np.nan_to_num(alive) % 1 == 0).all():
        survival = np.where((alive < 30) & (grid.ages >= 90), 0, survival)
    last = np.isnan(grid.following(np.nan_to_num(column.values))) & ~np.isnan(column.values)
    return Choice(Column("survivors", column.name, None, np.where(last, 0, survival)), "survival")


def witnesses_among(columns: list[Column], grid: AgeGrid) -> list[Witness]:
    """The columns of survivors, named so or starting from a round number, and then those of life expectancy."""
    found = []
    for column in columns:
        first = column.values[:, 0]
        radix = column.role is None and grid.ages[0] == 0 and np.isin(first[first > 0], ROUND_UNITS[2:]).all()
        if (column.role == "survivors" or radix) and falls(column, grid):
            found.append(Witness(repr(column.name), from_survivors(column, grid).rates(grid), 0.1))
    for column in columns:
        if column.role == "expectancy":
            later = grid.following(column.values)
            with np.errstate(divide="ignore", invalid="ignore"):
                rates = -np.log((column.values - grid.width / 2) / (later + grid.width / 2)) / grid.width
            found.append(Witness(repr(column.name), np.where(grid.ages >= 65, rates, np.nan), 0.25))
    return found
