"""Predictions from a regression model: marginal and conditional, as tables and as plots."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..cohort._cohort import check_table
from ..cohort._estimator import check_given, prediction_frame
from ..cohort._reader import read_weights
from ..cohort._standard import Standard
from ..cohort._standardization import Standardization
from ..columns._frame import column, loose_name, used_columns
from ..columns._labels import Groups
from ..columns._numbers import numbers
from ..core._checks import as_list, check_choice, check_times, listed
from ..core._measures import LIFETIME, YEARS_LOST
from ..core._query import Detail, Query
from ..core._types import Array
from ..core._warnings import PredictionWarning, warn
from ..design._factors import variables
from ..population._mortality import Mortality
from ..population._subjects import Subjects
from ..population._table import RateTable
from ..reporting._curves import plot_curves
from ._averages import Averages, Solution
from ._means import Mean, Patients, Wanted
from ._regression import Regression
from ._scenarios import refuse_unused, scenarios, warn_of_twins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The measures that do not involve the population's mortality.
_NET = ("relative_survival", "excess_hazard")


@dataclass(repr=False, eq=False)
class PredictiveModel(Regression):
    def _means(self, solution: Solution, wanted: Wanted, detail: Detail) -> dict[str, Mean]:
        raise NotImplementedError

    def _means_by_cell(self, solution: Solution, wanted: Wanted, *, direct: bool) -> dict[str, Mean] | None:
        return None

    def summary(
        self,
        times: Any = None,
        measure: str | list[str] | None = None,
        *,
        data: Any = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        standard: Standard | None = None,
        reference_table: RateTable | None = None,
        given: float | None = None,
        level: float = 0.95,
        ci: str | None = None,
    ) -> pd.DataFrame:
        """Predictions averaged over people, with delta-method intervals that take those people as fixed.

        Parameters
        ----------
        times : float or list of float, optional
            Years since diagnosis; every whole year of follow-up by default. For the measures of life expectancy
            they are horizons, and the default is the whole of life, shown as ``inf``.
        measure : str or list of str, optional
        data : DataFrame, optional
            The people to average over, if not the fitted cohort. They need no outcome. They are weighted if
            they have the model's ``weights`` column.
        by : str or list of str, optional
            Average within each combination of these columns. With one row each, estimates are conditional.
        at : dict or list of dict, optional
            Give everyone these values, in the model and in the life table alike. A list gives one result each.
        standard : Standard, optional
            Re-weight each group to this mix of patients.
        reference_table : RateTable, optional
            Give everyone this other-cause mortality instead of their own.
        given : float, optional
            Condition on having lived this many years. ``times`` still count from diagnosis.
        level : float
            The confidence level.
        ci : {"log-log", "log", "plain"}, optional
            The scale on which the interval is symmetric: by default log-log for probabilities, log for hazards
            and plain for years.

        Returns
        -------
        DataFrame
            One row for each group, measure and time: the groups, ``measure``, ``time``, ``estimate``, ``se``,
            ``lower`` and ``upper``. A marginal excess hazard is that of the marginal relative survival, and a
            marginal proportion of life lost is the mean loss over the mean expectation.
        """
        query = self._query(
            times, measure, data=data, by=by, at=at, standard=standard, reference_table=reference_table, given=given
        )
        return self._tabulate(query, level, ci)

    def contrast(
        self,
        times: Any = None,
        measure: str | list[str] | None = None,
        *,
        kind: str = "difference",
        at: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        level: float = 0.95,
        ci: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Compare each later setting in ``at=[{...}, {...}]`` with the first, or else each later group of ``by=``.

        ``kind`` is ``"difference"`` or ``"ratio"``, and the rest is as in `summary`. For one row of ``data``, the
        ratio of ``measure="excess_hazard"`` is the excess hazard ratio at each time.
        """
        return self._tabulate(self._compare(self._query(times, measure, at=at, **options), kind, at), level, ci)

    def predict(
        self,
        X: Any,
        times: Any = None,
        measure: str | None = None,
        *,
        reference_table: RateTable | None = None,
        given: float | None = None,
    ) -> pd.DataFrame:
        """Each row's own prediction, as a frame of X's index by times. The arguments are as in `summary`."""
        measures, subjects = [self._one_measure(measure)], self._person.read(X)
        n, times = len(subjects.frame), self._times(times, measures, given)
        each = Groups(np.arange(n), {}, n)
        averages = self._averages(subjects, [{}], each, np.ones(n), None, measures, times, reference_table, given)
        value = averages(None, None, Detail.CHECKED).value[:, 0]
        return prediction_frame(value, subjects.frame.index, times)

    def plot(
        self,
        times: Any = None,
        measure: str | None = None,
        *,
        over: str | None = None,
        kind: str | None = None,
        bands: bool = True,
        level: float = 0.95,
        ci: str | None = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Draw one measure over time or over a covariate, a curve for each group or setting.

        Parameters
        ----------
        times : float or list of float, optional
            The last time to draw, or the very times. With ``over``, the times at which the measure is taken.
        over : str, optional
            A numeric column, set for everyone to each value from its 1st to its 99th centile in the fit.
        kind : {"difference", "ratio"}, optional
            Draw the `contrast` instead.
        bands : bool
            Whether to shade the pointwise confidence intervals.
        **options
            As in `summary`.
        """
        measure, at = self._one_measure(measure), options.pop("at", None)
        settings = at
        if over is not None:
            values = numbers(column(self._patients.frame, over, "over="))
            grid = np.linspace(np.nanquantile(values, 0.01), np.nanquantile(values, 0.99), 40)
            settings = [{over: value, **setting} for value in grid for setting in scenarios(at)[0]]
            if times is None and measure not in LIFETIME:
                raise ValueError(f"Say at which times to take {measure!r}, as in plot(5, over={over!r}).")
        else:
            grid = self._plot_times(times, options.get("given"), 101)
            times = (
                grid[grid > 0] if measure in ("excess_hazard", "proportion_of_life_lost") or kind == "ratio" else grid
            )
        query = self._query(times, measure, at=settings, **options)
        if kind is not None:
            if over is not None and len(scenarios(at)[0]) < 2:
                raise ValueError(
                    "To draw a contrast over a covariate, give the settings to compare as at=[{...}, {...}]."
                )
            query = self._compare(query, kind, at)
        table = self._tabulate(query, level, ci) if bands else query.values()
        curves = [name for name in query.groups if name != over] + (["time"] if over and len(query.times) > 1 else [])
        return plot_curves(table, curves, ax, bands=bands, x=over or "time", kind=kind)

    @staticmethod
    def _compare(query: Query, kind: str, at: Any) -> Query:
        count = len(scenarios(at)[0])
        return query.contrast(kind, query.n_groups // count if count > 1 else 1)

    def _times(self, times: Any, measures: list[str], given: float | None) -> Array:
        lifetime = [measure in LIFETIME for measure in measures]
        if given is not None and (any(lifetime) or set(measures) & set(YEARS_LOST)):
            raise ValueError("Measures in years count from diagnosis, so given= does not apply to them. Leave it out.")
        if times is None and any(lifetime) and not all(lifetime):
            raise ValueError(
                "Give times=, or ask for the measures of life expectancy on their own: they default to the whole of "
                "life."
            )
        if times is None:
            return np.array([np.inf]) if all(lifetime) else self._default_times(given)
        check_given(given, check_times(times, endless=all(lifetime)))
        return np.atleast_1d(times)

    def _query(
        self,
        times: Any,
        measure: Any,
        *,
        data: Any = None,
        by: Any = None,
        at: Any = None,
        standard: Standard | None = None,
        reference_table: RateTable | None = None,
        given: float | None = None,
        **unknown: Any,
    ) -> Query:
        for name in unknown:
            check_choice("option", name, ("data", "by", "at", "standard", "reference_table", "given"))
        measures = self._choose_measures(measure)
        times, (settings, labels) = self._times(times, measures, given), scenarios(at)
        subjects, weight = self._patients, self._cohort.weight
        if data is None and self._cohort.late_entry and (len(self._covariates.names) > 1 or set(measures) - set(_NET)):
            warn(
                "This is an average over the fitted rows, some of which entered late. Those are survivors, so the mix "
                "is not that at diagnosis. Pass data= with newly diagnosed patients.",
                PredictionWarning,
            )
        if data is not None:
            subjects = self._person.read(data, "data")
            weighted = self.weights is not None and any(
                name in subjects.frame for name in used_columns(subjects.frame, self.weights)
            )
            weight = read_weights(subjects, self.weights) if weighted else np.ones(len(subjects.frame))
        groups = subjects.groups(as_list(by), "by=")
        if both := [name for name in groups.labels if any(name in setting for setting in settings)]:
            raise ValueError(f"{listed(both)} is in both by= and at=. Split by a column or set it, not both.")
        standardization = None if standard is None else Standardization.of(standard, subjects, groups, weight)
        averages = self._averages(
            subjects, settings, groups, weight, standardization, measures, times, reference_table, given
        )
        columns = {name: levels.repeat(len(settings)) for name, levels in groups.labels.items()}
        columns |= {name: levels[np.tile(np.arange(len(settings)), groups.size)] for name, levels in labels.items()}
        return Query(columns, measures, times, averages)

    def _averages(
        self,
        subjects: Subjects,
        settings: list[Mapping[str, Any]],
        groups: Groups,
        weight: Array,
        standardization: Standardization | None,
        measures: list[str],
        times: Array,
        reference_table: RateTable | None,
        given: float | None,
    ) -> Averages:
        times = np.array(times, float)
        table = self._table if reference_table is None else check_table(reference_table, "reference_table")
        name = "rate table" if reference_table is None else "reference table"
        matrices, placed, uses_table = [], [], not set(measures) <= set(_NET)
        if any(settings):
            self._check_settings(settings, table, uses_table=uses_table)
        for setting in settings:
            own = subjects.given(setting) if setting else subjects
            matrices.append(self._matrix if own is self._patients else self._new_covariates(own))
            if uses_table:
                placed.append(table.follow(own, times.max(), name))
        if placed and (subjects is not self._patients or reference_table is not None or any(settings)):
            # Predictions carry the last year on by design, so only the moment of diagnosis must be covered.
            placed[0].check_cover(table.axes, 0.0, 0.0, name)
        codes = np.concatenate([groups.codes * len(settings) + k for k in range(len(settings))])
        order, people = np.argsort(codes, kind="stable"), None
        if placed:
            joined = {
                field: np.concatenate([getattr(one, field) for one in placed])[order]
                for field in ("age", "year", "stratum")
            }
            people = replace(placed[0], **joined)
        patients = Patients(
            np.ascontiguousarray(np.concatenate(matrices)[order]), people, codes[order], groups.size * len(settings)
        )
        return Averages(
            self, measures, times, given, patients, order % len(weight), groups, weight, standardization,
            resampled=subjects is self._patients, redrawn=reference_table is None,
        )  # fmt: skip

    def _check_settings(self, settings: list[Mapping[str, Any]], table: Mortality, *, uses_table: bool) -> None:
        fitted, designs = self._patients.frame, filter(None, (self._covariates.main, self._covariates.tvc))
        terms: list[Hashable] = [name for design in designs for name in variables(design.text, fitted)]
        options = [
            self.birth_date or self.age,
            *([self.date] if table.axes.years is not None or self.birth_date else []),
        ]
        placing = [name for option in options for name in used_columns(fitted, option)]
        placing += [loose_name(fitted, name) for name in table.axes.strata]
        for names in dict.fromkeys(map(tuple, settings)):
            refuse_unused(names, fitted, [*terms, *placing])
            # Only those columns can be at odds that this measure needs, or that were set in the hope that it did.
            warn_of_twins(fitted, names, dict.fromkeys([*terms, *names, *(placing if uses_table else [])]))

    def _new_covariates(self, subjects: Subjects) -> Array:
        matrix = self._covariates.matrix(subjects)
        self._covariate_basis.warn_if_not_estimable(matrix)
        return matrix
