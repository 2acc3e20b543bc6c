"""The additive model with a constant excess hazard in each band of time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..cohort._cohort import Cohort
from ..cohort._intervals import interval_breaks, last_break
from ..core._types import TIE, Array
from ..design._terms import Terms
from ._excess import Curve, Values
from ._excess_model import ExcessHazardModel
from ._poisson import Block, PoissonLikelihood

MAX_BANDS = 500


@dataclass(frozen=True)
class StepCurve(Curve):
    """The last band's excess hazard goes on for ever."""

    terms: Terms
    breaks: Array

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
        return survival, _ByBand(survival, hazard, -spent, self.basis)

    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        hazard, spent = self._parts(beta, covariates, t)
        band = np.searchsorted(self.breaks[1:-1], t - TIE)
        density = np.exp(-hazard @ spent.T) * hazard[:, band]
        return density, chain(_ByBand(density, hazard, -spent, self.basis), [(density, self.basis[band])])


@dataclass(frozen=True)
class _ByBand:
    """The pairs that give a curve's gradient through each band's hazard, made only when they are needed."""

    value: Array
    hazard: Array
    slope: Array
    basis: Array

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        for j in np.flatnonzero(self.slope.any(axis=0)):
            yield self.value * self.hazard[:, [j]], np.outer(self.slope[:, j], self.basis[j])


@dataclass(frozen=True)
class _BandRisk:
    """The time at risk in a band, and the population's rate at the exit of those at risk in it."""

    exposure: Array
    cells: Array
    dies: Array
    rates: Array

    def __call__(self, rates: Array | None) -> tuple[Array, Array]:
        return self.exposure, np.where(self.dies, (self.rates if rates is None else rates).ravel()[self.cells], 0.0)


@dataclass(repr=False, eq=False, kw_only=True)
class PiecewiseExcessRS(ExcessHazardModel):
    """The additive model of Estève et al.: h(t | x) = h*(t) + exp(αⱼ + xβ) in band j of time.

    Follow-up ends at the last break. Predictions go past it with the last band's excess hazard, which matters
    for life expectancy. The measures are those of `FlexibleParametricRS`. The ``ratio`` of a band's own
    coefficient is its excess hazard when all covariates are 0.

    Parameters
    ----------
    intervals : float or list of float
        The width of the bands in years, or their breaks. A band includes its end.
    tvc : str, optional
        Terms with their own effect in each band. The main effect is then that of the first band.

    References
    ----------
    Estève, Benhamou, Croasdale and Raymond (1990). Relative survival and the estimation of net survival:
    elements for further discussion. Statistics in Medicine 9, 529-538.
    """

    intervals: float | Sequence[float] = 1
    tvc: str | None = None

    _ratio_label = "Excess hazard ratio"
    _remedy = "Use wider bands, end them where deaths become sparse, take terms out of tvc, or merge categories."

    def _tvc(self) -> str | None:
        return self.tvc

    def _last(self) -> float:
        return last_break(self.intervals)

    def _learn(self, cohort: Cohort) -> Terms:
        breaks = interval_breaks(self.intervals, cohort.exit.max(), self.max_time)
        if len(breaks) > MAX_BANDS + 1:
            raise ValueError(
                f"intervals makes {len(breaks) - 1:,} bands, and at most {MAX_BANDS} can be fitted. Use wider ones."
            )
        names = {j: f"band({breaks[j - 1]:.4g}, {breaks[j]:.4g}]" for j in range(1, len(breaks))}
        for j, name in names.items():
            if not (np.minimum(cohort.exit, breaks[j]) > np.maximum(cohort.entry, breaks[j - 1]) + TIE).any():
                raise ValueError(
                    f"Nobody is at risk in {name}. Merge it with another band, or end intervals= before it."
                )
        terms = Terms.of(self._covariates, names, {j: name for j, name in names.items() if j > 1})
        self._curve = StepCurve(terms, breaks)
        return terms

    def _make_likelihood(self, covariates: Array, cohort: Cohort) -> PoissonLikelihood:
        # Bands of a given width were made to cover the fitted cohort; a scored one may be followed for longer.
        breaks, terms, cells = (
            np.append(self._curve.breaks[:-1], np.inf),
            self._terms,
            cohort.people.cells(cohort.exit),
        )
        first, last = (np.searchsorted(breaks[1:], t) for t in (cohort.entry + TIE, cohort.exit - TIE))
        blocks = []
        for j, basis in enumerate(self._curve.basis):
            if (rows := np.flatnonzero((first <= j) & (j <= last))).size:
                exposure = np.minimum(cohort.exit[rows], breaks[j + 1]) - np.maximum(cohort.entry[rows], breaks[j])
                dies = cohort.dead[rows] & (last[rows] == j)
                risk = _BandRisk(exposure, cells[rows], dies, cohort.people.rates)
                blocks.append(Block(rows, terms.covariate, basis[terms.time], dies, risk))
        return PoissonLikelihood(covariates, blocks, terms.covariate == 0)

    def _relative_survival(self) -> StepCurve:
        return self._curve
