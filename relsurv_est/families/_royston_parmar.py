"""Royston and Parmar's family: the cumulative excess hazard is Λ = g(η), with η a spline in log t.

So the excess hazard is λ = g′(η)·η′/t, which may be negative.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import expit, log_ndtr

from ..cohort._cohort import Cohort
from ..core._checks import counted
from ..core._kernel import slices, thread_map
from ..core._types import TIE, Array
from ..core._warnings import ModelFitWarning, warn
from ..design._saved import read_terms
from ..design._terms import Terms
from ..documents._archive import Document
from ..documents._entry import MOST_YEARS, Entry
from ..fitting._basis import triangle
from ..fitting._family import ExcessFamily, ModelDesign
from ..fitting._newton import Likelihood, Objective, Point, Resample, maximise, total_of
from ..means._curve import Slope, Values
from ._log_time import LogTimeSplines, without_deaths_at_0

#: g and its first three derivatives.
Link = Callable[[Array], tuple[Array, Array, Array, Array]]


def _hazard(eta: Array) -> tuple[Array, Array, Array, Array]:
    g = np.exp(eta if eta.max(initial=0.0) < 300 else np.minimum(eta, 300))
    return g, g, g, g


def _odds(eta: Array) -> tuple[Array, Array, Array, Array]:
    p = expit(eta)
    return np.logaddexp(0, eta), p, p * (1 - p), p * (1 - p) * (1 - 2 * p)


def _probit(eta: Array) -> tuple[Array, Array, Array, Array]:
    g = -log_ndtr(-eta)
    first = np.exp(g - eta**2 / 2) / np.sqrt(2 * np.pi)
    second = first * (first - eta)
    return g, first, second, second * (2 * first - eta) - first


LINKS: dict[str, Link] = {"hazard": _hazard, "odds": _odds, "probit": _probit}


@dataclass(frozen=True)
class SplineFamily(ExcessFamily):
    terms: Terms
    #: A key of ``LINKS``.
    scale: str
    splines: LogTimeSplines
    #: When a death at time 0 is taken to have happened.
    earliest: float

    allows_for_units = True

    def likelihood(self, covariates: Array, cohort: Cohort) -> "SplineLikelihood":
        return SplineLikelihood(self, covariates, without_deaths_at_0(cohort, self.earliest))

    @property
    def description(self) -> str:
        return f"{self.scale}-scale"

    @property
    def time_knots(self) -> tuple[Array, ...]:
        return self.splines.knots

    @property
    def cures(self) -> bool:
        return self.splines.cure

    def limit(self, beta: Array, covariates: Array, t: Array) -> Values:
        return self.survival(beta, covariates, np.full(len(t), self.splines.bends.max()))

    def can_rise(self, beta: Array, times: Array, covariates: Array | None = None) -> bool:
        slopes = self.splines.at(times, derivative=True)
        if covariates is not None:
            return not (self.terms.predictor(beta, covariates, slopes) >= 0).all()
        return not (self.terms.proportional and (slopes[:, self.terms.time] @ beta >= 0).all())

    def to_state(self) -> Document:
        return {"kind": "spline", "scale": self.scale, **self.splines.to_state(), "earliest": self.earliest}

    @classmethod
    def from_state(cls, entry: Entry, terms: Entry, design: ModelDesign, *, converged: bool) -> "SplineFamily":
        splines = LogTimeSplines.from_state(entry)
        return cls(
            terms=read_terms(terms, design, 1 + sum(splines.widths)),
            scale=entry["scale"].choice(LINKS),
            splines=splines,
            earliest=entry["earliest"].number(0, MOST_YEARS),
        )

    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        basis = self.splines.at(np.where(t > 0, t, 1.0))
        g, slope, *_ = LINKS[self.scale](self.terms.predictor(beta, covariates, basis))
        survival = np.exp(-g)
        survival[:, t == 0] = 1.0
        return Values(survival, _Product(survival, slope, -basis * (t > 0)[:, None]))

    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        t = np.where(t > 0, t, np.nan)
        basis = self.splines.at(t)
        slopes = self.splines.at(t, derivative=True) / t[:, None]
        g, first, second, _ = LINKS[self.scale](self.terms.predictor(beta, covariates, basis))
        survival = np.exp(-g)
        rise = self.terms.predictor(beta, covariates, slopes)
        return Values(
            survival * first * rise,
            [Slope(survival * (second - first**2) * rise, basis), Slope(survival * first, slopes)],
        )


@dataclass(frozen=True)
class _Product:
    """One slope, whose amount is not multiplied out unless it is wanted."""

    left: Array
    right: Array
    basis: Array

    def __iter__(self) -> Iterator[Slope]:
        yield Slope(self.left * self.right, self.basis)


#: In a score, the total hazard at a held-out death counts as no less than this, per year.
LEAST_HAZARD = 1e-8

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class _Events:
    """Rows of the likelihood of one kind: deaths, censorings, or entries (``sign`` −1)."""

    patients: Array
    time: Array
    #: The design of η at those times, of shape (coefficients, rows).
    design: Array
    sign: float
    #: For deaths, the cell at each, and a second design: that of dη/dt or, for deaths known only to lie in an interval
    #: of some ``width``, that of η as it opens. ``opened`` is 0 where that is at diagnosis.
    cells: Array | None = None
    second: Array | None = None
    width: Array | None = None
    opened: Array | None = None


class _Death(NamedTuple):
    """Each death's log-likelihood, its derivatives in the two predictors, and minus its second derivatives."""

    feasible: Array
    value: Array
    u: Array
    v: Array
    uu: Array
    uv: Array
    vv: Array


class SplineLikelihood(Likelihood):
    """Σ d·log(h* + λ(exit)) − Λ(exit) + Λ(entry). Every death must come after time 0.

    Where follow-up is in completed units, a death counts as the chance of dying within its unit, per year.
    """

    allows_for_units = True

    def __init__(self, family: SplineFamily, covariates: Array, cohort: Cohort) -> None:
        self.link = LINKS[family.scale]
        self.rates = cohort.people.rates
        self.n_patients = len(cohort)

        def design(rows: Array, t: Array, *, derivative: bool = False) -> Array:
            functions = family.splines.at(t, derivative=derivative)
            return family.terms.design(covariates[rows], functions / t[:, None] if derivative else functions).T

        def part(job: tuple[Array, Array, float]) -> _Events:
            rows = job[0]
            t = job[1][job[0]]
            sign = job[2]
            if sign < 0 or not cohort.dead[rows[0]]:
                return _Events(rows, t, design(rows, t), sign)
            cells = cohort.people.take(rows).cells(t)
            if not cohort.unit:
                return _Events(rows, t, design(rows, t), sign, cells, design(rows, t, derivative=True))
            start, stop = cohort.units_of_exit(rows)
            opening = design(rows, np.where(start > TIE, start, t))
            return _Events(rows, stop, design(rows, stop), sign, cells, opening, stop - start, 1.0 * (start > TIE))

        kinds = [
            (np.flatnonzero(cohort.dead), cohort.exit, 1.0),
            (np.flatnonzero(~cohort.dead & (cohort.exit > TIE)), cohort.exit, 1.0),
            (np.flatnonzero(cohort.entry > TIE), cohort.entry, -1.0),
        ]
        jobs = [(rows[piece], t, sign) for rows, t, sign in kinds if len(rows) for piece in slices(len(rows), 4096)]
        self.parts = self._map(part, jobs)
        self.guess = _guess(family, cohort)

    def _map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return thread_map(function, items) if self.n_patients > 50_000 else [function(item) for item in items]

    def gram(self) -> tuple[Array, int]:
        exits = [part.design for part in self.parts if part.sign > 0]
        # A rare category may be missing from one part, so they are taken together where there is room.
        runs = [exits[run] for run in slices(len(exits), 16)]
        return np.vstack(self._map(lambda run: triangle(np.hstack(run).T), runs)), sum(part.shape[1] for part in exits)

    def rebase(self, transform: Array) -> None:
        for part in self.parts:
            part.design = transform.T @ part.design
            part.second = None if part.second is None else transform.T @ part.second

    def rough_start(self, guess: Array) -> list[Array]:
        """The fit to a part of a large cohort, from which a few steps are enough."""
        stride = min(self.n_patients // max(1200, 40 * len(guess)), 40)
        if stride < 4:
            return []
        kinds: dict[tuple[float, bool], list[_Events]] = {}
        for part in self.parts:
            kinds.setdefault((part.sign, part.second is None), []).append(part)
        some = copy.copy(self)
        some.parts = [_every(stride, parts) for parts in kinds.values()]
        some.parts = [part for part in some.parts if len(part.patients)]
        optimum = maximise(some, some.objective(Resample(np.ones(self.n_patients))), [guess], tolerance=5.0)
        sound = optimum.converged and np.isfinite(optimum.root).all() and np.abs(optimum.root).max() < 0.5
        return [optimum.theta] if sound else []

    def largest_change(self, step: Array) -> float:
        return max(float(np.abs(step @ part.design).max()) for part in self.parts)

    def _deaths(self, part: _Events, theta: Array, rates: Array | None) -> _Death:
        assert part.second is not None
        g, first, second, third = self.link(theta @ part.design)
        background = (self.rates if rates is None else rates).ravel()[part.cells]
        other = theta @ part.second
        if part.width is None:
            total = background + first * other
            feasible = total > 0
            inverse = 1 / np.where(feasible, total, 1.0)
            rise = other * inverse
            u, v = second * rise, first * inverse
            return _Death(
                feasible,
                -np.log(inverse) - g,
                u - first,
                v,
                u * u - third * rise + second,
                u * v - second * inverse,
                v * v,
            )
        before, slope, bend, _ = (values * part.opened for values in self.link(other))
        total = background * part.width + g - before
        feasible = total > 0
        total = np.where(feasible, total, 1.0)
        # The first derivative of log(1 − exp(−total)), and minus the second.
        odds = 1 / np.expm1(np.minimum(total, 500))
        fall = odds * (1 + odds)
        return _Death(
            feasible=feasible,
            value=np.log(-np.expm1(-total) / part.width) - before,
            u=odds * first,
            v=-(1 + odds) * slope,
            uu=fall * first**2 - odds * second,
            uv=-fall * first * slope,
            vv=fall * slope**2 + (1 + odds) * bend,
        )

    def objective(self, resample: Resample) -> Objective:
        mass, rates = resample.mass, resample.rates
        masses = [(part, mass[part.patients] * part.sign) for part in self.parts]

        def terms(theta: Array, part: _Events, m: Array) -> Point | None:
            z, y = part.design, part.second
            if y is None:
                g, first, second, _ = self.link(theta @ z)
                return Point(-float(m @ g), -(z @ (m * first)), (z * (m * second)) @ z.T)
            death = self._deaths(part, theta, rates)
            if not death.feasible.all() and m[~death.feasible].any():
                return None
            # The two halves of the mixed term are each other's transposes, so the symmetric part of this holds both.
            information = (z * (m * death.uu) + y * (2 * m * death.uv)) @ z.T + (y * (m * death.vv)) @ y.T
            return Point(
                float(m @ death.value), z @ (m * death.u) + y @ (m * death.v), (information + information.T) / 2
            )

        def evaluate(theta: Array) -> Point | None:
            results = self._map(lambda item: terms(theta, *item), masses)
            feasible = [result for result in results if result is not None]
            return total_of(feasible) if len(feasible) == len(results) else None

        return evaluate

    def scores(self, theta: Array, resample: Resample) -> Array:
        scores = np.zeros((self.n_patients, len(theta)))
        for part in self.parts:
            if part.second is None:
                own = part.design * (-part.sign * self.link(theta @ part.design)[1])
            else:
                death = self._deaths(part, theta, resample.rates)
                own = part.design * death.u + part.second * death.v
            if part.sign > 0:
                scores[part.patients] = own.T
            else:  # The entries come last.
                scores[part.patients] += own.T
        return scores

    def value(self, theta: Array, resample: Resample) -> float:
        mass = resample.mass
        value = 0.0
        floored = 0
        for part in self.parts:
            m = mass[part.patients]
            if part.second is None:
                value -= part.sign * float(m @ self.link(theta @ part.design)[0])
            else:
                death = self._deaths(part, theta, None)
                value += float(m @ (death.value + np.log(LEAST_HAZARD) * ~death.feasible))
                floored += int((~death.feasible & (m > 0)).sum())
        if floored:
            warn(
                f"The model's total hazard is not positive at {counted(floored, 'death')}, where it is scored as "
                f"{LEAST_HAZARD:g} a year. It is probably too flexible: lower df or df_tvc.",
                ModelFitWarning,
            )
        return float(value)

    def n_negative(self, theta: Array) -> int:
        """At how many deaths the excess hazard is negative."""
        count = 0
        for part in self.parts:
            if part.second is not None:
                rise = theta @ part.second if part.width is None else theta @ (part.design - part.second) * part.opened
                count += int((rise < -1e-12).sum())
        return count


def _every(stride: int, parts: list[_Events]) -> _Events:
    """Parts of one kind as one, with the rows of every so manyth patient."""
    kept = [np.flatnonzero(part.patients % stride == 0) for part in parts]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name)[..., rows] for part, rows in zip(parts, kept, strict=True)], axis=-1)
        for name, values in vars(parts[0]).items()
        if isinstance(values, np.ndarray)
    }
    return replace(parts[0], **arrays)


def _guess(family: SplineFamily, cohort: Cohort) -> Array:
    """A Weibull-like curve. Its η rises, so λ ≥ 0 everywhere and it is feasible."""
    level = cohort.dead.sum() / max(np.sum(cohort.exit**0.7 - cohort.entry**0.7), TIE)
    guess = np.zeros(len(family.terms.names))
    scale = 2 if family.scale == "probit" else 1
    guess[:2] = np.log(max(0.7 * level, 1e-6)), 0.7
    if family.splines.cure:
        # The first column rises along a line before the first knot, and levels off at 0.
        knots = family.splines.bends
        guess[1] /= family.splines.at(knots[:1], derivative=True)[0, 1]
        guess[0] += 0.7 * np.log(knots[0]) - guess[1] * family.splines.at(knots[:1])[0, 1]
    return guess / scale
