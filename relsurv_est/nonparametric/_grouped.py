"""Estimators in which the right side of the formula makes groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..cohort._cohort import Reading
from ..cohort._estimator import SurvivalEstimator, prediction_frame
from ..cohort._formula import grouping, sides
from ..columns._frame import reads_other_rows
from ..core._checks import listed
from ..core._query import Detail
from ..population._subjects import Subjects

_ROLE = "a group in the formula"


@dataclass(repr=False, eq=False)
class GroupedEstimator(SurvivalEstimator):
    def _needs(self, subjects: Subjects) -> None:
        for expression in grouping(sides(self.formula)[1]):
            subjects.labels(expression, _ROLE)

    def _start(self, X: Any, y: Any, **options: Any) -> Reading:
        reading = super()._start(X, y, **options)
        self._groups = reading.subjects.groups(grouping(sides(self.formula)[1]), _ROLE)
        subjects = reading.subjects
        self._unstable = [
            name
            for name in self._groups.labels
            if reads_other_rows(subjects.frame, name, subjects.labels(name, _ROLE)[1])
        ]
        return reading

    def summary(
        self,
        times: Any = None,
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
        ci : {"log-log", "log", "plain"}, optional
            The scale on which the interval is symmetric. The default for probabilities is log-log, and log
            where the estimate is 1 or more.

        Returns
        -------
        DataFrame
            One row for each group, measure and time: the groups, ``measure``, ``time``, ``estimate``, ``se``,
            ``lower``, ``upper``, the number at risk ``n_risk``, and ``n_effective`` = (Σw)²/Σw², the number
            of equal weights that would be as informative. Past the last follow-up the estimate is NaN.
        """
        return self._tabulate(self._query(times, measure, given=given), level, ci)

    def contrast(
        self,
        times: Any = None,
        measure: str | list[str] | None = None,
        *,
        kind: str = "difference",
        given: float | None = None,
        level: float = 0.95,
        ci: str | None = None,
    ) -> pd.DataFrame:
        """Compare each later group with the first, by ``kind="difference"`` or ``"ratio"``.

        Groups are in sorted order, or in that of a categorical column. The arguments and columns are those of
        `summary`; a ratio's interval is formed on the log scale.
        """
        return self._tabulate(self._query(times, measure, given=given).contrast(kind), level, ci)

    def predict(
        self, X: Any, times: Any = None, measure: str | None = None, *, given: float | None = None
    ) -> pd.DataFrame:
        """The estimate for each row's group, as a frame of X's index by times."""
        query = self._query(times, self._one_measure(measure), given=given)
        if self._unstable:
            raise ValueError(
                f"{listed(self._unstable)} depends on the other rows, so new ones have no group. Write fixed numbers "
                "in it."
            )
        subjects = self._subjects(X)
        values = query.evaluate(None, None, Detail.CHECKED).value[subjects.fitted_groups(self._groups, _ROLE), 0]
        return prediction_frame(values, subjects.frame.index, query.times)

    def _preview(self) -> pd.DataFrame:
        times = self._default_times()
        usual = np.isin(times, [1, 5, 10])
        return self.summary(times[usual] if usual.any() else times[:3])
