"""The times by which a non-parametric curve has fallen to given levels, with limits from its band."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ..core._intervals import intervals, normal_quantile
from ..core._measures import kind_of
from ..core._query import Detail, Estimates, Evaluator
from ..core._types import Array

#: Past this many patients × times, the band's width is found at fewer times and joined by straight lines.
_MOST_WORK, _FEWER_TIMES = 20_000_000, 200


class CurveAt(Protocol):
    def __call__(self, times: Array) -> Evaluator: ...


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


@dataclass(frozen=True)
class Quantiles:
    """The ``Evaluator`` of centiles. ``grid`` holds every time at which a curve can reach a new low."""

    curve_at: CurveAt
    #: That of the whole grid.
    curve: Evaluator
    grid: Array
    stepwise: bool
    measures: list[str]
    probabilities: Array
    #: The patients, if a standard error takes a visit to each at each time; else 0.
    cost: int

    def _crossing(self, curves: Array) -> Array:
        return first_crossing(curves, self.grid, 1 - self.probabilities, stepwise=self.stepwise)

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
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
        if detail & (Detail.CHECKED | Detail.BY_CELL):
            self._look_there(result, counts, rates, detail)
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
        return lower.ravel(), upper.ravel()

    def _look_there(self, result: Estimates, counts: Array | None, rates: Array | None, detail: Detail) -> None:
        """Evaluate the curve at the centiles themselves, for its warnings, numbers at risk and derivatives."""
        reached = ~np.isnan(result.value)
        times, position = np.unique(np.where(reached, result.value, self.grid[0]), return_inverse=True)
        position, there = position.reshape(reached.shape), self.curve_at(times)(counts, rates, detail | Detail.SE)
        result.extras = {
            name: np.take_along_axis(values, position, -1) * reached for name, values in there.extras.items()
        }
        if there.by_cell is not None:
            # The band's width and its height give the slope of a curve that has none of its own.
            with np.errstate(divide="ignore", invalid="ignore"):
                years_per_unit = np.nan_to_num(result.se / np.take_along_axis(there.se, position, -1), posinf=0.0)
            result.by_cell = np.take_along_axis(there.by_cell, position[..., None], -2) * years_per_unit[..., None]

    def reached(self) -> Array:
        return self.curve.reached()


def _joined(grid: Array, times: Array, values: Array) -> Array:
    known = ~np.isnan(values)
    return np.interp(grid, times[known], values[known]) if known.any() else np.full(len(grid), np.nan)
