"""The likelihood Σ d·log(h* + e^η(exit)) − ∫e^η(t)dt, by quadrature.

Every column is a function of time times a covariate, so the information is a sum over the nodes of small products,
and no array has the size of patients × nodes × columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from ..cohort._cohort import Cohort
from ..columns._labels import members
from ..core._influence import Matrix, summing
from ..core._kernel import slices, thread_map
from ..core._types import TIE, Array
from ..curves._grid import ORDER
from ..curves._log_hazard import LogHazardCurve
from ._basis import triangle
from ._newton import Likelihood, Objective, Point, Resample
from ._poisson import derivatives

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
    return float(np.clip(np.log(hazard.sum() / hazard[0]) / np.log(3), 0.3, 1.5)) if hazard[0] > 0 else 1.0


class LogHazardLikelihood(Likelihood):
    def __init__(self, curve: LogHazardCurve, covariates: Array, cohort: Cohort) -> None:
        terms = self.terms = curve.terms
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

        grid = curve.grid.reaching(cohort.exit.max())
        self.weights = grid.weights
        self.functions = curve.functions.at(grid.nodes)
        self.at_exit = curve.functions.at(np.maximum(cohort.exit, curve.earliest))
        exit_time = cohort.exit
        if (first := cohort.dead & (cohort.exit < cohort.unit) & (cohort.entry <= TIE)).any():
            # At one point, the deaths of the first completed unit would draw the curve to them. They are spread over
            # it.
            power = 1 / _early_shape(cohort)
            self.at_exit[first] = curve.functions.at(cohort.unit * ((np.arange(64) + 0.5) / 64) ** power).mean(axis=0)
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
