"""Cox's family, with Efron's ties: the hazard is m(u)·exp(xβ)·dH₀(u), on one of two time axes u.

Follow-up is a set of spans on the baseline's axis, each with its own multiplier m. They make a sparse matrix of
differences, whose running sums are the risk sets, so that nothing has the size of patients times deaths.
"""

from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..cohort._cohort import Cohort
from ..core._influence import summing
from ..core._measures import ALIVE, Quantity
from ..core._types import TIE, Array
from ..core._warnings import PredictionWarning, SparseDataWarning, warn
from ..design._terms import Covariates, Terms
from ..documents._archive import Document
from ..documents._entry import MOST_YEARS, Entry
from ..fitting._family import ModelDesign, Specification
from ..fitting._newton import Likelihood, Objective, Point, Resample, total_of
from ..means._means import Mean, Profiles, Wanted
from ..population._people import People
from ..population._records import Records
from ._ratio import Exposure, RatioFamily, read_ratio_terms, refuse_rates_of_0

#: "time": the baseline multiplies the population's hazard. "population": it is on the scale of the population's
#: cumulative hazard.
Axis = Literal["time", "population"]
_SAVED_KINDS: dict[Axis, str] = {"time": "cox_ratio", "population": "cox_transformed"}
#: The runs into which a baseline's jumps are gathered for a robust variance; fewer, past so many patients × runs.
_RUNS, _MOST_INFLUENCE = 40, 20_000_000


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
    """The jumps of Cox's H₀, for covariates at ``centre``."""

    times: Array
    jumps: Array
    #: The standard error of each jump for a known β, and the jump's derivative with respect to β.
    se: Array
    slopes: Array
    centre: Array
    #: Under weights or clusters the jumps are not independent. They then fall into runs, numbered here, and the log
    #: of each run's sum has its place in the fit's covariance, after the coefficients.
    runs: Array | None
    #: The furthest that anyone was followed on the baseline's axis, and in years.
    furthest: float
    last_time: float
    #: The first time from which nobody is at risk for a while, if there is one.
    gap: float = np.inf

    @property
    def n_runs(self) -> int:
        return 0 if self.runs is None else int(self.runs[-1]) + 1

    def to_state(self) -> Document:
        return {
            "times": self.times,
            "jumps": self.jumps,
            "jump_errors": self.se,
            "jump_slopes": self.slopes,
            "centre": self.centre.tolist(),
            "runs": self.runs,
            "furthest": self.furthest,
            "last_time": self.last_time,
            "first_gap": self.gap,
        }

    @classmethod
    def from_state(cls, entry: Entry, n_terms: int, *, converged: bool) -> "Baseline":
        times = entry["times"].array((None,))
        entry["times"].require(len(times) and times[0] >= 0 and (np.diff(times) >= 0).all(), "rise from 0 or more")
        jumps, se = (entry[key].array(times.shape, finite=converged) for key in ("jumps", "jump_errors"))
        entry.require(not ((jumps < 0) | (se < 0)).any(), "have no negative jumps or errors")
        runs = entry["runs"].positions(times.shape, len(times)) if entry["runs"] else None
        in_order = runs is None or (runs[0] == 0 and np.isin(np.diff(runs), (0, 1)).all())
        entry["runs"].require(in_order, "count up from 0")
        return cls(
            times=times,
            jumps=jumps,
            se=se,
            slopes=entry["jump_slopes"].array((len(times), n_terms), finite=converged),
            centre=entry["centre"].numbers(n_terms),
            runs=runs,
            furthest=entry["furthest"].number(0),
            last_time=entry["last_time"].number(0, MOST_YEARS),
            gap=entry["first_gap"].any_number(),
        )


@dataclass(frozen=True)
class CoxFamily(RatioFamily):
    terms: Terms
    axis: Axis
    #: None until the coefficients have been fitted.
    fitted_baseline: Baseline | None = None

    description = "Cox"
    is_stepwise = True

    @classmethod
    def specified(cls, formula: str, records: Records, axis: Axis) -> Specification:
        design, covariates = Covariates.learn(formula, None, records)
        return Specification(design, covariates, cls(Terms.of(design, {}, {}), axis))

    @property
    def baseline(self) -> Baseline:
        assert self.fitted_baseline is not None
        return self.fitted_baseline

    def likelihood(self, covariates: Array, cohort: Cohort) -> "CoxLikelihood":
        refuse_rates_of_0(cohort)
        return CoxLikelihood(self, covariates, cohort)

    def with_baseline(
        self, likelihood: Likelihood, theta: Array, resample: Resample, inverse: Array, *, robust: bool
    ) -> tuple["CoxFamily", Array | None]:
        baseline, influence = cast(CoxLikelihood, likelihood).baseline(theta, resample, inverse, robust=robust)
        return replace(self, fitted_baseline=baseline), influence

    def spans(self, people: People, entry: Array, exit_time: Array) -> Spans:
        """Follow-up on the baseline's axis. An entry of 0 includes time 0."""
        if self.axis == "population":
            # Λ* ranks patients as y does, and does not round to 1.
            start = np.where(entry > TIE, people.hazard_until(entry), -1.0)
            stop = people.hazard_until(exit_time)
            return Spans(np.arange(len(people)), np.minimum(start, stop - 3 * TIE), stop, np.ones(len(people)))
        # A moment's follow-up gives those who exit at time 0 a cell.
        batches = people.pieces(entry, np.maximum(exit_time, TIE / 2))
        person, start, stop, cell = (np.concatenate(arrays) for arrays in zip(*batches, strict=True))
        return Spans(person, np.where(start <= 0, -1.0, start), stop, people.rates.ravel()[cell])

    def centred(self, covariates: Array) -> Array:
        return covariates[:, 1:] - self.baseline.centre

    def exposure(self, people: People, entry: Array, exit_time: Array) -> Exposure:
        differences = self.spans(people, entry, exit_time).differences(self.baseline.times, len(people))
        return Exposure(differences.T @ np.append(0, np.cumsum(self.baseline.jumps)), differences)

    @property
    def n_correlated(self) -> int:
        return self.terms.size + self.baseline.n_runs

    @property
    def gradient_width(self) -> int:
        return self.n_correlated + len(self.baseline.times)

    def whole_gradient(self, by_beta: Array, exposure: Exposure, by_hazard: csr_array) -> Array:
        baseline = self.baseline
        by_jump = from_the_end((exposure.differences @ by_hazard.T).toarray()).T
        by_beta = by_beta + by_jump @ baseline.slopes
        if baseline.runs is None:
            return np.hstack([by_beta, by_jump * baseline.se])
        # What is the same for a whole run of jumps has the robust variance. The little that is left is taken as
        # independent.
        by_run = (summing(baseline.runs, baseline.n_runs, baseline.jumps) @ by_jump.T).T
        left = by_jump - (by_run / np.bincount(baseline.runs, baseline.jumps))[:, baseline.runs]
        return np.hstack([by_beta, by_run, left * baseline.se])

    def means(self, beta: Array, profiles: Profiles, wanted: Wanted) -> dict[Quantity, Mean]:
        means = super().means(beta, profiles, wanted)
        means[ALIVE].value[:, wanted.times > self.baseline.last_time + TIE] = np.nan
        return means

    def warn_of_prediction(self, people: People, horizon: float) -> None:
        """Warn of a gap in the follow-up, and of people whose place on the baseline's axis is past all of it."""
        baseline = self.baseline
        if baseline.gap < horizon:
            warn(
                f"Nobody is at risk for a while from {baseline.gap:.3g} years. The baseline hazard cannot be estimated "
                "in that gap and is taken as 0. Widen the period, or condition on surviving past the gap with given=.",
                SparseDataWarning,
            )
        if self.axis != "population":
            return
        if share := (people.hazard_at(np.array([horizon])) > baseline.furthest + TIE).mean():
            warn(
                f"By time {horizon:g}, {100 * share:.2g}% of the people pass y = {-np.expm1(-baseline.furthest):.4g}, "
                "the highest that any patient was followed to. Their survival is held at its last value, which "
                "overstates it. Use earlier times, or model='power'.",
                PredictionWarning,
            )

    def to_state(self) -> Document:
        return {"kind": _SAVED_KINDS[self.axis], "baseline": self.baseline.to_state()}

    @classmethod
    def from_state(cls, entry: Entry, terms: Entry, design: ModelDesign, *, converged: bool) -> "CoxFamily":
        (axis,) = (axis for axis, kind in _SAVED_KINDS.items() if kind == entry["kind"].text())
        own = read_ratio_terms(terms, design, intercept=False)
        return cls(own, axis, Baseline.from_state(entry["baseline"], own.size, converged=converged))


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
    def __init__(self, family: CoxFamily, covariates: Array, cohort: Cohort) -> None:
        covariates = covariates[:, 1:]
        self.family = family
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
        spans = self.family.spans(cohort.people.with_rates(resample.rates), cohort.entry, cohort.exit)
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
