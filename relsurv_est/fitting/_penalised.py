"""Fitting a design with smooths: which coefficients are free, how smooth each term is, and what it amounts to."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, softmax

from ..core import _rules as rules
from ..core._checks import listed
from ..core._types import Array
from ..core._warnings import ModelFitWarning, warn
from ..design._additive import AdditiveDesign, Smooth
from ._basis import OrthogonalBasis, triangle
from ._newton import Likelihood, Objective, Point
from ._smoothness import Smoothed, choose_smoothness

#: A smooth that uses more than this share of its columns may have wanted more.
_NEARLY_FULL = 0.92
#: With more levels than this, their deviation is taken as known.
_MANY_LEVELS = 500
#: How far the marginal likelihood falls at a 95% limit.
_DROP = chdtri(1, 0.05) / 2

#: The marginal likelihood at some log smoothing parameters.
Marginal = Callable[[Array], float]


class SmoothResult(NamedTuple):
    """A row of ``smooths()``. The deviation and its 95% limits are NaN except for a random effect."""

    name: str
    edf: float
    statistic: float
    df: float
    p_value: float
    sd: float = np.nan
    sd_lower: float = np.nan
    sd_upper: float = np.nan


@dataclass(frozen=True)
class Penalised:
    """Coordinates θ in which each penalised coefficient keeps its own, so that the penalties stay diagonal."""

    design: AdditiveDesign
    #: Takes θ, less any sparse levels, to the coefficients.
    basis: OrthogonalBasis
    #: Of shape (penalties, θ), and the smooth that each belongs to.
    penalties: Array
    owners: list[int]
    #: The position in θ of each coefficient that is a smooth's, or -1.
    position: Array
    #: A matrix with the inner products of the columns, once each smooth is centred.
    columns: Array

    @classmethod
    def of(cls, design: AdditiveDesign, gram: Array, n_rows: int, means: Array) -> "Penalised":
        """``means`` are those of the columns over the data, about which the smooths are centred."""
        terms, smooths = design.layout
        size = len(terms.names)
        centring = np.eye(size)
        free = np.ones(size, bool)
        rough = np.zeros(size, bool)
        for smooth in (smooth for smooth in smooths if smooth.columns[0] < size):
            rough[smooth.columns] = smooth.penalties.any(axis=0)
            if smooth.anchor >= 0:
                centring[smooth.anchor, smooth.columns] = -means[smooth.columns] / means[smooth.anchor]
                free[smooth.anchor] = False
        columns = triangle(gram) @ centring / np.sqrt(n_rows)
        # A penalty pins down its own coefficients, so only the others can be aliased.
        open_columns = np.flatnonzero(free & ~rough)
        plain = OrthogonalBasis.of(columns[:, open_columns], 1)
        length = np.maximum(np.linalg.norm(columns[:, rough], axis=0), 1e-6)
        count = plain.transform.shape[1]
        transform, inverse = np.zeros((size, count + rough.sum())), np.zeros((count + rough.sum(), size))
        transform[open_columns, :count], inverse[:count, open_columns] = plain.transform, plain.inverse
        position = np.full(terms.size, -1)
        position[np.flatnonzero(rough)] = count + np.arange(rough.sum())
        position[size:] = len(inverse) + np.arange(terms.levels)
        transform[rough, position[:size][rough]] = 1 / length
        inverse[position[:size][rough], rough] = length
        kept = rough.copy()
        kept[open_columns] = plain.kept

        unit = np.ones(terms.size)
        unit[np.flatnonzero(rough)] = length
        rows, owners = [], []
        for number, smooth in enumerate(smooths):
            for penalty in smooth.penalties:
                row = np.zeros(len(inverse) + terms.levels)
                own = smooth.columns[penalty > 0]
                row[position[own]] = penalty[penalty > 0] / unit[own] ** 2
                rows.append(row)
                owners.append(number)
        penalties = np.reshape(rows, (len(rows), len(inverse) + terms.levels))
        return cls(design, OrthogonalBasis(kept, centring @ transform, inverse), penalties, owners, position, columns)

    @property
    def reported(self) -> Array:
        """Which coefficients are those of ordinary terms."""
        terms, smooths = self.design.layout
        mask = np.ones(terms.size, bool)
        for smooth in smooths:
            mask[smooth.columns] = False
            if smooth.anchor >= 0:
                mask[smooth.anchor] = False
        return mask

    def fit(self, likelihood: Likelihood, objective: Objective, start: Array) -> Smoothed:
        return choose_smoothness(likelihood, objective, start, self.penalties)

    def results(
        self, smoothed: Smoothed, beta: Array, root: Array, marginal: Marginal | None = None
    ) -> tuple[float, tuple[SmoothResult, ...]]:
        """The effective degrees of freedom of the whole model, and a row for each smooth."""
        penalty = np.exp(smoothed.log_smoothing) @ self.penalties
        inverse_root = smoothed.optimum.root
        taken = np.clip(penalty * (inverse_root**2).sum(axis=1), 0, 1)
        results = []
        for number, smooth in enumerate(self.design.layout[1]):
            own = self.position[smooth.columns]
            own, open_columns = own[own >= 0], smooth.columns[own < 0]
            edf = float(len(own) - taken[own].sum() + self.basis.kept[open_columns].sum())
            if self.design.random_levels(smooth) is not None:
                results.append(_random_result(smooth, edf, smoothed, self.owners.index(number), marginal))
                continue
            # A test on edf directions alone would be too ready to reject: tr(2F − F²) allows for the smoothing bias.
            overlap = (inverse_root[own] @ inverse_root.T) ** 2 @ penalty * penalty[own]
            rank = edf + taken[own].sum() - overlap.sum()
            results.append(SmoothResult(smooth.name, edf, *self._wald(smooth, beta, root, rank)))
        return float(len(taken) - taken.sum()), tuple(results)

    def doubt_of_deviations(self, smoothed: Smoothed, results: tuple[SmoothResult, ...]) -> Array:
        """Columns to add to a root in θ: the levels' error that comes from not knowing their deviation.

        At a deviation near 0 that is all of it. The deviation has a flat prior, and the marginal likelihood for data.
        """
        size = self.penalties.shape[1]
        criterion = smoothed.criterion
        best = smoothed.log_smoothing
        columns = [np.empty((size, 0))]
        for number, result in enumerate(results):
            own = self.position[self.design.layout[1][number].columns]
            if criterion is None or not np.isfinite(result.sd_upper) or len(own) > _MANY_LEVELS:
                continue
            low = max(result.sd_lower - 0.3 * (result.sd - result.sd_lower), 0)
            deviations = low + (np.arange(10) + 0.5) / 10 * (1.3 * result.sd_upper - 0.3 * result.sd - low)
            chosen = np.arange(len(best)) == self.owners.index(number)
            grid = [np.where(chosen, -2 * np.log(deviation), best) for deviation in deviations]
            with suppress(LinAlgError):
                centre, inverse = criterion.optimum(best)
                errors = [(theta - centre) ** 2 + other.diagonal for theta, other in map(criterion.optimum, grid)]
                added = softmax([criterion(point)[0] for point in grid]) @ errors - inverse.diagonal
                columns.append(np.zeros((size, len(own))))
                columns[-1][own, np.arange(len(own))] = np.sqrt(np.maximum(added[own], 0))
        return np.hstack(columns)

    def doubt_of_smoothness(self, smoothed: Smoothed) -> Array:
        """Columns to add to a root in θ: the error that comes from not knowing how smooth each spline is.

        The usual correction is of first order in the smoothing parameters (Wood, Pya and Säfken 2016, section 4), and
        vanishes for a smooth that has shrunk to a line, where it is most needed. So each parameter is integrated
        out instead. Its prior is nearly flat in the variance of the spline's bends: one that is flat in their
        deviation leaves the bands of a peaked hazard ratio under 90% in ``benchmarks/smooth_bands.py``.
        """
        criterion = smoothed.criterion
        best = smoothed.log_smoothing
        smooths = self.design.layout[1]
        root = smoothed.optimum.root
        size = self.basis.transform.shape[1]
        splines = [j for j, owner in enumerate(self.owners) if self.design.random_levels(smooths[owner]) is None]
        if criterion is None or not splines or not np.isfinite(root).all():
            return np.empty((len(root), 0))
        added = np.zeros((size, size))
        for j in splines:
            with suppress(LinAlgError):
                added += criterion.added_covariance(best, j)
        # What a smoother fit would take off the variance is kept. On this scale the eigenvalues are comparable.
        scale = np.linalg.norm(root[:size], axis=1) + np.sqrt(np.abs(added.diagonal()))
        values, vectors = np.linalg.eigh(added / np.outer(scale, scale))
        kept = values > 1e-8
        columns = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return np.vstack([columns, np.zeros((len(root) - size, columns.shape[1]))])

    def _wald(self, smooth: Smooth, beta: Array, root: Array, rank: float) -> tuple[float, float, float]:
        """Test that a smooth is 0 over the data, in its best determined directions (Wood 2013)."""
        columns = self.columns[:, smooth.columns]
        if not np.isfinite(root).all():
            return np.nan, np.nan, np.nan
        vectors, errors, _ = np.linalg.svd(columns @ root[smooth.columns], full_matrices=False)
        df = int(np.clip(np.ceil(rank - rules.TEST_RANK_SLACK), 1, max((errors > 1e-9 * errors[0]).sum(), 1)))
        statistic = float(((vectors[:, :df].T @ columns @ beta[smooth.columns] / errors[:df]) ** 2).sum())
        return statistic, float(df), float(chdtrc(df, statistic))

    def warn_if_too_small(self, results: tuple[SmoothResult, ...], where: str = "") -> None:
        smooths = self.design.layout[1]
        full = [
            f"{result.name} ({result.edf:.1f} of {len(smooth.columns)})"
            for smooth, result in zip(smooths, results, strict=True)
            if self.design.random_levels(smooth) is None and result.edf > _NEARLY_FULL * len(smooth.columns) >= 3
        ]
        if full:
            warn(
                f"Nearly all the degrees of freedom are used{where} in {listed(full, 4, quote=False)}, so the knots "
                "and not the data may have set the shape. Fit again with a larger df= or more knots, and see if the "
                "results move.",
                ModelFitWarning,
            )


def _random_result(smooth: Smooth, edf: float, smoothed: Smoothed, j: int, marginal: Marginal | None) -> SmoothResult:
    """The limits come from the profile of the marginal likelihood, and the test from its ratio at a variance of 0."""
    statistic = least = most = np.nan
    if smoothed.criterion is not None and smoothed.settled:
        statistic, least, most = smoothed.criterion.profile(smoothed.log_smoothing, j, _DROP)
        if marginal is not None and least < min(0, smoothed.log_smoothing[j] - 2):
            least = _least_smoothing(smoothed.log_smoothing, j, marginal)
    sd, lower, upper = np.exp(-np.array([smoothed.log_smoothing[j], most, least]) / 2).tolist()
    p_value = float(chdtrc(1, statistic) / 2) if not statistic < 1e-3 else 1.0
    return SmoothResult(smooth.name, edf, statistic, 1.0, p_value, sd, lower, upper)


def _least_smoothing(best: Array, j: int, marginal: Marginal) -> float:
    """The lower limit of a log smoothing parameter, from new fits. Levels with few patients are far from quadratic."""
    top = marginal(best)

    def excess(value: float) -> float:
        return min(top - marginal(np.where(np.arange(len(best)) == j, value, best)) - _DROP, 1e10)

    inner = best[j]
    for outer in min(inner, 4.0) - np.arange(1.0, 12):
        if excess(outer) > 0:
            return brentq(excess, inner, outer, xtol=0.01)
        inner = outer
    return -np.inf


def generator_of(counts: Array) -> np.random.Generator:
    """Random numbers that follow from a resample, and so from its seed."""
    return np.random.default_rng(zlib.crc32(counts.astype(np.int64).tobytes()))


def with_prior_redrawn(objective: Objective, penalty: Array, counts: Array) -> Objective:
    """The objective of a resample, in which the penalty pulls towards a draw from its prior, and not towards 0.

    Resampled patients alone would leave out the error of the shrinkage. The draw follows from the resample.
    """
    pull = np.sqrt(penalty) * generator_of(counts).standard_normal(len(penalty))

    def pulled(theta: Array) -> Point | None:
        point = objective(theta)
        return (
            None if point is None else point._replace(value=point.value + float(pull @ theta), score=point.score + pull)
        )

    return pulled
