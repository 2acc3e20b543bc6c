"""Smoothing parameters that maximise the Laplace approximate marginal likelihood (Wood, Pya and Säfken 2016).

With the penalty S = Σλⱼ·Sⱼ and the information H, that is l(θ) − θᵀSθ/2 + log|S|₊/2 − log|H + S|/2 at the penalised
optimum. An evaluation of l costs a pass through the data, so each round maximises the criterion for a quadratic l,
which costs next to nothing, and then fits again. How H itself moves with θ is found by finite differences, along the
few directions in which the smoothing parameters move θ.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.optimize import brentq, minimize
from scipy.special import softmax

from ..core import _rules as rules
from ..core._types import Array
from ._newton import Likelihood, Objective, Optimum, Point, maximise

MAX_ROUNDS = 60
#: How far a log smoothing parameter may fall and rise in a round, and in all.
_FALL, _RISE, _RANGE = 2.0, 6.0, 25.0
#: A round has settled when no penalty's share of the degrees of freedom moves by more than this.
_SETTLED = 2e-3
#: The step in a log smoothing parameter, when it is integrated out.
_GRID_STEP = 1.0


class Inverse:
    """That of H + S, with the levels eliminated. It raises ``LinAlgError`` unless that is positive definite."""

    def __init__(self, point: Point, penalty: Array) -> None:
        size = len(point.information)
        self.border = np.empty((size, 0)) if point.border is None else point.border
        self.levels = penalty[size:] + (0 if point.diagonal is None else point.diagonal)
        self.pull = self.border / self.levels
        reduced = point.information + np.diag(penalty[:size]) - self.pull @ self.border.T
        if not (reduced.diagonal() > 0).all():
            raise LinAlgError
        scale = reduced.diagonal() ** -0.5
        factor = cho_factor(reduced * np.outer(scale, scale), check_finite=False)
        self.dense = cho_solve(factor, np.diag(scale), check_finite=False) * scale[:, None]
        self.log_determinant = 2 * np.log(factor[0].diagonal() / scale).sum() + np.log(self.levels).sum()
        self.across = -self.dense @ self.pull
        self.diagonal = np.append(self.dense.diagonal(), 1 / self.levels - (self.pull * self.across).sum(axis=0))

    def times(self, vector: Array) -> Array:
        size = len(self.dense)
        head = self.dense @ vector[:size] + self.across @ vector[size:]
        return np.append(head, vector[size:] / self.levels - head @ self.pull)

    def trace_with(self, point: Point) -> float:
        trace = (self.dense * point.information).sum()
        if point.border is not None and point.diagonal is not None:
            trace += 2 * (self.across * point.border).sum() + self.diagonal[len(self.dense) :] @ point.diagonal
        return float(trace)


def _times(point: Point, vector: Array) -> Array:
    """H·vector."""
    size = len(point.information)
    if point.border is None or point.diagonal is None:
        return point.information @ vector
    head, tail = vector[:size], vector[size:]
    return np.append(point.information @ head + point.border @ tail, head @ point.border + point.diagonal * tail)


def _concave(point: Point, penalty: Array) -> Point:
    """The point, with just enough added to its information that a tenth of the penalty makes it positive definite."""
    size = len(point.information)
    if point.diagonal is not None:
        point = point._replace(diagonal=np.maximum(point.diagonal, 0))
    reduced = point.information + np.diag(penalty[:size] / 10)
    if point.border is not None and point.diagonal is not None:
        reduced = reduced - point.border / (point.diagonal + penalty[size:] / 10) @ point.border.T
    scale = np.sqrt(np.abs(point.information.diagonal()).max() + penalty[:size])
    values, vectors = np.linalg.eigh(reduced / np.outer(scale, scale))
    lacking = (scale[:, None] * vectors) * np.sqrt(np.where(values < 1e-11, 1e-11 - 1.5 * np.minimum(values, 0), 0))
    return point._replace(information=point.information + lacking @ lacking.T)


@dataclass(frozen=True)
class Criterion:
    """The marginal likelihood, but for a constant, if the log-likelihood is the quadratic through one point."""

    #: The diagonal of each Sⱼ, of shape (penalties, coefficients).
    penalties: Array
    centre: Array
    point: Point
    #: The gradient of log|H + S| with respect to θ.
    tilt: Array

    def optimum(self, log_smoothing: Array) -> tuple[Array, Inverse]:
        penalty = np.exp(log_smoothing) @ self.penalties
        inverse = Inverse(self.point, penalty)
        return self.centre + inverse.times(self.point.score - penalty * self.centre), inverse

    def __call__(self, log_smoothing: Array) -> tuple[float, Array]:
        """The value, and its gradient."""
        each = np.exp(log_smoothing)[:, None] * self.penalties
        penalty = each.sum(axis=0)
        theta, inverse = self.optimum(log_smoothing)
        penalised = penalty > 0
        prior = np.divide(1, penalty, out=np.zeros(len(penalty)), where=penalised)
        gradient = each @ (prior - inverse.diagonal - theta**2 + inverse.times(self.tilt) * theta) / 2
        return self._value(log_smoothing, theta, inverse), gradient

    def _value(self, log_smoothing: Array, theta: Array, inverse: Inverse) -> float:
        penalty = np.exp(log_smoothing) @ self.penalties
        step = theta - self.centre
        value = step @ (self.point.score - _times(self.point, step) / 2 - self.tilt / 2) - penalty @ theta**2 / 2
        return float(value + (np.log(penalty[penalty > 0]).sum() - inverse.log_determinant) / 2)

    def best(self, start: Array, low: Array, high: Array) -> Array:
        def loss(log_smoothing: Array) -> tuple[float, Array]:
            try:
                value, gradient = self(log_smoothing)
            except LinAlgError:
                return 1e10, np.zeros(len(start))
            return -value, -gradient

        options = {"gtol": 2e-4, "ftol": 1e-13, "maxiter": 40}
        return minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=np.column_stack([low, high]), options=options
        ).x

    def added_covariance(self, log_smoothing: Array, j: int) -> Array:
        """What averaging over penalty j adds to the coefficients' mean square error, any sparse levels apart.

        The prior is on the mean square of the bends that the penalty allows. It is exponential: flat over ordinary
        bends, yet proper, as it must be where few deaths cannot rule out wild ones.
        """
        own = np.arange(len(log_smoothing)) == j
        # An excess likelihood need not be concave, and this one must stay so as the penalty goes.
        others = np.where(own, 0, np.exp(log_smoothing)) @ self.penalties
        concave = replace(self, point=_concave(self.point, others))
        centre, inverse = concave.optimum(log_smoothing)
        size = len(inverse.dense)
        touched = np.flatnonzero(self.penalties[j, :size])
        # Each coefficient's column has a mean square of 1, so their prior variances add up to that of the bends.
        unit_bends = (1 / self.penalties[j, touched]).sum()
        prior_mean = rules.ORDINARY_BENDS + unit_bends * np.exp(-log_smoothing[j])
        # From where the prior has died away, to where the penalty holds every coefficient at 0.
        balance = np.log((np.abs(self.point.information.diagonal()[touched]) + 1e-8) / self.penalties[j, touched])
        lowest = np.log(unit_bends / prior_mean) - 3
        grid = np.arange(lowest, max(balance.max(), lowest) + 8, _GRID_STEP)
        grid += (log_smoothing[j] - grid[0]) % _GRID_STEP
        weights, errors = [], []
        for value in grid:
            with suppress(LinAlgError):
                at = np.where(own, value, log_smoothing)
                theta, other = concave.optimum(at)
                bends = unit_bends * np.exp(-value)
                log_prior = np.log(bends) - bends / prior_mean  # The grid is even in log(bends).
                weights.append(concave._value(at, theta, other) + log_prior)
                errors.append(other.dense + np.outer(*[(theta - centre)[:size]] * 2))
        return np.tensordot(softmax(weights), errors, 1) - inverse.dense if weights else np.zeros((size, size))

    def profile(self, log_smoothing: Array, j: int, drop: float) -> tuple[float, float, float]:
        """For penalty j: twice the gain over an infinite one, and its two values at ``drop`` below the best."""

        def loss(value: float) -> float:
            try:
                return top - self(np.where(np.arange(len(log_smoothing)) == j, value, log_smoothing))[0]
            except LinAlgError:
                return 1e10

        top = self(log_smoothing)[0]
        here = log_smoothing[j]
        limits = []
        for end in (min(here, 0.0) - _RANGE, max(here, 0.0) + _RANGE):
            bounded = loss(end) > drop
            limits.append(
                brentq(lambda value: loss(value) - drop, here, end, xtol=1e-4) if bounded else np.sign(end) * np.inf
            )
        return max(2 * loss(max(here, 0.0) + _RANGE), 0.0), limits[0], limits[1]


@dataclass(frozen=True)
class Smoothed:
    optimum: Optimum
    log_smoothing: Array
    #: None if the likelihood could not be evaluated at all.
    criterion: Criterion | None
    settled: bool


def choose_smoothness(likelihood: Likelihood, objective: Objective, start: Array, penalties: Array) -> Smoothed:
    with np.errstate(all="ignore"):
        return _choose(likelihood, objective, start, penalties)


def _choose(likelihood: Likelihood, objective: Objective, start: Array, penalties: Array) -> Smoothed:
    first = objective(start)
    if first is None:
        return Smoothed(maximise(likelihood, objective, [start]), np.zeros(len(penalties)), None, False)
    # Begin where a penalty is on a par with the information, for a coefficient in the middle of its range.
    size = np.abs(np.append(first.information.diagonal(), [] if first.diagonal is None else first.diagonal)) + 1e-8
    middle = np.array([np.median(np.log(size[row > 0] / row[row > 0])) for row in penalties])
    current = middle - 1
    starts = [start]
    tilt = np.zeros(len(start))
    reach = np.ones(len(middle))
    last_move = np.zeros(len(middle))
    tilts = 0
    settled = False
    for _ in range(MAX_ROUNDS):
        penalty = np.exp(current) @ penalties
        optimum = maximise(likelihood, objective, starts, penalty, tolerance=0.3 if tilts == 0 else 1e-3)
        if optimum.point is None or optimum.centre is None:
            return Smoothed(optimum, current, None, False)
        point = _concave(optimum.point, penalty)
        criterion = Criterion(penalties, optimum.centre, point, tilt)
        low = np.maximum(current - _FALL * reach, middle - _RANGE)
        high = np.minimum(current + _RISE * reach, middle + _RANGE)
        try:
            proposed = criterion.best(current, low, high)
            change = _shift_in_freedom(criterion, current, proposed)
            if (tilts == 0 and change < 0.5) or (tilts == 1 and change < 0.02 and np.abs(tilt).max() > 0):
                tilt = _tilt(objective, optimum.point, criterion, current)
                tilts = tilts + 1
                criterion = Criterion(penalties, optimum.centre, point, tilt)
                proposed = criterion.best(proposed, low, high)
                change = _shift_in_freedom(criterion, current, proposed)
            starts = [criterion.optimum(proposed)[0], optimum.theta, start]
        except LinAlgError:
            break
        if likelihood.largest_change(starts[0] - optimum.theta) > 3:
            starts = starts[1:]
        # A parameter that swings back and forth is given less room.
        move = proposed - current
        reach = np.where(
            move * last_move < 0, np.minimum(reach, np.abs(last_move) / _FALL) / 2, np.minimum(1.2 * reach, 1)
        )
        current, last_move = proposed, move
        if settled := (change < _SETTLED and tilts > 0):
            break
    return Smoothed(maximise(likelihood, objective, starts, np.exp(current) @ penalties), current, criterion, settled)


def _shift_in_freedom(criterion: Criterion, before: Array, after: Array) -> float:
    """The most that the degrees of freedom under one penalty move, counted in twentieths if they are many."""
    taken = [np.exp(own) @ criterion.penalties * criterion.optimum(own)[1].diagonal for own in (before, after)]
    touched = criterion.penalties > 0
    return float((touched @ np.abs(taken[1] - taken[0]) / np.maximum(touched @ (1 - taken[1]) / 20, 1)).max())


def _tilt(objective: Objective, point: Point, criterion: Criterion, log_smoothing: Array) -> Array:
    """A gradient of log|H + S| that is right along each direction dθ/d(log λⱼ)."""
    theta, inverse = criterion.optimum(log_smoothing)
    pushes = np.exp(log_smoothing)[:, None] * criterion.penalties * theta
    directions = np.array([inverse.times(push) for push in pushes])
    # Directions that are orthonormal under H + S, and so each one standard error long.
    values, vectors = np.linalg.eigh(directions @ pushes.T)
    mixing = (vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])).T
    tilt = np.zeros(len(theta))
    here = inverse.trace_with(point)
    step = 1e-3
    for direction, push in zip(mixing @ directions, mixing @ pushes, strict=True):
        if (ahead := objective(criterion.centre + step * direction)) is not None:
            tilt += push * np.clip((inverse.trace_with(ahead) - here) / step, -2, 2)
    return tilt


def marginal_likelihood(likelihood: Likelihood, objective: Objective, start: Array, penalty: Array) -> float:
    """The criterion itself, from a new fit, for a penalty too far away for the quadratic to hold."""
    optimum = maximise(likelihood, objective, [start], penalty, tolerance=1e-3)
    if optimum.point is None or optimum.centre is None:
        return -np.inf
    try:
        inverse = Inverse(_concave(optimum.point, penalty), penalty)
    except LinAlgError:
        return -np.inf
    prior = np.log(penalty[penalty > 0]).sum() - penalty @ optimum.centre**2
    return float(optimum.point.value + (prior - inverse.log_determinant) / 2)
