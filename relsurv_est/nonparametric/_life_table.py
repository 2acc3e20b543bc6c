"""Life-table estimation: follow-up grouped into intervals (a, b]."""

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from ..cohort._cohort import Cohort
from ..core._kernel import kernel, slices, thread_map
from ..core._types import TIE, Array
from ._engine import integrate
from ._steps import Steps, ratio
from ._timeline import Timeline


class Sum(IntEnum):
    """Sums over the patients at risk in an interval. w is the weight at the interval's middle."""

    N = 0
    DEATHS = 1
    WITHDRAWN = 2
    TIME = 3
    W = 4
    W_SQUARES = 5
    W_DEATHS = 6
    W_DEATH_SQUARES = 7
    W_WITHDRAWN = 8
    W_TIME = 9
    #: w·∫ρ over the whole interval, halved for those who die or withdraw.
    W_GROWTH = 10
    #: w·∫ρ and w·∫r** over the time at risk.
    W_GROWTH_AT_RISK = 11
    W_REFERENCE_AT_RISK = 12
    #: The weight as the interval opens, and that times exp(−∫r**) over the whole interval.
    OPENING = 13
    OPENING_SURVIVING = 14


_N_SUMS = len(Sum)


@kernel
def _interval_sums(people: tuple, reference: Array, follow_up: tuple, weight: Array, breaks: Array) -> Array:
    entry, exit_, dead, count = follow_up
    sums = np.zeros((len(breaks), _N_SUMS))
    for i in range(len(weight)):
        if count[i] == 0 or weight[i] == 0 or (entry[i] > TIE and exit_[i] <= entry[i] + TIE) or exit_[i] < 0:
            continue
        opening = weight[i]
        for k in range(1, len(breaks)):
            a, b = breaks[k - 1], breaks[k]
            early = integrate(people, reference, i, a, (a + b) / 2)
            late = integrate(people, reference, i, (a + b) / 2, b)
            growth, hazard = early[0] + late[0], early[1] + late[1]
            ends = exit_[i] <= b + TIE
            if entry[i] < b - TIE:
                dies, withdraws = ends and dead[i], not dead[i] and exit_[i] < b - TIE
                start, stop = max(entry[i], a), min(exit_[i], b)
                at_risk = (growth, hazard) if start == a and stop == b else integrate(people, reference, i, start, stop)
                w = opening * math.exp(early[0])
                mass, row = count[i] * w, sums[k]
                row[Sum.N.value] += count[i]
                row[Sum.DEATHS.value] += count[i] * dies
                row[Sum.WITHDRAWN.value] += count[i] * withdraws
                row[Sum.TIME.value] += count[i] * (stop - start)
                row[Sum.W.value] += mass
                row[Sum.W_SQUARES.value] += mass * w
                row[Sum.W_DEATHS.value] += mass * dies
                row[Sum.W_DEATH_SQUARES.value] += mass * w * dies
                row[Sum.W_WITHDRAWN.value] += mass * withdraws
                row[Sum.W_TIME.value] += mass * (stop - start)
                row[Sum.W_GROWTH.value] += mass * growth * (0.5 if dies or withdraws else 1.0)
                row[Sum.W_GROWTH_AT_RISK.value] += mass * at_risk[0]
                row[Sum.W_REFERENCE_AT_RISK.value] += mass * at_risk[1]
                row[Sum.OPENING.value] += count[i] * opening
                row[Sum.OPENING_SURVIVING.value] += count[i] * opening * math.exp(-hazard)
            if ends:
                break
            opening *= math.exp(growth)
    return sums


class LifeTable:
    """A cohort's follow-up cut at fixed breaks. Slot k is the interval that ends at break k; slot 0 is empty.

    The actuarial estimator assumes that everyone in an interval was there at its start. With ``by_hazard``
    each interval's deaths over its person-time is transformed instead.
    """

    def __init__(self, cohort: Cohort, breaks: Array, *, by_hazard: bool) -> None:
        self.cohort, self.time, self.by_hazard = cohort, breaks, by_hazard

    def slots(self, times: Array) -> Array:
        """The interval that holds each time; one past the last for a time beyond it."""
        return np.searchsorted(self.time, times - TIE)

    def read(self, values: Array, times: Array) -> Array:
        """Values at the breaks, joined by straight lines."""
        slot = np.minimum(self.slots(times), len(self.time) - 1)
        on_break = np.abs(self.time[slot] - times) <= TIE
        return np.where(on_break, values[slot], np.interp(times, self.time, values, right=np.nan))

    def sums(self, weight: Array, count: Array, growth: Array, reference: Array | None) -> Array:
        cohort, people = self.cohort, self.cohort.people.with_rates(growth)
        rates = np.zeros_like(growth) if reference is None else reference

        def task(part: slice) -> Array:
            follow_up = (cohort.entry[part], cohort.exit[part], cohort.dead[part], count[part])
            return _interval_sums(people.take(part).arrays, rates, follow_up, weight[part], self.time)

        return np.sum(thread_map(task, slices(len(weight), 50_000)), axis=0).T

    def steps(self, weight: Array, count: Array, growth: Array, reference: Array | None, form: str) -> Steps:
        return self.steps_from(self.sums(weight, count, growth, reference))

    def steps_from(self, sums: Array) -> Steps:
        """With zero reference rates this is Pohar Perme's life table, and with the population's Ederer II's."""
        deaths, squares = sums[Sum.W_DEATHS], sums[Sum.W_DEATH_SQUARES]
        if self.by_hazard:
            per_time = ratio(np.diff(self.time, prepend=0.0), sums[Sum.W_TIME])
            instant = (deaths > 0) & (per_time == 0)
            jump, variance = np.where(instant, 0.0, np.exp(-deaths * per_time)), squares * per_time**2
            drift, reference = sums[Sum.W_GROWTH_AT_RISK] * per_time, sums[Sum.W_REFERENCE_AT_RISK] * per_time
        else:
            exposed = sums[Sum.W] - sums[Sum.W_WITHDRAWN] / 2
            jump, variance = 1 - ratio(deaths, exposed), ratio(squares, exposed * (exposed - deaths))
            drift = ratio(sums[Sum.W_GROWTH], exposed - deaths / 2)
            reference = -np.log(ratio(sums[Sum.OPENING_SURVIVING], sums[Sum.OPENING], 1.0))
        relative = jump * np.exp(drift + reference)
        return Steps(
            time=self.time,
            drift=drift,
            jump=jump,
            variance=variance,
            reference=reference,
            other=-np.expm1(-reference) * (1 + relative) / 2,  # Cronin and Feuer.
            n_risk=sums[Sum.N],
            weight=sums[Sum.W],
            n_effective=ratio(sums[Sum.W] ** 2, sums[Sum.W_SQUARES], np.nan),
            spread=True,
        )

    def expected(self, weight: Array, count: Array, rates: Array) -> Steps:
        """Steps whose ``reference`` is the hazard of a matched population that is followed as this cohort is."""
        return self.steps_from(self.sums(weight, count, -rates, rates))


class LateEntryTable(LifeTable):
    """A life table whose intervals are filled from exact times.

    Under late entry nobody need be present as an interval opens, so the actuarial estimate does not apply. Deaths
    over person-time would take the hazard as constant through the interval, which in the first year it is not.
    """

    def __init__(self, cohort: Cohort, breaks: Array) -> None:
        super().__init__(cohort, breaks, by_hazard=True)
        self.timeline = Timeline(cohort, breaks[-1:], breaks, fine=True, exact_ends=breaks)

    def steps(self, weight: Array, count: Array, growth: Array, reference: Array | None, form: str) -> Steps:
        exact = self.timeline.steps(weight, count, growth, reference, form)
        # Deaths at time 0 belong to the first interval.
        interval = np.maximum(self.slots(exact.time), 1)

        def summed(values: Array) -> Array:
            return np.bincount(interval, values, len(self.time))

        with np.errstate(divide="ignore"):
            log_jump = np.log(np.maximum(exact.jump, 0))
        lived = np.cumsum(np.maximum(log_jump, -50) + exact.drift)
        before = np.append(0.0, lived[:-1])
        since_opening = before - before[np.searchsorted(interval, interval)]
        return replace(
            super().steps(weight, count, growth, reference, form),
            drift=summed(exact.drift),
            jump=np.exp(summed(log_jump)),
            variance=summed(exact.variance),
            reference=summed(exact.reference),
            other=summed(exact.other * np.exp(since_opening)),
        )
