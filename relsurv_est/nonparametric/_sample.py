"""The patients of one group or stratum, and the curves that can be estimated from them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..cohort._cohort import Cohort
from ..core._types import TIE, Array
from ._influence import Influence, other_cause_variance
from ._life_table import LifeTable
from ._steps import Steps
from ._support import Support, first_concentration
from ._timeline import Timeline

# The effective number at risk costs a visit to each patient at each time, so a long list of times goes without.
MOST_MARKS = 130

Estimate = tuple[Array, Array]


@dataclass(frozen=True)
class Request:
    """What is asked, and how it is to be estimated."""

    times: Array
    given: float | None
    form: str
    breaks: Array | None
    late_entry: bool


@dataclass(frozen=True)
class Cell:
    """The part of a sample that resampling leaves alone. It cuts its follow-up once, when first asked."""

    request: Request
    cohort: Cohort
    #: The time to which each patient could have been followed had they not died, for those who need it.
    potential: Array | None
    #: Each patient's stratum, if a fixed standard is imposed by weights.
    strata: Array | None
    _cuts: dict[Any, Any] = field(default_factory=dict)

    def timeline(self, cohort: Cohort, *, fine: bool) -> Timeline:
        times = np.append(self.request.times, self.request.given or 0.0)
        marks = times if len(times) <= MOST_MARKS else times[[times.argmax()]]
        return Timeline(cohort, marks, times, fine=fine)

    def cut(self, *, potential: bool = False, fine: bool = False, exact: bool = False) -> Any:
        key = potential, fine, exact and self.request.breaks is not None
        if key not in self._cuts:
            cohort, request = self.cohort, self.request
            if potential and self.potential is not None:
                limit = max(request.times.max(), 0 if request.breaks is None else request.breaks[-1])
                cohort = replace(cohort, exit=np.minimum(self.potential, limit), dead=np.zeros(len(cohort), bool))
            if request.breaks is None or exact:
                self._cuts[key] = self.timeline(cohort, fine=fine)
            else:
                by_hazard = request.late_entry or (request.form == "exponential" and not potential)
                self._cuts[key] = LifeTable(cohort, request.breaks, by_hazard=by_hazard)
        return self._cuts[key]


@dataclass(frozen=True)
class Curves:
    """Steps, with the means to read them at the requested times."""

    cut: Timeline | LifeTable
    steps: Steps
    request: Request

    def measure(self, name: str) -> Estimate:
        """The estimate and its variance."""
        value, variance = self.steps.measure(name)
        return self.cut.read(value, self.request.times), self.cut.read(variance, self.request.times)


@dataclass
class Sample:
    """A cell with one set of weights, case counts and rates. Each method is one choice of the weight w."""

    cell: Cell
    weight: Array
    count: Array
    population: Array
    #: None if there is no reference table.
    reference: Array | None
    with_variance: bool
    #: The curves made so far, the first of which gives the numbers at risk.
    made: dict[str, Curves] = field(default_factory=dict)
    #: Set by an estimator that makes no curves.
    direct_support: Support | None = None

    def net(self) -> Curves:
        """w = 1/S*: a reference population that never dies."""
        return self._curves("net", lambda: self._weighted(self.cell.cut(), self.population, None))

    def observed(self) -> Curves:
        """w = 1: the population is its own reference."""
        own = np.zeros_like(self.population), self.population
        return self._curves("observed", lambda: self._weighted(self.cell.cut(), *own))

    def adjusted(self, *, refine: bool = False) -> Curves:
        """w = S**/S*. With ``refine`` the mean reference hazard is exact too, which relative survival needs."""

        def make() -> tuple[Any, Steps]:
            cut, steps = self._weighted(self.cell.cut(fine=True), *self.rates)
            finer = cut.refined(steps) if refine and isinstance(cut, Timeline) else None
            return (cut, steps) if finer is None else self._weighted(finer, *self.rates)

        return self._curves("refined" if refine else "adjusted", make)

    def matched(self) -> Curves:
        """w = S*, over potential follow-up: a population that is like the patients at diagnosis."""
        cut = self.cell.cut(potential=True)
        return self._curves("matched", lambda: (cut, cut.expected(self.weight, self.count, self.population)))

    def other_cause_variance(self, *, years: bool) -> Array:
        """The variance of the chance of death from other causes, or of the years lost to them."""
        request, timeline = self.cell.request, self.cell.cut(fine=True, exact=True)
        if request.breaks is None:
            steps = self.adjusted().steps
        else:
            steps = self._conditional(timeline, timeline.steps(self.weight, self.count, *self.rates, "product-limit"))
        first = 0 if request.given is None else timeline.slots(np.array([request.given]))[0] + 1
        return other_cause_variance(
            timeline, steps, first, request.times, self.weight, self.rates, self.influence(), years=years
        )

    def influence(self) -> Influence:
        cohort = self.cell.cohort
        new = cohort.entry <= TIE  # Those from whom the strata's shares were taken, if there are any.
        own_weight = cohort.weight * new if new.any() else cohort.weight
        return Influence(self.count, self.cell.strata, own_weight)

    def followed(self) -> Array:
        """Which of the requested times lie within the follow-up.

        A life table reaches the end of its last interval if someone is followed for at least half of it.
        """
        curves, request, cohort = next(iter(self.made.values()), None), self.cell.request, self.cell.cohort
        if request.breaks is None and curves is not None and curves.steps.n_risk[-1] > 0:
            return request.times <= curves.steps.time[-1] + TIE
        last = cohort.exit.max(where=(self.count * self.weight > 0) & cohort.observed, initial=-1.0)
        if request.breaks is not None and last >= 0:
            end = max(np.searchsorted(request.breaks, last - TIE), 1)
            last = request.breaks[end] if last + TIE >= request.breaks[end - 1 : end + 1].mean() else last
        return request.times <= last + TIE

    def support(self) -> Support:
        """How many patients the estimates rest on."""
        if self.direct_support is not None:
            return self.direct_support
        curves, request = next(iter(self.made.values())), self.cell.request
        steps, start = curves.steps, int(curves.steps.spread)
        slots = np.maximum(curves.cut.slots(request.times), start)
        if request.given is not None:
            start = curves.cut.slots(np.array([request.given]))[0] + 1
        n_risk, n_effective = steps.n_risk[start:], steps.n_effective[start:]
        empty = start + np.flatnonzero(n_risk == 0)
        return Support(
            n_risk=np.append(steps.n_risk, 0.0)[slots],
            n_effective=np.append(steps.n_effective, np.nan)[slots],
            concentrated=first_concentration(steps.time[start:], n_risk, n_effective),
            empty=(steps.time[max(empty[0] - 1, 0)], steps.time[empty[0]]) if empty.size else None,
        )

    @property
    def rates(self) -> tuple[Array, Array]:
        """ρ = r* − r**, and r**."""
        reference = self.population if self.reference is None else self.reference
        return self.population - reference, reference

    def _weighted(self, cut: Any, growth: Array, reference: Array | None) -> tuple[Any, Steps]:
        return cut, cut.steps(self.weight, self.count, growth, reference, self.cell.request.form)

    def _conditional(self, cut: Any, steps: Steps) -> Steps:
        given = self.cell.request.given
        return steps if given is None else steps.after(cut.slots(np.array([given]))[0])

    def _curves(self, name: str, make: Callable[[], tuple[Any, Steps]]) -> Curves:
        if name not in self.made:
            cut, steps = make()
            self.made[name] = Curves(cut, self._conditional(cut, steps), self.cell.request)
        return self.made[name]
