"""Estimators in which the right side of the formula makes groups."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...cohort._clusters import check_clusters_of_groups
from ...cohort._cohort import Reading
from ...cohort._estimator import SurvivalEstimator, prediction_frame, time_survived
from ...cohort._formula import grouping, sides
from ...columns._frame import reads_other_rows, used_columns
from ...columns._labels import Groups
from ...core._checks import check_probabilities, listed
from ...core._flags import carried
from ...core._query import Detail, Evaluator
from ...core._types import TIE, Array, Frame, Outcomes, Times
from ...population._records import Records
from ..groups._quantiles import Quantiles, TurningPoints

_ROLE = "a group in the formula"
MOST_GROUPS = 20_000


@dataclass(repr=False, eq=False)
class GroupedEstimator(SurvivalEstimator):
    _measures: ClassVar[tuple[str, ...]]

    def _offered(self) -> Sequence[str]:
        return self._measures

    def _needs(self, records: Records) -> Collection[Hashable]:
        expressions = grouping(sides(self.formula)[1])
        for expression in expressions:
            records.labels(expression, _ROLE)
        return [name for expression in expressions for name in used_columns(records.frame, expression)]

    def _start(self, X: Frame, y: Outcomes, *, last: float = np.inf, keep_unobserved: bool = False) -> Reading:
        reading = super()._start(X, y, last=last, keep_unobserved=keep_unobserved)
        records = reading.records
        self._groups = records.groups(grouping(sides(self.formula)[1]), _ROLE)
        _check_groups(self._groups, len(records.frame))
        if reading.cohort.clusters is not None:
            check_clusters_of_groups(reading.cohort.clusters, reading.cohort.first_rows, self._groups)
        self._unstable = [
            name
            for name in self._groups.labels
            if reads_other_rows(records.frame, name, records.labels(name, _ROLE)[1])
        ]
        return reading

    def summary(
        self,
        times: Times = None,
        measure: str | list[str] | None = None,
        *,
        given: float | None = None,
        level: float = 0.95,
        ci: str | None = None,
    ) -> pd.DataFrame:
        """Estimates with standard errors and confidence intervals.

        Parameters
        ----------
        times : float or list of float, optional
            Years since diagnosis. The default is every whole year of follow-up, or a life table's breaks.
        measure : str or list of str, optional
            What to estimate; the estimator's own measure by default.
        given : float, optional
            Condition on having lived this many years. ``times`` still count from diagnosis.
        level : float
            The confidence level.
        ci : {"offset-log", "log-log", "log", "plain"}, optional
            The scale on which the interval is symmetric. The default for probabilities is log-log. That for relative
            survival is ``"offset-log"``, which is the same but near 1, where it lets the interval pass through.

        Returns
        -------
        DataFrame
            One row for each group, measure and time: the groups, ``measure``, ``time``, ``estimate``, ``se``,
            ``lower``, ``upper``, the number at risk ``n_risk``, and ``n_effective`` = (Σw)²/Σw², the number
            of equal weights that would be as informative. Then the group's ``n_patients``, its ``n_deaths`` up to that
            time, any ``given``, and a ``flag`` with the reasons to doubt the row. Past the last follow-up the estimate
            is NaN.
        """
        return self._tabulate(self._query(times, measure, given=given), level, ci)

    def contrast(
        self,
        times: Times = None,
        measure: str | list[str] | None = None,
        *,
        kind: str = "difference",
        given: float | None = None,
        level: float = 0.95,
        ci: str | None = None,
    ) -> pd.DataFrame:
        """Compare each later group with the first, by ``kind="difference"`` or ``"ratio"``.

        Groups are in sorted order, or in that of a categorical column. The arguments are those of `summary`. The
        columns ``comparison`` and ``versus`` say what was compared with what, and ``flag`` has the doubts about either
        side. A ratio's interval is formed on the log scale.
        """
        return self._tabulate(self._query(times, measure, given=given).contrast(kind), level, ci)

    def quantile(
        self,
        probabilities: Any = 0.5,
        measure: str | list[str] | None = None,
        *,
        kind: str | None = None,
        given: float | None = None,
        level: float = 0.95,
        ci: str | None = None,
    ) -> pd.DataFrame:
        """The time by which a survival measure has fallen to 1 − p: the median, by default.

        The limits are the times at which the curve's confidence band falls that far, and ``se`` is a quarter or so of
        their distance. What is not reached within follow-up is NaN. The other arguments and the columns are those of
        `summary`, with ``probability`` for ``time``.

        Parameters
        ----------
        probabilities : float or list of float
            The values of p.
        kind : {"difference", "ratio"}, optional
            Compare each later group with the first instead.
        """
        measures = self._survival_measures(measure)
        wanted = check_probabilities(probabilities)
        start = time_survived(given)
        points = self._turning_points(measures)
        grid = np.append(start, points.times[points.times > start + TIE])
        curve = self._query(grid[-1:], measures, given=given)
        curve_at = partial(self._curve_at, measures, given)
        cost = len(self._cohort) * self._needs_influence(measures)
        quantiles = Quantiles(
            curve_at, curve_at(grid), points._replace(times=grid), self._groups, measures, wanted, cost
        )
        query = replace(curve, times=wanted, evaluate=quantiles, axis="probability")
        return self._tabulate(query if kind is None else query.contrast(kind), level, ci)

    def _turning_points(self, measures: list[str]) -> TurningPoints:
        raise NotImplementedError

    def _curve_at(self, measures: list[str], given: float | None, times: Array) -> Evaluator:
        raise NotImplementedError

    def _needs_influence(self, measures: list[str]) -> bool:
        return self._cohort.robust

    def predict(
        self, X: Frame, times: Times = None, measure: str | None = None, *, given: float | None = None
    ) -> pd.DataFrame:
        """The estimate for each row's group, as a frame of X's index by times."""
        query = self._query(times, self._one_measure(measure), given=given)
        if self._unstable:
            raise ValueError(
                f"{listed(self._unstable)} depends on the other rows, so new ones have no group. Write fixed numbers "
                "in it."
            )
        records = self._person.read(X)
        groups = records.fitted_groups(self._groups, _ROLE)
        answer = query.evaluate(None, None, Detail.CHECKED)
        asked = np.bincount(groups, minlength=self._groups.size)[:, None, None] > 0
        query.warn_of(carried(answer.doubts, query.shape, lambda rows: rows & asked))
        return prediction_frame(answer.value[groups, 0], records.frame.index, query.times)

    def _preview(self) -> pd.DataFrame:
        times = self._default_times()
        usual = np.isin(times, [1, 5, 10])
        return self.summary(times[usual] if usual.any() else times[:3])


def _check_groups(groups: Groups, n_rows: int) -> None:
    for name, levels in groups.labels.items():
        if levels.dtype.kind == "f" and (count := levels.nunique()) > max(1000, n_rows / 10):
            raise ValueError(
                f"{name!r} has {count:,} distinct values, and each would be a group. Cut it into bands, as in "
                f"I({name} >= 70) or with pd.cut, or use a model such as FlexibleParametricRS."
            )
    if groups.size > MOST_GROUPS:
        raise ValueError(
            f"The formula makes {groups.size:,} groups, and at most {MOST_GROUPS:,} are allowed. Leave identifiers out "
            "of its right side, or fit the groups in batches."
        )
