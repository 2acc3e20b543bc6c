"""The individual measure of relative survival."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin

from ..cohort._cohort import Cohort
from ..cohort._estimator import check_given
from ..columns._frame import as_frame, column
from ..columns._labels import Groups, members
from ..columns._numbers import numbers
from ..core._checks import as_list, check_choice, check_times, listed, refuse_rows
from ..core._query import Detail, Estimates, Query
from ..core._significance import ChiSquaredTest, chi_squared_test
from ..core._types import TIE, Array
from ..population import _walk
from ..reporting._curves import plot_curves
from ._grouped import GroupedEstimator
from ._logrank import logrank

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["y", "y_event", "y_entry"]


def _transformed(cohort: Cohort, rates: Array | None = None) -> Cohort:
    """The cohort on the time scale Λ*, with no population mortality left."""
    people = cohort.people.with_rates(rates)
    entry, exit_time = people.hazard_until(cohort.entry), people.hazard_until(cohort.exit)
    return replace(cohort, people=people.with_rates(np.zeros_like(people.rates)), entry=entry, exit=exit_time)


@dataclass(frozen=True)
class _KaplanMeier:
    """The ``Evaluator`` of the curve of y, at times on the scale Λ*."""

    cohort: Cohort
    groups: Groups
    times: Array
    given: float | None

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        cohort = _transformed(self.cohort, rates)
        counts = np.ones(len(cohort)) if counts is None else counts
        value, se, n_risk = np.full((3, self.groups.size, 1, len(self.times)), np.nan)
        for group, rows in enumerate(members(self.groups.codes, self.groups.size)):
            rows = rows[(counts[rows] * cohort.weight[rows] > 0) & cohort.observed[rows]]
            if rows.size:
                value[group, 0], se[group, 0], n_risk[group, 0] = self._curve(cohort.take(rows), counts[rows])
        return Estimates(value, se, extras={"n_risk": np.nan_to_num(n_risk).astype(int)})

    def _curve(self, cohort: Cohort, counts: Array) -> tuple[Array, Array, Array]:
        from lifelines.utils import survival_table_from_events

        def table(mass: Array) -> tuple[Array, Array, Array]:
            # Entries come just after any exit that they tie with, and those from diagnosis before time 0.
            entry = np.where(cohort.entry > TIE, cohort.entry + TIE / 2, -1.0)
            events = survival_table_from_events(cohort.exit, cohort.dead, entry, weights=mass)
            entered, removed = (events[name].to_numpy(float) for name in ("entrance", "removed"))
            at_risk = np.cumsum(removed[::-1] - entered[::-1])[::-1]
            return events.index.to_numpy(), events["observed"].to_numpy(float), at_risk

        time, deaths, at_risk = table(counts * cohort.weight)
        squares, number = deaths, at_risk
        if cohort.weighted:
            squares, number = table(counts * cohort.weight**2)[1], table(counts)[2]
        counted = (deaths > 0) & (time > (-np.inf if self.given is None else self.given + TIE))
        left = np.where(at_risk - deaths > 1e-12 * at_risk, at_risk - deaths, 0.0)
        survival = np.cumprod(np.divide(left, at_risk, out=np.ones(len(time)), where=counted))
        greenwood = np.cumsum(np.divide(squares, at_risk * left, out=np.zeros(len(time)), where=counted & (left > 0)))
        last = np.searchsorted(time, self.times + TIE, side="right") - 1
        value = np.where(self.times <= time[-1] + TIE, survival[last], np.nan)
        return (
            value,
            value * np.sqrt(greenwood[last]),
            np.rint(np.append(number, 0)[np.searchsorted(time, self.times - TIE)]),
        )

    def reached(self) -> Array:
        return self.cohort.people.reached(self.cohort.exit)


@dataclass(repr=False, eq=False, kw_only=True)
class IndividualRS(TransformerMixin, GroupedEstimator):
    """Each patient's survival as a percentile of their own population's: y = 1 − S*(T), censored as T is.

    A patient with y = 0.3 outlived 30% of the people of their age, sex and year. If the patients die at the
    population's rates, y is uniform. As a transformer this adds y to a frame. As an estimator its measure,
    ``transformed_survival``, is the Kaplan-Meier curve of y with Greenwood's variance: ``times`` are values of
    y, and ``summary([0.5])`` is the share who outlive their population's median.

    Parameters
    ----------
    scale : {"probability", "cumulative_hazard"}
        Whether y, here and in every method, is 1 − S*(T) or −log S*(T).

    References
    ----------
    Stare, Henderson and Pohar (2005). An individual measure of relative survival. Applied Statistics 54, 115-126.
    """

    scale: str = "probability"

    _measures = _default_measures = ("transformed_survival",)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Take in a cohort. ``y`` is the time and the event, if the formula has no left side."""
        check_choice("scale", self.scale, ("probability", "cumulative_hazard"))
        self._patients = self._start(X, y).subjects.detached()
        self._probability, self._on_scale = self.scale == "probability", _transformed(self._cohort)
        self._fitted = True
        return self

    def _to_y(self, hazard: Array) -> Array:
        return -np.expm1(-hazard) if self._probability else hazard

    def _to_hazard(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log1p(-y) if self._probability else y

    def transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """X with the columns ``y``, ``y_event`` and ``y_entry``: its exit, event and entry on the new scale.

        A patient may have several rows, each with its own entry, as for time-varying covariates. Rows that are
        never at risk, or are dropped for missing values, stay in place with NaN.
        """
        self._check_fitted()
        frame = as_frame(X)
        if taken := [name for name in _COLUMNS if name in frame.columns]:
            raise ValueError(f"X already has a column {listed(taken)}, which would be overwritten. Rename it.")
        reading = self._read(frame, y, lambda subjects: None)
        cohort = _transformed(reading.cohort)
        columns = dict(zip(_COLUMNS, (self._to_y(cohort.exit), 1 * cohort.dead, self._to_y(cohort.entry)), strict=True))
        added = pd.DataFrame(columns, index=reading.rows).reindex(range(len(frame)))
        return frame.assign(**{name: added[name].to_numpy() for name in _COLUMNS})

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """`fit`, then `transform`."""
        return self.fit(X, y).transform(X, y)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The columns that `transform` returns."""
        self._check_fitted()
        return np.array([*(self.feature_names_in_ if input_features is None else input_features), *_COLUMNS], object)

    def inverse_transform(self, X: Any, y: float | None = None) -> pd.Series:
        """The years after diagnosis at which each row reaches a value of y: X's column ``y``, or the one given."""
        self._check_fitted()
        subjects = self._subjects(X)
        given = (
            column(subjects.frame, "y", "the values to turn into years")
            if y is None
            else pd.Series(y, subjects.frame.index, name="y")
        )
        values = numbers(given)
        refuse_rows(
            (values < 0) | (values > (1 if self._probability else np.inf)),
            given,
            "is out of range",
            "A percentile is a share from 0 to 1.",
        )
        people = subjects.place(self._table.axes, self._table.rates)
        years = _walk.time_of_hazard(*people.arrays, self._to_hazard(np.nan_to_num(values)))
        people.refuse_holes(self._table.axes, np.nan_to_num(years, nan=np.inf, posinf=np.inf))
        return pd.Series(np.where(np.isnan(values), np.nan, years), index=subjects.frame.index, name="time")

    def _default_times(self, given: float | None = None) -> Array:
        deciles = np.arange(1, 10) / 10
        times = deciles if self._probability else -np.log1p(-deciles)
        return times[times > given] if given is not None and given < times[-1] else times

    def _query(self, times: Any, measure: Any, given: float | None = None) -> Query:  # type: ignore[override]
        measures = self._choose_measures(measure)
        times = self._default_times(given) if times is None else times
        values = check_times(times)
        if self._probability and values.max() > 1:
            raise ValueError(
                f"Here times are values of y, from 0 to 1, not years; {values.max():g} is too large. Try [0.25, 0.5]."
            )
        start = None if check_given(given, values) is None else float(self._to_hazard(np.array(given, float)))
        curve = _KaplanMeier(self._cohort, self._groups, self._to_hazard(values), start)
        return Query(self._groups.labels, measures, np.atleast_1d(times), curve)

    def _preview(self) -> pd.DataFrame:
        return self.summary(self._to_y(-np.log1p(-np.array([0.25, 0.5, 0.75]))))

    def median(self, *, level: float = 0.95, ci: str | None = None) -> pd.DataFrame:
        """Each group's median y: the population percentile by which half of the patients have died.

        ``lower`` and ``upper`` are where the curve's confidence limits fall to one half. A value that is not
        reached is NaN.
        """
        self._check_fitted()
        cohort = self._on_scale
        times = self._to_y(np.unique(np.append(cohort.exit[cohort.dead], 0.0)))
        table, medians = self.summary(times, level=level, ci=ci), {}
        for name in ("estimate", "lower", "upper"):
            below = table[name].to_numpy().reshape(self._groups.size, -1) <= 0.5 + 1e-12
            medians[name] = np.where(below.any(axis=1), times[below.argmax(axis=1)], np.nan)
        return pd.DataFrame(self._groups.labels, range(self._groups.size)).assign(**medians)

    def population_test(self) -> pd.DataFrame:
        """Test each group against its population, by the one-sample log-rank test.

        The statistic is (O − E)²/E, with O the deaths and E = Σ[Λ*(exit) − Λ*(entry)]. It suits mortality that is
        higher or lower throughout. Unlike the Kolmogorov test of Stare et al. it allows late entry, but it can
        miss a curve that crosses the diagonal.

        Returns
        -------
        DataFrame
            The groups, ``observed``, ``expected``, their ``ratio``, ``statistic``, ``df`` and ``p_value``.
        """
        self._check_fitted()
        cohort, hazard = self._on_scale, self._on_scale.exit - self._on_scale.entry
        terms = (cohort.weight * cohort.dead, cohort.weight * hazard, cohort.weight**2 * hazard)
        observed, expected, variance = (np.bincount(self._groups.codes, term) for term in terms)
        with np.errstate(divide="ignore", invalid="ignore"):
            tests = pd.DataFrame(
                [chi_squared_test(statistic, 1) for statistic in (observed - expected) ** 2 / variance]
            )
            counts = {"observed": observed, "expected": expected, "ratio": observed / expected}
        return pd.DataFrame(self._groups.labels, tests.index).assign(**counts).join(tests)

    def logrank_test(self, strata: str | Sequence[str] | None = None) -> ChiSquaredTest:
        """The log-rank test that all groups have one distribution of y: ``statistic``, ``df`` and ``p_value``.

        ``strata`` are columns within whose combinations the groups are compared.
        """
        self._check_fitted()
        cohort, within = self._on_scale, self._patients.groups(as_list(strata), "strata=")
        if cohort.late_entry or cohort.weighted or within.size > 1 or self._groups.size < 2:
            # lifelines' test takes no late entry, weights or strata; with no population mortality ours does.
            return logrank(cohort, cohort.weight, self._groups, within)
        from lifelines.statistics import multivariate_logrank_test

        result = multivariate_logrank_test(cohort.exit, self._groups.codes, cohort.dead)
        return chi_squared_test(result.test_statistic, result.degrees_of_freedom)

    def plot(
        self,
        times: Any = None,
        measure: str | None = None,
        *,
        bands: bool = True,
        level: float = 0.95,
        ci: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each group's curve of y against the population's, up to the y in ``times`` or at those in it."""
        self._check_fitted()
        last = (1.0 if self._probability else self._on_scale.exit.max()) if times is None else times
        query = self._query(self._plot_times(last, None, 501), self._one_measure(measure))
        ax = plot_curves(
            self._tabulate(query, level, ci) if bands else query.values(), list(query.groups), ax, bands=bands
        )
        ax.plot(query.times, np.exp(-self._to_hazard(query.times)), "--", color="0.4", linewidth=1, label="Population")
        ax.set_xlabel(
            "y, the share of the population outlived" if self._probability else "y, the population's cumulative hazard"
        )
        ax.legend(frameon=False)
        return ax
