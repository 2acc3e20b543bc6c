"""Sasieni and Brentnall's estimator (4) of relative weighted survival, with its influence function."""

import numpy as np
import pandas as pd

from ..core._kernel import one_blas_thread, thread_map
from ..core._types import TIE, Array
from ._adjoint import ON_CLOSING, ON_DYING
from ._influence import batches
from ._sample import Estimate, Sample
from ._slopes import Weighting
from ._steps import ratio
from ._support import Support, first_concentration

#: Up to this many patients × times, the weights are kept for the variance instead of being made twice.
_MOST_KEPT = 4_000_000


class _Censoring:
    """The Kaplan-Meier estimate G of staying uncensored, in which deaths come first at a tie."""

    def __init__(self, exit_time: Array, dead: Array, mass: Array) -> None:
        position, times = pd.factorize(exit_time, sort=True)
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
        slot, censored, before = self.slot[part], ~self.dead[part], before[:, None]
        final = censored * self.jump[slot] - self.compensator[slot + censored]
        return np.where(slot < before, final, -self.compensator[before])


def weighted_survival(sample: Sample, measure: str) -> Estimate:
    """U(t) = Σ w(t)·1(alive at t) / (G(t−)·Σ c·S**(t)), or its numerator or denominator alone.

    A patient censored at exactly t is known to be alive then, and G is taken just before t to match.
    """
    cohort, request = sample.cell.cohort, sample.cell.request
    conditional = request.given is not None
    times, position = np.unique(np.append(request.times, [request.given] * conditional), return_inverse=True)
    position, start = position[: len(request.times)], position[-1]
    growth, reference = (cohort.people.with_rates(rates) for rates in sample.rates)
    censoring = _Censoring(cohort.exit, cohort.dead, cohort.weight * sample.count)
    before = censoring.slots_before(times)

    def terms(part: slice, at: Array) -> tuple[Array, Array]:
        """w for the living, and c·S**, of shape (times, patients)."""
        c, last = sample.weight[part], cohort.exit[part]
        alive = last + np.where(cohort.dead[part], -TIE, TIE) > at[:, None]
        grown = growth.take(part).hazard_at(np.minimum(at[:, None], last).T).T
        hazard = reference.take(part).hazard_at(at).T
        return np.exp(grown, order="C") * (c * alive), np.exp(-hazard, order="C") * c

    def sums(part: slice) -> list[Array]:
        w, matched = terms(part, times)
        if len(cohort) * len(times) <= _MOST_KEPT:
            kept[part.start] = w, matched
        return [values @ sample.count[part] for values in (w, matched, w * w, np.sign(w))]

    kept: dict[int, tuple[Array, Array]] = {}
    parts = batches(len(cohort), len(times))
    with one_blas_thread():
        alive, expected, squares, n_risk = np.sum(thread_map(sums, parts), axis=0)
    n_effective = ratio(alive**2, squares, np.nan)
    sample.direct_support = Support(
        n_risk[position], n_effective[position], first_concentration(times, n_risk, n_effective), None
    )

    everyone = sample.count @ sample.weight
    top = ratio(alive, censoring.survival[before], np.nan) if measure != "expected_survival" else expected
    value = top / expected if measure == "relative_survival" else top / everyone
    value = ratio(value[position], np.full(len(position), value[start] if conditional else 1.0), np.nan)

    def influence(wanted: slice) -> Array:
        used, where = np.unique(np.append(position[wanted], [start] * conditional).astype(int), return_inverse=True)

        def on_log(part: slice) -> Array:
            w, matched = (own[used] for own in kept[part.start]) if kept else terms(part, times[used])
            on_expected, on_everyone = matched / expected[used, None], sample.weight[part] / everyone
            if measure == "expected_survival":
                return on_expected - on_everyone
            on_top = w / np.where(alive > 0, alive, 1)[used, None]
            # A standard treats this part as weighted like the rest. Its mean in every stratum is near 0, so no matter.
            on_top += cohort.weight[part] * censoring.influence(part, before[used])
            return on_top - (on_expected if measure == "relative_survival" else on_everyone)

        logs = np.concatenate(thread_map(on_log, parts), axis=1)
        return (logs[where[:-1]] - logs[where[-1]] if conditional else logs[where]).T * value[wanted]

    def by_cell(wanted: Array) -> Array:
        if measure == "expected_survival":
            return np.zeros((len(wanted), sample.population.size))
        timeline, used = sample.cell.timeline(), np.append(position[wanted], [start] * conditional).astype(int)
        slots = timeline.slots(times[used])
        stops, where = np.unique(slots, return_inverse=True)
        on = np.zeros((5, len(timeline.time)))
        on[ON_CLOSING, slots] = ratio(np.ones(len(used)), alive[used])
        on[ON_DYING] = -on[ON_CLOSING]
        weighting = Weighting(sample.weight * sample.count, growth.rates, None, 1.0, 0.0, request.form)
        logs = timeline.sums_by_cell(weighting, on, stops)
        return (logs[where[:-1]] - logs[where[-1]] if conditional else logs[where]) * value[wanted, None]

    return Estimate(value, None, influence, by_cell)
