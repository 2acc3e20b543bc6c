"""What the non-parametric estimators share: everything but the choice of a weight."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from ...cohort._coarse_results import CheckedForCoarseness
from ...cohort._coarseness import Coarseness
from ...cohort._cohort import Cohort, Reading, check_table
from ...cohort._estimator import check_given, condition_of, time_survived
from ...cohort._intervals import interval_breaks, last_break
from ...cohort._standard import Standard, mix_of
from ...cohort._standardization import Standardization
from ...columns._precision import MONTH, UNITS, on_grid
from ...core._checks import check_times, listed
from ...core._measures import MEASURES
from ...core._query import Detail, Evaluator, Query, check_result_size
from ...core._types import TIE, Array, Frame, Measures, Outcomes, Times
from ...core._warnings import RoundingWarning, warn
from ...population._overlay import Overlay
from ...population._records import Records
from ...population._suitability import warn_if_unsuited
from ...population._table import RateTable, mortality_of
from ...reporting._curves import CurvePlot, plot_at_risk
from ..groups._evaluation import Evaluation
from ..groups._life_table_frame import life_table_frame
from ..groups._partition import Partition
from ..groups._quantiles import TurningPoints
from ..groups._sample import Estimate, Request, Sample
from ._grouped import GroupedEstimator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SURVIVAL_MEASURES = ("relative_survival", "all_cause_survival", "expected_survival")


@dataclass(repr=False, eq=False, kw_only=True)
class NonParametricEstimator(GroupedEstimator):
    """The options of every non-parametric estimator, in which the right side of the formula makes groups.

    Parameters
    ----------
    intervals : float or list of float, optional
        Estimate by life table, with intervals of this width in years or with these breaks. Follow-up ends at
        the last break. The default is exact, continuous time.
    form : {"product-limit", "exponential"}
        Whether survival is the product integral of the hazard, or the exponential of its sum. In a life table,
        the actuarial estimate or the transformed interval hazard.
    standard : Standard, optional
        The mix of patients to standardise to.
    standardize : {"strata", "weights"}
        Average the strata's estimates (the traditional way), or weight each patient (Brenner's).

    Attributes
    ----------
    standard_weights_ : DataFrame
        With a standard: each stratum's ``weight`` in each group, beside its ``observed`` share.
    """

    intervals: float | Sequence[float] | None = None
    form: Literal["product-limit", "exponential"] = "product-limit"
    standard: Standard | None = None
    standardize: Literal["strata", "weights"] = "strata"

    _measures: ClassVar[tuple[str, ...]] = SURVIVAL_MEASURES
    #: Whether patients who are never at risk still count towards expected survival.
    _keeps_unobserved = False

    def _estimate(self, sample: Sample, measure: str) -> Estimate:
        """One measure at the requested times. This is all that a subclass must define."""
        raise NotImplementedError

    def _from_curves(self) -> bool:
        """Whether `_estimate` uses nothing of a sample but its curves."""
        return True

    def _reference_table(self) -> RateTable | None:
        return None

    def _potential_follow_up(self, reading: Reading) -> Array | None:
        """How long each patient's counterpart in the population is followed, if not as long as the patient."""
        return None

    def _check(self, reading: Reading, overlay: Overlay | None) -> None:
        """Refuse, or warn of, a cohort that this estimator does not suit."""

    def _needs(self, records: Records) -> Collection[Hashable]:
        if (reference := self._reference_table()) is not None:
            records.read_for(check_table(reference, "reference_table").axes, "reference table")
        if self.standard is not None:
            mix_of(self.standard).labels(records)
        return super()._needs(records)

    def fit(self, X: Frame, y: Outcomes = None) -> Self:
        """Check and take in a cohort. The sums are made later, up to the times that are asked for.

        Parameters
        ----------
        X : DataFrame
            One row a patient.
        y : structured array or DataFrame, optional
            The time and the event, if the formula has no left side.
        """
        by_strata = self.standardize == "strata"
        # Those who died before a period still tell what the mix of patients was in their years of diagnosis.
        everyone = self._keeps_unobserved or (self.period is not None and self.standard is not None and not by_strata)
        reading = self._start(X, y, last=last_break(self.intervals), keep_unobserved=everyone)
        cohort, records = reading.cohort, reading.records
        self._outside, self._form = reading.outside, self.form
        self._breaks = (
            None if self.intervals is None else interval_breaks(self.intervals, cohort.exit.max(), self.max_time)
        )
        if not reading.rounding_known and reading.follow_up.unit:
            _warn_of_coarse_times(cohort, self._breaks)
        if self._breaks is not None:
            _warn_of_breaks_within_units(self._breaks, cohort.unit)
        self._coarseness = Coarseness.of(cohort, self._breaks)

        reference = self._reference_table()
        overlay = None
        self._reference = None if reference is None else mortality_of(reference)
        if self._reference is not None:
            self._reference_people = self._reference.follow(records, cohort.exit, "reference table")
            self._reference_people.check_cover(self._reference.axes, cohort.entry, cohort.exit, "reference table")
            warn_if_unsuited(
                self._reference.axes, self._reference_people, self._last_time, "reference table", years=False
            )
            overlay = Overlay.of(cohort.people, self._reference_people)
        self._check(reading, overlay)
        standardization = None
        if self.standard is not None:
            standardization = Standardization.of_cohort(self.standard, reading, self._groups, by_strata=by_strata)
            self.standard_weights_ = standardization.frame(cohort.weight)
        self._about_standard = {} if standardization is None else standardization.about(cohort.weight)
        potential = self._potential_follow_up(reading)
        self._partition = Partition(
            cohort,
            self._groups,
            standardization=standardization,
            by_strata=by_strata,
            overlay=overlay,
            potential=potential,
        )
        self._fitted = True
        return self

    def _default_times(self, given: float | None = None) -> Array:
        if self._breaks is None:
            return super()._default_times(given)
        later = self._breaks[self._breaks > time_survived(given) + TIE]
        return later if later.size else self._breaks[-1:]

    def _request(self, times: Array, given: float | None) -> Request:
        given = check_given(given, times)
        if given is not None and self._breaks is not None and np.abs(self._breaks - given).min() > TIE:
            raise ValueError(f"In a life table, given= must be one of the breaks, not {given:g}. Add it to intervals=.")
        return Request(times, given, self._form, self._breaks, self._cohort.late_entry)

    def _reach(self, horizon: float) -> Array:
        """How long after diagnosis each patient's rates matter, having checked that the tables hold them."""
        cohort, potential, breaks = self._cohort, self._partition.potential, self._breaks
        if potential is None and breaks is None:
            return cohort.exit
        reach = np.minimum(cohort.exit if potential is None else potential, min(horizon, cohort.exit.max()))
        if potential is not None and not self._outside and self._reference is None:
            cohort.people.check_cover(self._table.axes, cohort.entry, np.maximum(reach, cohort.entry))
        if breaks is not None:
            reach = breaks[np.clip(np.searchsorted(breaks, reach - TIE), 1, len(breaks) - 1)]
        if self._reference is not None:
            self._reference_people.refuse_holes(self._reference.axes, reach, "reference table")
        if self._reference is None or breaks is not None:
            cohort.people.refuse_holes(self._table.axes, reach)
        return reach

    def _query(self, times: Times, measure: Measures, given: float | None = None) -> Query:  # type: ignore[override]
        measures = self._choose_measures(measure)
        times = self._default_times(given) if times is None else times
        wanted = check_times(times)
        check_result_size(self._groups.size, len(measures), len(wanted))
        about = self._about(self._reference, given) | self._about_standard
        curve = self._checked_for_coarseness(self._curve_at(measures, given, wanted), measures, given, wanted)
        shown = np.atleast_1d(np.asarray(times))
        return Query(self._groups.labels, measures, shown, curve, given=condition_of(given), about=about)

    def _checked_for_coarseness(
        self, curve: Evaluation, measures: list[str], given: float | None, times: Array
    ) -> Evaluator:
        """Survival at the end of an interval is known however coarse that is. All else is checked."""
        if (coarseness := self._coarseness) is None:
            return curve
        by_cause = np.array([MEASURES[name].by_cause for name in measures])
        inside = coarseness.inside(times) | coarseness.inside(np.array([time_survived(given)]))
        exposed = by_cause[:, None] | (inside & (times < self._last_time))
        if not exposed.any():
            return curve

        def finer(values: Array) -> Array:
            partition = self._partition.with_cohort(coarseness.spread_out(self._cohort, self._groups.codes))
            request = replace(self._request(times, given), breaks=None)
            other = replace(curve, partition=partition, subcohorts=partition.subcohorts(request))
            return np.where(exposed, other(None, None, Detail.VALUE).value, values)

        def describe(measure: int, time: int) -> str:
            return f"{measures[measure]} at time {times[time]:.3g}"

        return CheckedForCoarseness(curve, finer, coarseness, self._groups, describe)

    def _curve_at(self, measures: list[str], given: float | None, times: Array) -> Evaluation:
        check_result_size(len(self._partition.rows), len(measures), len(times))
        subcohorts = self._partition.subcohorts(self._request(times, given))
        reach = self._reach(times.max())
        return Evaluation(self._partition, subcohorts, measures, self._estimate, reach, from_curves=self._from_curves())

    def _turning_points(self, measures: list[str]) -> TurningPoints:
        cohort, coarseness = self._cohort, self._coarseness
        if self._breaks is not None:
            return TurningPoints(self._breaks, stepwise=False, coarseness=coarseness)
        if coarseness is not None:  # The deaths of a unit are known only to have happened by its end.
            return TurningPoints(coarseness.edges[:-1], stepwise=False, coarseness=coarseness)
        even = np.linspace(0, self._last_time, 2001 if "expected_survival" in measures else 0)
        times = np.unique(np.concatenate([cohort.exit[cohort.dead], even]))
        return TurningPoints(times, stepwise=measures != ["expected_survival"])

    def _needs_influence(self, measures: list[str]) -> bool:
        applied = self._partition.standardization is not None or self._partition.potential is not None
        return self._cohort.robust or applied or "expected_survival" in measures

    def life_table(self, *, level: float = 0.95, ci: str | None = None) -> pd.DataFrame:
        """The life table of each group, and of each stratum if their estimates are averaged.

        Returns
        -------
        DataFrame
            As in Stata's strs: the interval's ``start`` and ``end``; ``n`` at risk in it, ``d`` deaths, ``w``
            withdrawals, ``n_prime`` = n − w/2, ``y`` person-years and ``d_star`` expected deaths; all-cause,
            expected and relative survival through the interval, ``p``, ``p_star`` and ``r``; the same from
            diagnosis, ``cp``, ``cp_star`` and ``cr``; and ``se``, ``lower`` and ``upper`` for ``cr``.
        """
        self._check_fitted()
        if self._breaks is None:
            raise ValueError("A life table needs intervals. Fit with intervals=1, or with a list of breaks.")
        check_result_size(len(self._partition.rows), 1, len(self._breaks) - 1)
        self._reach(self._breaks[-1])
        return life_table_frame(self._partition, self._request(self._breaks, None), self._estimate, level, ci)

    def _curve_times(self, times: Times, given: float | None) -> Array:
        grid = self._plot_times(times, given, 301)
        if np.asarray(times).ndim > 0:
            return grid
        if self._breaks is not None:
            last = self._breaks[-1] if times is None else grid[-1]
            return np.union1d(self._breaks[(self._breaks >= grid[0]) & (self._breaks < last)], [last])
        if unit := self._cohort.unit:
            return np.union1d(grid[:1], np.arange(np.ceil(grid[0] / unit), np.floor(grid[-1] / unit + 1e-9) + 1) * unit)
        # While single deaths can be seen, each is drawn as a true step.
        deaths = self._cohort.exit[self._cohort.dead]
        deaths = np.unique(deaths[(deaths > grid[0] + 1e-6) & (deaths <= grid[-1])])
        return grid if len(deaths) > 500 else np.unique(np.concatenate([grid, deaths, deaths - 1e-6]))

    def plot(
        self,
        times: Times = None,
        measure: str | None = None,
        *,
        given: float | None = None,
        bands: bool = True,
        at_risk: bool = False,
        level: float = 0.95,
        ci: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one measure over time, a curve for each group.

        Parameters
        ----------
        times : float or list of float, optional
            The last time to draw, or the very times.
        bands : bool
            Whether to shade the pointwise confidence intervals.
        at_risk : bool
            Whether to print the numbers at risk under the axis.
        """
        plot = self._curve_plot(CurvePlot(times, measure), given)
        query = self._query(plot.times, plot.measure, given)
        table = self._to_draw(query, level, ci, bands=bands)
        ax = plot.draw(table, query.groups, ax, bands=bands)
        if at_risk:
            plot_at_risk(ax, self._groups, self._cohort.entry, self._cohort.exit)
        return ax


def _warn_of_breaks_within_units(breaks: Array, unit: float) -> None:
    if unit > MONTH and (inside := breaks[:-1][~on_grid(breaks[:-1], unit)]).size:
        warn(
            f"Follow-up is in completed {UNITS[unit]}, which cannot tell who was alive at break "
            f"{listed(inside, 4)}. Ask for whole {UNITS[unit]}.",
            RoundingWarning,
        )


def _warn_of_coarse_times(cohort: Cohort, breaks: Array | None) -> None:
    deaths = cohort.exit[cohort.dead]
    if len(deaths) < 10 or np.ptp(deaths) == 0 or np.ptp(deaths % 1) > 0:
        return
    completed = "Times of 0 suggest completed years: pass completed=True, so that each falls in its own year."
    if breaks is None:
        warn(
            "Follow-up is in whole years, too coarse for a continuous-time estimate, which is then biased. Pass "
            f"intervals=1 for a life table. {completed if deaths.min() == 0 else ''}".strip(),
            RoundingWarning,
        )
    elif deaths.min() == 0:
        warn(f"Intervals include their end, so times 0 and 1 both fall in the first year. {completed}", RoundingWarning)
