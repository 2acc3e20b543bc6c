"""The family whose excess hazard is constant in each band of time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..cohort._cohort import Cohort
from ..core._types import TIE, Array
from ..design._saved import read_terms
from ..design._term_kinds import TermKinds, term_kinds
from ..design._terms import Terms
from ..documents._archive import Document
from ..documents._entry import Entry
from ..fitting._family import ExcessFamily, ModelDesign
from ..fitting._poisson import PoissonLikelihood, RowBlock
from ..means._curve import Slope, Values


@dataclass(frozen=True)
class PiecewiseFamily(ExcessFamily):
    """The last band's excess hazard goes on for ever."""

    terms: Terms
    breaks: Array

    always_positive = True
    description = "log-hazard-scale"

    def likelihood(self, covariates: Array, cohort: Cohort) -> PoissonLikelihood:
        # The last band goes on for as long as a scored cohort is followed.
        breaks = np.append(self.breaks[:-1], np.inf)
        cells = cohort.people.cells(cohort.exit)
        first, last = (np.searchsorted(breaks[1:], t) for t in (cohort.entry + TIE, cohort.exit - TIE))
        blocks = []
        for j, basis in enumerate(self.basis):
            if (rows := np.flatnonzero((first <= j) & (j <= last))).size:
                exposure = np.minimum(cohort.exit[rows], breaks[j + 1]) - np.maximum(cohort.entry[rows], breaks[j])
                dies = cohort.dead[rows] & (last[rows] == j)
                risk = _BandRisk(exposure, cells[rows], dies, cohort.people.rates)
                blocks.append(RowBlock(rows, self.terms.covariate, basis[self.terms.time], dies, risk))
        return PoissonLikelihood(covariates, blocks, self.terms.covariate == 0)

    def term_kinds(self, design: ModelDesign) -> TermKinds:
        return term_kinds(design, self.terms, all_ratios=True)

    def to_state(self) -> Document:
        return {"kind": "piecewise", "breaks": self.breaks.tolist()}

    @classmethod
    def from_state(cls, entry: Entry, terms: Entry, design: ModelDesign, *, converged: bool) -> "PiecewiseFamily":
        breaks = entry["breaks"].rising(2, 1000, 0)
        entry["breaks"].require(breaks[0] == 0, "start at 0")
        return cls(read_terms(terms, design, len(breaks)), breaks)

    @property
    def kinks(self) -> Array:
        return self.breaks

    @property
    def basis(self) -> Array:
        """T in each band: 1, and an indicator of each band."""
        count = len(self.breaks) - 1
        return np.column_stack([np.ones(count), np.eye(count)])

    def _parts(self, beta: Array, covariates: Array, t: Array) -> tuple[Array, Array]:
        """Each person's hazard in each band, and the time spent in each band by each of ``t``."""
        hazard = np.exp(np.minimum(self.terms.predictor(beta, covariates, self.basis), 300))
        return hazard, np.clip(t[:, None] - self.breaks[:-1], 0, np.append(np.diff(self.breaks)[:-1], np.inf))

    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        hazard, spent = self._parts(beta, covariates, t)
        survival = np.exp(-hazard @ spent.T)
        return Values(survival, _ByBand(survival, hazard, -spent, self.basis))

    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        hazard, spent = self._parts(beta, covariates, t)
        band = np.searchsorted(self.breaks[1:-1], t - TIE)
        density = np.exp(-hazard @ spent.T) * hazard[:, band]
        return Values(density, _ByBand(density, hazard, -spent, self.basis, Slope(density, self.basis[band])))


@dataclass(frozen=True)
class _ByBand:
    """The slopes that give a curve's gradient through each band's hazard, made only when they are needed."""

    value: Array
    hazard: Array
    slope: Array
    basis: Array
    further: Slope | None = None

    def __iter__(self) -> Iterator[Slope]:
        if self.further is not None:
            yield self.further
        for j in np.flatnonzero(self.slope.any(axis=0)):
            yield Slope(self.value * self.hazard[:, [j]], np.outer(self.slope[:, j], self.basis[j]))


@dataclass(frozen=True)
class _BandRisk:
    """The time at risk in a band, and the population's rate at the exit of those at risk in it."""

    exposure: Array
    cells: Array
    dies: Array
    rates: Array

    def __call__(self, rates: Array | None) -> tuple[Array, Array]:
        return self.exposure, np.where(self.dies, (self.rates if rates is None else rates).ravel()[self.cells], 0.0)
