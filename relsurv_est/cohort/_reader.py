"""From a frame and an estimator's options to a checked cohort."""

import numbers
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..columns._frame import evaluate
from ..columns._numbers import numbers as read_numbers
from ..columns._precision import nominal
from ..core._checks import refuse_rows, rows
from ..core._types import TIE, Array, Frame, Outcomes
from ..core._warnings import DroppedRowsWarning, warn
from ..population._mortality import Mortality
from ..population._people import People
from ..population._records import PersonColumns, Records
from ._clusters import check_cluster_count, episodes, warn_of_split_rows, warn_of_stacked_imputations
from ._cohort import Cohort, Reading, single_date
from ._outcome import FollowUp, read_follow_up
from ._plausibility import (
    check_ages,
    check_deaths_at_diagnosis,
    check_event,
    check_lifespans,
    check_one_sex,
    check_table_suits,
    refuse_outcome,
)
from ._recording import (
    at_middles,
    closed_on_anniversaries,
    warn_of_capped_ages,
    warn_of_nothing_to_complete,
    warn_of_rounding,
    warn_of_what_middles_leave,
    warn_of_wide_age_bands,
)
from ._sensitivity import Sensitivity

#: Reads an estimator's own columns, so that their gaps count too, and names those that are groups or covariates.
Needs = Callable[[Records], Collection[Hashable]]


def read_weights(records: Records, expression: str | None) -> Array:
    if expression is None:
        return np.ones(len(records.frame))
    values = evaluate(records.frame, expression, "weights=")
    weight = read_numbers(values)
    records.note_gaps(values, np.isnan(weight))
    refuse_rows(weight < 0, values, "is a negative weight", "Weights must be 0 or more.")
    return weight


@dataclass(frozen=True, kw_only=True)
class CohortReader:
    #: The left side of the formula.
    outcome: str
    table: Mortality
    person: PersonColumns
    #: When follow-up is censored.
    last: float
    period: tuple[Any, Any] | None
    weights: str | None
    cluster: str | None
    missing: str
    #: Whether to leave rounded columns without comment: the user has said how to take them.
    rounding_settled: bool
    #: How this estimator lets an effect change with time.
    advice_on_time: str

    def read(
        self, X: Frame, y: Outcomes, needs: Needs, *, keep_unobserved: bool = False, doubting: bool = True
    ) -> Reading:
        """Patients who are never at risk are left out unless ``keep_unobserved``.

        A fit is ``doubting``: it looks for signs that the columns or the table do not mean what they seem to.
        """
        records = self.person.read(X)
        follow_up = read_follow_up(records, self.outcome, y)
        weight = read_weights(records, self.weights)
        records.read_for(self.table.axes)
        self._window(records)
        if self.cluster is not None:
            records.labels(self.cluster, "cluster=")
        predictors = needs(records)

        kept = records.complete_rows(self.missing)
        n_missing = 0
        if kept is not None:
            n_missing = len(weight) - len(kept)
            records = records.take(kept)
            follow_up = follow_up.take(kept)
            weight = weight[kept]
        people = self.table.place(records)
        check_lifespans(people, follow_up)
        if doubting:
            refuse_outcome(records, follow_up, self.outcome, predictors, self.advice_on_time)
            check_ages(people, self.person.birth_date or self.person.age)
            check_one_sex(records, self.table)
            check_event(records, follow_up, people, self.outcome)
            warn_of_stacked_imputations(records.frame, predictors)
            if self.cluster is None:
                warn_of_split_rows(follow_up, people)
        cohort, follow_up = self._as_recorded(records, follow_up, people, weight)
        if (window := self._window(records)) is not None:
            cohort = replace(cohort, entry=np.maximum(cohort.entry, window[0]))
            cohort = cohort.censored(np.minimum(window[1], self.last))
        elif np.isfinite(self.last):
            cohort = cohort.censored(self.last)

        n_unobserved = 0
        if window is not None or cohort.entry.any() or self.weights is not None:
            # A row of weight 0 is as good as absent, and must not place knots or lengthen the follow-up.
            observed = cohort.observed & (weight > 0)
            if not observed.any():
                raise ValueError(
                    "The cohort is empty: no patient is at risk. Check period=, max_time=, weights= and the entry "
                    "times."
                )
            n_unobserved = int((~observed).sum())
            index = np.flatnonzero(weight > 0 if keep_unobserved else observed)
            if len(index) < len(cohort):
                cohort, records, follow_up = cohort.take(index), records.take(index), follow_up.take(index)
                kept = index if kept is None else kept[index]
                window = self._window(records)
        cohort = self._numbered(cohort, doubting)

        axes, rounding_known = self.table.axes, self.rounding_settled
        # A move to the middle of a year can take the last patients past a table that does cover them.
        moved = cohort.unit / 2 + (records.units.get("date", 0.0) / 2 if "date" in records.completed else 0.0)
        outside = cohort.people.check_cover(axes, cohort.entry, np.maximum(cohort.exit - moved, cohort.entry))
        cohort.people.refuse_holes(axes, cohort.exit)
        if doubting:
            sensitivity = Sensitivity(cohort)
            check_table_suits(sensitivity, cohort, axes)
            check_deaths_at_diagnosis(sensitivity, cohort, records, follow_up)
            if not self.rounding_settled:
                rounding_known = warn_of_rounding(sensitivity, records, follow_up, period=window is not None)
            if not self.rounding_settled or records.completed:
                warn_of_nothing_to_complete(records, follow_up)
                warn_of_what_middles_leave(sensitivity, follow_up, cohort.unit)
            if "age" in records.completed and (width := records.units.get("age", 0.0)) > 1:
                warn_of_wide_age_bands(sensitivity, cohort, width)
            elif self.table.rates.any() and (not self.rounding_settled or records.completed):
                warn_of_capped_ages(sensitivity, cohort.people.age)
        return Reading(
            cohort=cohort,
            records=records,
            follow_up=follow_up,
            rows=kept,
            n_missing=n_missing,
            n_unobserved=n_unobserved,
            outside=outside,
            rounding_known=rounding_known,
            window=window,
        )

    def _as_recorded(
        self, records: Records, follow_up: FollowUp, people: People, weight: Array
    ) -> tuple[Cohort, FollowUp]:
        """The cohort before any option censors it, with its times at what they stand for."""
        clusters = split = None
        if self.cluster is not None:
            clusters = records.labels(self.cluster, "cluster=")[1].codes
            split = episodes(follow_up.entry, follow_up.exit, follow_up.event == 1, [clusters, people.age, people.year])
        unit = nominal(follow_up.unit) if "time" in records.completed else 0.0
        follow_up = closed_on_anniversaries(at_middles(follow_up, split) if unit else follow_up, unit)
        entry, exit_time = follow_up.entry, follow_up.exit
        if entry.any() and (empty := (entry > TIE) & (exit_time <= entry + TIE)).any():
            warn(
                f"The exit equals the entry in {rows(empty, follow_up.source)}. These are never at risk, and are "
                "left out.",
                DroppedRowsWarning,
            )
        resumes, goes_on = split or (None, None)
        dead, weighted = follow_up.event == 1, self.weights is not None
        cohort = Cohort(
            people,
            entry,
            exit_time,
            dead,
            weight,
            weighted,
            clusters=clusters,
            resumes=resumes,
            goes_on=goes_on,
            unit=unit,
        )
        return cohort, follow_up

    def _numbered(self, cohort: Cohort, doubting: bool) -> Cohort:
        """The rows that are left, with their clusters numbered from 0."""
        if cohort.clusters is None or self.cluster is None:
            return cohort
        levels, codes = np.unique(cohort.clusters, return_inverse=True)
        if doubting:
            check_cluster_count(len(levels), self.cluster)
        resumes = cohort.resumes
        if resumes is not None and self.period is not None:
            # A patient whose earlier episodes lie before the period enters late like any other.
            split = episodes(
                cohort.entry,
                cohort.exit,
                cohort.dead | ~cohort.observed,
                [codes, cohort.people.age, cohort.people.year],
            )
            resumes = np.where(cohort.observed, False if split is None else split.resumes, resumes)
        return replace(cohort, clusters=codes, resumes=resumes)

    def _window(self, records: Records) -> tuple[Array, Array] | None:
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
        return first.since(records.diagnosis), final.since(records.diagnosis)
