"""The times by which a non-parametric curve has fallen to given levels, with limits from its band."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from ...cohort._coarse_results import coarse_doubts
from ...cohort._coarseness import LOWER_POWER, Coarseness, local_powers
from ...columns._labels import Groups
from ...core._flags import Reason, RowDoubt, carried
from ...core._intervals import intervals, normal_quantile
from ...core._measures import kind_of
from ...core._query import NOTE_COLUMNS, Detail, Estimates, Evaluator
from ...core._types import Array

#: Past this many patients × times, the band's width is found at fewer times and joined by straight lines.
_MOST_WORK, _FEWER_TIMES = 20_000_000, 200


class CurveAt(Protocol):
    def __call__(self, times: Array) -> Evaluator: ...


class TurningPoints(NamedTuple):
    """The times at which a curve can reach a new low."""

    times: Array
    #: Whether it steps down at them, or slopes between them.
    stepwise: bool
    #: Set if they are the ends of wide intervals, within which the curve bends.
    coarseness: Coarseness | None = None


def first_crossing(curves: Array, grid: Array, levels: Array, *, stepwise: bool) -> Array:
    """When each curve, along the last axis, first falls to each level. NaN if it never does."""
    result = np.empty((*curves.shape[:-1], len(levels)))
    for k, level in enumerate(levels):
        below = curves <= level + 1e-12
        after = below.argmax(axis=-1)
        found = grid[after]
        if not stepwise:
            before = np.maximum(after - 1, 0)
            high, low = (np.take_along_axis(curves, index[..., None], -1)[..., 0] for index in (before, after))
            with np.errstate(divide="ignore", invalid="ignore"):
                share = np.where(high > low, (high - level) / (high - low), 1.0)
            found = grid[before] + np.clip(share, 0, 1) * (found - grid[before])
        result[..., k] = np.where(below.any(axis=-1), found, np.nan)
    return result


def bent_crossing(curves: Array, grid: Array, levels: Array, *, otherwise: bool = False) -> Array:
    """As `first_crossing`, if the cumulative hazard rises within each interval as a power of time.

    That is exact for a Weibull curve. ``otherwise`` takes another power that the data allow: the next interval's or,
    in the first interval, of whose inside they say nothing, a lower one.
    """
    result = first_crossing(curves, grid, levels, stepwise=False)
    elapsed = grid - grid[0]
    if len(grid) < 2:
        return result
    with np.errstate(all="ignore"):
        hazard = -np.log(curves)
        powers = local_powers(elapsed, hazard)
        if otherwise:
            powers = np.concatenate([LOWER_POWER * powers[..., :1], powers[..., 2:], powers[..., -2:-1]], axis=-1)
        interval = np.clip(np.searchsorted(grid, np.nan_to_num(result)) - 1, 0, len(grid) - 2)
        power, low, high = (np.take_along_axis(own, interval, -1) for own in (powers, hazard, hazard[..., 1:]))
        share = (-np.log(levels) - low) / (high - low)
        start, stop = elapsed[interval] ** power, elapsed[interval + 1] ** power
        bent = grid[0] + (start + share * (stop - start)) ** (1 / power)
    return np.where(np.isfinite(result + high + bent), bent, result)


@dataclass(frozen=True)
class _Tangent:
    """The curve at the centiles themselves. As it rises there, they move later along its slope."""

    centiles: Estimates
    curve: Evaluator
    there: Estimates
    #: Which of the curve's times is each centile.
    position: Array

    def picked(self, values: Array) -> Array:
        return np.take_along_axis(values, self.position, -1)

    def extras(self) -> dict[str, Array]:
        """Nobody is at risk at a centile that is not reached, and all the deaths come before it."""
        reached = ~np.isnan(self.centiles.value)
        extras = {name: self.picked(values) for name, values in self.there.extras.items()}
        return {name: own if name in NOTE_COLUMNS else own * reached for name, own in extras.items()}

    def doubts(self) -> list[RowDoubt]:
        """Each group's at its own centiles. One that is not reached has only those that hold at all times."""
        reached = ~np.isnan(self.centiles.value)
        return [
            doubt if doubt.reason is Reason.FEW_PATIENTS else replace(doubt, rows=doubt.rows & reached)
            for doubt in carried(self.there.doubts, self.there.value.shape, self.picked)
        ]

    @cached_property
    def years_per_unit(self) -> Array:
        """The band's width and its height give the slope of a curve that has none of its own."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(self.centiles.se / self.picked(self.there.se), posinf=0.0)

    def bare(self) -> "_Tangent":
        """All that `moved` needs, in a form that can be sent to another process."""
        centiles, there = (Estimates(own.value, own.se) for own in (self.centiles, self.there))
        return _Tangent(centiles, self.curve, there, self.position)

    def by_cell(self, rows: Array) -> Array:
        own = self.picked(np.arange(self.there.value.size).reshape(self.there.value.shape))
        return self.there.slopes(own.flat[rows]) * self.years_per_unit.flat[rows][:, None]

    def moved(self, counts: Array | None, rates: Array | None) -> Array:
        rise = self.curve(counts, rates, Detail.SMOOTH).value - self.there.value
        return self.centiles.value + self.picked(rise) * self.years_per_unit


@dataclass(frozen=True)
class Quantiles:
    """The ``Evaluator`` of centiles."""

    curve_at: CurveAt
    #: That of the whole grid.
    curve: Evaluator
    points: TurningPoints
    groups: Groups
    measures: list[str]
    probabilities: Array
    #: The patients, if a standard error takes a visit to each at each time; else 0.
    cost: int
    #: The tangent of the fit itself, once it has been made.
    _kept: list[_Tangent] = field(default_factory=list)

    @property
    def grid(self) -> Array:
        return self.points.times

    def _crossing(self, curves: Array) -> Array:
        if self.points.coarseness is not None:
            return bent_crossing(curves, self.grid, 1 - self.probabilities)
        return first_crossing(curves, self.grid, 1 - self.probabilities, stepwise=self.points.stepwise)

    def _check_coarseness(self, curves: Array, centiles: Estimates) -> None:
        def describe(measure: int, position: int) -> str:
            return f"the time by which {self.measures[measure]} falls to {1 - self.probabilities[position]:.3g}"

        if (coarseness := self.points.coarseness) is not None:
            other = bent_crossing(curves, self.grid, 1 - self.probabilities, otherwise=True)
            centiles.doubts += coarse_doubts(coarseness, other - centiles.value, centiles.se, self.groups, describe)

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        if Detail.SMOOTH in detail:
            if not self._kept:
                self(None, None, Detail.BY_CELL)
            value = self._kept[0].moved(counts, rates)
            return Estimates(value, np.full(value.shape, np.nan))
        wants_se = bool(detail & (Detail.SE | Detail.BY_CELL))
        thin = wants_se and self.cost * len(self.grid) > _MOST_WORK
        curve = self.curve(counts, rates, Detail.SE if wants_se and not thin else Detail.VALUE)
        value = self._crossing(curve.value)
        result = Estimates(value, np.full(value.shape, np.nan))
        if thin:
            curve.se = self._joined_errors(counts, rates)
        if wants_se:
            result.limits = partial(self._limits, curve)
            lower, upper = (limit.reshape(value.shape) for limit in self._limits(curve, 0.95, None))
            result.se = np.where(np.isnan(upper), value - lower, (upper - lower) / 2) / normal_quantile(0.95)
            result.se[np.isnan(value)] = np.nan
        if wants_se and Detail.CHECKED in detail:
            self._check_coarseness(curve.value, result)
        if detail & (Detail.CHECKED | Detail.BY_CELL):
            tangent = self._tangent(result, counts, rates, detail)
            result.extras = tangent.extras()
            result.doubts += tangent.doubts()
            result.by_cell = None if tangent.there.by_cell is None else tangent.by_cell
            if counts is None and rates is None:
                self._kept[:] = [tangent.bare()]
        return result

    def _joined_errors(self, counts: Array | None, rates: Array | None) -> Array:
        some = np.unique(self.grid[np.linspace(0, len(self.grid) - 1, _FEWER_TIMES).astype(int)])
        errors = self.curve_at(some)(counts, rates, Detail.SE).se
        joined = partial(_joined, self.grid, some)
        return np.apply_along_axis(joined, -1, errors)

    def _limits(self, curve: Estimates, level: float, ci: str | None) -> tuple[Array, Array]:
        kinds = np.array([kind_of(measure) for measure in self.measures], object)[:, None]
        band = intervals(
            curve.value.ravel(), curve.se.ravel(), np.broadcast_to(kinds, curve.se.shape).ravel(), level, ci
        )
        lower, upper = (self._crossing(side.reshape(curve.se.shape)) for side in curve.widened(*band, level))
        if (tied := lower == upper).any():
            # The whole band falls in one step of tied deaths, whose times are known only to lie between its neighbours.
            step = np.searchsorted(self.grid, lower[tied])
            lower[tied], upper[tied] = np.append(0.0, self.grid)[step], np.append(self.grid, self.grid[-1])[step + 1]
        return lower.ravel(), upper.ravel()

    def _tangent(self, centiles: Estimates, counts: Array | None, rates: Array | None, detail: Detail) -> _Tangent:
        reached = ~np.isnan(centiles.value)
        times, position = np.unique(np.where(reached, centiles.value, self.grid[-1]), return_inverse=True)
        curve = self.curve_at(times)
        return _Tangent(centiles, curve, curve(counts, rates, detail | Detail.SE), position.reshape(reached.shape))

    def reached(self) -> Array:
        return self.curve.reached()


def _joined(grid: Array, times: Array, values: Array) -> Array:
    known = ~np.isnan(values)
    return np.interp(grid, times[known], values[known]) if known.any() else np.full(len(grid), np.nan)
