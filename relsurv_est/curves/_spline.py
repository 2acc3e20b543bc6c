"""Royston and Parmar's curve: the cumulative excess hazard is Λ = g(η), with η a spline in log t."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr

from ..core._types import Array
from ..design._splines import spline_basis
from ..design._terms import Terms
from ._curve import ExcessCurve, Slope, Values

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
class LogTimeSplines:
    """T(t): 1, and restricted cubic splines in log t."""

    #: In log years: those of the baseline, and those of time-varying effects if there are any.
    knots: tuple[Array, ...]
    #: Whether each spline is flat from its last knot on. It is then one in −log t that lacks its line.
    cure: bool = False

    def at(self, times: Array, *, derivative: bool = False) -> Array:
        """The functions, or their derivatives with respect to log t."""
        x = np.log(times)
        rows = [np.full((1, len(times)), 0.0 if derivative else 1.0)]
        for knots in self.knots:
            if self.cure:
                mirrored = spline_basis(-x, -knots[::-1], derivative=derivative).T[:0:-1]
                rows.append(-mirrored if derivative else mirrored)
            else:
                rows.append(spline_basis(x, knots, derivative=derivative).T)
        return np.vstack(rows).T

    @property
    def widths(self) -> list[int]:
        return [len(knots) - 1 - self.cure for knots in self.knots]

    @property
    def bends(self) -> Array:
        return np.exp(np.concatenate(self.knots))


@dataclass(frozen=True)
class SplineCurve(ExcessCurve):
    terms: Terms
    #: A key of ``LINKS``.
    scale: str
    splines: LogTimeSplines
    #: When a death at time 0 is taken to have happened.
    earliest: float

    @property
    def cured_at(self) -> float:
        return float(self.splines.bends.max()) if self.splines.cure else np.inf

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
