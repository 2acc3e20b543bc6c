"""Cox's partial likelihood with Efron's ties, for a hazard m(u)·exp(xβ)·dH₀(u) on any time axis u."""

import numpy as np

from ..cohort._cohort import Cohort
from ..core._types import TIE, Array
from ..curves._relative import Baseline, RelativeCurve, Spans, from_the_end
from ._newton import Likelihood, Objective, Point, Resample, total_of

#: The runs into which a baseline's jumps are gathered for a robust variance; fewer, past so many patients × runs.
_RUNS, _MOST_INFLUENCE = 40, 20_000_000


class _RiskSets:
    """The risk sets under one set of masses and rates. A tied time has one step for each of its deaths."""

    def __init__(self, spans: Spans, dead: Array, resample: Resample) -> None:
        mass, counts = resample.mass, resample.counts
        self.mass = mass
        self.deaths = np.flatnonzero(dead & (mass > 0))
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
        self.furthest = float(spans.stop.max())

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
    def __init__(self, curve: RelativeCurve, covariates: Array, cohort: Cohort) -> None:
        covariates = covariates[:, 1:]
        self.curve = curve
        self.cohort = cohort
        self.centre = covariates.mean(axis=0)
        self.design = covariates - self.centre
        # What is left of a constant column is rounding error, and must be seen as nothing.
        self.design[:, np.ptp(covariates, axis=0) == 0] = 0
        self.guess = np.zeros(covariates.shape[1])

    def gram(self) -> tuple[Array, int]:
        return self.design, len(self.design)

    def rebase(self, transform: Array) -> None:
        self.design = self.design @ transform

    def largest_change(self, step: Array) -> float:
        return float(np.abs(self.design @ step).max())

    def omitted_hazard(self, cohort: Cohort) -> Array:
        """A partial likelihood has no cumulative hazard at all."""
        return np.zeros(len(cohort))

    def _risk_sets(self, resample: Resample) -> _RiskSets:
        cohort = self.cohort
        spans = self.curve.spans(cohort.people.with_rates(resample.rates), cohort.entry, cohort.exit)
        return _RiskSets(spans, cohort.dead, resample)

    def objective(self, resample: Resample) -> Objective:
        sets = self._risk_sets(resample)
        z = self.design
        mass = resample.mass
        observed = mass[sets.deaths] @ z[sets.deaths]
        # A constant, left out for a redrawn rate of 0.
        offset = mass[sets.deaths] @ np.log(np.where(sets.own > 0, sets.own, 1.0))

        def evaluate(theta: Array) -> Point | None:
            risk, total, mean = sets.steps(z, theta)
            if not (total > 0).all():
                return None
            expected = mass * risk * sets.exposure(sets.step_mass / total)[:, 0]
            information = (z.T * expected) @ z - (mean.T * sets.step_mass) @ mean
            value = observed @ theta + offset - sets.step_mass @ np.log(total)
            return total_of([Point(value, observed - sets.step_mass @ mean, information)])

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

    def baseline(
        self, theta: Array, resample: Resample, inverse: Array, *, robust: bool
    ) -> tuple[Baseline, Array | None]:
        """The baseline and, if it is ``robust``, each patient's influence on the log of each run of its jumps.

        ``inverse`` takes the coefficients to θ.
        """
        sets = self._risk_sets(resample)
        cohort = self.cohort
        risk, total, mean = sets.steps(self.design, theta)
        steps = sets.step_mass / total
        squares = sets.by_time((resample.mass * resample.weight)[sets.deaths]) / sets.tied
        jumps = sets.by_time(steps, sets.step)
        runs = None
        influence = None
        if robust:
            count = min(_RUNS, max(_MOST_INFLUENCE // len(cohort), 10))
            runs = np.unique((np.cumsum(sets.tied) - 1) * count // sets.tied.sum(), return_inverse=True)[1]
            member = (runs[sets.step, None] == np.arange(runs[-1] + 1)) / (np.bincount(runs, jumps) * total[:, None])
            influence = -risk[:, None] * sets.exposure(member * steps[:, None])
            influence[sets.deaths] += (sets.by_time(member, sets.step) / sets.tied[:, None])[sets.slot]
            influence *= np.reshape(resample.weight, (-1, 1))
        order = np.argsort(cohort.entry) if cohort.late_entry else np.zeros(1, int)
        covered = np.append(0.0, np.maximum.accumulate(cohort.exit[order])[:-1])
        baseline = Baseline(
            times=sets.times,
            jumps=jumps,
            se=np.sqrt(squares * sets.by_time(total**-2.0, sets.step)),
            slopes=-sets.by_time(steps[:, None] * mean, sets.step) @ inverse,
            centre=self.centre,
            runs=runs,
            furthest=sets.furthest,
            last_time=float(cohort.exit.max()),
            gap=float(covered[cohort.entry[order] > covered + TIE].min(initial=np.inf)),
        )
        return baseline, influence
