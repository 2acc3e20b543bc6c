"""From a frame with one row a cell to checked axes and rates."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..columns._bands import bands
from ..columns._dates import FIRST_YEAR, LAST_YEAR
from ..columns._frame import as_frame, column
from ..columns._labels import Labels, merge_spellings
from ..columns._numbers import numbers
from ..core._checks import check_number, listed, refuse_rows
from ..core._types import Array
from ..core._warnings import LifeTableWarning, warn
from ._axes import Axes
from ._mortality import Mortality
from ._sampling import PoissonCounts
from ._zeros import missing_deaths, missing_zeros

OLDEST = 150


def locate(frame: pd.DataFrame, age: Hashable, year: Hashable | None, by: Sequence[Hashable]) -> tuple[Axes, Array]:
    """The axes that the rows span, and the cell of each row."""
    if clash := [name for name in by if name in ("age", "year", "rate", age, year) or by.count(name) > 1]:
        raise ValueError(f"by= lists the strata other than age and year, each once; remove {listed(clash)}.")
    age_column = column(frame, age, "age=")
    ages, age_index, _ = _axis(age_column)
    refuse_rows(ages[age_index] > OLDEST, age_column, "is no age in years", "Divide days by 365.241, months by 12.")
    years = None
    year_index = np.zeros(len(frame), np.intp)
    year_end = np.inf
    if year is not None:
        year_column = column(frame, year, "year=; pass year=None for a table with no calendar axis")
        years, year_index, year_end = _axis(year_column)
        wrong = (years < FIRST_YEAR) | (years > LAST_YEAR)
        refuse_rows(wrong[year_index], year_column, "is no calendar year", "Give four-digit years.")
    strata = {}
    for name in by:
        values = column(frame, name, "by=")
        strata[name] = merge_spellings(name, Labels.of(values))
        refuse_rows(strata[name].codes < 0, values, "is missing", "Every row needs its stratum.")
    axes = Axes(ages, years, year_end, {name: labels.levels.tolist() for name, labels in strata.items()})
    indices = (*(labels.codes for labels in strata.values()), year_index, age_index)
    return axes, np.ravel_multi_index(indices, (*axes.strata_shape, *axes.shape[1:]))


def _axis(values: pd.Series) -> tuple[Array, Array, float]:
    """The starts of the bands, the band of each row, and where the last band ends."""
    start, end = bands(values)
    starts, index = np.unique(start, return_inverse=True)
    following = np.append(starts[1:], np.nan)[index]
    # Both 80-84 and 80-85 are ways to write the band before 85, but a table keeps to one of them.
    slack = end - following
    slack -= bool((slack[np.isfinite(slack)] == 1).all() and (end - start != 2).all())
    refuse_rows(
        slack > 0,
        values,
        "overlaps the next band",
        "Bands may not overlap: remove rows of totals or, of moving periods such as 2018-2020 and 2019-2021, "
        "give the middle years.",
    )
    refuse_rows(slack < 0, values, "ends before the next band starts", "Add the missing band.")
    last = end[(index == len(starts) - 1) & np.isfinite(end)]
    width = starts[-1] - starts[-2] if len(starts) > 1 else 1.0
    return starts, index, float(last.max() if last.size else starts[-1] + width)


def refuse_duplicates(axes: Axes, cells: Array, frame: pd.DataFrame) -> None:
    """Refuse a cell given twice, suggesting the column that would tell the rows apart."""
    distinct, counts = np.unique(cells, return_counts=True)
    if (counts > 1).any():
        twins = frame[cells == distinct[counts > 1][0]]
        differing = [name for name, values in twins.items() if values.astype(str).nunique() > 1]
        hint = f"The first such rows differ in {listed(differing)}; a stratum" if differing else "A stratum"
        raise ValueError(
            f"The rows are duplicated for {axes.name_cells(distinct[counts > 1])}. {hint} belongs in by=[...]. "
            "Otherwise remove the repeated rows."
        )


@dataclass(frozen=True)
class Rows:
    """The rows of a frame, each placed in its cell."""

    frame: pd.DataFrame
    axes: Axes
    cells: Array

    @classmethod
    def of(cls, frame: Any, age: Hashable, year: Hashable | None, by: list[Hashable]) -> "Rows":
        frame = as_frame(frame, "The life table")
        axes, cells = locate(frame, age, year, by)
        refuse_duplicates(axes, cells, frame)
        return cls(frame, axes, cells)

    def table(self, rates: Array, *, zeros_meant: bool) -> Mortality:
        """A table of these rates, in which a zero that no population has is a hole."""
        if zeros_meant or not (missing := missing_zeros(rates, self.axes.ages)).any():
            return Mortality(self.axes, rates)
        return Mortality(self._noting(missing), np.where(missing, np.nan, rates))

    def estimated(self, deaths: Hashable, person_years: Hashable, pool: Hashable | None = None) -> Mortality:
        """A table of counts, in which no deaths where there must be many is a hole."""
        counts, source = self.counts(deaths, person_years, pool)
        grids = (np.append(part, np.nan)[source] for part in (counts.deaths, counts.person_years))
        missing = missing_deaths(next(grids), next(grids), self.axes.ages)
        return Mortality.estimated(self._noting(missing), counts, np.where(missing, -1, source))

    def _noting(self, zeros: Array) -> Axes:
        return replace(self.axes, zeros_from=float(self.axes.ages[zeros.any(axis=(0, 1))].min(initial=np.inf)))

    def grid(self, values: Array, absent: float = np.nan) -> Array:
        """One value a row, as one value a cell."""
        result = np.full(self.axes.shape, absent, dtype=values.dtype)
        result.flat[self.cells] = values
        return result

    def refuse(self, mask: Array, problem: str, remedy: str) -> None:
        if mask.any():
            raise ValueError(f"{problem} in {self.axes.name_cells(self.cells[mask])}. {remedy}")

    def amounts(self, name: Hashable, role: str) -> Array:
        """A column that cannot be negative. A missing value leaves a hole in the table."""
        values = numbers(column(self.frame, name, role))
        self.refuse(values < 0, f"{name!r} is negative", "Correct the values; a missing one is NaN, not a code.")
        if np.isnan(values).all():
            raise ValueError(f"{name!r} ({role}) holds no values at all. Name the column that does.")
        return values

    def rates(self, name: Hashable, per: float | None) -> Array:
        values = self.amounts(name, "rate=")
        if per is None:
            self._refuse_other_units(values, name, "rate")
        return self.grid(values / (1 if per is None else check_number("per", per)))

    def rates_from_probabilities(self, name: Hashable, role: str, per: float | None) -> Array:
        """Rates from one-year probabilities of survival (``role="survival"``) or of death."""
        values = self.amounts(name, f"{role}=") / (1 if per is None else check_number("per", per))
        self.refuse(values > 1, f"The probability {name!r} is above 1", "If it is per 100 or 1,000, pass per=.")
        death = 1 - values if role == "survival" else values
        if per is None:
            self._refuse_other_units(death, name, role)
        certain = death == 1
        closing = certain & (self.cells % len(self.axes.ages) == len(self.axes.ages) - 1) & (len(self.axes.ages) > 1)
        self.refuse(certain & ~closing, f"By {name!r} death is certain", "That is an infinite rate: remove the rows.")
        with np.errstate(divide="ignore"):
            rates = self.grid(np.abs(np.log(values) if role == "survival" else np.log1p(-values)))
        if closing.any():
            warn(
                f"{name!r} closes the table with certain death in {self.axes.name_cells(self.cells[closing])}. "
                "That gives no rate, so the rate of the age before is used. Remove these rows to say the same.",
                LifeTableWarning,
            )
            rates.flat[self.cells[closing]] = rates.flat[self.cells[closing] - 1]
        return rates

    def counts(self, deaths: Hashable, person_years: Hashable, pool: Hashable | None) -> tuple[PoissonCounts, Array]:
        """The counts behind the rates, and each cell's position among them (-1 for a hole).

        Rows with one value of ``pool`` share the rate of their summed counts.
        """
        died, lived = self.amounts(deaths, "deaths="), self.amounts(person_years, "person_years=")
        source = np.arange(len(died)) if pool is None else pd.factorize(self.frame[pool])[0]
        died, lived = np.bincount(source, died), np.bincount(source, lived)
        usable = (lived > 0) & ~np.isnan(died)
        if not usable.any():
            raise ValueError(f"No row has both {deaths!r} and {person_years!r} above 0, so there are no rates.")
        position = np.where(usable, np.cumsum(usable) - 1, -1)
        return PoissonCounts(died[usable], lived[usable]), self.grid(position[source], -1)

    def _refuse_other_units(self, values: Array, name: Hashable, role: str) -> None:
        """Refuse values that have the level and the age pattern of another quantity than yearly mortality."""
        known = ~np.isnan(values)
        values, age = values[known], self.axes.ages[self.cells[known] % len(self.axes.ages)]
        young, old = values[age < 70], values[age >= 70]
        if not (young.size and old.size):
            young, old = values[age <= np.median(age)], values[age >= np.median(age)]
        low, high = np.median(young), np.median(old)
        keep = "If the values are meant as they stand, pass per=1."
        if values.max() <= 1 and low > 0.9 and high < low:
            other = "death_probability" if role == "survival" else "survival"
            looks = "probabilities of death" if role == "survival" else "survival probabilities"
            raise ValueError(
                f"{name!r} was given as {role}=, but looks like {looks}: it would mean that nearly all the young "
                f"die within a year or two. Pass {other}={name!r} instead. {keep}"
            )
        if values.max() > 20 and high < low and age.min() < 70 <= age.max():
            raise ValueError(
                f"{name!r} falls with age, so it looks like life expectancies, survivors or populations. Use the "
                f"death rates (mx) or the probabilities of death (qx). {keep}"
            )
        if values.max() > 20 and (low > 0.5 or high > 40):
            raise ValueError(
                f"{name!r} reaches {values.max():g}, so it looks like a rate per 1,000 or 100,000, not per "
                f"person-year. Pass per=1000 or per=100_000. {keep}"
            )
        if age.max() >= 80 and 0 < 5 * low < high < 0.004 and age.min() < 70:
            raise ValueError(
                f"{name!r} is only about {high:.2g} past age 70, so it looks like a daily rate. "
                f"Pass per=1 / 365.241. {keep}"
            )


def mortality_in(rows: Rows, columns: Mapping[str, Hashable], per: float | None) -> Mortality:
    """The table in the columns that are named for each role."""
    if set(columns) == {"deaths", "person_years"} and per is None:
        return rows.estimated(columns["deaths"], columns["person_years"])
    if len(columns) != 1 or not columns.keys().isdisjoint(("deaths", "person_years")):
        raise ValueError(
            "Name the column of mortality with exactly one of rate=, survival=, death_probability=, or "
            "deaths= together with person_years= (and no per=)."
        )
    ((role, name),) = columns.items()
    rates = rows.rates(name, per) if role == "rate" else rows.rates_from_probabilities(name, role, per)
    return rows.table(rates, zeros_meant=per == 1)
