"""A cohort as checked arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..columns._dates import Dates, dates
from ..columns._precision import on_grid
from ..core._thinning import order_by_content, thinned
from ..core._types import TIE, Array
from ..population._mortality import Mortality
from ..population._people import People
from ..population._records import Records
from ..population._table import mortality_of
from ._outcome import FollowUp

#: The risk-set engine is exact up to this rate, at which life lasts three hours.
HIGHEST_RATE = 3000


@dataclass(frozen=True)
class Cohort:
    """Patients, each at risk on (entry, exit] and, if the entry is 0, at time 0 too."""

    people: People
    entry: Array
    exit: Array
    dead: Array
    #: Sampling weights, which are all 1 unless ``weighted``.
    weight: Array
    weighted: bool
    #: Each row's code among the clusters, or None if each stands alone.
    clusters: Array | None = None
    #: Which rows take up a patient's follow-up where another left off. None if none do.
    resumes: Array | None = None
    #: Which rows end while the patient is known to be followed on: split there, or censored by an option.
    goes_on: Array | None = None
    #: If exits were recorded in whole units and stand at the middles of them, the unit in years.
    unit: float = 0.0

    def __len__(self) -> int:
        return len(self.exit)

    @property
    def late_entry(self) -> bool:
        return bool(self.entry.max() > TIE)

    @property
    def robust(self) -> bool:
        """Whether rows are no simple sample of independent patients, so that variances need influence values."""
        return self.clusters is not None or (self.weighted and bool(np.ptp(self.weight) > 0))

    @property
    def first_rows(self) -> Array:
        """Which rows are each patient's first."""
        return np.ones(len(self), bool) if self.resumes is None else ~self.resumes

    def first_rows_in(self, groups: Array) -> Array:
        """Which rows are a patient's first in some group, which a covariate that changes can move them to."""
        if self.resumes is None or self.clusters is None:
            return self.first_rows
        owners = [groups, self.clusters, self.people.age, self.people.year]
        earliest = pd.Series(self.entry).groupby(owners, dropna=False).transform("min").to_numpy()
        return ~self.resumes | (self.entry == earliest)

    @property
    def truncated(self) -> bool:
        """Whether some patients are seen only because they lived to enter."""
        return bool(self.entry.max(where=self.first_rows, initial=0.0) > TIE)

    @property
    def observed(self) -> Array:
        """Who is ever at risk."""
        return (self.exit > self.entry + TIE) | ((self.entry <= TIE) & (self.exit >= 0))

    def take(self, index: Array | slice) -> "Cohort":
        rows: dict[str, Any] = {
            name: values[index] for name, values in vars(self).items() if isinstance(values, np.ndarray)
        }
        return replace(self, people=self.people.take(index), **rows)

    def order_by_content(self, *further: Array) -> Array:
        """The rows in an order that does not depend on the frame's. ``further`` columns tell like patients apart."""
        people = self.people
        own = people.age, self.exit, self.dead, self.entry, people.year, people.stratum, self.weight
        return order_by_content(*own, *further)

    def thinned_rows(self, most: int, *further: Array) -> Array:
        """At most so many of the rows, for a rough check."""
        return np.arange(len(self)) if len(self) <= most else thinned(self.order_by_content(*further), most)

    def censored(self, end: Array | float) -> "Cohort":
        cut = self.exit > end + TIE
        goes_on = cut if self.goes_on is None else cut | self.goes_on
        return replace(self, exit=np.minimum(self.exit, end), dead=self.dead & ~cut, goes_on=goes_on)

    def units_of_exit(self, rows: Array) -> tuple[Array, Array]:
        """Under completed units, the times between which some rows left: their unit, less any of it before entry."""
        entry, exit_time = self.entry[rows], self.exit[rows]
        opening = np.maximum(exit_time - self.unit / 2, entry)
        # After an exact entry within the unit, the exit stands at the middle of what is left of it.
        mirrored = 2 * exit_time - opening
        return opening, np.where(on_grid(mirrored, self.unit), mirrored, exit_time + self.unit / 2)

    def cells_at_death(self) -> Array:
        return self.people.take(self.dead).cells(self.exit[self.dead])

    def expected_deaths(self, rates: Array | None = None) -> Array:
        """The population's cumulative hazard over each row's follow-up, under its own rates or others."""
        people = self.people.with_rates(rates)
        return people.hazard_until(self.exit) - people.hazard_until(self.entry)

    def mass(self, counts: Array | None) -> Array:
        """How much each patient stands for in a resample."""
        return self.weight if counts is None else self.weight * counts


@dataclass(frozen=True)
class Reading:
    """A cohort, with its rows of the caller's frame and an account of the rows that are not in it."""

    cohort: Cohort
    records: Records
    #: As recorded, before any censoring by the options.
    follow_up: FollowUp
    #: The position in the caller's frame of each patient, or None if every row is one.
    rows: Array | None
    n_missing: int
    n_unobserved: int
    #: Whether the user has been told of follow-up outside the rate table.
    outside: bool
    #: Whether the user has been told of rounded follow-up, or has said how to take it.
    rounding_known: bool
    #: When any period opens and closes, in years from each diagnosis.
    window: tuple[Array, Array] | None


def single_date(value: Any, name: str) -> Dates:
    """An option that is one date or decimal year."""
    result = dates(pd.Series([value], name=name))
    if np.isnan(result.year[0]):
        raise ValueError(f"{name} needs a date, such as '2019-12-31', not {value!r}.")
    return result


def check_table(given: object, name: str) -> Mortality:
    table = mortality_of(given, name)
    if (table.rates > HIGHEST_RATE).any():
        cells = table.axes.name_cells(np.flatnonzero(table.rates > HIGHEST_RATE))
        raise ValueError(
            f"{name} has over {HIGHEST_RATE:,} deaths per person-year in {cells}. Check the unit, or merge these cells."
        )
    return table
