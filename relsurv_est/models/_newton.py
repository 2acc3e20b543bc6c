"""The one optimiser: Newton's method, safeguarded for likelihoods that are not concave everywhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core._types import Array

#: The log-likelihood, the score and the observed information at θ; None where θ is not feasible.
Objective = Callable[[Array], tuple[float, Array, Array] | None]

MAX_ITERATIONS = 200
#: Converged when twice the gain that a further step promises is below this.
_TOLERANCE = 1e-10
#: No step moves anyone's linear predictor further. A longer one can land on the plateau of no excess hazard.
_LONGEST_STEP = 4.0
#: A linear predictor with a larger standard error is heading for infinity.
_BOUNDLESS = 1e3


@dataclass(frozen=True)
class Resample:
    """How often each patient is taken, their sampling weights, and the cell rates (None: those of the fit)."""

    counts: Array
    weight: Array | float = 1.0
    rates: Array | None = None

    @property
    def mass(self) -> Array:
        return self.counts * self.weight


class Likelihood(ABC):
    """A log-likelihood in the coefficients of a design."""

    #: A feasible guess at the coefficients.
    guess: Array

    @abstractmethod
    def gram(self) -> tuple[Array, int]:
        """A matrix whose columns have the design's inner products, and the design's number of rows."""

    @abstractmethod
    def rebase(self, transform: Array) -> None:
        """From now on take θ, where the coefficients are ``transform @ θ``."""

    @abstractmethod
    def objective(self, resample: Resample) -> Objective:
        """The function to maximise."""

    @abstractmethod
    def scores(self, theta: Array, resample: Resample) -> Array:
        """Each patient's contribution to the score, per unit of mass."""

    @abstractmethod
    def largest_change(self, step: Array) -> float:
        """The most that a step in θ moves any linear predictor."""

    def value(self, theta: Array, resample: Resample) -> float:
        """The log-likelihood to report, with any constants, and finite for data that θ was not fitted to."""
        result = self.objective(resample)(theta)
        return -np.inf if result is None else result[0]


def total_of(parts: list[tuple[Any, Array, Array]]) -> tuple[float, Array, Array] | None:
    """The sum of an objective's parts, or None if it has overflowed."""
    value, score, information = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
    return (float(value), score, information) if np.isfinite(value) and np.isfinite(information).all() else None


@dataclass(frozen=True)
class Optimum:
    theta: Array
    #: The covariance of θ is ``root @ root.T``.
    root: Array
    converged: bool
    iterations: int
    #: Directions, as columns, in which the likelihood keeps rising or is flat.
    boundless: Array


def _maximise(likelihood: Likelihood, objective: Objective, starts: list[Array]) -> Optimum:
    """Climb from the first start that is feasible."""
    theta, point = next(((start, at) for start in starts if (at := objective(start)) is not None), (starts[-1], None))
    if point is None or theta.size == 0:
        return Optimum(theta, np.full((len(theta),) * 2, np.nan), point is not None, 0, np.empty((len(theta), 0)))
    converged, iteration = False, 0
    while True:
        value, score, information = point
        signed, vectors = np.linalg.eigh(information)
        # Where the surface curves upwards, the absolute curvature still gives a direction of ascent.
        floor = max(1e-13 * np.abs(signed).max(), 1e-300)
        curvature = np.maximum(np.abs(signed), floor)
        step = vectors @ (vectors.T @ score / curvature)
        if (gain := score @ step) < _TOLERANCE:
            converged = bool(signed.min() > -max(1e4 * floor, 1e-6))
            break
        if iteration == MAX_ITERATIONS:
            break
        length = min(1.0, _LONGEST_STEP / likelihood.largest_change(step))
        for _ in range(50):
            trial = objective(theta + length * step)
            if trial is not None and trial[0] >= value + 1e-4 * length * gain - 1e-13 * abs(value):
                break
            length /= 2
        else:
            break
        theta, point, iteration = theta + length * step, trial, iteration + 1
    root = vectors / np.sqrt(curvature)
    boundless = [j for j in np.flatnonzero(curvature < 1) if likelihood.largest_change(root[:, j]) > _BOUNDLESS]
    if converged and not boundless:
        theta = theta + step
    return Optimum(theta, root, converged, iteration, root[:, boundless])


def solve(likelihood: Likelihood, starts: list[Array], resample: Resample, *, sandwich: bool = False) -> Optimum:
    """Maximise the likelihood of a resample. Sampling weights call for the ``sandwich`` covariance."""
    # On one scale for the weights, the tolerances mean the same for all.
    resample = replace(resample, weight=resample.weight / np.mean(resample.weight))
    with np.errstate(all="ignore"):
        optimum = _maximise(likelihood, likelihood.objective(resample), starts)
        if not sandwich or not np.isfinite(optimum.root).all() or optimum.theta.size == 0:
            return optimum
        scores = (likelihood.scores(optimum.theta, resample) @ optimum.root).T * resample.weight
    values, vectors = np.linalg.eigh((scores * resample.counts) @ scores.T)
    return replace(optimum, root=optimum.root @ vectors * np.sqrt(np.maximum(values, 0)))
