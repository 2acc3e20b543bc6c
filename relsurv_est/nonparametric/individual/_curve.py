"""The distribution of the individual measure: its Kaplan-Meier curve, and its tests against the population's."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from ...cohort._cohort import Cohort
from ...columns._labels import Groups, members
from ...core._flags import Reason, RowDoubt
from ...core._influence import Units, column_batches, spread, summing
from ...core._query import Detail, Estimates
from ...core._types import TIE, Array
from ..groups._census import Census
from ..groups._support import doubts_of_size
from ..groups._unseen import Unseen
from ..risk_sets._kaplan_meier import KaplanMeier, Spells, kaplan_meier, survival_before_end
from ..risk_sets._steps import ratio
from ._scale import as_if_uncensored, transformed
from ._smooth import SmoothHazard

#: Censoring of less than this share cannot bias the curve by much.
_LITTLE = 0.05


@dataclass(frozen=True)
class _Curve:
    """One group's. Spell k belongs to row ``rows[k]`` of the cohort, and has weight ``weight[k]``."""

    rows: Array
    weight: Array
    estimate: KaplanMeier
    #: With every death, whatever the estimate is conditional on; and where the weights change.
    spells: Spells
    limit: float


@dataclass(frozen=True)
class YCurve:
    """The ``Evaluator`` of the curve of y, at times on the scale Λ*."""

    cohort: Cohort
    groups: Groups
    times: Array
    given: float | None
    #: If censoring is informative, how far along the scale each group's can be mended.
    reaches: Array | None

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        smooth = Detail.SMOOTH in detail
        cohort = replace(self.cohort, people=self.cohort.people.with_rates(None if smooth else rates))
        on_scale = transformed(cohort)
        copies = np.ones(len(cohort)) if counts is None else counts
        value, variance, n_risk, change, size = np.zeros((5, self.groups.size, 1, len(self.times)))
        curves = {}
        biased = np.zeros(value.shape, bool)
        for group, rows in enumerate(members(self.groups.codes, self.groups.size)):
            rows = rows[(copies[rows] * cohort.weight[rows] > 0) & on_scale.observed[rows]]
            if not rows.size:
                value[group] = np.nan
                continue
            own = on_scale.take(rows)
            limit = 0.0 if self.reaches is None else self.reaches[group]
            curve = curves[group] = self._curve(cohort.take(rows), own, rows, copies[rows], limit)
            survival = curve.estimate.survival
            if smooth and rates is not None:
                survival = survival * np.exp(-self._smoothed(cohort, curve).rise(rates))
            within = (self.times <= own.exit.max() + TIE) | (own.dead.all() & (survival == 0))
            value[group, 0] = np.where(within, survival, np.nan)
            variance[group, 0] = curve.estimate.variance
            n_risk[group, 0] = _at_risk(own, copies[rows], self.times)
            lived = (survival == 1) & (self.times > (self.given or 0.0))
            change[group, 0] = 1.0 * (survival == 0) - lived
            size[group, 0] = np.where(lived, n_risk[group, 0], _effective_size(own, copies[rows]))
            if self.reaches is not None:
                biased[group, 0] = within & self._doubtful(own, limit)
        result = Estimates(value, np.sqrt(variance), extras={"n_risk": n_risk.astype(int)})
        if Detail.SE in detail and (cohort.robust or self.reaches is not None):
            self._by_influence(result, list(curves.values()), counts)
        result.se[np.isnan(value)] = np.nan
        result.unseen = Unseen(change, np.maximum(size, 1)) if change.any() else None
        if Detail.CHECKED in detail:
            self._check(result, on_scale, biased)
        if Detail.BY_CELL in detail:
            result.by_cell = partial(self._by_cell, cohort, curves, np.nan_to_num(value))
        return result

    def _smoothed(self, cohort: Cohort, curve: _Curve) -> SmoothHazard:
        return SmoothHazard(curve.spells, cohort.people.take(curve.rows), curve.limit, self.times, self.given)

    def _by_cell(self, cohort: Cohort, curves: dict[int, _Curve], value: Array, rows: Array) -> Array:
        result = np.zeros((len(rows), cohort.people.rates.size))
        group, time = np.divmod(rows, len(self.times))
        for own in curves.keys() & group.tolist():
            result[group == own] = self._smoothed(cohort, curves[own]).by_cell(time[group == own])
        return -value.flat[rows][:, None] * result

    def _curve(self, real: Cohort, own: Cohort, rows: Array, copies: Array, limit: float) -> _Curve:
        row = np.arange(len(rows))
        spells = Spells(own.entry, own.exit, own.dead, np.ones(len(rows)))
        if limit > 0 and not own.dead.all():
            row, spells = as_if_uncensored(real, copies * real.weight, limit)
        # Greenwood's variance takes a unit of mass for a patient.
        weight = spells.mass * own.weight[row] / own.weight.max()
        dead = spells.dead if self.given is None else spells.dead & (spells.exit > self.given + TIE)
        spells = spells._replace(mass=weight * copies[row])
        return _Curve(rows[row], weight, kaplan_meier(spells._replace(dead=dead), self.times), spells, limit)

    def _by_influence(self, result: Estimates, curves: list[_Curve], counts: Array | None) -> None:
        n = len(self.cohort)
        result.cross = np.zeros(result.se.shape)
        adding = [summing(curve.rows, n, curve.weight) for curve in curves]
        for part in column_batches(max(n, sum(len(curve.rows) for curve in curves)), len(self.times)):
            own = np.zeros((n, part.stop - part.start))
            for curve, to_rows in zip(curves, adding, strict=True):
                own += to_rows @ curve.estimate.influence(part)
            found = spread(own, self.groups.codes, self.groups.size, Units(self.cohort.clusters, counts))
            result.se[:, 0, part] = np.sqrt(found.variance)
            result.cross[:, 0, part] = found.with_first

    def _doubtful(self, own: Cohort, limit: float) -> Array:
        """At which times enough has been censored, past the reach of the weights, to bias the curve."""
        ends = ~own.dead if own.resumes is None or own.goes_on is None else ~own.dead & ~own.goes_on
        missed = np.sort(
            np.append(own.exit[ends & (own.exit >= limit)], np.zeros((own.entry[own.first_rows] > TIE).sum()))
        )
        return (self.times > limit) & (np.searchsorted(missed, self.times) > _LITTLE * own.first_rows.sum())

    def _check(self, result: Estimates, on_scale: Cohort, biased: Array) -> None:
        census = Census(on_scale, self.groups.codes, self.groups.size)
        result.extras |= census.columns(self.times, result.value.shape)
        deaths = result.extras["n_deaths"][:, 0] - census.deaths_before(self.given)
        begun = self.times > (self.given or 0.0)
        result.doubts += doubts_of_size(result, census.effective, deaths, begun=begun, of_deaths=np.ones(1, bool))
        words = (
            "The curve is biased there, and its interval too narrow. Follow-up censors the young before they can reach "
            "such a y, and in these data they die at another rate on that scale than the old, so the curve there "
            "describes mostly the old. Report a lower y, or narrow age groups, or use PoharPerme."
        )
        result.doubts.append(RowDoubt(Reason.UNEVEN_FOLLOW_UP, biased, words))

    def reached(self) -> Array:
        return self.cohort.people.reached(self.cohort.exit)


def _at_risk(cohort: Cohort, copies: Array, times: Array) -> Array:
    def before(bounds: Array) -> Array:
        order = np.argsort(bounds)
        return np.append(0.0, np.cumsum(copies[order]))[np.searchsorted(bounds[order], times - TIE)]

    return np.rint(before(np.where(cohort.entry > TIE, cohort.entry, -1.0)) - before(cohort.exit))


def _effective_size(cohort: Cohort, copies: Array) -> float:
    end = cohort.exit.max()
    before = survival_before_end(Spells(cohort.entry, cohort.exit, cohort.dead, copies), end)
    return float(copies[cohort.exit >= end - TIE].sum() / max(before, 1e-12))


def kolmogorov(cohort: Cohort) -> tuple[float, float]:
    """Kolmogorov's statistic for a cohort on the scale Λ*, whose hazard there is 1 if it dies as its population does.

    Under censoring, the curve's departure from S₀ is scaled as by Hall and Wellner: √n·(S − S₀)(1 − K)/S₀ is a
    Brownian bridge in K = nC/(1 + nC), where C is the variance of log S. With no censoring 1 − K is S₀.
    """
    grid = np.unique(np.concatenate([[0.0], cohort.entry, cohort.exit]))
    at_risk = _at_risk(cohort, np.ones(len(cohort)), grid)[1:]
    survival = kaplan_meier(Spells(cohort.entry, cohort.exit, cohort.dead, np.ones(len(cohort))), grid).survival
    n = at_risk.max(initial=1.0)
    null = np.exp(-np.append(0.0, np.cumsum(np.diff(grid) * (at_risk > 0))))
    growth = ratio(n * survival[:-1] * np.diff(1 / null), at_risk)
    remaining = 1 / (1 + np.append(0.0, np.cumsum(growth)))
    gaps = np.maximum(np.abs(survival - null), np.abs(np.append(1.0, survival[:-1]) - null))
    statistic = float(np.sqrt(n) * (gaps * remaining / null).max())
    return statistic, _bridge_exceeds(statistic, 1 - remaining[-1])


def _bridge_exceeds(x: float, end: float) -> float:
    """The chance that a Brownian bridge leaves (−x, x) before ``end``, by the reflection principle."""
    if not (x > 0 and end > 0):
        return 1.0
    k = np.arange(1, 101)
    sd = max(np.sqrt(end * (1 - end)), 1e-12)
    centre = 2 * k * x * (1 - end)
    reflected = (-1.0) ** (k - 1) * np.exp(-2 * (k * x) ** 2) * (ndtr((x - centre) / sd) - ndtr((-x - centre) / sd))
    return float(np.clip(2 * ndtr(-x / sd) + 2 * reflected.sum(), 0, 1))
