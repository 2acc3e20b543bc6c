"""Sasieni and Brentnall's estimator (4) of relative weighted survival, with its influence function."""

import math

import numpy as np

from ...cohort._cohort import Cohort
from ...core._kernel import inline, kernel, one_blas_thread, thread_map
from ...core._series import REACH, exponential
from ...core._types import TIE, Array
from ...population._walk import band, cross
from ..risk_sets._adjoint import ON_CLOSING, ON_DYING
from ..risk_sets._influence import batches
from ..risk_sets._kaplan_meier import KaplanMeier, Spells, kaplan_meier
from ..risk_sets._slopes import Weighting
from ..risk_sets._steps import ratio
from ._sample import Estimate, Passes, Sample
from ._support import Support, first_concentration

#: Up to this many patients × times, the weights are kept for the variance instead of being made twice.
_MOST_KEPT = 1_000_000


def _staying_uncensored(cohort: Cohort, mass: Array, times: Array) -> KaplanMeier:
    """G just before some times. At a tie the deaths come first, and so are not at risk of the censoring."""
    spells = Spells(np.zeros(len(cohort)), cohort.exit - 3 * TIE * cohort.dead, ~cohort.dead, mass)
    return kaplan_meier(spells, times - 2 * TIE)


@inline
def _exp(z: float) -> float:
    return exponential(z) if abs(z) < REACH / 10 else math.exp(z)


@kernel
def _weights(people: tuple, reference: Array, follow_up: tuple, times: Array) -> tuple[Array, Array]:
    """c·exp(∫ρ) for the living, and c·S**, at rising times; each of shape (times, patients)."""
    age, year, stratum, age_ends, year_ends, growth = people
    exit_, dead, weight = follow_up
    living = np.zeros((len(weight), len(times)))
    matched = np.empty((len(weight), len(times)))
    for i in range(len(weight)):
        a = band(age_ends, age[i])
        y = band(year_ends, year[i])
        s = stratum[i]
        t = 0.0
        edge = min(age_ends[a] - age[i], year_ends[y] - year[i])
        rho = growth[s, y, a]
        rate = reference[s, y, a]
        w = weight[i]
        expected = weight[i]
        last = exit_[i] + (-TIE if dead[i] else TIE)
        for k in range(len(times)):
            grown = hazard = 0.0
            while t < times[k]:
                if edge <= t:
                    _, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], t, a, y)
                    edge = min(age_ends[a] - age[i], year_ends[y] - year[i])
                    rho, rate = growth[s, y, a], reference[s, y, a]
                    continue
                stop = min(edge, times[k])
                grown += rho * (min(stop, exit_[i]) - t) if t < exit_[i] else 0.0
                hazard = hazard + rate * (stop - t)
                t = stop
            expected *= _exp(-hazard)
            matched[i, k] = expected
            if times[k] < last:
                w *= _exp(grown)
                living[i, k] = w
    return living.T, matched.T


def weighted_survival(sample: Sample, measure: str) -> Estimate:
    """U(t) = Σ w(t)·1(alive at t) / (G(t−)·Σ c·S**(t)), or its numerator or denominator alone.

    A patient censored at exactly t is known to be alive then, and G is taken just before t to match.
    """
    cohort, request = sample.subcohort.cohort, sample.subcohort.request
    conditional = request.given is not None
    times, position = np.unique(np.append(request.times, [request.given] * conditional), return_inverse=True)
    position, start = position[: len(request.times)], position[-1]
    rho, reference = sample.rates
    growth = cohort.people.with_rates(rho)
    censoring = _staying_uncensored(cohort, cohort.weight * sample.count, times)

    def terms(part: slice, at: Array) -> tuple[Array, Array]:
        """w for the living, and c·S**, of shape (times, patients)."""
        follow_up = cohort.exit[part], cohort.dead[part], sample.weight[part]
        return _weights(growth.take(part).arrays, reference, follow_up, at)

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
        n_risk[position], n_effective[position], first_concentration(times, n_risk, n_effective)
    )

    everyone = sample.count @ sample.weight
    top = ratio(alive, censoring.survival, np.nan) if measure != "expected_survival" else expected
    value = top / expected if measure == "relative_survival" else top / everyone
    value = ratio(value[position], np.full(len(position), value[start] if conditional else 1.0), np.nan)

    def influence(wanted: slice) -> Array:
        used, where = np.unique(np.append(position[wanted], [start] * conditional).astype(int), return_inverse=True)

        def on_log(part: slice) -> Array:
            w, matched = (own[used] for own in kept[part.start]) if kept else terms(part, times[used])
            on_expected = matched / expected[used, None]
            on_everyone = sample.weight[part] / everyone
            if measure == "expected_survival":
                return on_expected - on_everyone
            on_top = w / np.where(alive > 0, alive, 1)[used, None]
            # A standard treats this part as weighted like the rest. Its mean in every stratum is near 0, so no matter.
            on_top -= cohort.weight[part] * censoring.influence_on_log(part, used)
            return on_top - (on_expected if measure == "relative_survival" else on_everyone)

        def fill(part: slice) -> None:
            logs = on_log(part)
            result[part] = (logs[where[:-1]] - logs[where[-1]] if conditional else logs[where]).T * value[wanted]

        result = np.empty((len(cohort), len(value[wanted])))
        thread_map(fill, parts if kept else batches(len(cohort), len(used)))
        return result

    def by_cell(wanted: Array, done: Passes) -> Array:
        if measure == "expected_survival":
            return np.zeros((len(wanted), sample.population.size))
        timeline = sample.subcohort.timeline()
        used = np.append(position[wanted], [start] * conditional).astype(int)
        slots = timeline.slots(times[used])
        stops, where = np.unique(slots, return_inverse=True)
        on = np.zeros((5, len(timeline.time)))
        on[ON_CLOSING, slots] = ratio(np.ones(len(used)), alive[used])
        on[ON_DYING] = -on[ON_CLOSING]
        weighting = Weighting(sample.weight * sample.count, rho, None, 1.0, 0.0, request.form)
        logs = timeline.sums_by_cell(weighting, on, stops)
        return (logs[where[:-1]] - logs[where[-1]] if conditional else logs[where]) * value[wanted, None]

    return Estimate(value, None, influence, by_cell)
