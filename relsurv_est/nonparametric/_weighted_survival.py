"""Sasieni and Brentnall's estimator (4) of relative weighted survival, with its influence function."""

import numpy as np

from .._kernel import slices
from .._types import TIE, Array
from ._influence import BATCH
from ._sample import Estimate, Sample
from ._steps import ratio
from ._support import Support, first_concentration


class _Censoring:
    """The Kaplan-Meier estimate G of staying uncensored, in which deaths come first at a tie."""

    def __init__(self, exit_time: Array, dead: Array, mass: Array) -> None:
        times, position = np.unique(exit_time, return_inverse=True)
        distinct = np.diff(times, prepend=-1.0) > TIE
        self.time, self.slot, self.dead = times[distinct], (np.cumsum(distinct) - 1)[position], dead
        censored, leaving = (np.bincount(self.slot, weights) for weights in (mass * ~dead, mass))
        staying = np.append(np.cumsum(leaving[::-1])[::-1][1:], 0.0)
        hazard = ratio(censored, censored + staying)
        self.survival = np.append(1.0, np.cumprod(1 - hazard))
        self.jump = ratio(np.ones(len(staying)), staying)
        self.compensator = np.append(0.0, np.cumsum(hazard * self.jump))

    def slots_before(self, times: Array) -> Array:
        return np.searchsorted(self.time, times - TIE)

    def influence(self, part: slice, before: Array) -> Array:
        """Each patient's influence, per unit of weight, on −log G just before some times."""
        slot, censored = self.slot[part, None], ~self.dead[part, None]
        return censored * (slot < before) * self.jump[slot] - self.compensator[np.minimum(slot + censored, before)]


def weighted_survival(sample: Sample, measure: str) -> Estimate:
    """U(t) = Σ w(t)·1(alive at t) / (G(t−)·Σ c·S**(t)), or its numerator or denominator alone.

    A patient censored at exactly t is known to be alive then, and G is taken just before t to match.
    """
    cohort, request = sample.cell.cohort, sample.cell.request
    times, position = np.unique(np.append(request.times, request.given or 0.0), return_inverse=True)
    position, start = position[:-1], position[-1]
    growth, reference = (cohort.people.with_rates(rates) for rates in sample.rates)
    censoring = _Censoring(cohort.exit, cohort.dead, cohort.weight * sample.count)
    before = censoring.slots_before(times)
    parts = slices(len(cohort), BATCH // len(times))

    def terms(part: slice) -> tuple[Array, Array]:
        c, last = sample.weight[part, None], cohort.exit[part, None]
        alive = np.where(cohort.dead[part, None], last > times + TIE, last >= times - TIE)
        grown = growth.take(part).hazard_at(np.minimum(times, last))
        return np.where(alive, c * np.exp(grown), 0.0), c * np.exp(-reference.take(part).hazard_at(times))

    kept = terms(parts[0]) if len(parts) == 1 else None
    alive, expected, squares, n_risk = np.zeros((4, len(times)))
    for part in parts:
        w, matched = kept or terms(part)
        for total, values in ((alive, w), (expected, matched), (squares, w**2), (n_risk, w > 0)):
            total += sample.count[part] @ values
    n_effective = ratio(alive**2, squares, np.nan)
    sample.direct_support = Support(
        n_risk[position], n_effective[position], first_concentration(times, n_risk, n_effective), None
    )

    everyone = sample.count @ sample.weight
    top = ratio(alive, censoring.survival[before], np.nan) if measure != "expected_survival" else expected
    value = top / expected if measure == "relative_survival" else top / everyone
    conditional = request.given is not None
    value = ratio(value[position], np.full(len(position), value[start] if conditional else 1.0), np.nan)
    if measure == "expected_survival" or not sample.with_variance:
        return value, np.zeros(len(value))
    sums = sample.influence_sums()
    for part in parts:
        w, matched = kept or terms(part)
        below = matched / expected if measure == "relative_survival" else sample.weight[part, None] / everyone
        influence = (
            w / np.where(alive > 0, alive, 1) - below + cohort.weight[part, None] * censoring.influence(part, before)
        )
        sums.add(part, influence[:, position] - conditional * influence[:, [start]])
    return value, value**2 * sums.variance()
