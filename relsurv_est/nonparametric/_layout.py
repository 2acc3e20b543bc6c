"""A fitted cohort cut into groups and strata, and the evaluation of a request over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..cohort._cohort import Cohort
from ..cohort._standardization import Standardization
from ..columns._labels import Groups, members
from ..core._checks import listed
from ..core._query import Detail, Estimates
from ..core._types import Array
from ..core._warnings import SparseDataWarning, warn
from ..population._overlay import Overlay
from ._sample import Cell, Estimate, Request, Sample
from ._support import warn_of_longevity, warn_of_weak_support


class Layout:
    """Cells are the groups or, when the estimates of strata are to be averaged, the strata of each group."""

    def __init__(
        self,
        cohort: Cohort,
        groups: Groups,
        standardization: Standardization | None,
        by_strata: bool,
        overlay: Overlay | None,
        potential: Array | None,
    ) -> None:
        self.cohort, self.groups, self.standardization = cohort, groups, standardization
        self.overlay, self.potential = overlay, potential
        self.by_strata = by_strata and standardization is not None
        codes, self.width = groups.codes, 1
        if standardization is not None and self.by_strata:
            codes, self.width = standardization.joint, standardization.strata.size
        size = groups.size * self.width
        self.rows: Sequence[Array | slice] = [slice(None)] if size == 1 else members(codes, size)
        walked = cohort if overlay is None else replace(cohort, people=overlay.people)
        self.cohorts = [walked.take(rows) for rows in self.rows]

    def name(self, cell: int) -> str:
        if self.standardization is not None and self.by_strata:
            return self.standardization.names(np.array([cell]))
        return self.groups.name(cell)

    def cells(self, request: Request) -> list[Cell]:
        applied = self.standardization
        fixed = applied is not None and not self.by_strata and applied.standard._weights is not None
        strata = applied.strata.codes if applied is not None and fixed else None
        potential = self.potential
        return [
            Cell(
                request,
                cohort,
                None if potential is None else potential[rows],
                None if strata is None else strata[rows],
            )
            for cohort, rows in zip(self.cohorts, self.rows, strict=True)
        ]

    def samples(
        self, cells: Sequence[Cell], counts: Array | None, rates: Array | None, detail: Detail
    ) -> tuple[Array, Callable[[int], Sample | None]]:
        """Each cell's share in its group, of shape (groups, cells of a group), and a maker of its sample.

        A group that cannot be standardised has NaN shares, and a cell with nobody in it has no sample.
        """
        population = self.cohort.people.rates if rates is None else rates
        if self.overlay is not None:
            population = population.ravel()[self.overlay.cells]
        reference = None if self.overlay is None else self.overlay.reference
        weight, shares = self.cohort.weight, np.ones((self.groups.size, 1))
        if self.standardization is not None:
            mass = self.cohort.mass(counts)
            if self.by_strata:
                shares = self.standardization.shares(mass)[0]
            else:
                multipliers, complete = self.standardization.multipliers(mass)
                weight, shares = weight * multipliers, np.where(complete, 1.0, np.nan)[:, None]

        def sample(cell: int) -> Sample | None:
            own = weight[self.rows[cell]]
            count = np.ones(len(own)) if counts is None else counts[self.rows[cell]]
            if not (own * count if self.cohort.weighted else count).any():
                return None
            return Sample(cells[cell], own, count, population, reference, Detail.SE in detail)

        return shares, sample


@dataclass(frozen=True)
class Evaluation:
    """The ``Evaluator`` of every non-parametric estimator."""

    layout: Layout
    cells: list[Cell]
    measures: list[str]
    estimate: Callable[[Sample, str], Estimate]
    #: How long after diagnosis each patient's rates matter.
    reach: Array | float

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        layout, times = self.layout, self.cells[0].request.times
        shares, sample_of = layout.samples(self.cells, counts, rates, detail)
        value, variance, n_risk, spread = np.zeros((4, layout.groups.size, len(self.measures), len(times)))
        value[np.isnan(shares).any(axis=1)] = np.nan
        supports, ended = [], []
        for cell in np.flatnonzero(shares > 0).tolist():
            group, share, sample = cell // layout.width, shares.flat[cell], sample_of(cell)
            if sample is None:
                value[group] = np.nan
                continue
            for m, measure in enumerate(self.measures):
                estimate, own_variance = self.estimate(sample, measure)
                value[group, m] += share * estimate
                variance[group, m] += share**2 * own_variance
            followed = sample.followed()
            value[group, :, ~followed] = np.nan
            if Detail.CHECKED in detail:
                support = sample.support()
                n_risk[group] += support.n_risk
                spread[group] += share**2 / support.n_effective
                if support.concentrated or support.empty:
                    supports.append((layout.name(cell), support, followed))
                ended.append((cell, followed))
        result = Estimates(value, np.where(np.isnan(value), np.nan, np.sqrt(variance)))
        if Detail.CHECKED in detail:
            n_effective = np.divide(1, spread, out=np.full(spread.shape, np.nan), where=spread > 0)
            result.extras = {"n_risk": n_risk.astype(int), "n_effective": np.where(n_risk > 0, n_effective, 0.0)}
            warn_of_weak_support(times, supports)
            if "relative_survival" in self.measures and not any(support.concentrated for _, support, _ in supports):
                row = self.measures.index("relative_survival")
                warn_of_longevity(times, result.value[:, row], result.se[:, row])
            if layout.by_strata:
                self._warn_of_ended_strata(times, ended)
        return result

    def reached(self) -> Array:
        return self.layout.cohort.people.reached(self.reach)

    def _warn_of_ended_strata(self, times: Array, cells: list[tuple[int, Array]]) -> None:
        layout = self.layout
        going = np.zeros((layout.groups.size, len(times)), bool)
        for cell, followed in cells:
            going[cell // layout.width] |= followed
        ended = [
            f"{layout.name(cell)} before time {times[lost].min():.3g}"
            for cell, followed in cells
            if (lost := ~followed & going[cell // layout.width]).any()
        ]
        if ended:
            warn(
                "The standardised estimate is NaN where a stratum has run out of follow-up: "
                f"{listed(ended, 4, quote=False, separator='; ')}. Use standardize='weights', wider strata, or "
                "earlier times.",
                SparseDataWarning,
            )
