"""What can be asked of a fit: measures at given times, or the times at which they reach given levels."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..core._kernel import slices
from ..core._measures import LIFETIME
from ..core._types import TIE, Array
from ..curves._curve import Capped
from ..curves._relative import RelativeCurve
from ..fitting._fit import Fit
from ._by_rate import direct_by_cell
from ._excess import excess_means
from ._means import RECIPES, Mean, Profiles, Wanted, among_survivors, means_needed
from ._relative import relative_means

#: A centile is sought for this many years.
LATEST_CENTILE = 150.0
#: So many centiles are solved for together.
_TOGETHER = 24


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """A fit, and which derivatives of its predictions are wanted."""

    fit: Fit
    excess_until: float | None = None
    gradients: bool = False
    each: bool = False
    #: If the gradients are to be in the cells' rates: dβ/dr, and whether the people live by those rates too.
    beta_by_cell: Array | None = None
    direct: bool = False

    def measures(
        self, profiles: Profiles, measures: list[str], times: Array, given: float | None, cuts: Array
    ) -> list[Mean]:
        wanted = Wanted(
            names=means_needed(measures, conditional=given is not None),
            times=times if given is None else np.append(times, given),
            cuts=cuts,
            conditional=given is not None,
            gradients=self.gradients,
            each=self.each,
        )
        means = self._means(profiles, wanted)
        if given is not None:
            means = among_survivors(means, wanted.times)
        recipes = [RECIPES[measure] for measure in measures]
        return [make(times - (given or 0.0), *(means[name] for name in needs)) for needs, make in recipes]

    def _means(self, profiles: Profiles, wanted: Wanted) -> dict[str, Mean]:
        curve, beta = self.fit.curve, self.fit.beta
        if isinstance(curve, RelativeCurve):
            return relative_means(curve, beta, profiles, wanted)
        if self.excess_until is not None:
            curve = Capped(curve.terms, curve, self.excess_until)
        means = excess_means(curve, beta, profiles, wanted)
        if self.beta_by_cell is None:
            return means
        own = direct_by_cell(curve, beta, profiles, wanted) if self.direct else {}
        return {
            name: replace(mean, gradient=mean.gradient @ self.beta_by_cell + own.get(name, 0.0))
            for name, mean in means.items()
        }


class Answer(NamedTuple):
    #: One for each measure.
    means: list[Mean]
    #: For measures over a lifetime, the share that accrues after the last follow-up; of shape (groups, measures,
    #: times).
    beyond: Array | None = None


class Question(Protocol):
    @property
    def measures(self) -> list[str]: ...

    @property
    def size(self) -> int:
        """The number of results for each group and measure."""

    @property
    def horizon(self) -> float:
        """The last time that is looked at."""

    def answer(self, prediction: Prediction, profiles: Profiles, part: slice) -> Answer: ...


@dataclass(frozen=True)
class AtTimes:
    measures: list[str]
    times: Array
    given: float | None
    last_follow_up: float

    @property
    def size(self) -> int:
        return len(self.times)

    @property
    def horizon(self) -> float:
        return float(self.times.max())

    def answer(self, prediction: Prediction, profiles: Profiles, part: slice) -> Answer:
        times, cuts = self.times[part], self.times[np.isfinite(self.times)]
        if not set(self.measures) & set(LIFETIME):
            return Answer(prediction.measures(profiles, self.measures, times, self.given, cuts))
        end = max(min(self.last_follow_up, self.horizon), self.given or 0.0)
        measures = self.measures + ["loss_in_life_expectancy"] * ("proportion_of_life_lost" in self.measures)
        means = prediction.measures(profiles, measures, np.append(times, end), self.given, cuts)
        beyond = np.full((profiles.n_groups, len(self.measures), len(times)), np.nan)
        for m, measure in enumerate(self.measures):
            if measure in LIFETIME:
                value = means[-1 if measure == "proportion_of_life_lost" else m].value
                with np.errstate(divide="ignore", invalid="ignore"):
                    beyond[:, m] = np.where(times > end + TIE, 1 - value[:, -1:] / value[:, :-1], 0.0)
        return Answer([mean.at(slice(None, -1)) for mean in means[: len(self.measures)]], beyond)


@dataclass(frozen=True)
class Centiles:
    """The first times at which survival measures fall to 1 − p."""

    measures: list[str]
    probabilities: Array
    given: float | None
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
        plain = Prediction(fit=prediction.fit, excess_until=prediction.excess_until)
        start = self.given or 0.0
        column = np.arange(profiles.n_groups * len(levels)).reshape(-1, len(levels))

        def at(times: Array, own: Prediction = plain) -> Mean:
            """Each group at its own times."""
            (mean,) = own.measures(profiles, [measure], times.ravel(), self.given, np.empty(0))
            value = np.take_along_axis(mean.value, column, 1)
            each = np.take_along_axis(mean.each, column[mean.group], 1)
            return Mean(value, np.take_along_axis(mean.gradient, column[..., None], 1), each, mean.group)

        grid = start + np.append(0.0, np.geomspace(1e-4, max(self.horizon - start, 2e-4), 60))
        curves = plain.measures(profiles, [measure], grid, self.given, np.empty(0))[0].value
        below = curves[:, None, :] <= levels[:, None]
        reached = below.any(axis=-1)
        after = np.maximum(below.argmax(axis=-1), 1)
        low, high = grid[after - 1], grid[after]
        above, under = (np.take_along_axis(curves, index, 1) - levels for index in (after - 1, after))
        stepwise = isinstance(prediction.fit.curve, RelativeCurve) and prediction.fit.curve.baseline is not None
        # False position, in its Illinois form. A step function can only be bisected.
        was_above = np.zeros(reached.shape)
        for _ in range(45):
            with np.errstate(all="ignore"):
                share = 0.5 if stepwise else np.clip(np.nan_to_num(above / (above - under), nan=0.5), 0, 1)
            time = low + share * (high - low)
            gap = at(time).value - levels
            side = np.where(gap > 0, 1.0, -1.0)
            halving = np.where(side == was_above, 0.5, 1.0)
            low, high = np.where(gap > 0, time, low), np.where(gap > 0, high, time)
            above = np.where(gap > 0, gap, above * halving)
            under = np.where(gap > 0, under * halving, gap)
            was_above = side
            if ((high - low < 1e-10 * high if stepwise else np.abs(gap) < 1e-12) | ~reached).all():
                break
        time = high if stepwise else time
        mean = at(time, prediction)
        if prediction.gradients or prediction.each:
            step = (time - start) * (0.15 if stepwise else 1e-5)
            earlier = time - step
            later = np.minimum(time + step, self.horizon)
            with np.errstate(divide="ignore", invalid="ignore"):
                mean = mean.scaled(np.where(reached, (later - earlier) / (at(earlier).value - at(later).value), 0.0))
        return replace(mean, value=np.where(reached, time, np.nan))


def all_endless(measures: list[str], *, timed: bool) -> bool:
    """Whether the measures all default to the whole of life. Without times, they must agree in that."""
    endless = [name in (*LIFETIME, "cure_fraction") for name in measures]
    if not timed and any(endless) and not all(endless):
        raise ValueError(
            "Give times=, or ask for the cure fraction and the measures of life expectancy on their own: they "
            "default to the whole of life."
        )
    return all(endless)


def check_plot_over(over: str, measure: str, *, timed: bool, lone: bool) -> None:
    """``lone`` is whether a contrast is asked for with fewer than two settings."""
    if not timed and not all_endless([measure], timed=False):
        raise ValueError(f"Say at which times to take {measure!r}, as in plot(5, over={over!r}).")
    if lone:
        raise ValueError("To draw a contrast over a covariate, give the settings to compare as at=[{...}, {...}].")
