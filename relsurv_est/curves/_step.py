"""An excess hazard that is constant in each band of time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core._types import TIE, Array
from ..design._terms import Terms
from ._curve import ExcessCurve, Slope, Values


@dataclass(frozen=True)
class StepCurve(ExcessCurve):
    """The last band's excess hazard goes on for ever."""

    terms: Terms
    breaks: Array

    always_positive = True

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
