"""A curve whose log excess hazard is the linear predictor, so that its cumulative hazard needs quadrature."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..core._types import Array
from ..design._terms import Terms
from ._curve import ExcessCurve, Slope, Values
from ._grid import ORDER, TimeGrid

#: The error that is allowed in a cumulative hazard from any one panel, and the most panels.
_TOLERANCE, _MOST_PANELS = 2e-7, 120


class TimeFunctions(Protocol):
    def at(self, times: Array) -> Array:
        """T(t), whose first column is 1."""

    @property
    def bends(self) -> Array:
        """Times at which it may not be smooth."""


@dataclass(frozen=True)
class LogHazardCurve(ExcessCurve):
    """Past the end of the grid, which is the last follow-up, nobody's excess hazard rises above its value there."""

    terms: Terms
    functions: TimeFunctions
    grid: TimeGrid
    #: When a death at time 0 is taken to have happened. It is 0 unless the hazard may be infinite then.
    earliest: float

    always_positive = True

    @property
    def kinks(self) -> Array:
        bends = self.functions.bends
        return np.append(bends[(bends > 0) & (bends < self.grid.end)], self.grid.end)

    @property
    def proportional(self) -> bool:
        return not self.terms.covariate[self.terms.time > 0].any()

    @property
    def nodes(self) -> int:
        return 1 if self.proportional else len(self.grid.weights) // 2

    def log_hazard(self, beta: Array, covariates: Array, t: Array) -> tuple[Array, Array, Array, Array]:
        """η of shape (people, times); T; where η is held at its value at the end of follow-up; and T there."""
        basis = self.functions.at(np.append(t, self.grid.end))
        eta = self.terms.predictor(beta, covariates, basis)
        held = (eta[:, :-1] > eta[:, -1:]) & (t > self.grid.end)
        return np.minimum(np.where(held, eta[:, -1:], eta[:, :-1]), 200), basis[:-1], held, basis[-1]

    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        cumulative = _Cumulative(self, beta, covariates, t)
        survival = np.exp(-cumulative.value)
        return Values(survival, _LazySlopes(cumulative, -survival))

    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        cumulative = _Cumulative(self, beta, covariates, t)
        eta, basis, held, last = self.log_hazard(beta, covariates, np.where(t > 0, t, self.earliest))
        density = np.exp(eta - cumulative.value) * np.where((t > 0) | (self.earliest == 0), 1.0, np.nan)
        own = (Slope(density * ~held, basis), Slope(density * held, np.tile(last, (len(t), 1))))
        return Values(density, _LazySlopes(cumulative, -density, own))

    def refined(self, beta: Array, covariates: Array, exit_time: Array) -> "LogHazardCurve":
        """The curve on a grid that is fine enough for these coefficients and people. Often that is this curve."""
        grid = self.grid
        while len(grid.edges) <= _MOST_PANELS:
            eta = self.terms.predictor(beta, covariates, self.functions.at(grid.nodes))
            hazards = np.exp(np.minimum(eta, 200))
            cumulative = np.cumsum(hazards * grid.weights, axis=1)[:, ORDER - 1 :: ORDER]
            # Past a person's own follow-up, what matters is the error in their survival.
            fading = np.where(np.exp(grid.edges[:-1]) - grid.offset < exit_time[:, None], 1.0, np.exp(-cumulative))
            rough = (grid.errors(hazards) * fading / np.maximum(cumulative, 1)).max(axis=0) > _TOLERANCE
            if not rough.any():
                break
            grid = grid.halved(rough)
        return self if grid is self.grid else replace(self, grid=grid)


class _Cumulative:
    """Λ of shape (people, times). With proportional hazards one baseline is integrated, and scaled for each person."""

    def __init__(self, curve: LogHazardCurve, beta: Array, covariates: Array, t: Array) -> None:
        self.grid = curve.grid.reaching(t.max())
        self.panel, self.partial = self.grid.locate(t)
        nodes = self.grid.nodes[: ORDER * (self.panel.max() + 1)]
        self.ratio = None
        if curve.proportional:
            level = curve.terms.predictor(beta, covariates, curve.functions.at(nodes[-1:]))
            self.ratio = np.exp(np.clip(level - level[0], -200, 200))
            covariates = covariates[:1]
        eta, self.basis, self.held, self.last = curve.log_hazard(beta, covariates, nodes)
        self.hazard = np.exp(eta)
        self.value = self.integral(self.hazard) if self.ratio is None else self.ratio * self.integral(self.hazard)

    def integral(self, values: Array) -> Array:
        """Of values at the nodes, from 0 to each time."""
        by_panel = values.reshape(len(values), -1, ORDER)
        whole = np.einsum("ipq,pq->ip", by_panel, self.grid.weights.reshape(-1, ORDER)[: by_panel.shape[1]])
        result = (np.cumsum(whole, axis=1) - whole)[:, self.panel]
        for panel in np.unique(self.panel):
            ending = np.flatnonzero(self.panel == panel)
            result[:, ending] += by_panel[:, panel] @ self.partial[ending].T
        return result

    def slopes(self, factor: Array) -> Iterator[Slope]:
        """Those of ``factor`` × Λ."""
        if self.ratio is not None:
            functions = np.where(self.held[0], self.last[:, None], self.basis.T)
            yield Slope(factor * self.ratio, self.integral(self.hazard * functions).T)
            return
        for b, chosen in enumerate(np.eye(len(self.last))):
            function = np.where(self.held, self.last[b], self.basis[:, b]) if self.held.any() else self.basis[:, b]
            yield Slope(factor * self.integral(self.hazard * function), np.tile(chosen, (len(self.panel), 1)))


@dataclass(frozen=True)
class _LazySlopes:
    cumulative: _Cumulative
    factor: Array
    further: tuple[Slope, ...] = ()

    def __iter__(self) -> Iterator[Slope]:
        yield from self.cumulative.slopes(self.factor)
        yield from self.further
