"""Each patient's influence on the measures of a weighted estimator.

With W = Σw, patient i moves the all-cause hazard by dMᵢ = wᵢ(dNᵢ − ρᵢ·du − dH)/W, and the mean reference hazard by
dKᵢ = wᵢ(rᵢ**·du − dH**)/W. Every measure's influence is a sum of a few integrals of those two.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core._kernel import kernel, slices, thread_map
from ...core._series import REACH, exponential
from ...core._types import Array
from ...population._walk import band, cross
from ._engine import integrate
from ._steps import Steps, ratio
from ._timeline import Timeline

#: Integrals are made for this many patients × times at once.
_BATCH = 1 << 17
#: A patient's weight and rates are taken at their means over stretches of at most this many years.
_STRETCH = 1.0


def batches(n_patients: int, n_times: int) -> list[slice]:
    return slices(n_patients, max(_BATCH // n_times, 256))


@kernel
def _patient_integrals(
    people: tuple, reference: Array, follow_up: tuple, grid: tuple, tables: Array, factors: Array, result: Array
) -> None:
    """∫w(r**·dT₀ + ρ·dT₁ + dT₂ + T₃·dN) over each patient's time at risk, up to each wanted stop.

    ``tables`` has shape (slots, integrals, 4), and ``factors``, which combine the integrals, (integrals, wanted stops).
    ``result`` has shape (patients, wanted stops) and starts as zeros.
    """
    age, year, stratum, age_ends, year_ends, growths = people
    entry, exit_, dead, weight = follow_up
    time, stops, wanted = grid
    total = np.zeros(tables.shape[1])
    n_columns = np.uint64(result.shape[1])
    for i in range(len(weight)):
        low, column = np.uint64(entry[i]), np.uint64(0)
        if not (weight[i] > 0 and low < len(time) and (low == 0 or low < exit_[i])):
            continue
        t = time[low]
        w = weight[i] * math.exp(integrate(people, reference, i, 0.0, t)[0]) if low > 0 else weight[i]
        a = band(age_ends, age[i] + t)
        y = band(year_ends, year[i] + t)
        s = stratum[i]
        edge = min(age_ends[a] - age[i], year_ends[y] - year[i])
        rho = growths[s, y, a]
        rate = reference[s, y, a]
        for j in range(len(total)):
            total[j] = w * (tables[0, j, 2] + tables[0, j, 3] * (dead[i] and exit_[i] == 0)) if low == 0 else 0.0
        for k in range(len(stops)):
            high = np.uint64(min(stops[k], exit_[i]))
            if high > low:
                end = time[high]
                mean_rho = rho
                mean_rate = rate
                length = end - t
                if edge < end:
                    growth = hazard = 0.0
                    while edge < end:
                        if edge > t:
                            growth = growth + rho * (edge - t)
                            hazard = hazard + rate * (edge - t)
                            t = edge
                        _, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], end, a, y)
                        edge = min(age_ends[a] - age[i], year_ends[y] - year[i])
                        rho, rate = growths[s, y, a], reference[s, y, a]
                    mean_rho, mean_rate = (growth + rho * (end - t)) / length, (hazard + rate * (end - t)) / length
                z = mean_rho * length / 2
                half = exponential(z) if abs(z) < REACH else math.exp(z)
                middle = w * half
                w = w * (half * half)
                dying = w * (dead[i] and exit_[i] == high)
                for j in range(len(total)):
                    flow = mean_rate * (tables[high, j, 0] - tables[low, j, 0])
                    flow += mean_rho * (tables[high, j, 1] - tables[low, j, 1])
                    total[j] += middle * (flow + tables[high, j, 2] - tables[low, j, 2]) + dying * tables[high, j, 3]
                low, t = high, end
            if low >= exit_[i]:
                break
            if wanted[k]:
                value = 0.0
                for j in range(len(total)):
                    value += factors[j, column] * total[j]
                result[i, column] = value
                column += np.uint64(1)
        for j in range(len(total)):
            final = total[j]
            for later in range(column, n_columns):
                result[i, later] += factors[j, later] * final


class Integrand(NamedTuple):
    """By slot: what multiplies dM at the deaths and through the slot, and what multiplies S·dK and dK."""

    deaths: Array | float = 0.0
    drift: Array | float = 0.0
    crude: Array | float = 0.0
    reference: float = 0.0


@dataclass(frozen=True)
class Paths:
    """The patients of one weighted estimator, with the steps that they made together."""

    timeline: Timeline
    steps: Steps
    #: The first slot that counts.
    first: int
    #: Each patient's weight at diagnosis; 0 for one who is not in the sample.
    weight: Array
    #: ρ and r**, on the axes of the timeline's people.
    growth: Array
    reference: Array

    def influence(self, measure: str, times: Array) -> Array:
        """Of shape (patients, times). For the three kinds of survival it is the influence on the logarithm."""
        steps = self.steps
        time = steps.time
        slots = self._slots(times)
        one = np.ones(len(times))
        on_hazard = Integrand(deaths=1.0, drift=1.0)
        logs = {
            "relative_survival": Integrand(deaths=-1.0, drift=-1.0, reference=1.0),
            "all_cause_survival": Integrand(deaths=-1.0, drift=-1.0),
            "expected_survival": Integrand(reference=-1.0),
        }
        if measure in logs:
            return self.integrals([logs[measure]], times, one[None])
        survival, other = steps.survival(), steps.crude_other()
        if measure == "all_cause_death":
            return self.integrals([on_hazard], times, survival[slots][None])

        # On F(t) = ∫S·dH** it is ∫S·dK − ∫(F(t) − F)·dM, and on the disease's share that of 1 − S − F.
        gain, width = np.diff(other, prepend=0.0), np.diff(time, prepend=0.0)
        on_other = Integrand(deaths=other, drift=other - gain / 2, crude=1.0)
        if measure == "crude_other":
            return self.integrals([on_other, on_hazard], times, np.array([one, -other[slots]]))
        if measure == "crude_disease":
            return self.integrals([on_other, on_hazard], times, np.array([-one, (survival + other)[slots]]))
        # Years lost are the areas under those. The disease's are t less the area under S + F.
        area = steps.area(other, other) if measure == "years_lost_other" else steps.spared()
        sign = 1 if measure == "years_lost_other" else -1
        middle = time - width / 2
        earlier = (area + np.append(0.0, area[:-1])) / 2
        moment = Integrand(deaths=time * other - area, drift=middle * (other - gain / 2) - earlier, crude=middle)
        return self.integrals([on_other, on_hazard, moment], times, sign * np.array([time[slots], -area[slots], -one]))

    def _slots(self, times: Array) -> Array:
        return np.minimum(self.timeline.slots(times), len(self.steps.time) - 1)

    def integrals(self, integrands: Sequence[Integrand], times: Array, factors: Array) -> Array:
        """Each patient's integrals up to each time, combined by ``factors`` of shape (integrands, times).

        Times that share a slot must share their factors.
        """
        timeline = self.timeline
        time = self.steps.time
        slots = self._slots(times)
        yearly = timeline.slots(np.arange(0, min(time[slots.max()], timeline.cohort.exit.max()), _STRETCH))
        stops = np.union1d(slots, yearly).astype(np.int64)
        distinct, first, position = np.unique(slots, return_index=True, return_inverse=True)
        tables = np.ascontiguousarray(np.stack([self._table(integrand) for integrand in integrands], axis=1))
        people = timeline.cohort.people.with_rates(self.growth)
        grid = (time, stops, np.isin(stops, slots))
        result = np.zeros((len(self.weight), len(distinct)))
        factors = np.ascontiguousarray(factors[:, first])

        def task(part: slice) -> None:
            follow_up = (timeline.entry[part], timeline.exit[part], timeline.cohort.dead[part], self.weight[part])
            _patient_integrals(people.take(part).arrays, self.reference, follow_up, grid, tables, factors, result[part])

        thread_map(task, batches(len(result), len(times)))
        return result if np.array_equal(distinct, slots) else result[:, position]

    def _table(self, integrand: Integrand) -> Array:
        """The kernel's T. Through a slot S/W is constant, and the rest are taken at its middle."""
        steps = self.steps
        deaths, drift, crude, reference = integrand
        width = np.diff(steps.time, prepend=0.0)
        before = np.append(1.0, steps.survival()[:-1])
        share = ratio(1.0 * (np.arange(len(width)) >= self.first), steps.weight)
        at_death = ratio(share, steps.jump)
        flowing = share * np.exp(steps.drift / 2)
        on_rate = crude * before * np.exp(steps.drift) * share + reference * flowing
        centring = (drift * steps.drift - crude * before * steps.other - reference * steps.reference) * flowing
        centring -= deaths * (1 - steps.jump) * at_death
        running = np.cumsum([on_rate * width, -drift * flowing * width, centring], axis=1)
        return np.vstack([running, deaths * at_death]).T
