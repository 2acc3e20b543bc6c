"""Variances from influence values, for estimates that depend on who the patients are as well as on their deaths.

The chance of dying of other causes is mostly a mean of population rates. Its error comes more from the mix of
ages in the sample than from the deaths, and the usual martingale variance sees only the deaths.
"""

import math

import numpy as np

from .._kernel import kernel, slices
from .._types import Array
from ._engine import integrate
from ._steps import Steps, ratio
from ._timeline import Timeline

#: Influence values are held for this many patients × times at once.
BATCH = 1 << 20
#: A patient's weight and rates are taken at their means over stretches of at most this many years.
_STRETCH = 0.5


class InfluenceSums:
    """The sum of squared influence values, taken in batches of patients.

    Standardising by weights fixes each stratum's share, which takes the differences between strata out of the
    variance. ``strata`` are then the patients' strata, and ``own_weight`` their sampling weights.
    """

    def __init__(self, n_times: int, count: Array, strata: Array | None, own_weight: Array) -> None:
        self.count, self.strata, self.own_weight = count, strata, own_weight
        self.size = 0 if strata is None else int(strata.max()) + 1
        self.squares = np.zeros(n_times)
        self.totals = np.zeros((2, self.size, n_times))

    def add(self, part: slice, influence: Array) -> None:
        self.squares += self.count[part] @ influence**2
        if self.strata is not None:
            member = (self.strata[part] == np.arange(self.size)[:, None]) * self.count[part]
            self.totals += [member @ influence, (member * self.own_weight[part]) @ influence]

    def variance(self) -> Array:
        if self.strata is None:
            return self.squares
        mass, mass_squares = (np.bincount(self.strata, self.count * self.own_weight**power) for power in (1, 2))
        mean = self.totals[0] / np.where(mass > 0, mass, 1)[:, None]
        return np.maximum(self.squares + (mean * (mean * mass_squares[:, None] - 2 * self.totals[1])).sum(axis=0), 0)


@kernel
def _patient_integrals(
    people: tuple,
    reference: Array,
    follow_up: tuple,
    weight: Array,
    time: Array,
    stops: Array,
    wanted: Array,
    tables: Array,
) -> Array:
    """∫w(r**·dT₀ + ρ·dT₁ + dT₂ + T₃·dN) over each patient's time at risk, up to each wanted stop.

    ``tables`` has shape (slots, integrals, 4); the result has shape (patients, wanted stops, integrals).
    """
    entry, exit_, dead = follow_up
    result = np.zeros((len(weight), wanted.sum(), tables.shape[1]))
    total = np.zeros(tables.shape[1])
    for i in range(len(weight)):
        low, column = entry[i], 0
        seen = weight[i] > 0 and low < len(time) and (low == 0 or low < exit_[i])
        if not seen:
            continue
        w = weight[i] * math.exp(integrate(people, reference, i, 0.0, time[low])[0]) if low > 0 else weight[i]
        for j in range(len(total)):
            total[j] = w * (tables[0, j, 2] + tables[0, j, 3] * (dead[i] and exit_[i] == 0)) if low == 0 else 0.0
        for k in range(len(stops)):
            high = min(stops[k], exit_[i])
            if high > low:
                length = time[high] - time[low]
                growth, hazard = integrate(people, reference, i, time[low], time[high])
                half = math.exp(growth / 2)
                middle, w = w * half, w * half * half
                dying = w * (dead[i] and exit_[i] == high)
                for j in range(len(total)):
                    by_rates = hazard * (tables[high, j, 0] - tables[low, j, 0])
                    by_rates += growth * (tables[high, j, 1] - tables[low, j, 1])
                    total[j] += middle * (by_rates / length + tables[high, j, 2] - tables[low, j, 2])
                    total[j] += dying * tables[high, j, 3]
                low = high
            if wanted[k]:
                for j in range(len(total)):
                    result[i, column, j] = total[j]
                column += 1
    return result


def other_cause_variance(
    timeline: Timeline,
    steps: Steps,
    first: int,
    times: Array,
    weight: Array,
    rates: tuple[Array, Array],
    sums: InfluenceSums,
    *,
    years: bool,
) -> Array:
    """The variance of F(t) = ∫S·dH**, or with ``years`` of its area L(t), counting slots from ``first`` on.

    Patient i moves dH** by wᵢ(rᵢ** − r̄**)/Σw, and the all-cause hazard by dMᵢ = wᵢ(dNᵢ − ρᵢ − dH)/Σw. Their
    influence on F(t) is ∫S·wᵢ(rᵢ** − r̄**)/Σw − ∫(F(t) − F)·dMᵢ, and on L(t) the integral of that.
    """
    time, other = steps.time, steps.crude_other()
    lost, width = steps.area(other, other), np.diff(time, prepend=0.0)
    share = ratio(1.0 * (np.arange(len(time)) >= first), steps.weight)
    at_death = ratio(share, steps.jump)
    # Through a slot S/Σw is constant, and the rest are taken at its middle.
    per_weight = np.append(1.0, steps.survival()[:-1]) * np.exp(steps.drift) * share
    flowing, gain = share * np.exp(steps.drift / 2), np.diff(other, prepend=0.0)

    def table(on_rate: Array | float, on_deaths: Array | float, on_drift: Array | float) -> Array:
        centring = (on_drift * steps.drift - on_rate * gain) * flowing - on_deaths * (1 - steps.jump) * at_death
        running = np.cumsum([on_rate * per_weight * width, -on_drift * flowing * width, centring], axis=1)
        return np.vstack([running, on_deaths * at_death]).T

    tables = [table(1.0, other, other - gain / 2), table(0.0, 1.0, 1.0)]
    slots = np.minimum(timeline.slots(times), len(time) - 1)
    factors = [np.ones(len(slots)), -other[slots]]
    if years:
        moment, middle = time * other - lost, time - width / 2
        tables.append(table(middle, moment, moment - middle * gain / 2))
        factors = [time[slots], -lost[slots], -np.ones(len(slots))]
    stops = np.union1d(slots, timeline.slots(np.arange(0, time[-1], _STRETCH))).astype(np.int64)
    wanted, position = np.isin(stops, slots), np.unique(slots, return_inverse=True)[1]
    stacked, people = (np.ascontiguousarray(np.stack(tables, axis=1)), timeline.cohort.people.with_rates(rates[0]))
    for part in slices(len(weight), BATCH // len(times)):
        follow_up = (timeline.entry[part], timeline.exit[part], timeline.cohort.dead[part])
        present = weight[part] * (sums.count[part] > 0)
        integrals = _patient_integrals(
            people.take(part).arrays, rates[1], follow_up, present, time, stops, wanted, stacked
        )
        sums.add(part, sum(integrals[:, position, j] * factor for j, factor in enumerate(factors)))  # type: ignore[arg-type]
    return sums.variance()
