"""The one optimiser: Newton's method, safeguarded for likelihoods that are not concave everywhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..cohort._cohort import Cohort
from ..core._influence import Matrix
from ..core._types import Array


class Point(NamedTuple):
    """The log-likelihood, the score and the observed information at some θ.

    The levels of a random effect come last in θ. Each touches only its own patients, so their block of the information
    is a ``diagonal``, and ``border`` is that between the other coefficients and them.
    """

    value: float
    score: Array
    information: Array
    border: Array | None = None
    diagonal: Array | None = None


#: None where θ is not feasible.
Objective = Callable[[Array], Point | None]

MAX_ITERATIONS = 200
#: Converged when twice the gain that a further step promises is below this.
TOLERANCE = 1e-10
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
    #: Whether a death in a completed unit counts as the chance of dying within it, of any cause.
    allows_for_units = False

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
    def scores(self, theta: Array, resample: Resample) -> Matrix:
        """Each patient's contribution to the score, per unit of mass."""

    @abstractmethod
    def largest_change(self, step: Array) -> float:
        """The most that a step in θ moves any linear predictor."""

    def rough_start(self, guess: Array) -> list[Array]:
        """Any better start than ``guess`` that can be had cheaply, in θ."""
        return []

    def value(self, theta: Array, resample: Resample) -> float:
        """The log-likelihood to report, with any constants, and finite for data that θ was not fitted to."""
        result = self.objective(resample)(theta)
        return -np.inf if result is None else result.value

    def omitted_hazard(self, cohort: Cohort) -> Array:
        """The population's cumulative hazard for each patient, which `value` leaves out since θ does not change it."""
        if self.allows_for_units:
            opening = np.maximum(cohort.exit - cohort.unit / 2, cohort.entry)
            cohort = replace(cohort, exit=np.where(cohort.dead, opening, cohort.exit))
        return cohort.expected_deaths()

    def column_means(self, weight: Array) -> Array:
        """Those of the design, about which smooths are centred. A family without smooths needs none."""
        raise NotImplementedError


def total_of(parts: list[Point]) -> Point | None:
    """The sum of an objective's parts, or None if it has overflowed."""
    value, score = sum(part.value for part in parts), np.sum([part.score for part in parts], axis=0)
    information = np.sum([part.information for part in parts], axis=0)
    return Point(float(value), score, information) if np.isfinite(value) and np.isfinite(information).all() else None


@dataclass(frozen=True)
class Optimum:
    theta: Array
    #: The inverse of the information, with any penalty in it, is ``root @ root.T``.
    root: Array
    converged: bool
    iterations: int
    #: Directions, as columns, in which the likelihood keeps rising or is flat.
    boundless: Array
    #: The last θ at which the likelihood was evaluated, a small step from ``theta``, and what it was there.
    centre: Array | None = None
    point: Point | None = None


class _Curvature:
    """The penalised information with the levels eliminated, and its absolute value where it is not positive."""

    def __init__(self, point: Point, penalty: Array) -> None:
        size = len(point.information)
        information = point.information + np.diag(penalty[:size])
        self.diagonal = np.empty(0)
        self.pull = np.empty((size, 0))
        if point.border is not None and point.diagonal is not None:
            self.diagonal = np.maximum(point.diagonal + penalty[size:], penalty[size:] / 4)
            self.pull = point.border / self.diagonal
            information -= self.pull @ point.border.T
        # A heavy penalty must not drown the other directions in its rounding error.
        scale = 1 / np.sqrt(1 + penalty[:size] / max(np.abs(point.information.diagonal()).max(), 1e-300))
        signed, vectors = np.linalg.eigh(information * np.outer(scale, scale))
        # Where the surface curves upwards, the absolute curvature still gives a direction of ascent.
        floor = max(1e-13 * np.abs(signed).max(), 1e-300)
        self.values = np.maximum(np.abs(signed), floor)
        self.concave = bool(signed.min() > -max(1e4 * floor, 1e-6))
        self.factor = scale[:, None] * vectors / np.sqrt(self.values)

    def solve(self, score: Array) -> Array:
        size = len(self.factor)
        step = self.factor @ (self.factor.T @ (score[:size] - self.pull @ score[size:]))
        return np.append(step, score[size:] / self.diagonal - step @ self.pull)

    def root(self) -> Array:
        if not self.diagonal.size:
            return self.factor
        return np.block(
            [[self.factor, np.zeros(self.pull.shape)], [-self.pull.T @ self.factor, np.diag(self.diagonal**-0.5)]]
        )


def maximise(
    likelihood: Likelihood,
    objective: Objective,
    starts: list[Array],
    penalty: Array | None = None,
    tolerance: float = TOLERANCE,
) -> Optimum:
    """Climb from the first start that is feasible. Half of Σ ``penalty``·θ² is taken off the likelihood."""
    with np.errstate(all="ignore"):
        theta, point = next(
            ((start, at) for start in starts if (at := objective(start)) is not None), (starts[-1], None)
        )
        if point is None or theta.size == 0:
            return Optimum(theta, np.full((len(theta),) * 2, np.nan), point is not None, 0, np.empty((len(theta), 0)))
        penalty = np.zeros(len(theta)) if penalty is None else penalty
        converged, iteration = False, 0
        while True:
            value = point.value - penalty @ theta**2 / 2
            score = point.score - penalty * theta
            curvature = _Curvature(point, penalty)
            step = curvature.solve(score)
            if (gain := score @ step) < tolerance:
                converged = curvature.concave
                break
            if iteration == MAX_ITERATIONS:
                break
            # A step that promises so little cannot be a long one, unless some direction is all but flat.
            short = gain < 1 and curvature.values.min() > 10
            length = 1.0 if short else min(1.0, _LONGEST_STEP / likelihood.largest_change(step))
            for _ in range(50):
                trial = objective(ahead := theta + length * step)
                least = value + 1e-4 * length * gain - 1e-13 * abs(value)
                if trial is not None and trial.value - penalty @ ahead**2 / 2 >= least:
                    break
                length /= 2
            else:
                break
            theta = ahead
            point = trial
            iteration = iteration + 1
        root = curvature.root()
        flat = np.flatnonzero(curvature.values < 1)
        boundless = [j for j in flat if likelihood.largest_change(root[:, j]) > _BOUNDLESS]
    best = theta + step if converged and not boundless else theta
    return Optimum(best, root, converged, iteration, root[:, boundless], theta, point)
