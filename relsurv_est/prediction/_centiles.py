"""The times at which a model's survival reaches given levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core import _rules as rules
from ..core._kernel import slices
from ..core._types import Array
from ..means._means import Mean, Profiles
from ._questions import Answer, Prediction

#: A centile is sought for this many years.
LATEST_CENTILE = 150.0
#: So many centiles are solved for together.
_TOGETHER = 24


@dataclass(frozen=True)
class Centiles:
    """The first times at which survival measures fall to 1 − p."""

    measures: list[str]
    probabilities: Array
    horizon: float

    @property
    def size(self) -> int:
        return len(self.probabilities)

    def answer(self, prediction: Prediction, profiles: Profiles, part: slice) -> Answer:
        levels = 1 - self.probabilities[part]
        means = []
        batches = slices(profiles.n_groups, max(_TOGETHER // len(levels), 1))
        for measure in self.measures:
            found = [
                self._solve(prediction, profiles.take(profiles.rows_of(groups)), measure, levels) for groups in batches
            ]
            value, gradient, each = (
                np.concatenate([getattr(one, name) for one in found]) for name in ("value", "gradient", "each")
            )
            means.append(Mean(value, gradient, each, profiles.group[: len(each)]))
        return Answer(means)

    def _solve(self, prediction: Prediction, profiles: Profiles, measure: str, levels: Array) -> Mean:
        plain = Prediction(fit=prediction.fit, options=prediction.options)
        start = prediction.options.start
        stepwise = prediction.fit.family.is_stepwise
        column = np.arange(profiles.n_groups * len(levels)).reshape(-1, len(levels))

        def at(times: Array, own: Prediction = plain) -> Mean:
            """Each group at its own times."""
            (mean,) = own.measures(profiles, [measure], times.ravel())
            value = np.take_along_axis(mean.value, column, 1)
            each = np.take_along_axis(mean.each, column[mean.group], 1)
            return Mean(value, np.take_along_axis(mean.gradient, column[..., None], 1), each, mean.group)

        grid = start + np.append(0.0, np.geomspace(1e-4, max(self.horizon - start, 2e-4), 60))
        bracket = _Bracket.on(grid, plain.measures(profiles, [measure], grid)[0].value, levels)
        time = bracket.root(lambda times: at(times).value - levels, stepwise=stepwise)
        mean = at(time, prediction)
        if prediction.gradients or prediction.each:
            step = (time - start) * (rules.CENTILE_SLOPE_SPAN if stepwise else 1e-5)
            earlier = time - step
            later = np.minimum(time + step, self.horizon)
            with np.errstate(divide="ignore", invalid="ignore"):
                years_per_unit = (later - earlier) / (at(earlier).value - at(later).value)
                mean = mean.scaled(np.where(bracket.reached, years_per_unit, 0.0))
        return replace(mean, value=np.where(bracket.reached, time, np.nan))


class _Bracket(NamedTuple):
    """For each group and level: two times between which the curve falls to it, and how far above it is at each."""

    early: Array
    late: Array
    early_gap: Array
    late_gap: Array
    reached: Array

    @classmethod
    def on(cls, grid: Array, curves: Array, levels: Array) -> "_Bracket":
        below = curves[:, None, :] <= levels[:, None]
        after = np.maximum(below.argmax(axis=-1), 1)
        early_gap, late_gap = (np.take_along_axis(curves, index, 1) - levels for index in (after - 1, after))
        return cls(grid[after - 1], grid[after], early_gap, late_gap, np.asarray(below.any(axis=-1)))

    def root(self, gap_at: Callable[[Array], Array], *, stepwise: bool) -> Array:
        """By false position, in its Illinois form. A step function can only be bisected."""
        early, late, early_gap, late_gap, reached = self
        last_side = np.zeros(reached.shape)
        for _ in range(45):
            with np.errstate(all="ignore"):
                share = 0.5 if stepwise else np.clip(np.nan_to_num(early_gap / (early_gap - late_gap), nan=0.5), 0, 1)
            time = early + share * (late - early)
            gap = gap_at(time)
            too_early = gap > 0
            side = np.where(too_early, 1.0, -1.0)
            halving = np.where(side == last_side, 0.5, 1.0)
            early, late = np.where(too_early, time, early), np.where(too_early, late, time)
            early_gap = np.where(too_early, gap, early_gap * halving)
            late_gap = np.where(too_early, late_gap * halving, gap)
            last_side = side
            close = late - early < 1e-10 * late if stepwise else np.abs(gap) < 1e-12
            if (close | ~reached).all():
                break
        return late if stepwise else time
