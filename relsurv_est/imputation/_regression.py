"""Bayesian multinomial regression, with draws from the posterior.

A draw refits the model with random weights on the patients and a random centre for the prior. Unlike a draw from the
normal approximation, it stays among the values that fit the data when a level is rare or is predicted perfectly.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core._types import Array
from ._information import Information
from ._predictors import Predictors
from ._response import Response

#: A fit stops when the next step would be this short, in squared posterior standard deviations.
_CLOSE = 0.01
_MOST_STEPS, _STEPS_REMEMBERED = 300, 25
#: The priors are estimated in at most so many rounds, or until none changes by more than this share.
_ROUNDS, _SETTLED = 12, 0.1


@dataclass(frozen=True)
class Posterior:
    response: Response
    #: The prior standard deviation of each coefficient, and their mode. Both are of shape (equations, columns).
    prior: Array
    mode: Array
    #: At or near the mode.
    information: Information

    @classmethod
    def fit(cls, design: Predictors, response: Response) -> "Posterior":
        """The prior of each block is estimated by MacKay's rule for the marginal likelihood."""
        guesses, least = (np.outer(response.scales, own[design.blocks]) for own in (design.guesses, design.least))
        guesses[:, -1] = least[:, -1] = design.guesses[-1]
        # The coefficients that share a prior.
        kin = response.kinds[:, None] * len(design.guesses) + design.blocks

        def sums(values: Array) -> Array:
            return np.bincount(kin.ravel(), values.ravel())[kin]

        def fitted(prior: Array, start: Array) -> Posterior:
            information = Information.of(design, response.curvature(design.times(start), 1.0), prior)
            return cls(response, prior, start, information).refit(design)

        # An imagined coefficient of the guessed size keeps a block from being shrunk away altogether. It counts for
        # little in a large block, which can speak for itself.
        imagined = 1 / sums(np.ones(kin.shape))
        fit = fitted(guesses, np.zeros(guesses.shape))
        for _ in range(_ROUNDS):
            used = np.maximum(sums(1 - fit.information.variances(fit.prior)), 0)
            prior = np.maximum(np.sqrt((sums(fit.mode**2) + imagined * guesses**2) / (used + imagined)), least)
            change = np.abs(np.log(prior / fit.prior)).max()
            fit = fitted(prior, fit.mode)
            if change < _SETTLED:
                break
        return fit

    def refit(self, design: Predictors, weights: Array | None = None, centre: Array | float = 0.0) -> "Posterior":
        """A quasi-Newton method from this mode. It corrects the information by its own steps, and seldom renews it."""
        weights = np.ones(len(design.dense)) if weights is None else weights

        def objective(beta: Array) -> tuple[float, Array]:
            loss, slopes = self.response.loss(design.times(beta))
            away = (beta - centre) / self.prior
            return weights @ loss + (away**2).sum() / 2, design.summed(slopes * weights) + away / self.prior

        beta, information = self.mode, self.information
        value, gradient = objective(beta)
        history: list[tuple[Array, Array]] = []
        for _ in range(_MOST_STEPS):
            if len(history) == _STEPS_REMEMBERED:
                curvature = self.response.curvature(design.times(beta), weights)
                information = Information.of(design, curvature, self.prior)
                history = []
            step = _corrected_step(information, history, gradient)
            if (distance := (step * gradient).sum()) < _CLOSE:
                break
            for length in 0.5 ** np.arange(40):
                trial = beta - length * step
                trial_value, trial_gradient = objective(trial)
                if trial_value <= value - 1e-4 * length * distance:
                    break
            history.append((trial - beta, trial_gradient - gradient))
            beta, value, gradient = trial, trial_value, trial_gradient
        return replace(self, mode=beta, information=information)

    def draw(self, design: Predictors, weights: Array, rng: np.random.Generator) -> Array:
        """Coefficients from the posterior, given standard exponential weights."""
        centre = self.prior * rng.standard_normal(self.mode.shape)
        centre[:, -1] = 0
        return self.refit(design, weights, centre).mode


def _corrected_step(information: Information, history: list[tuple[Array, Array]], gradient: Array) -> Array:
    """The step of BFGS, from each earlier move and the change in the gradient that it made. The objective is convex."""
    shares = []
    for move, change in reversed(history):
        shares.append((move * gradient).sum() / (move * change).sum())
        gradient = gradient - shares[-1] * change
    step = information.solve(gradient)
    for (move, change), share in zip(history, reversed(shares), strict=True):
        step = step + (share - (change * step).sum() / (move * change).sum()) * move
    return step
