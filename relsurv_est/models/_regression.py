"""Fitting a regression model to a cohort: all that does not depend on which likelihood it has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..cohort._cohort import Cohort, Reading
from ..cohort._estimator import SurvivalEstimator
from ..cohort._formula import sides
from ..core._kernel import one_blas_thread
from ..core._query import Detail, Query
from ..core._significance import with_wald_tests
from ..core._types import Array
from ..design._factors import model_frame, variables
from ..design._terms import Covariates, Terms
from ..population._people import refuse_cells
from ..population._subjects import Subjects
from ._averages import Coefficients, Solution
from ._basis import Basis
from ._fitted import LikelihoodFit, report_aliased, report_optimum
from ._newton import Likelihood, Resample, solve


@dataclass(repr=False, eq=False)
class Regression(SurvivalEstimator, LikelihoodFit):
    """The results of every regression model, in which the right side of the formula is a design.

    It may hold anything that formulaic reads, and ``rcs(x, df)`` or ``rcs(x, knots=[...])`` for a restricted
    cubic spline. Knots and category coding are learnt at ``fit``. ``weights`` bring a sandwich variance.

    Attributes
    ----------
    log_likelihood_, aic_, bic_ : float
        BIC counts patients. With ``weights`` the likelihood is a weighted sum, and grows with their scale.
    n_parameters_, n_iter_ : int
    converged_ : bool
    aliased_ : list of str
        The terms that were dropped because earlier ones span them.
    """

    _remedy = "Simplify the formula, merge small categories, and look for outlying values."

    def _tvc(self) -> str | None:
        return None

    def _last(self) -> float:
        """The time at which the model itself ends follow-up."""
        return np.inf

    def _learn(self, cohort: Cohort) -> Terms:
        """Check the model's own options, fix whatever else it takes from the cohort, and name its terms."""
        raise NotImplementedError

    def _make_likelihood(self, covariates: Array, cohort: Cohort) -> Likelihood:
        raise NotImplementedError

    def _finish(self) -> None:
        """Record the model's own results."""

    def _needs(self, subjects: Subjects) -> list[str]:
        texts = [text for text in (sides(self.formula)[1], self._tvc()) if text is not None]
        for text in texts:
            model_frame(text, subjects)
        return [name for text in texts for name in variables(text, subjects.frame)]

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        X : DataFrame
            One row a patient.
        y : structured array or DataFrame, optional
            The time and the event, if the formula has no left side.
        """
        with one_blas_thread():
            self._fit(self._start(X, y, last=self._last()))
        self._fitted = True
        return self

    def _fit(self, reading: Reading) -> None:
        cohort = reading.cohort
        if not (cohort.weight[cohort.dead] > 0).any():
            raise ValueError(
                "The cohort has no deaths, so no model can be fitted. Check the event, max_time= and period=."
            )
        self._covariates, self._matrix = Covariates.learn(sides(self.formula)[1], self._tvc(), reading.subjects)
        self._covariate_basis = Basis.of(self._matrix, len(cohort))
        self._patients = reading.subjects.detached()
        self._terms = self._learn(cohort)
        self._likelihood = likelihood = self._build(self._matrix, cohort)
        self._basis = basis = Basis.of(*likelihood.gram())
        likelihood.rebase(basis.transform)
        self._guess = basis.inverse @ likelihood.guess
        self._optimum = optimum = solve(likelihood, [self._guess], _resample(cohort), sandwich=cohort.weighted)

        # A covariate that only tvc names is given a main effect unasked, so its being aliased is no news.
        asked = (self._terms.covariate < len(self._covariates.main.names)) | (self._terms.time > 0)
        self.aliased_ = [name for name, dropped in zip(self._terms.names, asked & ~basis.kept, strict=True) if dropped]
        report_aliased(self.aliased_)
        report_optimum(optimum, basis, self._terms.names, self._remedy)
        self.converged_, self.n_iter_ = optimum.converged, optimum.iterations
        self._record_likelihood(likelihood.value(optimum.theta, _resample(cohort)), len(optimum.theta), len(cohort))
        self._finish()

    def _build(self, covariates: Array, cohort: Cohort) -> Likelihood:
        if np.isnan(cohort.people.rates).any():
            cells = cohort.cells_at_death()
            refuse_cells(self._table.axes, np.unique(cells[np.isnan(cohort.people.rates.ravel()[cells])]))
        return self._make_likelihood(covariates, cohort)

    def _solve(self, counts: Array | None, rates: Array | None, detail: Detail) -> Solution | None:
        optimum, resample = self._optimum, _resample(self._cohort, counts, rates)
        if counts is not None or rates is not None:
            # A coefficient that has run off to infinity could not find its way back.
            warm = [optimum.theta] if optimum.converged and not optimum.boundless.size else []
            sandwich = self._cohort.weighted and Detail.SE in detail
            optimum = solve(self._likelihood, [*warm, self._guess], resample, sandwich=sandwich)
            if not optimum.converged or (counts is not None and optimum.boundless.size and self._loses_a_term(counts)):
                return None
        elif Detail.CHECKED in detail and not optimum.converged:
            report_optimum(optimum, self._basis, self._terms.names, self._remedy)
        transform = self._basis.transform
        return Solution(transform @ optimum.theta, transform @ optimum.root, optimum, resample)

    def _reached(self) -> Array:
        return self._cohort.people.reached(self._cohort.exit)

    def _loses_a_term(self, counts: Array) -> bool:
        """Whether a resample has left out a whole category, whose coefficient then says nothing."""
        return bool(Basis.of(self._matrix[counts > 0], 1).kept.sum() < self._covariate_basis.kept.sum())

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, indexed by term.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``; the Wald ``z`` and ``p_value``; and the exponentials
            ``ratio``, ``ratio_lower`` and ``ratio_upper``, such as excess hazard ratios. These are NaN where
            they would not be ratios: for splines in time, effects that vary along one, and the probit scale.
        """
        self._check_fitted()
        kept = self._basis.kept
        terms = pd.Index(self._terms.names, dtype=object)[kept]
        query = Query({"term": terms}, ["coefficient"], np.zeros(1), Coefficients(self, kept))
        table = self._tabulate(query, level, None).drop(columns=["measure", "time"]).set_index("term")
        return with_wald_tests(table, self._has_ratio()[kept])

    def _has_ratio(self) -> Array:
        return np.ones(len(self._terms.names), bool)

    def _is_baseline(self, term: str) -> bool:
        position = self._terms.names.index(term)
        if self._ratio_label is not None and not self._has_ratio()[position]:
            return True  # The level of an effect that varies along a spline.
        return bool(self._terms.covariate[position] == 0 or self._terms.time[position] > 0)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood per patient of a cohort, which need not be the fitted one. Higher is better."""
        self._check_fitted()
        reading = self._reader(self._person).read(X, y, self._needs, doubting=False)
        likelihood = self._build(self._covariates.matrix(reading.subjects), reading.cohort)
        beta = self._basis.transform @ self._optimum.theta
        return likelihood.value(beta, _resample(reading.cohort)) / float(reading.cohort.weight.sum())

    def _comparable(self, other: Any) -> float:
        ours, theirs = self._cohort, other._cohort
        if ours.weighted or theirs.weighted:
            raise ValueError(
                "With weights the likelihood ratio is not chi-squared. Use the Wald tests in coefficients()."
            )

        def fingerprint(cohort: Cohort) -> list[float]:
            return [
                len(cohort),
                cohort.dead.sum(),
                cohort.entry.sum(),
                cohort.people.hazard_until(cohort.exit).sum(),
                cohort.exit.sum(),
            ]

        if not np.allclose(fingerprint(ours), fingerprint(theirs), rtol=1e-10, atol=0):
            raise ValueError(
                "The two fits differ in their patients, follow-up or rate table. Fit both to the same data."
            )
        if self._family() != other._family():
            raise ValueError(f"A {self._family()} model is not nested in a {other._family()} model, nor the reverse.")
        return 1.0

    def _family(self) -> str:
        """Fits of one class are comparable if this is the same."""
        return ""

    def _facts(self) -> Mapping[str, object]:
        fit = f"{self.log_likelihood_:,.2f} (AIC {self.aic_:,.2f}, BIC {self.bic_:,.2f})"
        return {
            **super()._facts(),
            "log-likelihood": fit,
            **({"aliased": ", ".join(self.aliased_)} if self.aliased_ else {}),
        }

    def _preview(self) -> pd.DataFrame:
        return self.coefficients().drop(columns="z").dropna(axis=1, how="all")


def _resample(cohort: Cohort, counts: Array | None = None, rates: Array | None = None) -> Resample:
    return Resample(np.ones(len(cohort)) if counts is None else counts, cohort.weight, rates)
