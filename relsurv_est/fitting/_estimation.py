"""A model with its cohort: the first fit, and all that needs the patients afterwards."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..cohort._clusters import FEWEST_CLUSTERS, check_clusters_of_terms
from ..cohort._cohort import Cohort
from ..core._checks import counted
from ..core._influence import Matrix, Units, summing
from ..core._thinning import thinned
from ..core._types import TIE, Array
from ..core._warnings import RoundingWarning, held_warnings, warn
from ..curves._log_hazard import LogHazardCurve
from ..curves._relative import RelativeCurve
from ..curves._spline import SplineCurve
from ..curves._step import StepCurve
from ..design._additive import AdditiveDesign
from ..design._terms import Covariates
from ._basis import OrthogonalBasis
from ._cox import CoxLikelihood
from ._fit import Curve, Fit
from ._log_hazard import LogHazardLikelihood
from ._newton import Likelihood, Optimum, Resample, maximise
from ._penalised import Penalised, generator_of, with_prior_redrawn
from ._poisson import ConstantRatioLikelihood, step_likelihood
from ._royston_parmar import SplineLikelihood
from ._smoothness import marginal_likelihood

#: A refit stops when twice the gain that is left falls below this. The step that is then taken leaves its square.
_REFIT_TOLERANCE = 1e-7


def likelihood_of(curve: Curve, covariates: Array, cohort: Cohort) -> Likelihood:
    if isinstance(curve, StepCurve):
        return step_likelihood(curve, covariates, cohort)
    if isinstance(curve, RelativeCurve):
        if zeros := int((cohort.people.rates.ravel()[cohort.cells_at_death()] == 0).sum()):
            raise ValueError(
                f"The population's rate is 0 at {counted(zeros, 'death')}, and no multiple of 0 can explain a death. "
                "Use wider bands, or smooth the table with PopMortModel."
            )
        constant = curve.axis == "constant"
        return ConstantRatioLikelihood(covariates, cohort) if constant else CoxLikelihood(curve, covariates, cohort)
    assert isinstance(curve, SplineCurve | LogHazardCurve)
    if curve.earliest and (at_once := cohort.dead & (cohort.exit <= TIE)).any():
        warn(
            f"The model is in log time, so {counted(int(at_once.sum()), 'death')} at time 0 count as at "
            f"{curve.earliest:.3g} years, half the shortest positive follow-up. To choose otherwise, change those "
            "times or remove the rows.",
            RoundingWarning,
        )
        cohort = replace(cohort, exit=np.where(at_once, curve.earliest, cohort.exit))
    if isinstance(curve, SplineCurve):
        return SplineLikelihood(curve, covariates, cohort)
    return LogHazardLikelihood(curve, covariates, cohort)


@dataclass(frozen=True)
class Specification:
    """What a model class makes of a cohort."""

    design: Covariates | AdditiveDesign
    covariates: Array
    curve: Curve


@dataclass(frozen=True)
class Solution:
    """A fit to one resample."""

    fit: Fit
    optimum: Optimum
    resample: Resample
    #: Each row's influence on the runs of a robust Cox baseline.
    on_baseline: Array | None = None


class Estimation:
    def __init__(self, specification: Specification, cohort: Cohort) -> None:
        self.design, self.covariates, self.cohort = specification.design, specification.covariates, cohort
        # On one scale for the weights, the tolerances and the penalties mean the same for all.
        self.weight = cohort.weight / cohort.weight.mean()
        self.sandwich = cohort.weighted or cohort.clusters is not None
        self.penalty: Array | None = None
        self._fit_to(specification.curve)
        if self._smoothed is not None and self.sandwich and (spread := self._dispersion()) != 1:
            # The choice of smoothness takes the information for the variance of the score, so the two are made to
            # agree.
            self.weight = self.weight / spread
            with held_warnings():
                self._fit_to(specification.curve)
        curve = self.curve
        if isinstance(curve, LogHazardCurve) and self.optimum.converged:
            rows = self._varied_rows()
            finer = curve.refined(self.coefficients(self.optimum.theta), self.covariates[rows], cohort.exit[rows])
            if finer is not curve:
                self._fit_on_finer_grid(finer)

        plain = self._plain_covariates
        if cohort.clusters is not None and cohort.clusters.max() + 1 >= FEWEST_CLUSTERS:
            check_clusters_of_terms(cohort.clusters, cohort.first_rows, plain, self._plain_names)
        aliasing = None if self.basis.kept.all() else OrthogonalBasis.of(plain, len(cohort))
        shown = np.append(self.basis.kept, np.zeros(curve.terms.levels, bool))
        self._template = Fit(
            design=self.design,
            curve=self.curve,
            beta=np.empty(0),
            root=np.empty(0),
            shown=shown if self.penalised is None else shown & self.penalised.reported,
            aliasing=None if aliasing is None or aliasing.kept.all() else aliasing,
        )
        self.edf = float(len(self.optimum.theta))
        self._smoothness_root = np.empty((curve.terms.size, 0))
        self.solution = self._solution(self.optimum, self.resample(), errors=True)
        if self.penalised is not None and self._smoothed is not None:
            self.edf, smooths = self.penalised.results(self._smoothed, self.fit.beta, self.fit.root, self._marginal)
            self._smoothness_root = self.coefficients(self.penalised.doubt_of_smoothness(self._smoothed))
            of_deviations = self.coefficients(self.penalised.doubt_of_deviations(self._smoothed, smooths))
            root = np.hstack([self.fit.root, self._smoothness_root, of_deviations])
            self.solution = replace(self.solution, fit=replace(self.fit, smooths=smooths, root=root))

    @property
    def fit(self) -> Fit:
        return self.solution.fit

    @property
    def converged(self) -> bool:
        return self.optimum.converged and (self._smoothed is None or self._smoothed.settled)

    def some_rows(self, most: int) -> Array:
        """At most so many rows, for a rough check."""
        return thinned(self._order, most)

    @cached_property
    def _order(self) -> Array:
        return self.cohort.order_by_content(*self.covariates.T)

    def _varied_rows(self) -> Array:
        """A few people who span the range of the covariates."""
        extremes = []
        for column in self.covariates.T:
            ordered = column[self._order]
            extremes += [ordered.argmin(), ordered.argmax()]
        return np.union1d(self.some_rows(60), self._order[extremes])

    @property
    def _plain_names(self) -> list[str]:
        """Those of the ordinary terms, whose columns come before any of smooths or random effects."""
        return list(self.design.names if isinstance(self.design, Covariates) else self.design.plain.names)

    @property
    def _plain_covariates(self) -> Array:
        return self.covariates[:, : len(self._plain_names)]

    def _fit_to(self, curve: Curve) -> None:
        self.curve = curve
        self.penalised = None
        self._smoothed = None
        likelihood = self.likelihood = likelihood_of(curve, self.covariates, self.cohort)
        if isinstance(self.design, AdditiveDesign) and isinstance(likelihood, LogHazardLikelihood):
            self.penalised = Penalised.of(self.design, *likelihood.gram(), likelihood.column_means(self.weight))
        self.basis = OrthogonalBasis.of(*likelihood.gram()) if self.penalised is None else self.penalised.basis
        likelihood.rebase(self.basis.transform)
        self._guess = np.append(self.basis.inverse @ likelihood.guess, np.zeros(curve.terms.levels))
        objective = likelihood.objective(self.resample())
        if self.penalised is None or not self.penalised.owners:
            self.optimum = maximise(likelihood, objective, [*likelihood.rough_start(self._guess), self._guess])
            return
        self._smoothed = self.penalised.fit(likelihood, objective, self._guess)
        self.optimum = self._smoothed.optimum
        self.penalty = np.exp(self._smoothed.log_smoothing) @ self.penalised.penalties

    def _dispersion(self) -> float:
        """By what factor unequal weights, and any clear likeness within clusters, raise the variance of the score."""
        size = self.basis.transform.shape[1]
        with np.errstate(all="ignore"):
            scores = (
                self.likelihood.scores(self.optimum.theta, self.resample())[:, :size] @ self.optimum.root[:size, :size]
            )
            squares = (scores**2).sum(axis=1)
            of_rows = self.weight**2 @ squares
            of_clusters = (Units(self.cohort.clusters).summed(scores * self.weight[:, None]) ** 2).sum() / of_rows
            spread = float(of_rows / (self.weight @ squares) * (of_clusters if of_clusters > 1.25 else 1))
        return spread if np.isfinite(spread) and abs(spread - 1) > 1e-9 else 1.0

    def _fit_on_finer_grid(self, curve: LogHazardCurve) -> None:
        with held_warnings():
            self.curve = curve
            self.likelihood = likelihood_of(curve, self.covariates, self.cohort)
        self.likelihood.rebase(self.basis.transform)
        objective = self.likelihood.objective(self.resample())
        self.optimum = maximise(self.likelihood, objective, [self.optimum.theta, self._guess], self.penalty)

    def _marginal(self, log_smoothing: Array) -> float:
        assert self.penalised is not None
        objective = self.likelihood.objective(self.resample())
        penalty = np.exp(log_smoothing) @ self.penalised.penalties
        return marginal_likelihood(self.likelihood, objective, self.optimum.theta, penalty)

    def resample(self, counts: Array | None = None, rates: Array | None = None) -> Resample:
        return Resample(np.ones(len(self.cohort)) if counts is None else counts, self.weight, rates)

    def coefficients(self, theta: Array) -> Array:
        """From θ, or from any columns that are in its coordinates."""
        size = self.basis.transform.shape[1]
        return np.concatenate([self.basis.transform @ theta[:size], theta[size:]])

    def log_likelihood(self) -> float:
        return self.likelihood.value(self.optimum.theta, Resample(np.ones(len(self.cohort)), self.cohort.weight))

    def solve(self, counts: Array | None, rates: Array | None, *, errors: bool) -> Solution | None:
        """The fit to a resample, with its knots and smoothness as they are. None if that fails."""
        if counts is None and rates is None:
            return self.solution
        resample = self.resample(counts, rates)
        starts = [self._guess]
        # A coefficient that has run off to infinity could not find its way back.
        if self.optimum.converged and not self.optimum.boundless.size:
            starts = [self._one_step_ahead(counts, rates), self.optimum.theta, *starts]
        objective = self.likelihood.objective(resample)
        if counts is not None and self.penalty is not None:
            objective = with_prior_redrawn(objective, self.penalty, counts)
        optimum = maximise(self.likelihood, objective, starts, self.penalty, _REFIT_TOLERANCE)
        if optimum.boundless.size and optimum.converged:
            optimum = maximise(self.likelihood, objective, [optimum.theta], self.penalty)
        if not optimum.converged or (counts is not None and optimum.boundless.size and self._loses_a_term(counts)):
            return None
        solution = self._solution(optimum, resample, errors=errors)
        return self._with_doubt_of_smoothness(solution, counts) if self._smoothness_root.size else solution

    def _with_doubt_of_smoothness(self, solution: Solution, counts: Array | None) -> Solution:
        """A refit keeps the smoothness, so its error is put back: in the covariance, and as a draw for new patients."""
        fit, doubt = solution.fit, self._smoothness_root
        beta = fit.beta
        if counts is not None:
            beta = beta + doubt @ generator_of(counts).spawn(1)[0].standard_normal(doubt.shape[1])
        return replace(solution, fit=replace(fit, beta=beta, root=np.hstack([fit.root, doubt])))

    def _one_step_ahead(self, counts: Array | None, rates: Array | None) -> Array:
        """The first Newton step of a refit, from what is known at the first fit."""
        change = np.zeros(len(self.optimum.theta))
        if counts is not None:
            change += self._first_scores.T @ (counts - 1)
        if rates is not None and not isinstance(self.curve, RelativeCurve):
            moved = (rates.ravel() - self.cohort.people.rates.ravel())[self._death_cells]
            change += self._by_rate.T @ (moved if counts is None else moved * counts[self.cohort.dead])
        step = self.optimum.root @ (self.optimum.root.T @ change)
        # Far out, where a rare category has lost its deaths, the first fit is the safer start.
        return self.optimum.theta + (step if step @ change < 4 * len(step) + 20 else 0)

    @cached_property
    def _death_cells(self) -> Array:
        return self.cohort.cells_at_death()

    @cached_property
    def _first_scores(self) -> Matrix:
        return self._scores(self.optimum, self.resample())

    def _scores(self, optimum: Optimum, resample: Resample) -> Matrix:
        """Each row's score, times its weight."""
        with np.errstate(all="ignore"):
            scores = self.likelihood.scores(optimum.theta, resample)
        return (
            scores
            if not self.cohort.weighted and self.weight[0] == 1
            else summing(np.arange(len(self.weight)), len(self.weight), self.weight) @ scores
        )

    @cached_property
    def _by_rate(self) -> Matrix:
        """The derivative of each death's score with respect to the rate of its cell.

        A patient's score holds one cell's rate, so a step in all of them at once separates by patient.
        """
        step = 1e-7
        dead = np.flatnonzero(self.cohort.dead)
        moved = self._scores(self.optimum, self.resample(rates=self.cohort.people.rates + step))
        return (moved[dead] - self._first_scores[dead]) / step

    def beta_by_cell(self) -> Array:
        """dβ/dr of an excess-hazard model, of shape (coefficients, cells)."""
        change = summing(self._death_cells, self.cohort.people.rates.size) @ self._by_rate
        return self.coefficients(self.optimum.root) @ (change @ self.optimum.root).T

    def reached(self) -> Array:
        """A flat mask of the cells whose rates enter the likelihood."""
        if isinstance(self.curve, RelativeCurve):
            return self.cohort.people.reached(self.cohort.exit)
        return np.bincount(self._death_cells, minlength=self.cohort.people.rates.size) > 0

    def _loses_a_term(self, counts: Array) -> bool:
        """Whether a resample has left out a whole category, whose coefficient then says nothing."""
        plain = self._plain_covariates
        return bool(OrthogonalBasis.of(plain[counts > 0], 1).kept.sum() < OrthogonalBasis.of(plain, 1).kept.sum())

    def _solution(self, optimum: Optimum, resample: Resample, *, errors: bool) -> Solution:
        curve = self.curve
        on_baseline = None
        if isinstance(curve, RelativeCurve) and isinstance(self.likelihood, CoxLikelihood):
            robust = errors and self.cohort.robust
            baseline, on_baseline = self.likelihood.baseline(optimum.theta, resample, self.basis.inverse, robust=robust)
            curve = replace(curve, baseline=baseline)
        root = self.coefficients(optimum.root)
        solution = Solution(
            replace(self._template, curve=curve, beta=self.coefficients(optimum.theta), root=root),
            optimum,
            resample,
            on_baseline,
        )
        if not (errors and self.sandwich and np.isfinite(root).all()):
            return solution
        influence, bread = self.influence(solution)
        meat = Units(self.cohort.clusters, resample.counts).covariance(influence)
        if self.penalty is not None:
            meat[np.diag_indices(len(self.penalty))] += self.penalty
        meat[self._levels_within_clusters] = meat[:, self._levels_within_clusters] = 0
        # In units of the model's own standard errors, the eigenvalues are of one size.
        whitening = np.eye(len(meat))
        whitening[: len(optimum.root), : len(optimum.root)] = optimum.root
        meat = whitening.T @ meat @ whitening
        if self._levels_within_clusters.size:
            # A cluster's score for a level of its own is fitted away, and shows no spread. So, given the other
            # coefficients, such levels have the model's own variance.
            others = np.linalg.qr(np.delete(optimum.root, self._levels_within_clusters, axis=0).T)[0]
            meat += np.eye(len(meat)) - others @ others.T
        values, vectors = np.linalg.eigh(meat)
        root = np.linalg.solve(whitening, bread.T).T @ (vectors * np.sqrt(np.maximum(values, 0)))
        return replace(solution, fit=replace(solution.fit, root=root))

    @cached_property
    def _levels_within_clusters(self) -> Array:
        """The positions in θ of the levels of random effects whose patients are all in one cluster."""
        clusters = self.cohort.clusters
        terms = self.curve.terms
        found = [np.empty(0, int)]
        if clusters is None or self.penalised is None:
            return found[0]
        design = self.penalised.design
        for smooth in (smooth for smooth in design.layout[1] if design.random_levels(smooth) is not None):
            if smooth.columns[0] >= len(terms.names):
                level = terms.level_of(self.covariates)
            else:
                level = self.covariates[:, terms.covariate[smooth.columns]].argmax(axis=1)
            n_clusters = pd.Series(clusters).groupby(level).nunique().to_numpy()
            found.append(self.penalised.position[smooth.columns[n_clusters == 1]])
        return np.concatenate(found)

    def influence(self, solution: Solution) -> tuple[Matrix, Array]:
        """Scores and a bread: a row's influence on the rows of the fit's ``root`` is ``bread @ scores[row]``."""
        first = solution.optimum is self.optimum
        scores = (
            self._first_scores
            if first and len(self.cohort) <= 100_000
            else self._scores(solution.optimum, solution.resample)
        )
        bread = self.coefficients(solution.optimum.root) @ solution.optimum.root.T
        if solution.on_baseline is None:
            return scores, bread
        return np.hstack([scores, solution.on_baseline]), block_diag(bread, np.eye(solution.on_baseline.shape[1]))
