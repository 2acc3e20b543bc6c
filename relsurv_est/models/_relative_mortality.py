"""What the models that multiply the population's hazard share: their likelihoods, and predictions from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from ..cohort._cohort import Cohort
from ..core._checks import counted
from ..core._kernel import slices
from ..core._query import Detail
from ..core._types import TIE, Array
from ..core._warnings import SparseDataWarning, warn
from ..design._design import INTERCEPT
from ..design._terms import Terms
from ..population._people import People
from ._averages import Solution
from ._cox import Baseline, CoxLikelihood, Spans, from_the_end
from ._means import Mean, Patients, Wanted
from ._newton import Likelihood, Resample
from ._poisson import PoissonLikelihood, plain_block
from ._predictive import PredictiveModel

_BATCH = 50_000


def _expected_deaths(cohort: Cohort, rates: Array | None) -> tuple[Array, float]:
    people = cohort.people.with_rates(rates)
    return people.hazard_until(cohort.exit) - people.hazard_until(cohort.entry), 0.0


class _ConstantLikelihood(PoissonLikelihood):
    """Σ d·log(ν·h*) − ν·(Λ*(exit) − Λ*(entry)): Poisson regression of deaths on expected deaths."""

    def __init__(self, covariates: Array, cohort: Cohort) -> None:
        block = plain_block(covariates, cohort.dead, partial(_expected_deaths, cohort))
        super().__init__(covariates, [block], np.arange(covariates.shape[1]) == 0)
        self.log_rates = np.log(np.where(cohort.dead, cohort.people.rates.ravel()[cohort.people.cells(cohort.exit)], 1))

    def value(self, theta: Array, resample: Resample) -> float:
        return super().value(theta, resample) + float(resample.mass @ self.log_rates)


@dataclass(repr=False, eq=False)
class RelativeMortalityModel(PredictiveModel):
    """The hazard is exp(xβ) times either the population's hazard or an unspecified baseline."""

    _measures = ("all_cause_survival", "all_cause_death", "expected_survival")
    _default_measures = ("all_cause_survival",)
    _ratio_label = "Relative mortality ratio"

    def _is_parametric(self) -> bool:
        """Whether the options, which this checks, ask for a constant baseline."""
        raise NotImplementedError

    @staticmethod
    def _spans(people: People, entry: Array, exit_time: Array) -> Spans:
        """Follow-up on the baseline's time axis. An entry of 0 includes time 0."""
        raise NotImplementedError

    def _learn(self, cohort: Cohort) -> Terms:
        self._parametric = self._is_parametric()
        return Terms.of(self._covariates, {0: INTERCEPT} if self._parametric else {}, {})

    def _make_likelihood(self, covariates: Array, cohort: Cohort) -> Likelihood:
        rates = cohort.people.rates.ravel()[cohort.cells_at_death()]
        if (rates == 0).any():
            raise ValueError(
                f"The population's rate is 0 at {counted(int((rates == 0).sum()), 'death')}, and no multiple of 0 can "
                "explain a death. Use wider bands, or smooth the table with PopMortModel."
            )
        if self._parametric:
            return _ConstantLikelihood(covariates, cohort)
        return CoxLikelihood(covariates[:, 1:], cohort.dead, partial(_follow_up, self._spans, cohort))

    def _family(self) -> str:
        return "constant-baseline" if self._parametric else "Cox"

    def _means(self, solution: Solution, wanted: Wanted, detail: Detail) -> dict[str, Mean]:
        patients, weight, names, times = wanted
        likelihood, baseline = self._likelihood, None
        covariates = patients.covariates
        if isinstance(likelihood, CoxLikelihood):
            baseline = likelihood.baseline(solution.optimum.theta, solution.resample)
            covariates = covariates[:, 1:] - likelihood.centre
        results = [
            self._at_time(solution, baseline, patients, covariates, weight, t, Detail.SE in detail) for t in times
        ]
        expected, alive, gradient = (np.stack(arrays, axis=1) for arrays in zip(*results, strict=True))
        if baseline is not None:
            alive[:, times > self._cohort.exit.max() + TIE] = np.nan
            if Detail.CHECKED in detail and "alive" in names:
                self._warn_of_gap(times.max())
                self._warn_beyond_baseline(patients, times[times <= self._cohort.exit.max() + TIE])
        return {"expected": Mean(expected, np.zeros_like(gradient)), "alive": Mean(alive, gradient)}

    def _warn_of_gap(self, horizon: float) -> None:
        order = np.argsort(self._cohort.entry)
        covered = np.append(0.0, np.maximum.accumulate(self._cohort.exit[order])[:-1])
        if (gaps := covered[(self._cohort.entry[order] > covered + TIE) & (covered < horizon)]).size:
            warn(
                f"Nobody is at risk for a while from {gaps[0]:.3g} years. The baseline hazard cannot be estimated in "
                "that gap and is taken as 0. Widen the period, or condition on surviving past the gap with given=.",
                SparseDataWarning,
            )

    def _warn_beyond_baseline(self, patients: Patients, times: Array) -> None:
        """Warn of people whose place on the baseline's axis, at these times, is past all follow-up."""

    def _at_time(
        self,
        solution: Solution,
        baseline: Baseline | None,
        patients: Patients,
        covariates: Array,
        weight: Array,
        t: float,
        errors: bool,
    ) -> tuple[Array, Array, Array]:
        """The groups' mean expected and all-cause survival at one time, and the loadings of the latter."""
        assert patients.people is not None
        size, n_jumps = patients.n_groups, 0 if baseline is None else len(baseline.times)
        expected, alive = np.zeros((2, size))
        by_beta, by_jump = np.zeros((size, covariates.shape[1] * errors)), np.zeros((size * errors, n_jumps))
        for part in slices(len(weight), _BATCH):
            people, group, w, x = patients.people.take(part), patients.group[part], weight[part], covariates[part]
            hazard = population = people.hazard_at(np.array([t]))[:, 0]
            if baseline is not None:
                differences = self._spans(people, np.zeros(len(w)), np.full(len(w), t)).differences(
                    baseline.times, len(w)
                )
                hazard = differences.T @ np.append(0, np.cumsum(baseline.jumps))
            risk = np.exp(x @ solution.beta)
            survival = np.exp(-risk * hazard)
            expected += np.bincount(group, w * np.exp(-population), size)
            alive += np.bincount(group, w * survival, size)
            if errors:
                pull = csr_array((-w * survival * risk, group, np.arange(len(w) + 1)), shape=(len(w), size))
                by_beta += pull.T @ (x * hazard[:, None])
                if baseline is not None:
                    by_jump += from_the_end((differences @ pull).toarray()).T
        if not errors:
            return expected, alive, by_beta
        loadings = by_beta @ solution.root
        if baseline is not None:
            loadings = np.hstack([loadings + by_jump @ baseline.slopes @ solution.optimum.root, by_jump * baseline.se])
        return expected, alive, loadings


def _follow_up(spans: Callable[[People, Array, Array], Spans], cohort: Cohort, rates: Array | None) -> Spans:
    return spans(cohort.people.with_rates(rates), cohort.entry, cohort.exit)
