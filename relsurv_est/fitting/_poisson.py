"""The Poisson likelihood Σ d·log(h* + e^η) − y·e^η, for counts and for follow-up cut into bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..cohort._cohort import Cohort
from ..core._types import TIE, Array
from ..curves._step import StepCurve
from ._basis import triangle
from ._newton import Likelihood, Objective, Point, Resample, total_of


@dataclass
class RowBlock:
    """Some rows of the covariates, in which coefficient m multiplies column ``columns[m]`` by ``factors[m]``."""

    rows: Array | slice
    columns: Array
    factors: Array
    deaths: Array
    #: The exposure y and the background hazard h* of each row, under some cell rates or (None) those of the fit.
    risk: Callable[[Array | None], tuple[Array, Array | float]]


class PoissonLikelihood(Likelihood):
    """No row of the design is ever written out, so many bands cost time but little memory."""

    def __init__(self, covariates: Array, blocks: Sequence[RowBlock], intercepts: Array) -> None:
        """``intercepts`` marks the coefficients that add up to a constant."""
        self.orthogonal, factor = np.linalg.qr(covariates)
        self.blocks = blocks
        self.maps = [factor[:, block.columns] * block.factors for block in blocks]
        deaths, exposure = np.sum([(block.deaths.sum(), block.risk(None)[0].sum()) for block in blocks], axis=0)
        self.guess = intercepts * np.log(max(deaths, 0.5) / max(exposure, 1e-12))

    def gram(self) -> tuple[Array, int]:
        parts = [
            triangle(self.orthogonal[block.rows]) @ mapping
            for block, mapping in zip(self.blocks, self.maps, strict=True)
        ]
        return np.vstack(parts), sum(len(block.deaths) for block in self.blocks)

    def rebase(self, transform: Array) -> None:
        self.maps = [mapping @ transform for mapping in self.maps]

    def largest_change(self, step: Array) -> float:
        pairs = zip(self.blocks, self.maps, strict=True)
        return max(float(np.abs((self.orthogonal @ (mapping @ step))[block.rows]).max()) for block, mapping in pairs)

    def objective(self, resample: Resample) -> Objective:
        mass = resample.mass
        risks = [block.risk(resample.rates) for block in self.blocks]

        def evaluate(theta: Array) -> Point | None:
            parts = []
            for block, mapping, risk in zip(self.blocks, self.maps, risks, strict=True):
                q, m = self.orthogonal[block.rows], mass[block.rows]
                value, first, second = derivatives(q @ (mapping @ theta), block.deaths, *risk)
                parts.append(
                    Point(float(m @ value), (m * first) @ q @ mapping, mapping.T @ ((q.T * (m * second)) @ q) @ mapping)
                )
            return total_of(parts)

        return evaluate

    def scores(self, theta: Array, resample: Resample) -> Array:
        scores = np.zeros((len(self.orthogonal), len(theta)))
        for block, mapping in zip(self.blocks, self.maps, strict=True):
            q = self.orthogonal[block.rows]
            first = derivatives(q @ (mapping @ theta), block.deaths, *block.risk(resample.rates))[1]
            scores[block.rows] += (q * first[:, None]) @ mapping
        return scores


def derivatives(
    eta: Array, deaths: Array, exposure: Array | float, background: Array | float
) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, its derivative in η, and minus its second derivative."""
    hazard = np.exp(np.clip(eta, -600, 300))
    total, expected = background + hazard, exposure * hazard
    share = hazard / total
    return deaths * np.log(total) - expected, deaths * share - expected, expected - deaths * share * (1 - share)


def plain_block(
    covariates: Array, deaths: Array, risk: Callable[[Array | None], tuple[Array, Array | float]]
) -> RowBlock:
    """All rows, with one coefficient for each column."""
    return RowBlock(slice(None), np.arange(covariates.shape[1]), np.ones(covariates.shape[1]), deaths, risk)


@dataclass(frozen=True)
class _BandRisk:
    """The time at risk in a band, and the population's rate at the exit of those at risk in it."""

    exposure: Array
    cells: Array
    dies: Array
    rates: Array

    def __call__(self, rates: Array | None) -> tuple[Array, Array]:
        return self.exposure, np.where(self.dies, (self.rates if rates is None else rates).ravel()[self.cells], 0.0)


def step_likelihood(curve: StepCurve, covariates: Array, cohort: Cohort) -> PoissonLikelihood:
    # The last band goes on for as long as a scored cohort is followed.
    breaks = np.append(curve.breaks[:-1], np.inf)
    terms = curve.terms
    cells = cohort.people.cells(cohort.exit)
    first, last = (np.searchsorted(breaks[1:], t) for t in (cohort.entry + TIE, cohort.exit - TIE))
    blocks = []
    for j, basis in enumerate(curve.basis):
        if (rows := np.flatnonzero((first <= j) & (j <= last))).size:
            exposure = np.minimum(cohort.exit[rows], breaks[j + 1]) - np.maximum(cohort.entry[rows], breaks[j])
            dies = cohort.dead[rows] & (last[rows] == j)
            risk = _BandRisk(exposure, cells[rows], dies, cohort.people.rates)
            blocks.append(RowBlock(rows, terms.covariate, basis[terms.time], dies, risk))
    return PoissonLikelihood(covariates, blocks, terms.covariate == 0)


def _expected_deaths(cohort: Cohort, rates: Array | None) -> tuple[Array, float]:
    people = cohort.people.with_rates(rates)
    return people.hazard_until(cohort.exit) - people.hazard_until(cohort.entry), 0.0


class ConstantRatioLikelihood(PoissonLikelihood):
    """Σ d·log(ν·h*) − (ν − 1)·(Λ*(exit) − Λ*(entry)): Poisson regression of deaths on expected deaths.

    Like the excess-hazard likelihoods it leaves out the population's own cumulative hazard, so they can be compared.
    """

    def __init__(self, covariates: Array, cohort: Cohort) -> None:
        block = plain_block(covariates, cohort.dead, partial(_expected_deaths, cohort))
        super().__init__(covariates, [block], np.arange(covariates.shape[1]) == 0)
        self.cohort = cohort

    def value(self, theta: Array, resample: Resample) -> float:
        cohort = self.cohort
        log_rates = np.log(cohort.people.rates.ravel()[cohort.cells_at_death()])
        constant = resample.mass[cohort.dead] @ log_rates + resample.mass @ _expected_deaths(cohort, None)[0]
        return super().value(theta, resample) + float(constant)
