"""The log-rank-type test of equal net survival (Grafféo, Castell, Belot and Giorgi 2016)."""

import numpy as np

from ...cohort._cohort import Cohort
from ...columns._labels import Groups, members
from ...core import _rules as rules
from ...core._checks import listed
from ...core._influence import Units
from ...core._significance import ChiSquaredTest, chi_squared_test
from ...core._types import Array
from ...core._warnings import SparseDataWarning, warn
from ..risk_sets import _engine as engine
from ..risk_sets._influence import Integrand, Paths
from ..risk_sets._steps import ratio
from ..risk_sets._timeline import Timeline

MOST_GROUPS = 500
#: The most groups × distinct times, and groups × patients where influence values are needed.
MOST_SUMS = 30_000_000
#: With fewer deaths than this, even in expectation, a group's score is not normal.
TOO_FEW_DEATHS = 5


def logrank(cohort: Cohort, weight: Array, groups: Groups, strata: Groups, *, pooled: bool = False) -> ChiSquaredTest:
    """Compare each group's weighted excess deaths with its share, by weight at risk, of everyone's.

    With Yₕ = Σw over group h and dEₕ = Σw(dN − dΛ*), the score is Zₕ = ∫dEₕ − (Yₕ/Y)·dE. Its covariance is
    Σₗ∫(δₕₗ − Yₕ/Y)(δⱼₗ − Yⱼ/Y)·Σw²dNₗ or, under sampling weights or clusters, that of the patients' parts in it.
    Strata add their scores and covariances.

    With no population mortality a death is as likely in one patient as in another. ``pooled`` then gives the ordinary
    log-rank test, in which each group's Σw²dN is its share of everyone's.
    """
    if groups.size < 2:
        raise ValueError("The test needs two or more groups. Put a grouping column on the right of the formula.")
    _check_size(groups.size, len(cohort) if cohort.robust else 1)
    deaths = np.bincount(groups.codes, cohort.dead & cohort.observed & (weight > 0), groups.size)
    few = deaths < rules.FEW_DEATHS
    score, total, expected = np.zeros((3, groups.size))
    covariance, floor = np.zeros((2, groups.size, groups.size))
    parts = np.zeros((len(cohort) * cohort.robust, groups.size))
    for rows in filter(len, members(strata.codes, strata.size)):
        stratum = _Stratum(cohort.take(rows), weight[rows], groups.codes[rows], groups.size)
        score = score + stratum.score
        total = total + stratum.squares.sum(axis=1)
        own = stratum.pooled_squares() if pooled and not cohort.robust else stratum.squares
        covariance += stratum.covariance(own)
        if cohort.robust:
            parts[rows] = stratum.parts()
        if few.any():
            # A group that happens to have few deaths would also seem to have little variance.
            squares, count = stratum.under_the_null(few)
            floor = floor + stratum.covariance(squares - stratum.squares * few[:, None])
            expected = expected + count
    if cohort.robust:
        covariance = Units(cohort.clusters).covariance(parts)
    if floor.trace() > 0 and (cohort.robust or not pooled):
        values, vectors = np.linalg.eigh(floor)
        covariance += (vectors * np.maximum(values, 0)) @ vectors.T
    compared = covariance.diagonal() > 1e-12 * total
    if not compared.any():
        raise ValueError(
            "No death has two groups at risk in one stratum, so there is nothing to test. Use other strata."
        )
    warn_of_few_deaths(groups, compared & few & (expected < TOO_FEW_DEATHS))
    size = np.sqrt(covariance.diagonal()[compared])
    values, vectors = np.linalg.eigh(covariance[np.ix_(compared, compared)] / np.outer(size, size))
    kept = values > 1e-9
    return chi_squared_test(((vectors.T @ (score[compared] / size))[kept] ** 2 / values[kept]).sum(), kept.sum())


def warn_of_few_deaths(groups: Groups, sparse: Array) -> None:
    if sparse.any():
        names = listed(map(groups.name, np.flatnonzero(sparse).tolist()), 4, quote=False, separator="; ")
        warn(
            f"Fewer than {TOO_FEW_DEATHS} deaths are expected in {names}, too few for the test's p-value to be "
            "trusted. Merge such a group with another, or leave it out.",
            SparseDataWarning,
        )


def _check_size(n_groups: int, each: int) -> None:
    if n_groups > MOST_GROUPS or n_groups * each > MOST_SUMS:
        raise ValueError(
            f"The test would compare {n_groups:,} groups, and takes at most {min(MOST_GROUPS, MOST_SUMS // each):,} "
            "of a cohort like this. Merge groups, or use a model with the column as a covariate."
        )


class _Stratum:
    """Sums of shape (groups, slots)."""

    def __init__(self, cohort: Cohort, weight: Array, group: Array, n_groups: int) -> None:
        self.cohort, self.weight, self.group = cohort, weight, group
        self.timeline = Timeline(cohort, np.array([max(cohort.exit.max(), 0.0)]), np.empty(0), fine=True)
        _check_size(n_groups, len(self.timeline.time))
        wanted = [engine.OPENING, engine.CLOSING, engine.SURVIVING, engine.DEATH_SQUARES]
        sums = np.array([self._sums(g, 1)[wanted] for g in range(n_groups)]).swapaxes(0, 1)
        opening, closing, surviving, self.squares = sums
        self.at_risk, self.surviving = closing.sum(axis=0), surviving.sum(axis=0)
        # Between exits Σw·dΛ* is the growth of Σw itself.
        deaths, expected = closing - surviving, closing - opening
        self.share, self.middle = _shares(closing), _shares(opening + closing)
        self.excess = (deaths - expected).sum(axis=0) / np.where(closing.any(axis=0), closing.sum(axis=0), np.inf)
        self.score = (deaths - self.share * deaths.sum(axis=0) - expected + self.middle * expected.sum(axis=0)).sum(
            axis=1
        )

    def _sums(self, group: int, power: int) -> Array:
        """The engine's sums over one group of a power of the weight."""
        rates = self.cohort.people.rates
        return self.timeline.sums(self.weight**power, 1.0 * (self.group == group), power * rates, None)

    def pooled_squares(self) -> Array:
        """For patients of equal weight. The last factor is the hypergeometric one for tied deaths."""
        one = self.weight.max()
        return self.share * self.squares.sum(axis=0) * ratio(self.surviving, self.at_risk - one)

    def covariance(self, squares: Array) -> Array:
        cross = squares @ self.share.T
        return np.diag(squares.sum(axis=1)) - cross - cross.T + (self.share * squares.sum(axis=0)) @ self.share.T

    def under_the_null(self, chosen: Array) -> tuple[Array, Array]:
        """For some groups, the expectations of Σw²dN and of their number of deaths, at everyone's excess hazard."""
        squares, count = np.zeros(self.squares.shape), np.zeros(len(self.squares))
        for g in np.flatnonzero(chosen).tolist():
            sums = self._sums(g, 2)
            closing = sums[engine.CLOSING]
            squares[g] = (closing - sums[engine.OPENING]) / 2 + closing * self.excess
            count[g] = np.sum(squares[g] * sums[engine.AT_RISK] / np.where(closing > 0, closing, np.inf))
        return squares, count

    def parts(self) -> Array:
        """Each patient's part in each group's score, ∫(δ − Yₕ/Y)·w(dN − dΛ* − dE/Y), of shape (patients, groups)."""
        rates, timeline = self.cohort.people.rates, self.timeline
        steps = timeline.steps(self.weight, np.ones(len(self.weight)), rates, None, "product-limit")
        paths = Paths(timeline, steps, 0, self.weight, rates, np.zeros_like(rates))
        end = timeline.time[-1:]
        # Paths integrate against dM, which is per unit of the weight at risk.
        at_deaths = steps.weight * steps.jump
        through = steps.weight * np.exp(-steps.drift / 2)

        def integral(share: Array | float, middle: Array | float) -> Array:
            integrand = Integrand(deaths=share * at_deaths, drift=middle * through)
            return paths.integrals([integrand], end, np.ones((1, 1)))[:, 0]

        parts = -np.column_stack([integral(*pair) for pair in zip(self.share, self.middle, strict=True)])
        parts[np.arange(len(parts)), self.group] += integral(1.0, 1.0)
        return parts


def _shares(sums: Array) -> Array:
    total = sums.sum(axis=0)
    return sums / np.where(total > 0, total, 1)
