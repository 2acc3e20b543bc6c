"""Bayesian linear and multinomial regression, with draws from the posterior.

A draw refits the model with random weights on the patients and a random centre for the prior. Unlike a draw from the
normal approximation, it stays among the values that fit the data when a level is rare or is predicted perfectly.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve, helmert

from ..core._types import Array
from ._features import Design

#: The prior standard deviations of the intercept and of a main effect, and the first guess for any other block.
_INTERCEPT, _MAIN, _GUESS = 20.0, 2.5, 0.5
#: A fit stops when the next step would be this short, in squared posterior standard deviations.
_CLOSE = 0.01


class Response(Protocol):
    """The observed values of a column, as a likelihood of some linear predictors of shape (equations, rows)."""

    @property
    def n_equations(self) -> int: ...

    def loss(self, eta: Array) -> tuple[Array, Array]:
        """Each row's negative log-likelihood, and its derivatives."""

    def curvature(self, eta: Array) -> Array:
        """The second derivatives, of shape (equations, equations, rows)."""

    def rescaled(self, eta: Array, df: float) -> "Response":
        """With any residual variance estimated, after a fit that used ``df`` degrees of freedom."""


@dataclass(frozen=True)
class Categories:
    """A multinomial logit in orthonormal contrasts, so that no level is the reference."""

    codes: Array
    n_levels: int

    @property
    def n_equations(self) -> int:
        return self.n_levels - 1

    def log_chances(self, eta: Array) -> Array:
        logits = helmert(self.n_levels).T @ eta
        logits -= logits.max(axis=0)
        return logits - np.log(np.exp(logits).sum(axis=0))

    def loss(self, eta: Array) -> tuple[Array, Array]:
        logs, own = self.log_chances(eta), (self.codes, np.arange(len(self.codes)))
        excess = np.exp(logs)
        excess[own] -= 1
        return -logs[own], helmert(self.n_levels) @ excess

    def curvature(self, eta: Array) -> Array:
        chances, contrasts = np.exp(self.log_chances(eta)), helmert(self.n_levels)
        mean = contrasts @ chances
        return (contrasts[:, None] * contrasts) @ chances - mean[:, None] * mean

    def rescaled(self, eta: Array, df: float) -> "Categories":
        return self


@dataclass(frozen=True)
class Scores:
    """Normal errors."""

    values: Array
    variance: float = 1.0
    n_equations: int = 1

    def loss(self, eta: Array) -> tuple[Array, Array]:
        return (eta[0] - self.values) ** 2 / (2 * self.variance), (eta - self.values) / self.variance

    def curvature(self, eta: Array) -> Array:
        return np.full((1, *eta.shape), 1 / self.variance)

    def rescaled(self, eta: Array, df: float) -> "Scores":
        return replace(self, variance=(1 + ((eta[0] - self.values) ** 2).sum()) / (1 + max(len(self.values) - df, 0)))


@dataclass(frozen=True)
class Posterior:
    response: Response
    #: The prior standard deviation of each column's coefficients.
    prior: Array
    #: Of shape (equations, columns).
    mode: Array
    #: The Cholesky factor of the information at or near the mode.
    factor: tuple[Array, bool]

    @classmethod
    def fit(cls, design: Design, response: Response) -> "Posterior":
        """The prior of each block of splines or products is estimated by MacKay's rule for the marginal likelihood."""
        X, blocks, ones = design.matrix, design.blocks, np.ones(len(design.matrix))
        prior = np.select([blocks == 0, blocks == 1], [_INTERCEPT, _MAIN], _GUESS)
        mode = np.zeros((response.n_equations, len(blocks)))
        for _ in range(4):
            fit = cls(response, prior, mode, _factor(X, response, ones, prior, mode)).refit(X)
            mode, variance = fit.mode, np.diag(cho_solve(fit.factor, np.eye(mode.size))).reshape(mode.shape)
            used = np.bincount(blocks, (1 - variance / prior**2).sum(axis=0))
            # One imagined coefficient of the guessed size keeps a block from being shrunk away altogether.
            spread = np.sqrt((np.bincount(blocks, (mode**2).sum(axis=0)) + _GUESS**2) / (used + 1))
            prior = np.where(blocks > 1, np.minimum(spread, _MAIN)[blocks], prior)
            response = response.rescaled(mode @ X.T, used.sum())
        return cls(response, prior, mode, _factor(X, response, ones, prior, mode)).refit(X)

    def refit(self, X: Array, weights: Array | None = None, centre: Array | float = 0.0) -> "Posterior":
        """Newton's method from this mode. The information is computed anew only when progress is slow."""
        weights = np.ones(len(X)) if weights is None else weights

        def objective(beta: Array) -> tuple[float, Array]:
            loss, slopes = self.response.loss(beta @ X.T)
            away = (beta - centre) / self.prior
            return weights @ loss + (away**2).sum() / 2, (slopes * weights) @ X + away / self.prior

        beta, factor, last = self.mode, self.factor, np.inf
        value, gradient = objective(beta)
        for _ in range(200):
            step = cho_solve(factor, gradient.ravel(), check_finite=False)
            if (distance := step @ gradient.ravel()) > last / 2:
                factor = _factor(X, self.response, weights, self.prior, beta)
                step = cho_solve(factor, gradient.ravel(), check_finite=False)
                distance = step @ gradient.ravel()
            if distance < _CLOSE:
                break
            last = distance
            for length in 0.5 ** np.arange(40):
                trial = beta - length * step.reshape(beta.shape)
                if (result := objective(trial))[0] <= value - 1e-4 * length * distance:
                    break
            beta, (value, gradient) = trial, result
        return replace(self, mode=beta, factor=factor)

    def draw(self, X: Array, weights: Array, rng: np.random.Generator) -> Array:
        """Coefficients from the posterior, given standard exponential weights."""
        centre = self.prior * rng.standard_normal(self.mode.shape)
        centre[:, 0] = 0
        return self.refit(X, weights, centre).mode


def _factor(X: Array, response: Response, weights: Array, prior: Array, beta: Array) -> tuple[Array, bool]:
    curvature, (equations, width) = response.curvature(beta @ X.T) * weights, beta.shape
    information = np.zeros((equations, width, equations, width))
    for a, b in zip(*np.triu_indices(equations), strict=True):
        information[a, :, b] = (X.T * curvature[a, b]) @ X
    return cho_factor(information.reshape(beta.size, -1) + np.diag(np.tile(prior**-2, equations)), check_finite=False)
