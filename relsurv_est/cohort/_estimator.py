"""What all estimators of a cohort's survival share."""

import copy
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..core._checks import as_list, check_choices, check_number, check_times
from ..core._docstrings import inherit_options
from ..core._fitted_options import as_written, chosen_options, present_options
from ..core._flags import flags_shown_otherwise
from ..core._measures import MEASURES, choose_measures
from ..core._query import Query
from ..core._types import PACKAGE, TIE, Array, Frame, Measures, Outcomes, Times
from ..population._mortality import Mortality
from ..population._records import Completion, PersonColumns, Records
from ..population._table import RateTable, table_of
from ..reporting._curves import CurvePlot
from ..reporting._display import Displayed
from ._cohort import Reading, check_table
from ._formula import sides
from ._reader import CohortReader
from ._recording import completed_parts

#: Turns a query, a confidence level and a scale into a table.
Tabulate = Callable[[Query, float, str | None], pd.DataFrame]
#: A note leaves out the options that only find columns, and gives these others a sentence of their own.
_NOT_AMONG_OPTIONS = ("age", "date", "birth_date", "missing", "period", "standard", "reference_table")


@dataclass(repr=False, eq=False)
class SurvivalEstimator(Displayed):
    """The options of every estimator of a cohort's survival.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ covariates"``, or ``"Surv(time, event, entry=...) ~ ..."`` for late entry. The
        arguments are expressions over columns; ``time`` and ``entry`` are years since diagnosis, timedeltas
        or dates. With no left side the outcome is ``y``. Formulas are code: never take them from strangers.
    rate_table : RateTable
        The mortality of the patients' general population. Its strata are matched to columns of the same name.
    age : str
        Column or expression: age in years at diagnosis.
    date : str
        Column or expression: date or decimal year of diagnosis.
    birth_date : str, optional
        Column or expression that stands in for ``age``.
    max_time : float, optional
        Censor everyone this many years after diagnosis.
    period : tuple, optional
        ``(first_day, last_day)``: use only the follow-up within this calendar window (period analysis).
    weights : str, optional
        Column or expression of sampling weights.
    cluster : str, optional
        The column that says which rows are one patient, or one unit such as a hospital. Variances,
        ``n_patients_`` and the bootstraps follow it.
    completed : bool or list of str, optional
        True says that ages, follow-up and dates that are recorded in whole units were rounded down, so that each
        stands for the middle of its unit. A list of ``"age"``, ``"time"`` and ``"date"`` says so of those alone.
        False takes them as given. So does the default, but with a warning where that matters.
    missing : {"raise", "drop"}
        Whether rows with missing values are an error, or are left out with a warning.

    Attributes
    ----------
    n_patients_, n_deaths_ : int
        The patients (or clusters) who are ever at risk, and the deaths among them within follow-up.
    n_dropped_ : int
        Rows left out for missing values.
    n_unobserved_ : int
        Rows that are never at risk: those outside ``period``, or of weight 0.
    """

    formula: str
    rate_table: RateTable | None
    _: KW_ONLY
    age: str = "age"
    date: str = "date"
    birth_date: str | None = None
    max_time: float | None = None
    period: tuple[Any, Any] | None = None
    weights: str | None = None
    cluster: str | None = None
    completed: bool | Sequence[str] | None = None
    missing: Literal["raise", "drop"] = "raise"

    _default_measures: ClassVar[tuple[str, ...]] = ("relative_survival",)
    _advice_on_time: ClassVar[str] = "use FlexibleParametricRS with tvc="

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # So that help() on a class shows the options that it inherits.
        if cls.__module__.startswith(PACKAGE):
            parent = next(base for base in cls.__bases__ if issubclass(base, SurvivalEstimator))
            cls.__doc__ = inherit_options(cls.__doc__, parent.__doc__)

    @cached_property
    def _tabulator(self) -> Tabulate:
        """A strategy gives its own to the view of the estimator that it asks."""
        return Query.table

    def _check_options(self) -> None:
        check_choices(self)

    def _needs(self, records: Records) -> Collection[Hashable]:
        """Read this estimator's own columns, so that their gaps count too. Returns the groups' or covariates'."""
        return []

    def _reader(self, person: PersonColumns | None = None, last: float = np.inf) -> CohortReader:
        """A reader with this estimator's options. ``person`` is as a fit has learnt it, and ``last`` ends follow-up."""
        completion = Completion(completed_parts(self.completed))
        return CohortReader(
            outcome=sides(self.formula)[0],
            table=self._mortality(),
            person=person or PersonColumns(self.age, self.date, self.birth_date, completion),
            last=last if self.max_time is None else min(last, check_number("max_time", self.max_time)),
            period=self.period,
            weights=self.weights,
            cluster=self.cluster,
            missing=self.missing,
            rounding_settled=self.completed is not None,
            advice_on_time=self._advice_on_time,
        )

    def _mortality(self) -> Mortality:
        return check_table(self.rate_table, "rate_table")

    def _start(self, X: Frame, y: Outcomes, *, last: float = np.inf, keep_unobserved: bool = False) -> Reading:
        """Read the cohort for a fit, and record what was read."""
        self._forget()
        self._check_options()
        self._options = present_options(self)
        reader = self._reader(last=last)
        reading = reader.read(X, y, self._needs, keep_unobserved=keep_unobserved)
        cohort = reading.cohort
        self._cohort, self._rows, self._table = cohort, reading.rows, reader.table
        self._person = reading.records.columns
        self._last_time = float(cohort.exit.max())
        self.n_dropped_, self.n_unobserved_ = reading.n_missing, reading.n_unobserved
        observed = cohort.observed if reading.n_unobserved else slice(None)
        self.n_deaths_ = int(cohort.dead[observed].sum())
        self.n_patients_ = len(
            cohort.dead[observed] if cohort.clusters is None else np.unique(cohort.clusters[observed])
        )
        self.feature_names_in_ = np.array(reading.records.frame.columns, dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)
        return reading

    def _query(self, times: Times, measure: Measures, **options: Any) -> Query:
        raise NotImplementedError

    def _tabulate(self, query: Query, level: float, ci: str | None) -> pd.DataFrame:
        """Answer a query. Every table and plot passes through here, where a strategy puts in its intervals."""
        return self._tabulator(query, level, ci)

    def _about(self, reference: Mortality | None = None, given: float | None = None) -> dict[str, Any]:
        """The analysis as it was fitted, in words, for the note under a published table."""
        chosen = chosen_options(type(self), self._options)
        further = {name: value for name, value in chosen.items() if name not in _NOT_AMONG_OPTIONS}
        period = chosen.get("period")
        about = {
            "method": type(self).__name__,
            "life table": repr(table_of(self._table)),
            "given": time_survived(given),
            "reference table": reference and repr(table_of(reference)),
            "period": period is not None and " to ".join(map(str, period)),
            "options": as_written(further),
        }
        return {name: fact for name, fact in about.items() if fact}

    def _choose_measures(self, measure: Measures) -> list[str]:
        self._check_fitted()
        return choose_measures(measure, self._usual_measures(), self._offered())

    def _offered(self) -> Sequence[str]:
        """The names of the measures that the fitted estimator has."""
        raise NotImplementedError

    def _usual_measures(self) -> Sequence[str]:
        return self._default_measures

    def _survival_measures(self, measure: Measures) -> list[str]:
        """Those asked for, among the measures that have centiles."""
        self._check_fitted()
        falling = [name for name in self._offered() if MEASURES[name].falls]
        usual = [name for name in self._usual_measures() if name in falling]
        return choose_measures(measure, usual or falling[:1], falling)

    def _one_measure(self, measure: Measures) -> str:
        if len(as_list(measure)) > 1:
            raise ValueError(f"Give one measure here, not {measure!r}.")
        return self._choose_measures(measure)[0]

    def _default_times(self, given: float | None = None) -> Array:
        """Whole years up to the last follow-up."""
        last = self._last_time
        years = np.arange(1, int(last + TIE) + 1)
        years = years[years > time_survived(given)]
        return years if years.size else np.array([last])

    def _plot_times(self, times: Times, given: float | None, count: int) -> Array:
        """The caller's times, or an even grid up to the caller's one time or the last follow-up."""
        if np.asarray(times).ndim > 0:
            return np.unique(check_times(times))
        last = self._last_time if times is None else check_times(times)[0]
        return np.linspace(time_survived(given), last, count)

    def _curve_times(self, times: Times, given: float | None) -> Array:
        return self._plot_times(times, given, 101)

    def _to_draw(
        self, query: Query, level: float = 0.95, ci: str | None = None, *, bands: bool = False
    ) -> pd.DataFrame:
        with flags_shown_otherwise():
            return self._tabulate(query, level, ci) if bands else query.values()

    def _curve_plot(self, asked: CurvePlot, given: float | None) -> CurvePlot:
        """What was asked of ``plot``, with its measure and its times filled in."""
        name = self._one_measure(asked.measure)
        measure = MEASURES[name]
        if asked.over is not None:
            if asked.times is None and not measure.is_endless:
                raise ValueError(f"Say at which times to take {name!r}, as in plot(5, over={asked.over!r}).")
            return replace(asked, measure=name)
        grid = self._curve_times(asked.times, given)
        if asked.kind == "ratio" or not measure.defined_at_start:
            start = grid[0] if np.asarray(asked.times).ndim == 0 else 0.0
            grid = grid[grid > start]
        return replace(asked, measure=name, times=grid)

    def _facts(self) -> Mapping[str, object]:
        facts = {
            "formula": self._options["formula"],
            "rate table": table_of(self._table),
            "patients": f"{self.n_patients_:,}",
            "deaths": f"{self.n_deaths_:,}",
        }
        unused = {"dropped for missing values": self.n_dropped_, "never at risk": self.n_unobserved_}
        options = chosen_options(type(self), self._options)
        return facts | {name: f"{count:,}" for name, count in unused.items() if count} | options


def time_survived(given: float | None) -> float:
    """The option ``given`` as one time, which is 0 if it was left out."""
    if isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0:
        raise ValueError(f"given must be one time, not {given!r:.100}. For several, make a call for each.")
    return 0.0 if given is None else float(check_times(given, "given")[0])


def check_given(given: float | None, times: Array) -> float | None:
    """The time that patients are known to have survived."""
    if given is None:
        return None
    start = time_survived(given)
    if times.min() < start - TIE:
        raise ValueError(
            f"Times count from diagnosis, so none may come before given={given}. For five more years, ask for "
            f"time {start + 5:g}."
        )
    return start


def prediction_frame(values: Array, index: pd.Index, times: Array) -> pd.DataFrame:
    return pd.DataFrame(values, index=index, columns=pd.Index(times, name="time"))


class FittedRows(NamedTuple):
    """The rows of the caller's frame that a vector of case counts refers to."""

    size: int
    #: Their positions in the frame, or None if they are all of it.
    positions: Array | None
    #: The code of each one's cluster, or None if each stands alone.
    clusters: Array | None


def fitted_rows(estimator: SurvivalEstimator) -> FittedRows:
    return FittedRows(len(estimator._cohort), estimator._rows, estimator._cohort.clusters)


def answering_through(estimator: SurvivalEstimator, tabulate: Tabulate) -> Any:
    """The fitted estimator, with every table and band that it makes passing through ``tabulate``."""
    view = copy.copy(estimator)
    view._tabulator = tabulate
    return view


def curve_plot_of(estimator: SurvivalEstimator, asked: CurvePlot, given: float | None) -> CurvePlot:
    return estimator._curve_plot(asked, given)


def one_measure_of(estimator: SurvivalEstimator, measure: Measures) -> str:
    return estimator._one_measure(measure)


def condition_of(given: float | None) -> float | None:
    """The column ``given``, which a result has only if the option was passed."""
    return None if given is None else time_survived(given)
