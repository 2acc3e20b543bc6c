"""A model with its cohort: the first fit, and all that needs the patients afterwards."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..cohort._clusters import FEWEST_CLUSTERS, check_clusters_of_terms
from ..cohort._cohort import Cohort
from ..core._influence import Matrix, Units, summing
from ..core._thinning import thinned
from ..core._types import Array
from ..core._warnings import held_warnings
from ..design._additive import AdditiveDesign
from ..population._records import Records
from ._basis import OrthogonalBasis
from ._family import Family, Specification
from ._fit import Fit
from ._newton import Optimum, Resample, maximise
from ._penalised import Penalised, generator_of, with_prior_redrawn
from ._smoothness import Smoothed, marginal_likelihood

#: A refit stops when twice the gain that is left falls below this. The step that is then taken leaves its square.
_REFIT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Solution:
    """A fit to one resample."""

    fit: Fit
    optimum: Optimum
    resample: Resample
    #: Each row's influence on the runs of a robust Cox baseline.
    on_baseline: Array | None = None


class Estimation:
    def __init__(self, specification: Specification, cohort: Cohort, records: Records) -> None:
        self.design, self.covariates = specification.design, specification.covariates
        self.cohort, self.records = cohort, records
        # On one scale for the weights, the tolerances and the penalties mean the same for all.
        self.weight = cohort.weight / cohort.weight.mean()
        self.sandwich = cohort.weighted or cohort.clusters is not None
        self.penalty: Array | None = None
        self._maximise(specification.family)
        if cohort.clusters is not None and cohort.clusters.max() + 1 >= FEWEST_CLUSTERS:
            check_clusters_of_terms(cohort.clusters, cohort.first_rows, self._plain_covariates, self.design.plain_names)
        self._template = self._fit_without_estimates()
        self.edf = float(len(self.optimum.theta))
        self._smoothness_root = np.empty((self.family.terms.size, 0))
        self.solution = self._solution(self.optimum, self.resample(), errors=True)
        if self.penalised is not None and self._smoothed is not None:
            self._add_smooths(self.penalised, self._smoothed)

    def _maximise(self, family: Family) -> None:
        self._fit_to(family)
        if self._smoothed is not None and self.sandwich and (dispersion := self._dispersion()) != 1:
            # The choice of smoothness takes the information for the score's variance, so the two are made to agree.
            self.weight = self.weight / dispersion
            with held_warnings():
                self._fit_to(family)
        if self.optimum.converged:
            finer = family.refined(self.coefficients(self.optimum.theta), self.covariates, self.cohort)
            if finer is not family:
                self._fit_on_finer_grid(finer)

    def _fit_without_estimates(self) -> Fit:
        shown = np.append(self.basis.kept, np.zeros(self.family.terms.levels, bool))
        if self.penalised is not None:
            shown &= self.penalised.reported
        aliasing = None if self.basis.kept.all() else OrthogonalBasis.of(self._plain_covariates, len(self.cohort))
        if aliasing is not None and aliasing.kept.all():
            aliasing = None
        return Fit(self.design, self.family, beta=np.empty(0), root=np.empty(0), shown=shown, aliasing=aliasing)

    def _add_smooths(self, penalised: Penalised, smoothed: Smoothed) -> None:
        """Add their results to the fit, and the error of their smoothness to its covariance."""
        self.edf, smooths = penalised.results(smoothed, self.fit.beta, self.fit.root, self._marginal)
        self._smoothness_root = self.coefficients(penalised.doubt_of_smoothness(smoothed))
        of_deviations = self.coefficients(penalised.doubt_of_deviations(smoothed, smooths))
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

    @property
    def _plain_covariates(self) -> Array:
        return self.covariates[:, : len(self.design.plain_names)]

    def _fit_to(self, family: Family) -> None:
        self.family = family
        self.penalised = None
        self._smoothed = None
        likelihood = self.likelihood = family.likelihood(self.covariates, self.cohort)
        if isinstance(self.design, AdditiveDesign):
            self.penalised = Penalised.of(self.design, *likelihood.gram(), likelihood.column_means(self.weight))
        self.basis = OrthogonalBasis.of(*likelihood.gram()) if self.penalised is None else self.penalised.basis
        likelihood.rebase(self.basis.transform)
        self._guess = np.append(self.basis.inverse @ likelihood.guess, np.zeros(family.terms.levels))
        objective = likelihood.objective(self.resample())
        if self.penalised is None or not self.penalised.owners:
            self.optimum = maximise(likelihood, objective, [*likelihood.rough_start(self._guess), self._guess])
            return
        self._smoothed = self.penalised.fit(likelihood, objective, self._guess)
        self.optimum = self._smoothed.optimum
        self.penalty = np.exp(self._smoothed.log_smoothing) @ self.penalised.penalties

    def _dispersion(self) -> float:
        """By what factor unequal weights, and any likeness within clusters, raise the variance of the score."""
        size = self.basis.transform.shape[1]
        with np.errstate(all="ignore"):
            scores = (
                self.likelihood.scores(self.optimum.theta, self.resample())[:, :size] @ self.optimum.root[:size, :size]
            )
            squares = (scores**2).sum(axis=1)
            of_rows = self.weight**2 @ squares
            of_clusters = (Units(self.cohort.clusters).summed(scores * self.weight[:, None]) ** 2).sum() / of_rows
            spread = float(of_rows / (self.weight @ squares))
        # The scores of a cluster that has its own random effect cancel, which is no sign of more information.
        spread *= np.fmax(of_clusters, 1.0)
        return spread if np.isfinite(spread) and abs(spread - 1) > 1e-9 else 1.0

    def _fit_on_finer_grid(self, family: Family) -> None:
        with held_warnings():
            self.family = family
            self.likelihood = family.likelihood(self.covariates, self.cohort)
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
        if rates is not None and self.family.has_excess:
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
        if not self.family.has_excess:
            return self.cohort.people.reached(self.cohort.exit)
        return np.bincount(self._death_cells, minlength=self.cohort.people.rates.size) > 0

    def _loses_a_term(self, counts: Array) -> bool:
        """Whether a resample has left out a whole category, whose coefficient then says nothing."""
        plain = self._plain_covariates
        return bool(OrthogonalBasis.of(plain[counts > 0], 1).kept.sum() < OrthogonalBasis.of(plain, 1).kept.sum())

    def _solution(self, optimum: Optimum, resample: Resample, *, errors: bool) -> Solution:
        family, on_baseline = self.family.with_baseline(
            self.likelihood, optimum.theta, resample, self.basis.inverse, robust=errors and self.cohort.robust
        )
        beta, root = self.coefficients(optimum.theta), self.coefficients(optimum.root)
        fit = replace(self._template, family=family, beta=beta, root=root)
        solution = Solution(fit, optimum, resample, on_baseline)
        if errors and self.sandwich and np.isfinite(root).all():
            return replace(solution, fit=replace(fit, root=self._sandwich_root(solution)))
        return solution

    def _sandwich_root(self, solution: Solution) -> Array:
        influence, bread = self.influence(solution)
        root, within = solution.optimum.root, self._levels_within_clusters
        meat = Units(self.cohort.clusters, solution.resample.counts).covariance(influence)
        if self.penalty is not None:
            meat[np.diag_indices(len(self.penalty))] += self.penalty
        meat[within] = meat[:, within] = 0
        # In units of the model's own standard errors, the eigenvalues are of one size.
        whitening = np.eye(len(meat))
        whitening[: len(root), : len(root)] = root
        meat = whitening.T @ meat @ whitening
        if within.size:
            # A cluster's score for a level of its own is fitted away, and shows no spread. So, given the other
            # coefficients, such levels have the model's own variance.
            others = np.linalg.qr(np.delete(root, within, axis=0).T)[0]
            meat += np.eye(len(meat)) - others @ others.T
        values, vectors = np.linalg.eigh(meat)
        return np.linalg.solve(whitening, bread.T).T @ (vectors * np.sqrt(np.maximum(values, 0)))

    @cached_property
    def _levels_within_clusters(self) -> Array:
        """The positions in θ of the levels of random effects whose patients are all in one cluster."""
        clusters = self.cohort.clusters
        terms = self.family.terms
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
