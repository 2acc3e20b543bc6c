"""From the options of a model's ``summary`` to a ``Query``."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..cohort._cohort import check_table
from ..cohort._episodes import first_episodes
from ..cohort._reader import read_weights
from ..cohort._standardization import Standardization
from ..columns._frame import loose_name, used_columns
from ..columns._labels import Groups
from ..columns._precision import nominal
from ..core._checks import as_list, listed
from ..core._measures import MEASURES
from ..core._query import Evaluator, Query, check_result_size
from ..core._types import Array
from ..core._warnings import PredictionWarning, each_warning_once, held_warnings, warn
from ..design._ranges import Extent, Range, covariate_grid, covariate_range, extents_in, warn_if_far_out
from ..fitting._estimation import Estimation
from ..fitting._fit import Fit
from ..means._means import quantities_needed
from ..means._options import Options, Setting
from ..population._mortality import Mortality
from ..population._records import PersonColumns, Records
from ..population._suitability import warn_if_unsuited
from ._averages import Averages, Scenario, TargetPopulation
from ._coarse import checked_within_first_unit
from ._doubts import Doubted
from ._questions import AtTimes, Question
from ._rising import warn_if_rising
from ._scenarios import refuse_unused, scenarios, warn_of_twins

#: The covariates of all scenarios are kept if they are no more values than this, and otherwise made again when needed.
_MOST_KEPT = 10_000_000


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """All that predictions need. Without its ``estimation`` it holds no patients."""

    fit: Fit
    table: Mortality
    person: PersonColumns
    #: The column or expression of sampling weights.
    weights: str | None
    #: The left side of the formula and the option ``cluster``, by which a patient's episodes are known.
    outcome: str
    cluster: str | None
    last_follow_up: float
    estimation: Estimation | None
    #: Whether the fit did not converge, misses the observed deaths, or has no clear excess to model.
    poor_fit: bool = False
    #: In place of the cohort, the range of each numeric column that a plot may be drawn over, by its folded name.
    ranges: Mapping[str, Range] = field(default_factory=dict)
    saved_extents: Mapping[Hashable, Extent] = field(default_factory=dict)

    def without_patients(self) -> "Predictor":
        if self.estimation is None:
            return self
        frame, person = self.estimation.records.frame, self.person
        names = [*self.fit.design.variables, *(name for name in (person.age, person.date) if name in frame.columns)]
        numeric = [name for name in names if frame[name].dtype.kind in "iuf"]
        ranges = {str(name).casefold(): covariate_range(frame, name) for name in numeric}
        return replace(self, estimation=None, ranges=ranges, saved_extents=self.extents)

    @cached_property
    def extents(self) -> Mapping[Hashable, Extent]:
        if self.estimation is not None:
            return extents_in(self.estimation.records.frame, self.fit.design)
        return self.saved_extents

    def fitted(self, purpose: str, remedy: str) -> Estimation:
        if self.estimation is None:
            raise ValueError(f"A loaded model holds no patients, and {purpose} needs them. {remedy}")
        return self.estimation

    def grid_of(self, name: str, data: Any) -> Array:
        """The values of a column to draw over: its range in the fit or, failing that, in ``data``."""
        if self.estimation is not None:
            return covariate_grid(covariate_range(self.estimation.records.frame, name))
        known = self.ranges.get(str(name).casefold())
        return covariate_grid(known or covariate_range(self.person.read(data, "data").frame, name))

    def query(self, question: Question, options: Options, *, run: int | None = None) -> Query:
        """``run`` is how many settings of ``at`` a contrast compares, if not all."""
        settings, labels = scenarios(options.at)
        records, groups, weight = self._people(question, options)
        named = {loose_name(records.frame, name) for setting in settings for name in setting}
        if both := [name for name in groups.labels if loose_name(records.frame, name) in named]:
            raise ValueError(f"{listed(both)} is in both by= and at=. Split by a column or set it, not both.")
        check_result_size(groups.size * len(settings), len(question.measures), question.size)
        standardization = None
        about = options.about(len(records.frame))
        if options.standard is not None:
            standardization = Standardization.of(options.standard, records, groups, weight)
            about |= standardization.about(weight)
        averages = self.averages(question, options, records, groups, weight, standardization=standardization, run=run)
        columns = {name: levels.repeat(len(settings)) for name, levels in groups.labels.items()}
        columns |= {name: levels[np.tile(np.arange(len(settings)), groups.size)] for name, levels in labels.items()}
        family = self.fit.family
        # With no life table the excess hazard is the whole hazard.
        positive = family.always_positive or (family.has_excess and not self.table.rates.any())
        return Query(
            columns,
            question.measures,
            np.zeros(question.size),
            averages,
            total=options.total,
            positive_excess=positive,
            given=options.given,
            about=about,
        )

    def _people(self, question: Question, options: Options) -> tuple[Records, Groups, Array]:
        """The rows to average over, their groups, and weights by which a patient counts once in a group."""
        if options.data is not None:
            records = self.person.read(options.data, "data")
            weighted = self.weights is not None and any(
                name in records.frame for name in used_columns(records.frame, self.weights)
            )
            weight = read_weights(records, self.weights if weighted else None)
            groups = records.groups(as_list(options.by), "by=")
            return records, groups, weight * first_episodes(records, groups.codes, self.outcome, self.cluster)
        estimation = self.fitted("an average over the fitted cohort", "Pass data= with the people to predict for.")
        cohort = estimation.cohort
        by_age = _uses_table(question, options) and self.table.rates.any()
        if cohort.truncated and (self.fit.design.variables or by_age):
            warn(
                "This is an average over the fitted rows, some of which entered late. Those are survivors, so the mix "
                "is not that at diagnosis. Pass data= with newly diagnosed patients.",
                PredictionWarning,
            )
        groups = estimation.records.groups(as_list(options.by), "by=")
        return estimation.records, groups, cohort.weight * cohort.first_rows_in(groups.codes)

    def averages(
        self,
        question: Question,
        options: Options,
        records: Records,
        groups: Groups,
        weight: Array,
        *,
        standardization: Standardization | None = None,
        run: int | None = None,
    ) -> Evaluator:
        self._check_options(question, options)
        settings = scenarios(options.at)[0]
        own_table = options.reference_table is None
        table = self.table if own_table else check_table(options.reference_table, "reference_table")
        uses_table = _uses_table(question, options)
        resampled = self.estimation is not None and records is self.estimation.records
        if any(settings):
            self._check_settings(settings, records, table, uses_table=uses_table, excess_only=options.excess_only)
        order = np.argsort(groups.codes, kind="stable")
        maker = _Scenarios(
            fit=self.fit,
            records=records,
            covariates=self.estimation.covariates if self.estimation is not None and resampled else None,
            extents={} if resampled and not any(settings) else self.extents,
            settings=settings,
            order=order,
            table=table if uses_table else None,
            table_name="rate table" if own_table else "reference table",
            horizon=question.horizon,
            excess_only=options.excess_only,
        )
        if (people := maker.check().people) is not None:
            as_fitted = resampled and own_table and not any(settings)
            if not as_fitted:
                # Predictions carry the last year on by design, so only the moment of diagnosis must be covered.
                people.check_cover(table.axes, 0.0, 0.0, maker.table_name)
            measures = [MEASURES[name] for name in question.measures]
            if not as_fitted or question.horizon > self.last_follow_up:
                in_years = any(measure.in_years for measure in measures)
                name = "life table" if own_table else "reference table"
                warn_if_unsuited(table.axes, people, question.horizon, name, years=in_years)
            if not all(measure.of_population for measure in measures):
                self.fit.family.warn_of_prediction(people, min(question.horizon, self.last_follow_up))
        population = TargetPopulation(
            groups=groups,
            order=order,
            weight=weight,
            standardization=standardization,
            scenario=maker,
            n_scenarios=len(settings),
            run=run or len(settings),
            resampled=resampled,
            redrawn=own_table,
        )
        if isinstance(question, AtTimes):  # A curve first falls to a level before any rise can matter.
            warn_if_rising(self.fit, question, population, options)
        averages = Averages(
            fit=self.fit,
            estimation=self.estimation,
            question=question,
            population=population,
            options=options.without_people(),
        )
        completion = self.person.completion
        unit = nominal(completion.units.get("time", 0.0)) if "time" in completion.parts else 0.0
        knows_of_ageing = not self.fit.family.has_excess or bool(self.table.rates.any())
        doubted = Doubted(averages, question, self.last_follow_up, self.poor_fit, knows_of_ageing)
        return doubted if options.total else checked_within_first_unit(doubted, question, unit)

    def _check_options(self, question: Question, options: Options) -> None:
        if options.total and (wrong := [name for name in question.measures if MEASURES[name].is_quotient]):
            raise ValueError(f"{listed(wrong)} cannot be summed over people. Leave out total=True.")
        if options.total and options.given:
            raise ValueError(
                "With given=, a total could be for those of these people who will live that long, or for people who "
                "all have. For the first, subtract the totals at two times; for the second, sum predict(X, given=...)."
            )
        if options.excess_only and not any(scenarios(options.at)[0]):
            raise ValueError(
                "excess_only=True says how at= is to act, so it needs at=, as in at=[{}, {'sex': 'female'}]."
            )
        if options.excess_until is not None and not (self.fit.family.has_excess and self.table.rates.any()):
            raise ValueError(
                "This model has no excess hazard to end. Leave out excess_until=, or use FlexibleParametricRS with "
                "a rate_table."
            )

    def _check_settings(
        self, settings: list[Setting], records: Records, table: Mortality, *, uses_table: bool, excess_only: bool
    ) -> None:
        frame, person = (records if self.estimation is None else self.estimation.records).frame, self.person
        terms = [loose_name(frame, name) for name in self.fit.design.variables]
        placing: list[Hashable] = []
        if not excess_only:
            dated = table.axes.years is not None or person.birth_date is not None
            options = [person.birth_date or person.age, *([person.date] if dated else [])]
            placing = [name for option in options for name in used_columns(frame, option)]
            placing += [loose_name(frame, name) for name in table.axes.strata]
        for given in dict.fromkeys(map(tuple, settings)):
            names = [loose_name(frame, name) for name in given]
            # Beside a date of birth, a set age is the life table's too, and a set date of diagnosis leaves the age.
            follows = person.birth_date is not None and not excess_only
            refuse_unused(names, frame, [*terms, *placing, *(["age"] if follows else [])], excess_only=excess_only)
            born = used_columns(frame, person.birth_date) if follows else []
            # Only those columns can be at odds that this measure needs, or that were set in the hope that it did.
            needed = [*terms, *names, *(name for name in placing if uses_table and name not in born)]
            warn_of_twins(frame, names, dict.fromkeys(needed))


def _uses_table(question: Question, options: Options) -> bool:
    return any(quantity.expected for quantity in quantities_needed(question.measures, options))


@dataclass(frozen=True, kw_only=True)
class _Scenarios:
    """Makes the people of each setting, and keeps them if there is room."""

    fit: Fit
    records: Records
    #: Those of the records as they are, if they are at hand.
    covariates: Array | None
    extents: Mapping[Hashable, Extent]
    settings: list[Setting]
    order: Array
    table: Mortality | None
    table_name: str
    horizon: float
    excess_only: bool
    _kept: dict[int, Scenario] = field(default_factory=dict)

    def check(self) -> Scenario:
        """Make each now, so that any error or warning comes at once. Returns the first."""
        with each_warning_once():
            first = self._kept[0] = self._make(0)
            for k in range(1, len(self.settings)):
                scenario = self._make(k)
                if len(self.settings) * (scenario.covariates.size + 3 * len(self.order)) <= _MOST_KEPT:
                    self._kept[k] = scenario
        return first

    def __call__(self, k: int) -> Scenario:
        with held_warnings():
            return self._kept.get(k) or self._make(k)

    def _make(self, k: int) -> Scenario:
        setting = self.settings[k]
        own = self.records.given(setting) if setting else self.records
        covariates = self.covariates
        if setting or covariates is None:
            covariates = self.fit.covariates(own)
            warn_if_far_out(own, self.fit.design, self.extents)
        people = None
        if self.table is not None:
            people = self.table.follow(self.records if self.excess_only else own, self.horizon, self.table_name)
        return Scenario(
            np.ascontiguousarray(covariates[self.order]), None if people is None else people.take(self.order)
        )
