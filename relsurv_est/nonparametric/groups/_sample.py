"""The patients of one group or stratum, and the curves that can be estimated from them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...cohort._cohort import Cohort
from ...columns._precision import MONTH
from ...core import _rules as rules
from ...core._measures import MEASURES
from ...core._types import TIE, Array
from ..actuarial._life_table import LateEntryTable, LifeTable
from ..risk_sets._influence import Paths
from ..risk_sets._slopes import Slopes, Term, Weighting, terms_of
from ..risk_sets._steps import Steps
from ..risk_sets._timeline import Timeline
from ._support import LEAST_GAP, Support, first_concentration

# The effective number at risk costs a visit to each patient at each time, so a long list of times goes without.
MOST_MARKS = 130

#: The backward passes that have been made through one sample, which its measures can share.
Passes = dict[Hashable, Array]


class Estimate(NamedTuple):
    """A measure at the requested times."""

    value: Array
    #: The variance that comes from the deaths, or None if that is not all of it even in a simple sample.
    variance: Callable[[], Array] | None
    #: Each patient's influence at some of the times, of shape (patients, those times).
    influence: Callable[[slice], Array]
    #: The derivatives at some of the times with respect to the population's rates, of shape (those times, cells).
    by_cell: Callable[[Array, Passes], Array]


@dataclass(frozen=True)
class Request:
    """What is asked, and how it is to be estimated."""

    times: Array
    given: float | None
    form: str
    breaks: Array | None
    late_entry: bool


@dataclass(frozen=True)
class Subcohort:
    """The part of a sample that resampling leaves alone. It cuts its follow-up once, when first asked."""

    request: Request
    cohort: Cohort
    #: The time to which each patient could have been followed had they not died, for those who need it.
    potential: Array | None
    _cuts: dict[tuple[bool, ...], Timeline | LifeTable] = field(default_factory=dict)

    def cut(self, *, potential: bool = False, fine: bool = False) -> Timeline | LifeTable:
        request = self.request
        if request.breaks is None:
            return self.timeline(potential=potential, fine=fine)
        if (key := (potential,)) not in self._cuts:
            cohort = self._followed(potential)
            if request.late_entry and request.form == "product-limit" and not potential:
                self._cuts[key] = LateEntryTable(cohort, request.breaks)
            else:
                by_hazard = request.late_entry or (request.form == "exponential" and not potential)
                self._cuts[key] = LifeTable(cohort, request.breaks, by_hazard=by_hazard)
        return self._cuts[key]

    def timeline(self, *, potential: bool = False, fine: bool = False) -> Timeline:
        if (key := (potential, fine)) not in self._cuts:
            times = np.append(self.request.times, self.request.given or 0.0)
            marks = times if len(times) <= MOST_MARKS else times[[times.argmax()]]
            # Within a month, whether the censored came before the deaths changes less than the third decimal.
            rounded = np.empty(0) if self.cohort.unit > MONTH and not potential else None
            self._cuts[key] = Timeline(self._followed(potential), marks, times, fine=fine, exact_ends=rounded)
        timeline = self._cuts[key]
        assert isinstance(timeline, Timeline)
        return timeline

    def _followed(self, potential: bool) -> Cohort:
        cohort, breaks = self.cohort, self.request.breaks
        if not potential or self.potential is None:
            return cohort
        limit = min(self.request.times.max(), cohort.exit.max()) if breaks is None else breaks[-1]
        return replace(cohort, exit=np.minimum(self.potential, limit), dead=np.zeros(len(cohort), bool))


@dataclass(frozen=True)
class Curves:
    """Steps, with the means to read them at the requested times."""

    cut: Timeline | LifeTable
    steps: Steps
    request: Request
    paths: Callable[[], Paths]
    #: The derivatives of Σ slopes·steps up to each of some slots.
    carry_back: Callable[[Slopes, Array], Array]

    def measure(self, name: str) -> Estimate:
        times = self.request.times
        value = self.cut.read(self.steps.value(name), times)

        def influence(part: slice) -> Array:
            return _scaled(self.paths().influence(name, times[part]), value[part] if MEASURES[name].falls else None)

        # These are mostly means of population rates, whose error comes from the mix of ages and not from the deaths.
        by_mix = name in ("expected_survival", "crude_other", "years_lost_other")
        variance = None if by_mix else lambda: self.cut.read(self.steps.variance_of(name), times)
        return Estimate(value, variance, influence, partial(self.by_cell, name))

    def by_cell(self, name: str, wanted: Array, done: Passes) -> Array:
        before, after, share = self.cut.between(self.request.times[wanted])
        stops = np.union1d(before, after)
        given = self.request.given
        counts = np.arange(len(self.steps.time)) > (-1 if given is None else self.cut.slots(np.array([given]))[0])

        def carried(term: Term) -> Array:
            if (key := (id(self.steps), term.name, stops.tobytes())) not in done:
                done[key] = self.carry_back(Slopes(*(own * counts for own in term.slopes)), stops)
            return done[key]

        first, *others = (term.factor[stops, None] * carried(term) for term in terms_of(self.steps, name))
        total = sum(others, first)
        result = total[np.searchsorted(stops, after)]
        if (share < 1).any():
            result += (1 - share[:, None]) * (total[np.searchsorted(stops, before)] - result)
        return result


class Ending(NamedTuple):
    """How a sample's follow-up ends."""

    last: float
    #: Whether all who were followed that long died then, and whether anyone at all was censored.
    extinct: bool
    censored: bool


@dataclass
class Sample:
    """A subcohort with one set of weights, case counts and rates. Each method is one choice of the weight w."""

    subcohort: Subcohort
    weight: Array
    count: Array
    population: Array
    #: None if there is no reference table.
    reference: Array | None
    #: The curves made so far, the first of which gives the numbers at risk.
    made: dict[str, Curves] = field(default_factory=dict)
    #: Set by an estimator that makes no curves.
    direct_support: Support | None = None

    def net(self) -> Curves:
        """w = 1/S*: a reference population that never dies."""
        return self._curves("net", self.subcohort.cut(), self.population, None)

    def observed(self) -> Curves:
        """w = 1: the population is its own reference."""
        return self._curves("observed", self.subcohort.cut(), np.zeros_like(self.population), self.population)

    def adjusted(self, *, refine: bool = False) -> Curves:
        """w = S**/S*. With ``refine`` the mean reference hazard is exact too, which relative survival needs."""
        if refine and "refined" in self.made:
            return self.made["refined"]
        curves = self._curves("adjusted", self.subcohort.cut(fine=True), *self.rates)
        finer = curves.cut.refined(curves.steps) if refine and isinstance(curves.cut, Timeline) else None
        return curves if finer is None else self._curves("refined", finer, *self.rates)

    def matched(self) -> Estimate:
        """The survival, over potential follow-up, of a population that is like the patients at diagnosis: w = S*."""
        cut = self.subcohort.cut(potential=True)
        times = self.subcohort.request.times
        steps = self._conditional(cut, self._expected_steps(cut))
        value = cut.read(steps.value("expected_survival"), times)
        paths = _Once(lambda: self._paths(self.subcohort.timeline(potential=True), None, -self.population, None))

        def carry_back(slopes: Slopes, stops: Array) -> Array:
            on = np.asarray(slopes.reference)
            return cut.expected_by_cell(steps, self.weight * self.count, self.population, on, stops)

        def influence(part: slice) -> Array:
            return _scaled(paths().influence("all_cause_survival", times[part]), value[part])

        curves = Curves(cut, steps, self.subcohort.request, paths, carry_back)
        return Estimate(value, None, influence, partial(curves.by_cell, "expected_survival"))

    @cached_property
    def present(self) -> Array:
        return (self.count * self.weight > 0) & self.subcohort.cohort.observed

    @cached_property
    def ending(self) -> Ending:
        cohort = self.subcohort.cohort
        last = float(cohort.exit.max(where=self.present, initial=-1.0))
        last_alive = cohort.exit.max(where=self.present & ~cohort.dead, initial=-1.0)
        if last_alive >= last - TIE or last <= (self.subcohort.request.given or -1.0) + TIE:
            return Ending(last, False, True)
        lost = self.present & ~cohort.dead
        return Ending(last, True, bool((lost if cohort.goes_on is None else lost & ~cohort.goes_on).any()))

    def outlasts(self) -> bool:
        """Whether someone is still at risk at the last requested time, if the curves so far tell."""
        curves = next(iter(self.made.values()), None)
        return self.subcohort.request.breaks is None and curves is not None and bool(curves.steps.n_risk[-1] > 0)

    def followed(self) -> Array:
        """Which of the requested times lie within the follow-up."""
        request = self.subcohort.request
        if self.outlasts():
            return np.ones(len(request.times), bool)
        last = self.ending.last
        if request.breaks is not None and last >= 0:
            end = max(int(np.searchsorted(request.breaks, last - TIE)), 1)
            opening, closing = request.breaks[end - 1 : end + 1]
            if last + TIE >= opening + rules.LAST_INTERVAL_SHARE * (closing - opening):
                last = closing
        return request.times <= last + TIE

    def support(self) -> Support:
        """How many patients the estimates rest on."""
        if self.direct_support is not None:
            return self.direct_support
        curves = next(iter(self.made.values()))
        request = self.subcohort.request
        steps = curves.steps
        start = int(curves.steps.spread)
        slots = np.maximum(curves.cut.slots(request.times), start)
        if request.given is not None:
            start = curves.cut.slots(np.array([request.given]))[0] + 1
        n_risk, n_effective = steps.n_risk[start:], steps.n_effective[start:]
        empty = start + np.flatnonzero(n_risk == 0)
        empty = empty[np.cumsum(np.diff(steps.time, prepend=0.0)[empty]) > LEAST_GAP]
        return Support(
            n_risk=np.append(steps.n_risk, 0.0)[slots],
            n_effective=np.append(steps.n_effective, np.nan)[slots],
            concentrated=first_concentration(steps.time[start:], n_risk, n_effective),
            empty=steps.time[empty[0]] if empty.size else np.inf,
        )

    @property
    def rates(self) -> tuple[Array, Array]:
        """ρ = r* − r**, and r**."""
        reference = self.population if self.reference is None else self.reference
        return self.population - reference, reference

    def _conditional(self, cut: Timeline | LifeTable, steps: Steps) -> Steps:
        given = self.subcohort.request.given
        return steps if given is None else steps.after(cut.slots(np.array([given]))[0])

    def _steps(self, cut: Timeline | LifeTable, growth: Array, reference: Array | None) -> Steps:
        steps = cut.steps(self.weight, self.count, growth, reference, self.subcohort.request.form)
        if steps.n_risk[-1] > 0 or not self.ending.extinct:
            return steps
        # An exponential never reaches 0 by itself.
        after = np.arange(len(steps.time)) > cut.slots(np.array([self.ending.last]))[0]
        return replace(steps, jump=np.where(after & (steps.n_risk == 0), 0.0, steps.jump))

    def _expected_steps(self, cut: Timeline | LifeTable) -> Steps:
        return cut.expected(self.weight, self.count, self.population)

    def _curves(self, name: str, cut: Timeline | LifeTable, growth: Array, reference: Array | None) -> Curves:
        if name in self.made:
            return self.made[name]
        form = self.subcohort.request.form
        steps = self._conditional(cut, self._steps(cut, growth, reference))

        def paths() -> Paths:
            if isinstance(cut, Timeline):
                return self._paths(cut, steps if form == "product-limit" else None, growth, reference)
            return self._paths(self.subcohort.timeline(fine=True), None, growth, reference)

        def carry_back(slopes: Slopes, stops: Array) -> Array:
            # A population that is its own reference leaves the weights alone; any other reference is fixed.
            own = float(reference is population)
            return cut.by_cell(steps, Weighting(weight * count, growth, reference, 1 - own, own, form), slopes, stops)

        weight, count, population = self.weight, self.count, self.population
        self.made[name] = Curves(cut, steps, self.subcohort.request, _Once(paths), carry_back)
        return self.made[name]

    def _paths(self, timeline: Timeline, steps: Steps | None, growth: Array, reference: Array | None) -> Paths:
        """A life table's influence values are those of the product limit in exact time."""
        if steps is None:
            steps = timeline.steps(self.weight, self.count, growth, reference, "product-limit")
            steps = self._conditional(timeline, steps)
        given = self.subcohort.request.given
        first = 0 if given is None else timeline.slots(np.array([given]))[0] + 1
        reference = np.zeros_like(growth) if reference is None else reference
        return Paths(timeline, steps, first, self.weight * (self.count > 0), growth, reference)


def _scaled(values: Array, factor: Array | None) -> Array:
    return values if factor is None else np.multiply(values, factor, out=values)


@dataclass
class _Once:
    """Makes its paths when they are first asked for."""

    make: Callable[[], Paths]
    paths: Paths | None = None

    def __call__(self) -> Paths:
        self.paths = self.paths or self.make()
        return self.paths
