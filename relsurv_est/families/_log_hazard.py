"""The family whose log excess hazard is the linear predictor, so that its cumulative hazard needs quadrature.

The likelihood is Σ d·log(h* + e^η(exit)) − ∫e^η(t)dt. Every column is a function of time times a covariate, so the
information is a sum over the nodes of small products, and no array has the size of patients × nodes × columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, hstack

from ..cohort._cohort import Cohort
from ..columns._labels import members
from ..core import _rules as rules
from ..core._influence import Matrix, summing
from ..core._kernel import slices, thread_map
from ..core._thinning import thinned
from ..core._types import TIE, Array
from ..design._additive import AdditiveDesign
from ..design._saved import read_additive, read_terms
from ..design._terms import Terms
from ..documents._archive import Document
from ..documents._entry import MOST_YEARS, Entry
from ..fitting._basis import triangle
from ..fitting._family import ExcessFamily, ModelDesign
from ..fitting._newton import Likelihood, Objective, Point, Resample
from ..fitting._poisson import derivatives
from ..means._curve import Slope, Values
from ._log_time import LogTimeSplines, without_deaths_at_0
from ._time_grid import ORDER, TimeGrid

#: The error that is allowed in a cumulative hazard from any one panel, and the most panels.
_TOLERANCE, _MOST_PANELS = 2e-7, 120


class TimeFunctions(Protocol):
    def at(self, times: Array) -> Array:
        """T(t), whose first column is 1."""

    @property
    def bends(self) -> Array:
        """Times at which it may not be smooth."""


@dataclass(frozen=True)
class LogHazardFamily(ExcessFamily):
    """Past the end of the grid, which is the last follow-up, nobody's excess hazard rises above its value there."""

    terms: Terms
    functions: TimeFunctions
    grid: TimeGrid
    #: When a death at time 0 is taken to have happened. It is 0 unless the hazard may be infinite then.
    earliest: float

    always_positive = True
    description = "log-hazard-scale"

    def likelihood(self, covariates: Array, cohort: Cohort) -> "LogHazardLikelihood":
        return LogHazardLikelihood(self, covariates, without_deaths_at_0(cohort, self.earliest))

    @property
    def time_knots(self) -> tuple[Array, ...]:
        return self.functions.knots if isinstance(self.functions, LogTimeSplines) else ()

    def to_state(self) -> Document:
        """Functions of time that are an additive design's are saved with it."""
        grid = {"panel_edges": self.grid.edges.tolist(), "panel_offset": self.grid.offset, "earliest": self.earliest}
        if isinstance(self.functions, LogTimeSplines):
            return {"kind": "spline_log_hazard", **self.functions.to_state(), **grid}
        return {"kind": "additive_log_hazard", **grid}

    @classmethod
    def from_state(cls, entry: Entry, terms: Entry, design: ModelDesign, *, converged: bool) -> "LogHazardFamily":
        edges = entry["panel_edges"].rising(2, 1000, -200, np.log(MOST_YEARS))
        grid = TimeGrid(edges, entry["panel_offset"].number(0, 1))
        earliest = entry["earliest"].number(0, MOST_YEARS)
        if isinstance(design, AdditiveDesign):
            return cls(read_terms(terms, design, 0), design, grid, earliest)
        splines = LogTimeSplines.from_state(entry)
        return cls(read_terms(terms, design, 1 + sum(splines.widths)), splines, grid, earliest)

    @property
    def kinks(self) -> Array:
        bends = self.functions.bends
        return np.append(bends[(bends > 0) & (bends < self.grid.end)], self.grid.end)

    @property
    def nodes(self) -> int:
        return 1 if self.terms.proportional else len(self.grid.weights) // 2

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

    def refined(self, beta: Array, covariates: Array, cohort: Cohort) -> "LogHazardFamily":
        rows = _varied_rows(covariates, cohort)
        covariates, exit_time = covariates[rows], cohort.exit[rows]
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


class SmoothLogHazardFamily(LogHazardFamily):
    """The same family, whose functions of time are those of a design with smooths."""

    @classmethod
    def read_design(cls, entry: Entry) -> ModelDesign:
        return read_additive(entry)


def _varied_rows(covariates: Array, cohort: Cohort) -> Array:
    """A few people who span the range of the covariates."""
    order = cohort.order_by_content(*covariates.T)
    extremes = []
    for column in covariates.T:
        ordered = column[order]
        extremes += [ordered.argmin(), ordered.argmax()]
    return np.union1d(thinned(order, 60), order[extremes])


class _Cumulative:
    """Λ of shape (people, times). With proportional hazards one baseline is integrated, and scaled for each person."""

    def __init__(self, family: LogHazardFamily, beta: Array, covariates: Array, t: Array) -> None:
        self.grid = family.grid.reaching(t.max())
        self.panel, self.partial = self.grid.locate(t)
        nodes = self.grid.nodes[: ORDER * (self.panel.max() + 1)]
        self.ratio = None
        if family.terms.proportional:
            level = family.terms.predictor(beta, covariates, family.functions.at(nodes[-1:]))
            self.ratio = np.exp(np.clip(level - level[0], -200, 200))
            covariates = covariates[:1]
        eta, self.basis, self.held, self.last = family.log_hazard(beta, covariates, nodes)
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


#: The most covariates whose effects vary with time.
MAX_VARYING = 60
#: Patients × nodes in a batch, which then stays in the processor's cache.
_BATCH = 1 << 17


@dataclass(frozen=True)
class _Spell:
    """Patients whose exits (or entries, with ``sign`` −1) fall in one panel. Arrays have a column for each."""

    patients: Array
    sign: float
    panel: int
    #: The weights of that panel's nodes.
    partial: Array
    #: The covariates of the terms that are constant in time, and those whose effects vary.
    fixed: Array
    varying: Array


@dataclass(frozen=True)
class _Deaths:
    patients: Array
    #: Of shape (coefficients, deaths).
    design: Array
    cells: Array


class _State(NamedTuple):
    """The coefficients, in the forms in which they are used."""

    beta: Array
    #: The effect of each varying covariate at each node, and of each level.
    curves: Array
    levels: Array


class _Totals(NamedTuple):
    value: float
    score: Array
    information: Array
    #: Σ hazard × weight × each pair of varying covariates, at each node.
    at_nodes: Array | None
    #: For each level, the score and the information's row.
    by_level: Array | None


def _early_shape(cohort: Cohort) -> float:
    """The power of time with which the cumulative hazard rises over the first three completed units."""
    unit = np.floor(cohort.exit / cohort.unit)
    weight = cohort.weight
    hazard = np.zeros(3)
    for k in range(3):
        at_risk = (unit >= k) & (cohort.entry < (k + 0.5) * cohort.unit)
        dying = weight @ (at_risk & cohort.dead & (unit == k)) / max(weight @ at_risk, 1e-300)
        hazard[k] = -np.log1p(-min(dying, 0.99))
    if not hazard[0] > 0:
        return 1.0
    return float(np.clip(np.log(hazard.sum() / hazard[0]) / np.log(3), *rules.FIRST_UNIT_POWERS))


class LogHazardLikelihood(Likelihood):
    def __init__(self, family: LogHazardFamily, covariates: Array, cohort: Cohort) -> None:
        terms = self.terms = family.terms
        self.covariates = covariates
        self.rates = cohort.people.rates
        self.transform = np.eye(len(terms.names))
        self.level = terms.level_of(covariates) if terms.levels else np.zeros(len(cohort), np.intp)
        self.fixed, self.moving = np.flatnonzero(terms.time == 0), np.flatnonzero(terms.time > 0)
        varying, position = np.unique(np.append(0, terms.covariate[self.moving]), return_inverse=True)
        if len(varying) > MAX_VARYING:
            raise ValueError(
                f"{len(varying):,} columns have effects that vary with time, and the limit is {MAX_VARYING}. Lower the "
                "df of a surface, or use fewer groups."
            )
        self.varying = varying
        self.position = position[1:]
        self.pairs = np.triu_indices(len(varying))

        grid = family.grid.reaching(cohort.exit.max())
        self.weights = grid.weights
        self.functions = family.functions.at(grid.nodes)
        self.at_exit = family.functions.at(np.maximum(cohort.exit, family.earliest))
        exit_time = cohort.exit
        if (first := cohort.dead & (cohort.exit < cohort.unit) & (cohort.entry <= TIE)).any():
            # At one point, the deaths of the first completed unit would draw the curve to them. They are spread over
            # it.
            power = 1 / _early_shape(cohort)
            self.at_exit[first] = family.functions.at(cohort.unit * ((np.arange(64) + 0.5) / 64) ** power).mean(axis=0)
            exit_time = np.where(first, cohort.unit * 0.5**power, exit_time)
        self.spells = []
        for time, sign in ((exit_time, 1.0), (cohort.entry, -1.0)):
            if (rows := np.flatnonzero(time > TIE)).size:
                panels, partial = grid.locate(time[rows])
                for panel, own in enumerate(members(panels, len(grid.edges) - 1)):
                    size = 16_384 if len(varying) == 1 else _BATCH // (ORDER * (panel + 1))
                    for part in slices(len(own), size) if len(own) else []:
                        x = covariates[rows[own[part]]].T
                        fixed = x[terms.covariate[self.fixed]]
                        weights = np.ascontiguousarray(partial[own[part]].T)
                        self.spells.append(_Spell(rows[own[part]], sign, panel, weights, fixed, x[varying]))
        dead = np.flatnonzero(cohort.dead)
        cells = cohort.cells_at_death()
        self.deaths = [
            _Deaths(dead[part], terms.design(covariates[dead[part]], self.at_exit[dead[part]]).T, cells[part])
            for part in (slices(len(dead), 4096) if len(dead) else [])
        ]
        self.guess = np.zeros(len(terms.names))
        self.guess[0] = np.log(max(0.7 * len(dead), 0.5) / max(np.sum(cohort.exit - cohort.entry), TIE))

    def gram(self) -> tuple[Array, int]:
        def task(part: slice) -> Array:
            return triangle(self.terms.design(self.covariates[part], self.at_exit[part]))

        return np.vstack(thread_map(task, slices(len(self.covariates), 50_000))), len(self.covariates)

    def column_means(self, weight: Array) -> Array:
        """Those of the design at the patients' exits."""
        return (self.covariates.T @ (self.at_exit * weight[:, None]))[
            self.terms.covariate, self.terms.time
        ] / weight.sum()

    def rebase(self, transform: Array) -> None:
        self.transform = self.transform @ transform

    def _state(self, theta: Array) -> _State:
        size = self.transform.shape[1]
        moving = self.moving
        beta = self.transform @ theta[:size]
        table = np.zeros((len(self.varying), self.functions.shape[1]))
        np.add.at(table, (self.position, self.terms.time[moving]), beta[moving])
        return _State(beta, table @ self.functions.T, np.append(theta[size:], 0.0))

    def largest_change(self, step: Array) -> float:
        state = self._state(step)
        table = self.terms.table(state.beta, self.covariates.shape[1], self.at_exit.shape[1])
        change = np.einsum("ib,ib->i", self.covariates @ table, self.at_exit)
        return float(np.abs(change + state.levels[self.level]).max())

    def _integrals(self, spell: _Spell, state: _State, mass: Array | None) -> tuple[Array, Array | None]:
        """∫e^η·T of shape (functions, patients) and, for a mass, the sums at the nodes."""
        whole = ORDER * spell.panel
        end = ORDER * (spell.panel + 1)
        functions = self.functions[:end].T
        constant = state.beta[self.fixed] @ spell.fixed
        if self.terms.levels:
            constant += state.levels[self.level[spell.patients]]
        if len(self.varying) == 1:
            # With proportional hazards, the whole panels are the same for everyone but for a factor.
            peak = state.curves[0, whole]
            ratio = np.exp(np.minimum(constant + peak, 300))
            shape = np.exp(np.minimum(state.curves[0, :end] - peak, 300))
            earlier = shape[:whole] * self.weights[:whole]
            last = spell.partial * ratio
            integrals = (functions[:, whole:] * shape[whole:]) @ last + np.outer(functions[:, :whole] @ earlier, ratio)
            return integrals, None if mass is None else np.append(
                earlier * (mass @ ratio), shape[whole:] * (last @ mass)
            )[None]
        hazard = state.curves[:, :end].T @ spell.varying
        hazard += constant
        np.exp(np.minimum(hazard, 300, out=hazard), out=hazard)
        hazard[whole:] *= spell.partial
        weights = np.append(self.weights[:whole], np.ones(ORDER))
        integrals = (functions * weights) @ hazard
        if mass is None:
            return integrals, None
        products = (spell.varying * mass)[self.pairs[0]] * spell.varying[self.pairs[1]]
        return integrals, products @ hazard.T * weights

    def _gradients(self, spell: _Spell, integrals: Array) -> Array:
        """Those of each patient's cumulative hazard, of shape (coefficients, patients)."""
        gradients = np.empty((len(self.terms.names), len(spell.patients)))
        gradients[self.fixed] = spell.fixed * integrals[0]
        gradients[self.moving] = spell.varying[self.position] * integrals[self.terms.time[self.moving]]
        return gradients

    def _at_deaths(self, deaths: _Deaths, state: _State, rates: Array | None) -> tuple[Array, Array, Array]:
        eta = state.beta @ deaths.design + state.levels[self.level[deaths.patients]]
        return derivatives(eta, np.ones(1), 0.0, (self.rates if rates is None else rates).ravel()[deaths.cells])

    def _sums(self, part: _Spell | _Deaths, state: _State, mass: Array, rates: Array | None) -> _Totals:
        size = len(self.terms.names)
        m = mass[part.patients]
        at_nodes = None
        if isinstance(part, _Deaths):
            value, first, second = self._at_deaths(part, state, rates)
            rows = part.design * (m * second)
            score = part.design @ (m * first)
            information = rows @ part.design.T
        else:
            m = m * part.sign
            integrals, at_nodes = self._integrals(part, state, m)
            rows = self._gradients(part, integrals * m)
            second = integrals[0]
            value = first = -second
            # The block of the terms that vary with time comes from the sums at the nodes.
            score = -rows.sum(axis=1)
            information = np.zeros((size, size))
            information[self.fixed] = part.fixed @ rows.T
            information[np.ix_(self.moving, self.fixed)] = information[np.ix_(self.fixed, self.moving)].T
        by_level = None
        if self.terms.levels:
            by_level = summing(
                self.level[part.patients] % (self.terms.levels + 1), self.terms.levels + 1
            ) @ np.column_stack([m * first, m * second, rows.T])
        return _Totals(float(m @ value), score, information, at_nodes, by_level)

    def objective(self, resample: Resample) -> Objective:
        parts: list[_Spell | _Deaths] = [*self.spells, *self.deaths]
        mass = resample.mass
        # Few tasks, each of which adds up its own parts, and the same ones on any number of threads.
        count = 1 if len(mass) < 50_000 and len(self.varying) == 1 else 2 if len(mass) < 50_000 else 8

        def task(state: _State, start: int) -> _Totals:
            total = self._no_sums()
            with np.errstate(all="ignore"):
                for part in parts[start::count]:
                    total = _added(total, self._sums(part, state, mass, resample.rates))
            return total

        def evaluate(theta: Array) -> Point | None:
            state = self._state(theta)
            total = self._no_sums()
            for sums in thread_map(lambda start: task(state, start), range(count)):
                total = _added(total, sums)
            return self._point(total) if np.isfinite(total.value) else None

        return evaluate

    def _no_sums(self) -> _Totals:
        size = len(self.terms.names)
        at_nodes = np.zeros((len(self.pairs[0]), len(self.functions)))
        by_level = np.zeros((self.terms.levels + 1, size + 2))
        return _Totals(0.0, np.zeros(size), np.zeros((size, size)), at_nodes, by_level)

    def _point(self, total: _Totals) -> Point | None:
        assert total.at_nodes is not None
        assert total.by_level is not None
        at_nodes = np.zeros((len(self.varying), len(self.varying), len(self.functions)))
        at_nodes[self.pairs] = at_nodes[self.pairs[::-1]] = total.at_nodes
        functions = self.functions[:, self.terms.time[self.moving]].T
        information = total.information
        for a in range(len(self.varying)):
            own = self.position == a
            information[np.ix_(self.moving[own], self.moving)] += (
                functions[own] @ (at_nodes[a, self.position] * functions).T
            )
        if not np.isfinite(information).all():
            return None
        score = total.score @ self.transform
        information = self.transform.T @ information @ self.transform
        if not self.terms.levels:
            return Point(float(total.value), score, information)
        by_level = total.by_level[:-1]
        border = (by_level[:, 2:] @ self.transform).T
        return Point(float(total.value), np.append(score, by_level[:, 0]), information, border, by_level[:, 1])

    def scores(self, theta: Array, resample: Resample) -> Matrix:
        state = self._state(theta)
        n = len(self.covariates)
        scores, on_level = np.zeros((n, self.transform.shape[1])), np.zeros(n)
        for spell in self.spells:
            integrals = self._integrals(spell, state, None)[0] * spell.sign
            scores[spell.patients] -= self._gradients(spell, integrals).T @ self.transform
            on_level[spell.patients] -= integrals[0]
        for deaths in self.deaths:
            first = self._at_deaths(deaths, state, resample.rates)[1]
            scores[deaths.patients] += (deaths.design * first).T @ self.transform
            on_level[deaths.patients] += first
        if not self.terms.levels:
            return scores
        return csr_array(hstack([csr_array(scores), summing(self.level, self.terms.levels, on_level).T]))


def _added(total: _Totals, sums: _Totals) -> _Totals:
    """The arrays of ``total`` are added to in place."""
    if total.at_nodes is not None and sums.at_nodes is not None:
        total.at_nodes[:, : sums.at_nodes.shape[1]] += sums.at_nodes
    if total.by_level is not None and sums.by_level is not None:
        total.by_level[:] += sums.by_level
    return total._replace(
        value=total.value + sums.value, score=total.score + sums.score, information=total.information + sums.information
    )
