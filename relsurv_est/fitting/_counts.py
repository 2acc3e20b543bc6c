"""Poisson regression of a population's deaths on its person-years."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core._types import Array
from ..design._additive import AdditiveDesign
from ..design._design import Design
from ..design._factors import INTERCEPT
from ..design._smooth_formula import has_smooths, take_apart
from ..population._records import Records
from ._basis import OrthogonalBasis, triangle
from ._checks import report_optimum
from ._newton import Resample, maximise
from ._penalised import Penalised, SmoothResult
from ._poisson import PoissonLikelihood, plain_block

_REMEDY = "Lower the splines' df, drop interactions, or leave out ages at which nobody dies."


@dataclass(frozen=True)
class CountFit:
    """A regression of counts, without the counts."""

    design: Design | AdditiveDesign
    beta: Array
    #: Their covariance is ``root @ root.T``.
    root: Array
    #: Which coefficients a table of them shows.
    shown: Array
    #: The relations among the columns of the ordinary terms, which new cells must keep to. None if there are none.
    aliasing: OrthogonalBasis | None
    smooths: tuple[SmoothResult, ...] = ()

    @property
    def plain(self) -> Design:
        return self.design if isinstance(self.design, Design) else self.design.plain

    @property
    def names(self) -> list[str]:
        return self.design.names if isinstance(self.design, Design) else self.design.layout[0].names

    def matrix(self, cells: Records) -> Array:
        matrix = _columns(self.design, self.design.matrix(cells))
        if self.aliasing is not None:
            self.aliasing.warn_if_not_estimable(matrix[:, : len(self.aliasing.kept)])
        return matrix


def _columns(design: Design | AdditiveDesign, covariates: Array) -> Array:
    return covariates if isinstance(design, Design) else covariates[:, design.layout[0].covariate]


def _known_risk(exposure: Array, rates: Array | None) -> tuple[Array, float]:
    return exposure, 0.0


@dataclass(frozen=True)
class CountResult:
    fit: CountFit
    #: The fitted deaths of each cell.
    expected: Array
    n_parameters: int
    edf: float
    converged: bool


def fit_counts(
    text: str, cells: Records, deaths: Array, exposure: Array, *, inflation: float, where: str
) -> CountResult:
    """``inflation`` multiplies the variance of the counts, and so also makes any smooths smoother."""
    design: Design | AdditiveDesign
    if has_smooths(text):
        design, covariates = AdditiveDesign.learn(take_apart(text, with_time=False), cells, None)
    else:
        design, covariates = Design.learn(text, cells)
    used = exposure > 0
    everywhere = _columns(design, covariates)
    matrix = everywhere[used]
    blank = CountFit(design, np.empty(0), np.empty(0), np.empty(0), None)
    block = plain_block(matrix, deaths[used], partial(_known_risk, exposure[used]))
    likelihood = PoissonLikelihood(matrix, [block], np.array(blank.names) == INTERCEPT)
    penalised = (
        Penalised.of(design, *likelihood.gram(), everywhere.mean(axis=0))
        if isinstance(design, AdditiveDesign)
        else None
    )
    basis = OrthogonalBasis.of(*likelihood.gram()) if penalised is None else penalised.basis
    likelihood.rebase(basis.transform)
    start = basis.inverse @ likelihood.guess
    smooths: tuple[SmoothResult, ...] = ()
    if penalised is None:
        optimum = maximise(likelihood, likelihood.objective(Resample(np.ones(len(matrix)))), [start])
        root = basis.transform @ optimum.root * np.sqrt(inflation)
        edf = float(len(start))
        shown = basis.kept
    else:
        smoothed = penalised.fit(likelihood, likelihood.objective(Resample(np.ones(len(matrix)), 1 / inflation)), start)
        optimum = replace(smoothed.optimum, converged=smoothed.optimum.converged and smoothed.settled)
        root, shown = basis.transform @ optimum.root, basis.kept & penalised.reported
        edf, smooths = penalised.results(smoothed, basis.transform @ optimum.theta, root)
        penalised.warn_if_too_small(smooths, where)
        if (doubt := basis.transform @ penalised.doubt_of_smoothness(smoothed)).size:
            root = triangle(np.hstack([root, doubt]).T).T  # No wider than before, since a table holds it for each cell.
    report_optimum(optimum, basis, blank.names, _REMEDY, where)
    plain = len(blank.plain.names)
    beta = basis.transform @ optimum.theta
    aliasing = (
        None
        if basis.kept[:plain].all()
        else basis
        if penalised is None
        else OrthogonalBasis.of(matrix[:, :plain], len(matrix))
    )
    expected = np.zeros(len(deaths))
    expected[used] = exposure[used] * np.exp(matrix @ beta)
    return CountResult(
        CountFit(design, beta, root, shown, aliasing, smooths), expected, len(start), edf, optimum.converged
    )
