"""The individual measure of relative survival."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin

from ...cohort._coarse_results import CheckedForCoarseness
from ...cohort._coarseness import Coarseness
from ...cohort._estimator import check_given, condition_of, time_survived
from ...columns._frame import as_frame, column
from ...columns._labels import members
from ...columns._numbers import numbers
from ...core import _rules as rules
from ...core._checks import as_list, check_choice, check_times, listed, refuse_rows
from ...core._influence import Units, spread
from ...core._query import Detail, Evaluator, Query, free_name, refuse_clash
from ...core._significance import ChiSquaredTest, chi_squared_test
from ...core._types import Array, Frame, Measures, Outcomes, Times
from ...core._warnings import CensoringWarning, warn
from ...population import _walk
from ...reporting._curve_names import name_curves
from ...reporting._curves import CurvePlot
from ..groups._logrank import MOST_GROUPS, TOO_FEW_DEATHS, logrank, warn_of_few_deaths
from ..groups._quantiles import TurningPoints
from ..individual._curve import YCurve, kolmogorov
from ..individual._scale import ages_differ, depends_on_age, equally_followed, follow_up_differs, reach, transformed
from ._grouped import GroupedEstimator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["y", "y_event", "y_entry"]


@dataclass(repr=False, eq=False, kw_only=True)
class IndividualRS(TransformerMixin, GroupedEstimator):
    """Each patient's survival as a percentile of their own population's: y = 1 − S*(T), censored as T is.

    A patient with y = 0.3 outlived 30% of the people of their age, sex and year. If the patients die at the
    population's rates, y is uniform. As a transformer this adds y to a frame. As an estimator its measure,
    ``transformed_survival``, is the Kaplan-Meier curve of y with Greenwood's variance: ``times`` are values of
    y, and ``summary([0.5])`` is the share who outlive their population's median.

    Censoring on this scale depends on age. Where that matters, the curve is weighted by the inverse chance of
    still being followed, as far as every patient could be; past that it is biased, and a warning says so.

    Parameters
    ----------
    scale : {"probability", "cumulative_hazard"}
        Whether y, here and in every method, is 1 − S*(T) or −log S*(T).

    References
    ----------
    Stare, Henderson and Pohar (2005). An individual measure of relative survival. Applied Statistics 54, 115-126.
    """

    scale: Literal["probability", "cumulative_hazard"] = "probability"

    _measures = _default_measures = ("transformed_survival",)

    def fit(self, X: Frame, y: Outcomes = None) -> Self:
        """Take in a cohort. ``y`` is the time and the event, if the formula has no left side."""
        self._patients = self._start(X, y).records.detached()
        self._coarseness = Coarseness.of(self._cohort)
        self._probability = self.scale == "probability"
        self._on_scale = transformed(self._cohort)
        self._reaches: Array | None = None
        if not self._cohort.dead.all() and depends_on_age(self._cohort, self._groups.codes):
            each = members(self._groups.codes, self._groups.size)
            self._reaches = np.array([reach(self._cohort.take(rows)) for rows in each])
        self._fitted = True
        return self

    def _to_y(self, hazard: Array) -> Array:
        return -np.expm1(-hazard) if self._probability else hazard

    def _to_hazard(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -np.log1p(-y) if self._probability else y

    def transform(self, X: Frame, y: Outcomes = None) -> pd.DataFrame:
        """X with the columns ``y``, ``y_event`` and ``y_entry``: its exit, event and entry on the new scale.

        A patient may have several rows, each with its own entry, as for time-varying covariates. Rows that are
        never at risk, or are dropped for missing values, stay in place with NaN.
        """
        self._check_fitted()
        frame = as_frame(X)
        if taken := [name for name in _COLUMNS if name in frame.columns]:
            raise ValueError(f"X already has a column {listed(taken)}, which would be overwritten. Rename it.")
        reading = self._reader(self._person).read(frame, y, lambda records: (), doubting=False)
        cohort = transformed(reading.cohort)
        columns = dict(zip(_COLUMNS, (self._to_y(cohort.exit), 1 * cohort.dead, self._to_y(cohort.entry)), strict=True))
        added = pd.DataFrame(columns, index=reading.rows).reindex(range(len(frame)))
        if len(frame.columns) == len(fitted := self.feature_names_in_) and set(frame.columns) == set(fitted):
            frame = frame[list(fitted)]  # scikit-learn's pandas output names the columns by position.
        return frame.assign(**{name: added[name].to_numpy() for name in _COLUMNS})

    def fit_transform(self, X: Frame, y: Outcomes = None) -> pd.DataFrame:
        """`fit`, then `transform`."""
        return self.fit(X, y).transform(X, y)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The columns that `transform` returns."""
        self._check_fitted()
        return np.array([*(self.feature_names_in_ if input_features is None else input_features), *_COLUMNS], object)

    def inverse_transform(self, X: Frame, y: float | None = None) -> pd.Series:
        """The years after diagnosis at which each row reaches a value of y: X's column ``y``, or the one given."""
        self._check_fitted()
        records = self._person.read(X)
        given = (
            column(records.frame, "y", "the values to turn into years")
            if y is None
            else pd.Series(y, records.frame.index, name="y")
        )
        values = numbers(given)
        refuse_rows(
            (values < 0) | (values > (1 if self._probability else np.inf)),
            given,
            "is out of range",
            "A percentile is a share from 0 to 1.",
        )
        people = self._table.place(records)
        years = _walk.time_of_hazard(*people.arrays, self._to_hazard(np.nan_to_num(values)))
        people.refuse_holes(self._table.axes, np.nan_to_num(years, nan=np.inf, posinf=np.inf))
        return pd.Series(np.where(np.isnan(values), np.nan, years), index=records.frame.index, name="time")

    def _default_times(self, given: float | None = None) -> Array:
        deciles = np.arange(1, 10) / 10
        times = deciles if self._probability else -np.log1p(-deciles)
        later = times[times > time_survived(given)]
        return later if later.size else times

    def _query(self, times: Times, measure: Measures, given: float | None = None) -> Query:  # type: ignore[override]
        measures = self._choose_measures(measure)
        times = self._default_times(given) if times is None else times
        values = check_times(times)
        if self._probability and values.max() > 1:
            raise ValueError(
                f"Here times are values of y, from 0 to 1, not years; {values.max():g} is too large. Try [0.25, 0.5]."
            )
        curve = self._curve_at(measures, check_given(given, values), values)
        shown = np.atleast_1d(np.asarray(times))
        return Query(self._groups.labels, measures, shown, curve, given=condition_of(given), about=self._about())

    def _curve_at(self, measures: list[str], given: float | None, times: Array) -> Evaluator:
        start = None if given is None else float(self._to_hazard(np.array(given, float)))
        curve = YCurve(self._cohort, self._groups, self._to_hazard(times), start, self._reaches)
        if (coarseness := self._coarseness) is None:
            return curve

        def finer(values: Array) -> Array:
            """A value of y is another time for each patient, so none is at the end of a completed unit."""
            cohort = coarseness.spread_out(self._cohort, self._groups.codes)
            return replace(curve, cohort=cohort)(None, None, Detail.VALUE).value

        def describe(measure: int, position: int) -> str:
            return f"the curve at y = {times[position]:.3g}"

        return CheckedForCoarseness(curve, finer, coarseness, self._groups, describe)

    def _turning_points(self, measures: list[str]) -> TurningPoints:
        return TurningPoints(self._to_y(np.unique(self._on_scale.exit[self._on_scale.dead])), stepwise=True)

    def _needs_influence(self, measures: list[str]) -> bool:
        return self._cohort.robust or self._reaches is not None

    def _preview(self) -> pd.DataFrame:
        return self.summary(self._to_y(-np.log1p(-np.array([0.25, 0.5, 0.75]))))

    def median(self, *, level: float = 0.95, ci: str | None = None) -> pd.DataFrame:
        """Each group's median y: the population percentile by which half of the patients have died.

        ``lower`` and ``upper`` are where the curve's confidence limits fall to one half. A value that is not
        reached is NaN.
        """
        labels = self._groups.labels
        return self.quantile(0.5, level=level, ci=ci)[
            [*labels, "estimate", "lower", "upper", free_name("flag", labels)]
        ]

    def population_test(self, method: str = "logrank") -> pd.DataFrame:
        """Test each group against its population.

        Parameters
        ----------
        method : {"logrank", "kolmogorov"}
            The one-sample log-rank test, (O − E)²/E, suits mortality that is higher or lower throughout. The
            Kolmogorov test of Stare et al., in Hall and Wellner's large-sample form for censored data, takes the
            largest gap between the curve and the diagonal, and so also finds a curve that crosses it.

        Returns
        -------
        DataFrame
            The groups; the ``observed`` deaths O, the ``expected`` E = Σ[Λ*(exit) − Λ*(entry)] and their ``ratio``;
            and the ``statistic``, its ``df`` (NaN for Kolmogorov's) and ``p_value``.
        """
        self._check_fitted()
        check_choice("method", method, ("logrank", "kolmogorov"))
        cohort, groups = self._on_scale, self._groups
        terms = cohort.weight * cohort.dead, cohort.weight * (cohort.exit - cohort.entry)
        observed, expected = (np.bincount(groups.codes, term) for term in terms)
        with np.errstate(divide="ignore", invalid="ignore"):
            if method == "kolmogorov":
                tests = self._kolmogorov_tests()
            else:
                variance = np.bincount(groups.codes, cohort.weight * terms[1])
                if cohort.robust:
                    own = (terms[0] - terms[1] * (observed / expected)[groups.codes])[:, None]
                    robust = spread(own, groups.codes, groups.size, Units(cohort.clusters)).variance[:, 0]
                    few = np.bincount(groups.codes, cohort.dead) < rules.FEW_DEATHS
                    variance = np.where(few, np.maximum(robust, variance), robust)
                tests = pd.DataFrame([chi_squared_test(value, 1) for value in (observed - expected) ** 2 / variance])
            counts = {"observed": observed, "expected": expected, "ratio": observed / expected}
        refuse_clash(groups.labels, [*counts, *tests])
        warn_of_few_deaths(groups, np.bincount(groups.codes, cohort.exit - cohort.entry) < TOO_FEW_DEATHS)
        return pd.DataFrame(groups.labels, tests.index).assign(**counts).join(tests)

    def _kolmogorov_tests(self) -> pd.DataFrame:
        cohort = self._on_scale
        if np.ptp(cohort.weight) > 0 or self.n_patients_ < cohort.first_rows.sum():
            raise ValueError(
                "The Kolmogorov test needs independent patients of equal weight. Use method='logrank', which allows "
                "for weights= and cluster=."
            )
        tests = [kolmogorov(cohort.take(rows)) for rows in members(self._groups.codes, self._groups.size)]
        return pd.DataFrame([(statistic, np.nan, p) for statistic, p in tests], columns=ChiSquaredTest._fields)

    def logrank_test(self, strata: str | Sequence[str] | None = None) -> ChiSquaredTest:
        """The log-rank test that all groups have one distribution of y: ``statistic``, ``df`` and ``p_value``.

        ``strata`` are columns within whose combinations the groups are compared. Groups that are followed for
        different lengths of time are weighted to the same censoring first, and compared for as long as all are
        followed.
        """
        self._check_fitted()
        cohort = self._on_scale
        groups = self._groups
        within = self._patients.groups(as_list(strata), "strata=")
        if (
            1 < groups.size <= MOST_GROUPS
            and self._reaches is not None
            and follow_up_differs(self._cohort, groups.codes)
        ):
            if self._cohort.truncated or ages_differ(self._cohort, groups.codes):
                warn(
                    "The groups differ in their follow-up, and in their ages or entry. Censoring on the y scale "
                    "depends on both, so the test can find a difference where there is none. Compare net survival with "
                    "PoharPerme instead, or pass strata= with narrow age groups.",
                    CensoringWarning,
                )
            if not self._cohort.truncated:
                row, pieces = equally_followed(self._cohort, groups)
                cohort = transformed(pieces)
                groups, within = (replace(own, codes=own.codes[row]) for own in (groups, within))
        return logrank(cohort, cohort.weight, groups, within, pooled=True)

    def plot(
        self,
        times: Times = None,
        measure: str | None = None,
        *,
        bands: bool = True,
        level: float = 0.95,
        ci: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each group's curve of y against the population's, up to the y in ``times`` or at those in it."""
        plot = self._curve_plot(CurvePlot(times, measure), None)
        query = self._query(plot.times, plot.measure)
        table = self._to_draw(query, level, ci, bands=bands)
        ax = plot.draw(table, query.groups, ax, bands=bands)
        ax.plot(query.times, np.exp(-self._to_hazard(query.times)), "--", color="0.4", linewidth=1, label="Population")
        name_curves(ax)
        return ax

    def _curve_times(self, times: Times, given: float | None) -> Array:
        last = 1.0 if self._probability else self._on_scale.exit.max()
        return self._plot_times(last if times is None else times, given, 501)

    def _curve_plot(self, asked: CurvePlot, given: float | None) -> CurvePlot:
        plot = super()._curve_plot(asked, given)
        y = "the share of the population outlived" if self._probability else "the population's cumulative hazard"
        return replace(plot, across=f"y, {y}")
