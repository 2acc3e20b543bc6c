"""Cox's partial likelihood with Efron's ties, for a hazard m(u)·exp(xβ)·dH₀(u) on any time axis u.

Follow-up is a set of spans, each with its own multiplier m. They make a sparse matrix of differences, whose
running sums are the risk sets, so that nothing has the size of patients times deaths.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from ..core._types import TIE, Array
from ._newton import Likelihood, Objective, Resample, total_of


@dataclass(frozen=True)
class Spans:
    """Stretches (start, stop] on the model's time axis, in order of person and then of time."""

    person: Array
    start: Array
    stop: Array
    multiplier: Array

    def differences(self, times: Array, n_people: int) -> csc_array:
        """Of shape (times + 1, people). Summed from the end, row k + 1 on is each person's m at ``times[k]``."""
        first, last = (np.searchsorted(times, bound + TIE, side="right") for bound in (self.start, self.stop))
        covers = last > first
        ends = np.append(0, 2 * np.cumsum(np.bincount(self.person[covers], minlength=n_people)))
        multiplier = self.multiplier[covers]
        entries = (
            np.column_stack([-multiplier, multiplier]).ravel(),
            np.column_stack([first[covers], last[covers]]).ravel(),
            ends,
        )
        return csc_array(entries, shape=(len(times) + 1, n_people))


def from_the_end(differences: Array) -> Array:
    return np.cumsum(differences[:0:-1], axis=0)[::-1]


@dataclass(frozen=True)
class Baseline:
    """The jumps of H₀, for covariates at the likelihood's centre."""

    times: Array
    jumps: Array
    #: The standard error of each jump for a known β, and the jump's derivative with respect to θ.
    se: Array
    slopes: Array


class _RiskSets:
    """The risk sets under one set of masses and rates. A tied time has one step for each of its deaths."""

    def __init__(self, spans: Spans, dead: Array, resample: Resample) -> None:
        mass, counts = resample.mass, resample.counts
        self.mass, self.deaths = mass, np.flatnonzero(dead & (mass > 0))
        last = np.cumsum(np.bincount(spans.person, minlength=len(dead)))[self.deaths] - 1
        when, self.own = spans.stop[last], spans.multiplier[last]
        times = np.unique(when)
        self.times = times[np.diff(times, prepend=-np.inf) > TIE]
        self.slot = np.searchsorted(self.times, when + TIE, side="right") - 1
        self.differences = spans.differences(self.times, len(dead))
        tied = np.rint(self.by_time(counts[self.deaths])).astype(int)
        self.step = np.repeat(np.arange(len(tied)), tied)
        self.share = (np.arange(len(self.step)) - (np.cumsum(tied) - tied)[self.step]) / tied[self.step]
        self.step_mass = (self.by_time(mass[self.deaths]) / tied)[self.step]
        self.tied = tied

    def by_time(self, values: Array, slot: Array | None = None) -> Array:
        """Sums over the deaths, or over the steps, of each time."""
        slot = self.slot if slot is None else slot
        if values.ndim == 1:
            return np.bincount(slot, values, len(self.times))
        return (
            np.array([np.bincount(slot, column, len(self.times)) for column in values.T]).reshape(-1, len(self.times)).T
        )

    def steps(self, design: Array, theta: Array) -> tuple[Array, Array, Array]:
        """exp(xβ) of each patient, and the total risk and the mean covariates at each step."""
        risk = np.exp(np.clip(design @ theta, -300, 300))
        weighted = np.column_stack([np.ones(len(risk)), design]) * (self.mass * risk)[:, None]
        dying = self.by_time(weighted[self.deaths] * self.own[:, None])
        sums = from_the_end(self.differences @ weighted)[self.step] - self.share[:, None] * dying[self.step]
        return risk, sums[:, 0], sums[:, 1:] / sums[:, :1]

    def exposure(self, at_steps: Array) -> Array:
        """For each patient, the sum of m × a quantity over the steps at which they are at risk."""
        at_steps = at_steps.reshape(len(at_steps), -1)
        running = np.vstack([np.zeros(at_steps.shape[1]), np.cumsum(self.by_time(at_steps, self.step), axis=0)])
        result = self.differences.T @ running
        result[self.deaths] -= self.own[:, None] * self.by_time(at_steps * self.share[:, None], self.step)[self.slot]
        return result


class CoxLikelihood(Likelihood):
    def __init__(self, covariates: Array, dead: Array, spans: Callable[[Array | None], Spans]) -> None:
        """``spans`` gives the follow-up under some cell rates or, for None, those of the fit."""
        self.centre = covariates.mean(axis=0)
        self.design = covariates - self.centre
        # What is left of a constant column is rounding error, and must be seen as nothing.
        self.design[:, np.ptp(covariates, axis=0) == 0] = 0
        self.dead, self.spans, self.guess = dead, spans, np.zeros(covariates.shape[1])

    def gram(self) -> tuple[Array, int]:
        return self.design, len(self.design)

    def rebase(self, transform: Array) -> None:
        self.design = self.design @ transform

    def largest_change(self, step: Array) -> float:
        return float(np.abs(self.design @ step).max())

    def _risk_sets(self, resample: Resample) -> _RiskSets:
        return _RiskSets(self.spans(resample.rates), self.dead, resample)

    def objective(self, resample: Resample) -> Objective:
        sets, z, mass = self._risk_sets(resample), self.design, resample.mass
        observed = mass[sets.deaths] @ z[sets.deaths]
        # A constant, left out for a redrawn rate of 0.
        offset = mass[sets.deaths] @ np.log(np.where(sets.own > 0, sets.own, 1.0))

        def evaluate(theta: Array) -> tuple[float, Array, Array] | None:
            risk, total, mean = sets.steps(z, theta)
            if not (total > 0).all():
                return None
            expected = mass * risk * sets.exposure(sets.step_mass / total)[:, 0]
            information = (z.T * expected) @ z - (mean.T * sets.step_mass) @ mean
            return total_of(
                [
                    (
                        observed @ theta + offset - sets.step_mass @ np.log(total),
                        observed - sets.step_mass @ mean,
                        information,
                    )
                ]
            )

        return evaluate

    def scores(self, theta: Array, resample: Resample) -> Array:
        sets = self._risk_sets(resample)
        risk, total, mean = sets.steps(self.design, theta)
        jumps = sets.step_mass / total
        scores = risk[:, None] * (sets.exposure(jumps[:, None] * mean) - self.design * sets.exposure(jumps))
        scores[sets.deaths] += (
            self.design[sets.deaths] - (sets.by_time(mean, sets.step) / sets.tied[:, None])[sets.slot]
        )
        return scores

    def baseline(self, theta: Array, resample: Resample) -> Baseline:
        sets = self._risk_sets(resample)
        _, total, mean = sets.steps(self.design, theta)
        jumps, squares = (
            sets.step_mass / total,
            sets.by_time((resample.mass * resample.weight)[sets.deaths]) / sets.tied,
        )
        se = np.sqrt(squares * sets.by_time(total**-2.0, sets.step))
        return Baseline(sets.times, sets.by_time(jumps, sets.step), se, -sets.by_time(jumps[:, None] * mean, sets.step))
