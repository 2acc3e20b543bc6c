"""The log-rank-type test of equal net survival (Grafféo, Castell, Belot and Giorgi 2016)."""

import numpy as np

from ..cohort._cohort import Cohort
from ..columns._labels import Groups, members
from ..core._significance import ChiSquaredTest, chi_squared_test
from ..core._types import Array
from . import _engine as engine
from ._timeline import Timeline


def logrank(cohort: Cohort, weight: Array, groups: Groups, strata: Groups) -> ChiSquaredTest:
    """Compare each group's weighted excess deaths with its share, by weight at risk, of everyone's.

    With Yₕ = Σw over group h and dEₕ = Σw(dN − dΛ*), the score is Zₕ = ∫dEₕ − (Yₕ/Y)·dE. Its covariance is
    Σₗ∫(δₕₗ − Yₕ/Y)(δⱼₗ − Yⱼ/Y)·Σw²dNₗ. Strata add their scores and covariances.
    """
    if groups.size < 2:
        raise ValueError("The test needs two or more groups. Put a grouping column on the right of the formula.")
    score, total, covariance = np.zeros(groups.size), np.zeros(groups.size), np.zeros((groups.size, groups.size))
    for rows in members(strata.codes, strata.size):
        part = cohort.take(rows)
        timeline = Timeline(part, np.array([part.exit.max()]), np.empty(0), fine=True)
        sums = np.array(
            [
                timeline.sums(weight[rows], 1.0 * (groups.codes[rows] == g), part.people.rates, None)
                for g in range(groups.size)
            ]
        )
        opening, closing, squares = (sums[:, row] for row in (engine.OPENING, engine.CLOSING, engine.DEATH_SQUARES))
        # Between exits Σw·dΛ* is the growth of Σw itself.
        deaths, expected = closing - sums[:, engine.SURVIVING], closing - opening
        share, middle = _shares(closing), _shares(opening + closing)
        score += (deaths - share * deaths.sum(axis=0) - expected + middle * expected.sum(axis=0)).sum(axis=1)
        cross = squares @ share.T
        covariance += np.diag(squares.sum(axis=1)) - cross - cross.T + (share * squares.sum(axis=0)) @ share.T
        total += squares.sum(axis=1)
    compared = covariance.diagonal() > 1e-12 * total
    if not compared.any():
        raise ValueError(
            "No death has two groups at risk in one stratum, so there is nothing to test. Use other strata."
        )
    size = np.sqrt(covariance.diagonal()[compared])
    values, vectors = np.linalg.eigh(covariance[np.ix_(compared, compared)] / np.outer(size, size))
    kept = values > 1e-9
    return chi_squared_test(((vectors.T @ (score[compared] / size))[kept] ** 2 / values[kept]).sum(), kept.sum())


def _shares(sums: Array) -> Array:
    total = sums.sum(axis=0)
    return sums / np.where(total > 0, total, 1)
