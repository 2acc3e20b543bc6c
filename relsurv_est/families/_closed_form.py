"""Families whose net survival is a formula in time and a few linear predictors.

A subclass writes that formula and its density. The likelihood, every derivative and the saved state follow.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import block_diag

from ..cohort._cohort import Cohort, Reading
from ..core._checks import listed
from ..core._kernel import slices
from ..core._types import TIE, Array
from ..design._saved import read_terms
from ..design._term_kinds import TermKinds, term_kinds
from ..design._terms import Covariates, Terms
from ..documents._archive import Document
from ..documents._entry import MOST_YEARS, Entry
from ..fitting._basis import triangle
from ..fitting._family import ExcessFamily, ModelDesign, Specification
from ..fitting._newton import Likelihood, Objective, Point, Resample, total_of
from ..means._curve import Slope, Values
from ._jets import Jet, Number
from ._log_time import earliest_time, without_deaths_at_0

#: The likelihood takes so many rows at a time, which then stay in the processor's cache.
_ROWS = 8192


@dataclass(frozen=True)
class ClosedFormFamily(ExcessFamily):
    """Its formulas take a number for each of ``predictors``, and may use whatever a ``Jet`` passes through."""

    terms: Terms
    #: When a death at time 0 is taken to have happened.
    earliest: float

    #: Its ``kind`` in a saved file.
    name: ClassVar[str]
    predictors: ClassVar[tuple[str, ...]]
    always_positive = True
    allows_for_units = True

    @abstractmethod
    def log_survival(self, t: Array, *eta: Number) -> Number:
        """log R(t), for t above 0."""

    @abstractmethod
    def log_density(self, t: Array, *eta: Number) -> Number:
        """log −R′(t)."""

    def log_limit(self, t: Array, *eta: Number) -> Number:
        """log R(∞), if the family ``cures``."""
        raise NotImplementedError(f"{type(self).__name__} cures, so it needs log_limit().")

    def intercepts(self, cohort: Cohort) -> Sequence[float]:
        """Where the search for each predictor starts."""
        return [0.0] * len(self.predictors)

    @classmethod
    def specified(cls, reading: Reading, formula: str, *others: str) -> Specification:
        """From the terms of each predictor."""
        if 1 + len(others) != len(cls.predictors) or not all(isinstance(text, str) for text in others):
            raise ValueError(
                f"The model needs terms for each of {listed(cls.predictors)}, and has {listed([formula, *others])}. "
                "Write '1' for none."
            )
        design, covariates = Covariates.learn(formula, None, reading.records, others=others)
        family = cls(Terms.of_predictors(design, cls.predictors), earliest_time(reading.cohort))
        family._check_formulas(np.array(family.intercepts(reading.cohort), float))
        return Specification(design, covariates, family)

    def _check_formulas(self, start: Array) -> None:
        """A density that is not the slope of the survival would give a fit that converges, and is wrong."""
        t, step = np.array([0.5, 2.0]), 1e-5
        with np.errstate(all="ignore"):
            if not np.isfinite([self.log_survival(t, *start), self.log_density(t, *start)]).all():
                raise TypeError(f"{type(self).__name__}'s formulas are not finite at its intercepts(). Choose others.")
            eta = start + 0.1 * np.arange(1, len(start) + 1)  # At 0 a predictor could hide a slip.
            fall = (self.log_survival(t - step, *eta) - self.log_survival(t + step, *eta)) / (2 * step)
            hazard = np.exp(self.log_density(t, *eta) - self.log_survival(t, *eta))
        if not np.allclose(hazard, fall, rtol=1e-4):
            raise TypeError(f"{type(self).__name__}'s log_density() is not the log of minus the slope of its survival.")

    def likelihood(self, covariates: Array, cohort: Cohort) -> Likelihood:
        return _ClosedFormLikelihood(self, covariates, without_deaths_at_0(cohort, self.earliest))

    @property
    def description(self) -> str:
        return self.name

    def term_kinds(self, design: ModelDesign) -> TermKinds:
        kinds = term_kinds(design, replace(self.terms, time=np.zeros_like(self.terms.time)), all_ratios=False)
        return kinds._replace(asked=np.ones(self.terms.size, bool))

    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        return self._values(self.log_survival, beta, covariates, t, at_0=1.0)

    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        return self._values(self.log_density, beta, covariates, t, at_0=np.nan)

    def limit(self, beta: Array, covariates: Array, t: Array) -> Values:
        return self._values(self.log_limit, beta, covariates, np.ones(len(t)), at_0=np.nan)

    def _values(self, formula: "LogFormula", beta: Array, covariates: Array, t: Array, *, at_0: float) -> Values:
        eta = list(self.terms.predictor(beta, covariates, np.eye(len(self.predictors))).T[:, :, None])
        later = np.where(t > 0, t, 1.0)
        with np.errstate(all="ignore"):
            value = np.where(t > 0, np.exp(formula(later, *eta)), at_0)
        return Values(value, _FormulaSlopes(formula, later, eta, value * (t > 0)))

    def to_state(self) -> Document:
        return {"kind": self.name, "earliest": self.earliest}

    @classmethod
    def from_state(cls, entry: Entry, terms: Entry, design: ModelDesign, *, converged: bool) -> "ClosedFormFamily":
        return cls(read_terms(terms, design, len(cls.predictors)), entry["earliest"].number(0, MOST_YEARS))


#: A logarithm, from the times and the linear predictors.
LogFormula = Callable[..., Number]


@dataclass(frozen=True)
class _FormulaSlopes:
    """Those of ``value``, which is the exponential of a formula. They are made only if they are wanted."""

    formula: LogFormula
    t: Array
    eta: list[Array]
    value: Array

    def __iter__(self) -> Iterator[Slope]:
        with np.errstate(all="ignore"):
            logarithm = self.formula(self.t, *Jet.variables(self.eta, second=False))
            amounts = {k: np.where(self.value == 0, 0.0, self.value * slope) for k, slope in logarithm.first.items()}
        for k, amount in amounts.items():
            yield Slope(amount, np.tile(np.eye(len(self.eta))[k], (len(self.t), 1)))


@dataclass(frozen=True)
class _LikelihoodPart:
    """Some patients' part in the likelihood: ``sign`` × log R at a time or, if there are ``cells``, a death then."""

    patients: Array
    #: For each linear predictor, of shape (coefficients, patients).
    designs: list[Array]
    time: Array
    sign: float = 1.0
    cells: Array | None = None
    #: In completed units, the death fell between this time and the other.
    opening: Array | None = None


class _ClosedFormLikelihood(Likelihood):
    """Σ d·log(h* + λ(exit)) + log R(exit) − log R(entry)."""

    allows_for_units = True

    def __init__(self, family: ClosedFormFamily, covariates: Array, cohort: Cohort) -> None:
        self.family, self.covariates, self.rates = family, covariates, cohort.people.rates
        terms = family.terms
        #: The coefficients of each linear predictor.
        self.blocks = [np.flatnonzero(terms.time == k) for k in range(len(family.predictors))]
        self.transform = np.eye(terms.size)
        self.guess = np.where(terms.covariate == 0, np.array(family.intercepts(cohort))[terms.time], 0.0)
        self.parts = [self._death(rows, cohort) for rows in _in_runs(cohort.dead)]
        for chosen, time, sign in ((~cohort.dead, cohort.exit, 1.0), (True, cohort.entry, -1.0)):
            self.parts += [
                _LikelihoodPart(rows, self._designs(rows), time[rows], sign) for rows in _in_runs(chosen & (time > TIE))
            ]

    def _designs(self, rows: Array | slice) -> list[Array]:
        columns = self.covariates[rows].T
        return [columns[self.family.terms.covariate[block]] for block in self.blocks]

    def _death(self, rows: Array, cohort: Cohort) -> _LikelihoodPart:
        time = cohort.exit[rows]
        death = _LikelihoodPart(rows, self._designs(rows), time, cells=cohort.people.take(rows).cells(time))
        if not cohort.unit:
            return death
        opening, closing = cohort.units_of_exit(rows)
        return replace(death, time=closing, opening=opening)

    def gram(self) -> tuple[Array, int]:
        factors = [triangle(design.T) for design in self._designs(slice(None))]
        return block_diag(*factors)[:, np.argsort(np.concatenate(self.blocks))], len(self.covariates)

    def rebase(self, transform: Array) -> None:
        self.transform = self.transform @ transform

    def _predictors(self, part: _LikelihoodPart, beta: Array) -> list[Array]:
        return [beta[block] @ design for block, design in zip(self.blocks, part.designs, strict=True)]

    def largest_change(self, step: Array) -> float:
        beta = self.transform @ step
        return max(float(np.abs(eta).max()) for part in self.parts for eta in self._predictors(part, beta))

    def _log_likelihood(self, part: _LikelihoodPart, beta: Array, rates: Array | None, *, second: bool) -> Jet:
        """Each patient's, with its derivatives in their linear predictors."""
        family, eta = self.family, Jet.variables(self._predictors(part, beta), second=second)
        log_survival = family.log_survival(part.time, *eta)
        if part.cells is None:
            return log_survival * part.sign
        background = (self.rates if rates is None else rates).ravel()[part.cells]
        if part.opening is None:
            return log_survival + np.log(background + np.exp(family.log_density(part.time, *eta) - log_survival))
        width, opened = part.time - part.opening, part.opening > TIE
        before = family.log_survival(np.where(opened, part.opening, part.time), *eta) * opened
        return before + np.log(-np.expm1(log_survival - before - background * width) / width)

    def _point(self, part: _LikelihoodPart, beta: Array, resample: Resample, mass: Array) -> Point:
        with np.errstate(all="ignore"):
            own = self._log_likelihood(part, beta, resample.rates, second=True)
        mass = mass[part.patients]
        score, information = np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
        for k, slope in own.first.items():
            score[self.blocks[k]] = part.designs[k] @ (mass * slope)
        for (j, k), bend in (own.second or {}).items():
            block = -(part.designs[j] * (mass * bend)) @ part.designs[k].T
            information[np.ix_(self.blocks[j], self.blocks[k])] = block
            information[np.ix_(self.blocks[k], self.blocks[j])] = block.T
        return Point(float(mass @ own.value), score @ self.transform, self.transform.T @ information @ self.transform)

    def objective(self, resample: Resample) -> Objective:
        mass = resample.mass

        def evaluate(theta: Array) -> Point | None:
            beta = self.transform @ theta
            return total_of([self._point(part, beta, resample, mass) for part in self.parts])

        return evaluate

    def scores(self, theta: Array, resample: Resample) -> Array:
        beta = self.transform @ theta
        scores = np.zeros((len(self.covariates), len(beta)))
        for part in self.parts:
            for k, slope in self._log_likelihood(part, beta, resample.rates, second=False).first.items():
                scores[np.ix_(part.patients, self.blocks[k])] += (part.designs[k] * slope).T
        return scores @ self.transform


def _in_runs(mask: Array) -> list[Array]:
    rows = np.flatnonzero(mask)
    return [rows[part] for part in slices(len(rows), _ROWS)] if rows.size else []
