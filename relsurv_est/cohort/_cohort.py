"""A cohort as checked arrays."""

import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..columns._dates import Dates, dates
from ..columns._frame import as_frame, evaluate
from ..columns._numbers import numbers as read_numbers
from ..core._checks import check_choice, check_number, refuse_rows, rows
from ..core._types import TIE, Array
from ..core._warnings import CodingWarning, DroppedRowsWarning, warn
from ..population._mortality import Mortality
from ..population._people import People
from ..population._subjects import Subjects
from ..population._table import RateTable, mortality_of
from ._formula import sides
from ._outcome import FollowUp, read_follow_up, units_remedy

IMPLAUSIBLE_AGE = 120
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

    def __len__(self) -> int:
        return len(self.exit)

    @property
    def late_entry(self) -> bool:
        return bool(self.entry.max() > TIE)

    @property
    def observed(self) -> Array:
        """Who is ever at risk."""
        return (self.exit > self.entry + TIE) | ((self.entry <= TIE) & (self.exit >= 0))

    def take(self, index: Array | slice) -> "Cohort":
        return Cohort(
            self.people.take(index),
            self.entry[index],
            self.exit[index],
            self.dead[index],
            self.weight[index],
            self.weighted,
        )

    def cells_at_death(self) -> Array:
        return self.people.take(self.dead).cells(self.exit[self.dead])

    def mass(self, counts: Array | None) -> Array:
        """How much each patient stands for in a resample."""
        return self.weight if counts is None else self.weight * counts


@dataclass(frozen=True)
class Reading:
    """A cohort, with its rows of the caller's frame and an account of the rows that are not in it."""

    cohort: Cohort
    subjects: Subjects
    #: As recorded, before any censoring by the options.
    follow_up: FollowUp
    #: The position in the caller's frame of each patient, or None if every row is one.
    rows: Array | None
    n_missing: int
    n_unobserved: int
    #: Whether the user has been told of follow-up outside the rate table.
    outside: bool


@dataclass(repr=False, eq=False)
class CohortOptions:
    """The options, common to all estimators, that say how a frame is read."""

    formula: str
    rate_table: RateTable
    _: KW_ONLY
    age: str = "age"
    date: str = "date"
    birth_date: str | None = None
    max_time: float | None = None
    period: tuple[Any, Any] | None = None
    weights: str | None = None
    missing: str = "raise"

    def _subjects(self, X: Any, name: str = "X") -> Subjects:
        return Subjects(as_frame(X, name), self.age, self.date, self.birth_date)

    def _read(
        self,
        X: Any,
        y: Any,
        needs: Callable[[Subjects], object],
        *,
        last: float = np.inf,
        keep_unobserved: bool = False,
    ) -> Reading:
        """Read and check a cohort.

        ``needs`` reads the estimator's own columns, so that their gaps count too. Follow-up is censored at
        ``last`` as at ``max_time``. Patients who are never at risk are left out unless ``keep_unobserved``.
        """
        table = check_table(self.rate_table, "rate_table")
        check_choice("missing", self.missing, ("raise", "drop"))
        last = last if self.max_time is None else min(last, check_number("max_time", self.max_time))
        subjects = self._subjects(X)
        follow_up = read_follow_up(subjects, sides(self.formula)[0], y)
        weight = self._read_weights(subjects)
        subjects.read_for(table.axes)
        window = self._window(subjects)
        needs(subjects)

        kept, n_missing = subjects.complete_rows(self.missing), 0
        if kept is not None:
            n_missing = len(weight) - len(kept)
            subjects, follow_up, weight = subjects.take(kept), follow_up.take(kept), weight[kept]
            window = self._window(subjects)
        people = subjects.place(table.axes, table.rates)
        _check_lifespans(people, follow_up)
        entry, exit_time, dead = follow_up.entry, follow_up.exit, follow_up.event == 1
        if entry.any() and (empty := (entry > TIE) & (exit_time <= entry + TIE)).any():
            warn(
                f"The exit equals the entry in {rows(empty, follow_up.source)}. These are never at risk, and are "
                "left out.",
                DroppedRowsWarning,
            )
        end: Any = last
        if window is not None:
            entry, end = np.maximum(entry, window[0]), np.minimum(window[1], last)
        if window is not None or np.isfinite(last):
            dead, exit_time = dead & (exit_time <= end + TIE), np.minimum(exit_time, end)
        cohort = Cohort(people, entry, exit_time, dead, weight, self.weights is not None)

        n_unobserved = 0
        if window is not None or entry.any() or cohort.weighted:
            # A row of weight 0 is as good as absent, and must not place knots or lengthen the follow-up.
            observed = cohort.observed & (weight > 0)
            if not observed.any():
                raise ValueError(
                    "The cohort is empty: no patient is at risk. Check period=, max_time=, weights= and the entry "
                    "times."
                )
            n_unobserved, index = int((~observed).sum()), np.flatnonzero(weight > 0 if keep_unobserved else observed)
            if len(index) < len(cohort):
                cohort, subjects, follow_up = cohort.take(index), subjects.take(index), follow_up.take(index)
                kept = index if kept is None else kept[index]
        outside = cohort.people.check_cover(table.axes, cohort.entry, np.maximum(cohort.exit, cohort.entry))
        cohort.people.refuse_holes(table.axes, cohort.exit)
        return Reading(cohort, subjects, follow_up, kept, n_missing, n_unobserved, outside)

    def _read_weights(self, subjects: Subjects) -> Array:
        if self.weights is None:
            return np.ones(len(subjects.frame))
        values = evaluate(subjects.frame, self.weights, "weights=")
        weight = read_numbers(values)
        subjects.note_gaps(values, np.isnan(weight))
        refuse_rows(weight < 0, values, "is a negative weight", "Weights must be 0 or more.")
        return weight

    def _window(self, subjects: Subjects) -> tuple[Array, Array] | None:
        """When the period opens and closes, in years from each diagnosis."""
        if self.period is None:
            return None
        if not isinstance(self.period, tuple | list) or len(self.period) != 2:
            raise ValueError(
                f"period must be (first_day, last_day), such as ('2015-01-01', '2019-12-31'), not {self.period!r}."
            )
        if any(isinstance(bound, numbers.Integral) and int(bound) < 10_000 for bound in self.period):
            raise ValueError(
                f"period={self.period!r} does not say whether the last year is included. Give days, such as "
                "('2015-01-01', '2019-12-31'), or decimal years, such as (2015.0, 2020.0)."
            )
        first, final = (single_date(bound, "period") for bound in self.period)
        if not final.year[0] > first.year[0]:
            raise ValueError(f"period={self.period!r} must end after it starts.")
        return first.since(subjects.diagnosis), final.since(subjects.diagnosis)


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


def _check_lifespans(people: People, follow_up: FollowUp) -> None:
    """Follow-up in the wrong unit makes patients reach ages that the population all but never does."""
    if people.age.max() + follow_up.exit.max() <= IMPLAUSIBLE_AGE:
        return
    suspect = people.age + follow_up.exit > IMPLAUSIBLE_AGE
    if not suspect.any():
        return
    index = np.flatnonzero(suspect)
    suspect[index] = people.take(index).hazard_until(follow_up.exit[index]) > 5
    problem = f"keeps patients alive past age {IMPLAUSIBLE_AGE}"
    if suspect.mean() > 0.02 and suspect.sum() > 1:
        refuse_rows(suspect, follow_up.source, problem, units_remedy(follow_up.source))
    if suspect.any():
        warn(
            f"{follow_up.source.name!r} {problem} in {rows(suspect, follow_up.source)}. Their deaths may have been "
            "missed, and they can rule an estimate: check these records, or censor them.",
            CodingWarning,
        )
