"""Life-table estimation: follow-up grouped into intervals (a, b]."""

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from ...cohort._cohort import Cohort
from ...core._kernel import inline, kernel, slices, thread_map
from ...core._types import TIE, Array
from ...population._exposure import Ledger, by_cell, note_at, settle
from ..risk_sets._engine import integrate
from ..risk_sets._slopes import Slopes, Weighting
from ..risk_sets._steps import Steps, ratio
from ..risk_sets._timeline import Timeline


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


@inline
def _never_at_risk(entry: float, exit_time: float) -> bool:
    return (entry > TIE and exit_time <= entry + TIE) or exit_time < 0


@inline
def _through(people: tuple, reference: Array, i: int, a: float, b: float) -> tuple[float, float, float]:
    """∫ρ over the first half of an interval, and ∫ρ and ∫r** over the whole of it."""
    early, late = integrate(people, reference, i, a, (a + b) / 2), integrate(people, reference, i, (a + b) / 2, b)
    return early[0], early[0] + late[0], early[1] + late[1]


@kernel
def _interval_sums(people: tuple, reference: Array, follow_up: tuple, weight: Array, breaks: Array) -> Array:
    entry, exit_, dead, count = follow_up
    sums = np.zeros((len(breaks), _N_SUMS))
    for i in range(len(weight)):
        if count[i] == 0 or weight[i] == 0 or _never_at_risk(entry[i], exit_[i]):
            continue
        opening = weight[i]
        for k in range(1, len(breaks)):
            a, b = breaks[k - 1], breaks[k]
            early, growth, hazard = _through(people, reference, i, a, b)
            ends = exit_[i] <= b + TIE
            if entry[i] < b - TIE:
                dies = ends and dead[i]
                withdraws = not dead[i] and exit_[i] < b - TIE
                start = max(entry[i], a)
                stop = min(exit_[i], b)
                at_risk = (growth, hazard) if start == a and stop == b else integrate(people, reference, i, start, stop)
                w = opening * math.exp(early)
                mass = count[i] * w
                row = sums[k]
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


@kernel
def _carry_back(ledger: Ledger, people: tuple, rates: tuple, follow_up: tuple, intervals: tuple, on: Array) -> None:
    """Note the derivatives of Σ on·``_interval_sums``, each interval's in its column.

    ``rates`` are r**, and the derivatives of ρ and of r** with respect to the population's rate.
    """
    reference, by_growth, by_reference = rates
    breaks, columns = intervals
    entry, exit_, dead, mass = follow_up
    for i in range(len(mass)):
        piece = ledger.first[i]
        opening = mass[i]
        column = 0
        if piece == ledger.first[i + 1] or _never_at_risk(entry[i], exit_[i]):
            continue
        for k in range(1, len(breaks)):
            a, b, column = breaks[k - 1], breaks[k], columns[k]
            early, growth, hazard = _through(people, reference, i, a, b)
            ends = exit_[i] <= b + TIE
            if entry[i] < b - TIE:
                dies = ends and dead[i]
                withdraws = not dead[i] and exit_[i] < b - TIE
                start = max(entry[i], a)
                stop = min(exit_[i], b)
                own = (growth, hazard) if start == a and stop == b else integrate(people, reference, i, start, stop)
                w = opening * math.exp(early)
                on_growth = on[k, Sum.W_GROWTH.value] * (0.5 if dies or withdraws else 1.0)
                on_own = on[k, Sum.W_GROWTH_AT_RISK.value], on[k, Sum.W_REFERENCE_AT_RISK.value]
                on_w = on[k, Sum.W.value] + on[k, Sum.W_DEATHS.value] * dies + on[k, Sum.W_WITHDRAWN.value] * withdraws
                on_w += on[k, Sum.W_TIME.value] * (stop - start) + on_growth * growth
                on_w += on_own[0] * own[0] + on_own[1] * own[1]
                surviving = opening * math.exp(-hazard) * on[k, Sum.OPENING_SURVIVING.value]
                whole = by_growth * w * on_growth - by_reference * surviving
                at_risk = w * (by_growth * on_own[0] + by_reference * on_own[1])
                as_it_opens = by_growth * (opening * on[k, Sum.OPENING.value] + surviving)
                piece = note_at(ledger, i, piece, column, a, as_it_opens - whole)
                note_at(ledger, i, piece, column, (a + b) / 2, by_growth * w * on_w)
                note_at(ledger, i, piece, column, b, whole)
                if at_risk != 0:
                    note_at(ledger, i, piece, column, start, -at_risk)
                    note_at(ledger, i, piece, column, stop, at_risk)
            if ends:
                break
            opening *= math.exp(growth)
        settle(ledger, i, column + 1)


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
        cohort = self.cohort
        people = self.cohort.people.with_rates(growth)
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
            jump = np.where(instant, 0.0, np.exp(-deaths * per_time))
            variance = squares * per_time**2
            drift, reference = sums[Sum.W_GROWTH_AT_RISK] * per_time, sums[Sum.W_REFERENCE_AT_RISK] * per_time
        else:
            exposed = sums[Sum.W] - sums[Sum.W_WITHDRAWN] / 2
            jump = 1 - ratio(deaths, exposed)
            variance = ratio(squares, exposed * (exposed - deaths))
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
            sums=sums,
        )

    def expected(self, weight: Array, count: Array, rates: Array) -> Steps:
        """Steps whose ``reference`` is the hazard of a matched population that is followed as this cohort is."""
        return self.steps_from(self.sums(weight, count, -rates, rates))

    def expected_by_cell(self, steps: Steps, mass: Array, rates: Array, on: Array, stops: Array) -> Array:
        """As `by_cell`, for the steps of `expected` and slopes on their ``reference``."""
        return self.by_cell(steps, Weighting(mass, -rates, rates, -1.0, 1.0, ""), Slopes(reference=on), stops)

    def between(self, times: Array) -> tuple[Array, Array, Array]:
        """The slots before and after each time, and the share of the later one in what `read` gives."""
        after = np.minimum(self.slots(times), len(self.time) - 1)
        before = np.where(times < self.time[after] - TIE, after - 1, after)
        return before, after, ratio(times - self.time[before], self.time[after] - self.time[before], 1.0)

    def by_cell(self, steps: Steps, weighting: Weighting, slopes: Slopes, stops: Array) -> Array:
        """The derivatives of Σ slopes·steps over the slots up to each of some rising ones; of shape (stops, cells)."""
        cohort = self.cohort
        people = self.cohort.people.with_rates(weighting.growth)
        breaks = self.time[: stops[-1] + 1]
        on = self._on_sums(steps, slopes)
        intervals = (breaks, np.searchsorted(stops, np.arange(len(breaks))))
        reference = np.zeros_like(people.rates) if weighting.reference is None else weighting.reference
        rates = reference, weighting.by_growth, weighting.by_reference
        reach = breaks[np.minimum(np.maximum(self.slots(cohort.exit), 1), len(breaks) - 1)] * (weighting.mass > 0)

        def fill(part: slice, ledger: Ledger) -> None:
            follow_up = cohort.entry[part], cohort.exit[part], cohort.dead[part], weighting.mass[part]
            _carry_back(ledger, people.take(part).arrays, rates, follow_up, intervals, on)

        return np.cumsum(by_cell(people, reach, len(stops), fill), axis=0)

    def _on_sums(self, steps: Steps, slopes: Slopes) -> Array:
        """`steps_from`, backwards: the derivatives with respect to the sums, of shape (slots, sums)."""
        sums = steps.sums
        one = np.ones(len(self.time))
        assert sums is not None
        relative = steps.jump * np.exp(steps.drift + steps.reference)
        on_relative = slopes.other * -np.expm1(-steps.reference) * relative / 2
        on_jump, on_drift = slopes.jump + on_relative, slopes.drift + on_relative
        on_reference = slopes.reference + on_relative + slopes.other * np.exp(-steps.reference) * (1 + relative) / 2
        on = np.zeros(sums.shape)
        deaths = sums[Sum.W_DEATHS]
        if self.by_hazard:
            per_time = ratio(np.diff(self.time, prepend=0.0), sums[Sum.W_TIME])
            on[Sum.W_DEATHS] = -on_jump * per_time
            on[Sum.W_GROWTH_AT_RISK], on[Sum.W_REFERENCE_AT_RISK] = on_drift * per_time, on_reference * per_time
            on[Sum.W_TIME] = -ratio((on * sums).sum(axis=0), sums[Sum.W_TIME])
        else:
            exposed = sums[Sum.W] - sums[Sum.W_WITHDRAWN] / 2
            on_left = on_jump * ratio(one, exposed - deaths)
            on[Sum.W_GROWTH] = on_drift * ratio(one, exposed - deaths / 2)
            on[Sum.W] = on_left * ratio(deaths, exposed) - on[Sum.W_GROWTH] * steps.drift
            on[Sum.W_WITHDRAWN], on[Sum.W_DEATHS] = -on[Sum.W] / 2, on[Sum.W_GROWTH] * steps.drift / 2 - on_left
            on[Sum.OPENING] = on_reference * ratio(one, sums[Sum.OPENING])
            on[Sum.OPENING_SURVIVING] = -on_reference * ratio(one, sums[Sum.OPENING_SURVIVING])
        return np.ascontiguousarray(on.T)


class LateEntryTable(LifeTable):
    """A life table whose intervals are filled from exact times.

    Under late entry nobody need be present as an interval opens, so the actuarial estimate does not apply. Deaths
    over person-time would take the hazard as constant through the interval, which in the first year it is not.
    """

    def __init__(self, cohort: Cohort, breaks: Array) -> None:
        super().__init__(cohort, breaks, by_hazard=True)
        self.timeline = Timeline(cohort, breaks[-1:], breaks, fine=True, exact_ends=breaks)
        # Deaths at time 0 belong to the first interval.
        self.interval = np.maximum(self.slots(self.timeline.time), 1)

    def steps(self, weight: Array, count: Array, growth: Array, reference: Array | None, form: str) -> Steps:
        exact = self.timeline.steps(weight, count, growth, reference, form)

        def summed(values: Array) -> Array:
            return np.bincount(self.interval, values, len(self.time))

        with np.errstate(divide="ignore"):
            log_jump = np.log(np.maximum(exact.jump, 0))
        return replace(
            super().steps(weight, count, growth, reference, form),
            drift=summed(exact.drift),
            jump=np.exp(summed(log_jump)),
            variance=summed(exact.variance),
            reference=summed(exact.reference),
            other=summed(exact.other * self._since_opening(exact)),
            exact=exact,
        )

    def _since_opening(self, exact: Steps) -> Array:
        """The survival from the start of its interval until each exact slot opens."""
        lived = np.cumsum(np.log(np.maximum(exact.jump, np.exp(-50))) + exact.drift)
        before = np.append(0.0, lived[:-1])
        return np.exp(before - before[np.searchsorted(self.interval, self.interval)])

    def by_cell(self, steps: Steps, weighting: Weighting, slopes: Slopes, stops: Array) -> Array:
        exact, interval = steps.exact, self.interval
        assert exact is not None
        on = Slopes(*(np.broadcast_to(own, len(self.time))[interval] for own in slopes))
        alive = self._since_opening(exact)
        running = np.cumsum(exact.other * alive)
        later = on.other * (running[np.searchsorted(interval, interval, side="right") - 1] - running)
        on = Slopes(on.jump + later, on.drift + later, on.reference, on.other * alive)
        return self.timeline.by_cell(exact, weighting, on, self.timeline.slots(self.time[stops]))
