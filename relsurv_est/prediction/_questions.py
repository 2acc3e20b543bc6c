"""What can be asked of a fit: measures at given times."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..core._measures import MEASURES, Quantity
from ..core._types import TIE, Array
from ..fitting._fit import Fit
from ..means._means import Mean, Profiles, Wanted, among_survivors, quantities_needed
from ..means._options import Options


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """A fit, and which derivatives of its predictions are wanted."""

    fit: Fit
    options: Options
    gradients: bool = False
    each: bool = False
    #: If the gradients are to be in the cells' rates: dβ/dr, and whether the people live by those rates too.
    beta_by_cell: Array | None = None
    direct: bool = False

    def measures(self, profiles: Profiles, names: list[str], times: Array, cuts: Array | None = None) -> list[Mean]:
        options = self.options
        wanted = Wanted(
            quantities=quantities_needed(names, options),
            times=times if options.given is None else np.append(times, options.given),
            cuts=np.empty(0) if cuts is None else cuts,
            options=options,
            gradients=self.gradients,
            each=self.each,
        )
        means = self._means(profiles, wanted)
        if wanted.conditional:
            means = among_survivors(means, wanted)
        years = options.years_until(times)
        measures = [MEASURES[name] for name in names]
        return [measure.from_means(years, *(means[one] for one in measure.quantities)) for measure in measures]

    def _means(self, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Mean]:
        family, beta = self.fit.family, self.fit.beta
        means = family.means(beta, profiles, wanted)
        if self.beta_by_cell is None:
            return means
        direct = family.means_by_cell(beta, profiles, wanted) if self.direct else {}
        return {
            quantity: replace(mean, gradient=mean.gradient @ self.beta_by_cell + direct.get(quantity, 0.0))
            for quantity, mean in means.items()
        }

    def standard_errors(self, mean: Mean) -> Array:
        """Those of a mean over fixed people, from its gradient."""
        size = len(self.fit.root)
        loadings = np.concatenate([mean.gradient[..., :size] @ self.fit.root, mean.gradient[..., size:]], axis=-1)
        return np.linalg.norm(loadings, axis=-1)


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
    last_follow_up: float

    @property
    def size(self) -> int:
        return len(self.times)

    @property
    def horizon(self) -> float:
        return float(self.times.max())

    def answer(self, prediction: Prediction, profiles: Profiles, part: slice) -> Answer:
        times = self.times[part]
        cuts = self.times[np.isfinite(self.times)]
        lifetimes = [MEASURES[name].lifetime for name in self.measures]
        if not any(lifetimes):
            return Answer(prediction.measures(profiles, self.measures, times, cuts))
        end = max(min(self.last_follow_up, self.horizon), prediction.options.start)
        names = list(dict.fromkeys([*self.measures, *filter(None, lifetimes)]))
        means = dict(zip(names, prediction.measures(profiles, names, np.append(times, end), cuts), strict=True))
        beyond = np.full((profiles.n_groups, len(self.measures), len(times)), np.nan)
        for m, lifetime in enumerate(lifetimes):
            if lifetime is not None:
                value = means[lifetime].value
                with np.errstate(divide="ignore", invalid="ignore"):
                    beyond[:, m] = np.where(times > end + TIE, 1 - value[:, -1:] / value[:, :-1], 0.0)
        return Answer([means[name].at(slice(None, -1)) for name in self.measures], beyond)


def all_endless(measures: list[str], *, timed: bool) -> bool:
    """Whether the measures all default to the whole of life. Without times, they must agree in that."""
    endless = [MEASURES[name].is_endless for name in measures]
    if not timed and any(endless) and not all(endless):
        raise ValueError(
            "Give times=, or ask for the cure fraction and the measures of life expectancy on their own: they "
            "default to the whole of life."
        )
    return all(endless)
