"""The Royston-Parmar model: its likelihood, and relative survival under it.

The cumulative excess hazard is Λ = g(η), with η a spline in log t, so the excess hazard is λ = g′(η)·η′/t.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr

from ..cohort._cohort import Cohort
from ..core._checks import counted
from ..core._kernel import slices, thread_map
from ..core._types import TIE, Array
from ..core._warnings import ModelFitWarning, warn
from ..design._splines import spline_basis
from ..design._terms import Terms
from ._basis import triangle
from ._excess import Curve, Values
from ._newton import Likelihood, Objective, Resample, total_of

#: g and its first three derivatives.
Link = Callable[[Array], tuple[Array, Array, Array, Array]]

#: In a score, the total hazard at a held-out death counts as no less than this, per year.
LEAST_HAZARD = 1e-8


def _hazard(eta: Array) -> tuple[Array, Array, Array, Array]:
    g = np.exp(np.minimum(eta, 300))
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
class SplineCurve(Curve):
    terms: Terms
    link: Link
    #: In log years: those of the baseline, and those of time-varying effects if there are any.
    knots: tuple[Array, ...]

    def basis(self, t: Array, *, derivative: bool = False) -> Array:
        """T(t): 1 and the splines in log t, or their derivatives with respect to log t."""
        splines = [spline_basis(np.log(t), knots, derivative=derivative).T for knots in self.knots]
        return np.vstack([np.full((1, len(t)), 0.0 if derivative else 1.0), *splines]).T

    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        basis = self.basis(np.where(t > 0, t, 1.0))
        g, slope, *_ = self.link(self.terms.predictor(beta, covariates, basis))
        survival = np.exp(-g)
        survival[:, t == 0] = 1.0
        return survival, [(survival * slope, -basis * (t > 0)[:, None])]

    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        t = np.where(t > 0, t, np.nan)
        basis, slopes = self.basis(t), self.basis(t, derivative=True) / t[:, None]
        g, first, second, _ = self.link(self.terms.predictor(beta, covariates, basis))
        survival, rise = np.exp(-g), self.terms.predictor(beta, covariates, slopes)
        return survival * first * rise, [(survival * (second - first**2) * rise, basis), (survival * first, slopes)]


@dataclass
class _Part:
    """Rows of the likelihood of one kind: deaths (with ``slope``), censorings, or entries (``sign`` −1)."""

    patients: Array
    design: Array
    sign: float
    #: The design of dη/dt.
    slope: Array | None = None
    cells: Array | None = None


class SplineLikelihood(Likelihood):
    """Σ d·log(h* + λ(exit)) − Λ(exit) + Λ(entry). Every death must come after time 0."""

    def __init__(self, curve: SplineCurve, covariates: Array, cohort: Cohort) -> None:
        self.link, self.rates, self.n_patients = curve.link, cohort.people.rates, len(cohort)

        def part(job: tuple[Array, Array, float, bool]) -> _Part:
            rows, time, sign, dying = job
            x, t = covariates[rows], time[rows]
            result = _Part(rows, curve.terms.design(x, curve.basis(t)), sign)
            if dying:
                result.slope = curve.terms.design(x, curve.basis(t, derivative=True) / t[:, None])
                result.cells = cohort.people.take(rows).cells(t)
            return result

        kinds = [
            (np.flatnonzero(cohort.dead), cohort.exit, 1.0, True),
            (np.flatnonzero(~cohort.dead & (cohort.exit > TIE)), cohort.exit, 1.0, False),
            (np.flatnonzero(cohort.entry > TIE), cohort.entry, -1.0, False),
        ]
        jobs = [(rows[piece], *rest) for rows, *rest in kinds if len(rows) for piece in slices(len(rows), 16_384)]
        self.parts = self._map(part, jobs)
        # A Weibull-like curve with a rising η has λ > 0 everywhere, so it is always feasible.
        level = cohort.dead.sum() / max(np.sum(cohort.exit**0.7 - cohort.entry**0.7), TIE)
        self.guess = np.zeros(len(curve.terms.names))
        self.guess[:2] = np.array([np.log(max(0.7 * level, 1e-6)), 0.7]) / (2 if curve.link is _probit else 1)

    def _map(self, function: Callable, items: list) -> list:
        return thread_map(function, items) if self.n_patients > 50_000 else [function(item) for item in items]

    def gram(self) -> tuple[Array, int]:
        exits = [part.design for part in self.parts if part.sign > 0]
        return np.vstack(self._map(triangle, exits)), sum(map(len, exits))

    def rebase(self, transform: Array) -> None:
        for part in self.parts:
            part.design = (transform.T @ part.design.T).T
            part.slope = None if part.slope is None else (transform.T @ part.slope.T).T

    def largest_change(self, step: Array) -> float:
        return max(float(np.abs(part.design @ step).max()) for part in self.parts)

    def _hazards(self, part: _Part, theta: Array, rates: Array | None) -> tuple[tuple, Array, Array]:
        """The link's derivatives, dη/dt, and the total hazard, at some deaths."""
        assert part.slope is not None
        link, rise = self.link(part.design @ theta), part.slope @ theta
        return link, rise, (self.rates if rates is None else rates).ravel()[part.cells] + link[1] * rise

    def objective(self, resample: Resample) -> Objective:
        mass, rates = resample.mass, resample.rates
        masses = [(part, mass[part.patients] * part.sign) for part in self.parts]

        def terms(theta: Array, part: _Part, m: Array) -> tuple | None:
            z, dz = part.design.T, None if part.slope is None else part.slope.T
            if dz is None:
                g, first, second, _ = self.link(theta @ z)
                return -m @ g, -z @ (m * first), (z * (m * second)) @ z.T
            (g, first, second, third), rise, total = self._hazards(part, theta, rates)
            total = np.where(m > 0, total, 1.0)
            if not (total > 0).all():
                return None
            # The derivatives of log(total) with respect to η and to dη/dt.
            u, v = second * rise / total, first / total
            mixed = m * (u * v - second / total)
            information = (z * (m * (u * u - third * rise / total + second)) + dz * mixed) @ z.T
            information += (z * mixed + dz * (m * v * v)) @ dz.T
            return m @ (np.log(total) - g), z @ (m * (u - first)) + dz @ (m * v), information

        def evaluate(theta: Array) -> tuple[float, Array, Array] | None:
            results = self._map(lambda item: terms(theta, *item), masses)
            return None if any(result is None for result in results) else total_of(results)

        return evaluate

    def scores(self, theta: Array, resample: Resample) -> Array:
        mass, rates = resample.mass, resample.rates
        scores = np.zeros((self.n_patients, len(theta)))
        for part in self.parts:
            if part.slope is None:
                scores[part.patients] -= part.design * (part.sign * self.link(part.design @ theta)[1])[:, None]
            else:
                (_, first, second, _), rise, total = self._hazards(part, theta, rates)
                total = np.where(mass[part.patients] > 0, total, 1.0)
                scores[part.patients] += part.design * (second * rise / total - first)[:, None]
                scores[part.patients] += part.slope * (first / total)[:, None]
        return scores

    def value(self, theta: Array, resample: Resample) -> float:
        mass, value, floored = resample.mass, 0.0, 0
        for part in self.parts:
            m = mass[part.patients]
            value -= part.sign * m @ self.link(part.design @ theta)[0]
            if part.slope is not None:
                total = self._hazards(part, theta, None)[2]
                value += m @ np.log(np.where(total > 0, total, LEAST_HAZARD))
                floored += int(((total <= 0) & (m > 0)).sum())
        if floored:
            warn(
                f"The model's total hazard is not positive at {counted(floored, 'death')}, where it is scored as "
                f"{LEAST_HAZARD:g} a year. It is probably too flexible: lower df or df_tvc.",
                ModelFitWarning,
            )
        return float(value)

    def n_negative(self, theta: Array) -> int:
        """At how many deaths the excess hazard is negative."""
        return sum(int((part.slope @ theta < 0).sum()) for part in self.parts if part.slope is not None)
