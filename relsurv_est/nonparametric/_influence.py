"""Variances from influence values, for estimates that depend on who the patients are as well as on their deaths.

The chance of dying of other causes is mostly a mean of population rates. Its error comes more from the mix of
ages in the sample than from the deaths, and the usual martingale variance sees only the deaths.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core._kernel import kernel, one_blas_thread, slices, thread_map
from ..core._types import Array
from ._engine import integrate
from ._steps import Steps, ratio
from ._timeline import Timeline

#: Influence values are held for this many patients × times at once.
_BATCH = 1 << 17
#: A patient's weight and rates are taken at their means over stretches of at most this many years.
_STRETCH = 1.0


def batches(n_patients: int, n_times: int) -> list[slice]:
    return slices(n_patients, max(_BATCH // n_times, 256))


@dataclass(frozen=True)
class Influence:
    """How patients' influence values add up to a variance.

    Standardising by weights fixes each stratum's share, which takes the differences between strata out of the
    variance. ``strata`` are then the patients' strata, and ``own_weight`` their part in those shares.
    """

    count: Array
    strata: Array | None
    own_weight: Array

    def variance(self, n_times: int, of: Callable[[slice], Array]) -> Array:
        """``of`` gives the influence values of one of the ``batches``, of shape (times, patients)."""
        size = 0 if self.strata is None else int(self.strata.max()) + 1

        def sums(part: slice) -> Array:
            influence, count = of(part), self.count[part]
            if self.strata is None:
                return (influence**2 @ count)[None]
            member = (self.strata[part] == np.arange(size)[:, None]) * count
            return np.vstack(
                [influence**2 @ count, member @ influence.T, (member * self.own_weight[part]) @ influence.T]
            )

        with one_blas_thread():
            totals = np.sum(thread_map(sums, batches(len(self.count), n_times)), axis=0)
        if self.strata is None:
            return totals[0]
        mass, mass_squares = (np.bincount(self.strata, self.count * self.own_weight**power) for power in (1, 2))
        mean = totals[1 : size + 1] / np.where(mass > 0, mass, 1)[:, None]
        return np.maximum(totals[0] + (mean * (mean * mass_squares[:, None] - 2 * totals[size + 1 :])).sum(axis=0), 0)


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

    ``tables`` has shape (slots, integrals, 4); the result has shape (integrals, wanted stops, patients).
    """
    entry, exit_, dead = follow_up
    result = np.zeros((tables.shape[1], wanted.sum(), len(weight)))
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
                    result[j, column, i] = total[j]
                column += 1
    return result


def other_cause_variance(
    timeline: Timeline,
    steps: Steps,
    first: int,
    times: Array,
    weight: Array,
    rates: tuple[Array, Array],
    influence: Influence,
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
    stacked, people = np.ascontiguousarray(np.stack(tables, axis=1)), timeline.cohort.people.with_rates(rates[0])

    def of(part: slice) -> Array:
        follow_up = (timeline.entry[part], timeline.exit[part], timeline.cohort.dead[part])
        present = weight[part] * (influence.count[part] > 0)
        integrals = _patient_integrals(
            people.take(part).arrays, rates[1], follow_up, present, time, stops, wanted, stacked
        )
        return np.einsum("jt,jti->ti", factors, integrals[:, position])

    return influence.variance(len(times), of)
