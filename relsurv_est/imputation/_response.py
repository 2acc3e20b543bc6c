"""The observed values of a column, as the response of a multinomial logistic model.

A measurement is cut into narrow bins, whose chances follow a few smooth patterns. So the model describes its whole
distribution, and not just its mean: if both high and low values kill, those who die early get both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import helmert
from scipy.special import ndtri

from ..core._types import Array

#: The width of a bin and the furthest one, in normal scores. That makes about 40 bins, and fine ones in the tails.
_BIN, _FURTHEST = 1 / 6, 3.2
#: How large the effects are guessed to be on a measurement's mean, its spread, its skewness and its tails.
_MOMENTS = (1.0, 0.5, 0.25, 0.25)


@dataclass(frozen=True)
class Response:
    """The log chance of level l is, but for a constant, offsets[l] + Σₖ patterns[k, l]·ηₖ."""

    codes: Array
    patterns: Array
    offsets: Array
    #: For each equation: which others it shares its priors with, and how large its effects are guessed to be.
    kinds: Array
    scales: Array

    @classmethod
    def of_labels(cls, codes: Array, n_levels: int) -> "Response":
        """The patterns are orthonormal contrasts, so that no level is the reference, and uncorrelated in the data."""
        shares = np.bincount(codes, minlength=n_levels) / len(codes)
        contrasts = helmert(n_levels)
        rotation = np.linalg.eigh(contrasts @ (np.diag(shares) - np.outer(shares, shares)) @ contrasts.T)[1]
        return cls(
            codes, rotation.T @ contrasts, np.zeros(n_levels), np.zeros(n_levels - 1, int), np.ones(n_levels - 1)
        )

    @classmethod
    def of_numbers(cls, values: Array, classes: Sequence[Array]) -> "Response":
        """``classes`` hold the codes of any bands into which the analysis cuts the values. Each gets its own chance."""
        scores = ndtri(pd.Series(values).rank().to_numpy() / (len(values) + 1))
        bins = np.rint(np.clip(scores, -_FURTHEST, _FURTHEST) / _BIN)
        _, first, codes = np.unique(np.column_stack([bins, *classes]), axis=0, return_index=True, return_inverse=True)
        codes = codes.ravel()
        shares = np.bincount(codes) / len(codes)
        centres = np.bincount(codes, scores) / np.bincount(codes)
        shapes = [centres**power for power in range(len(_MOMENTS) + 1)]
        shapes += [1.0 * (own[first] == level) for own in classes for level in np.unique(own)[1:]]
        patterns, kept = _orthonormal(shapes, shares)
        kinds = np.minimum(kept[1:] - 1, len(_MOMENTS))
        return cls(codes, patterns[1:], np.log(shares), kinds, np.append(_MOMENTS, _MOMENTS[1])[kinds])

    @property
    def n_equations(self) -> int:
        return len(self.patterns)

    def chances(self, eta: Array) -> Array:
        """Of shape (levels, rows), for linear predictors of shape (equations, rows)."""
        logits = self.patterns.T @ eta
        logits += self.offsets[:, None]
        logits -= logits.max(axis=0)
        chances = np.exp(logits, out=logits)
        chances /= chances.sum(axis=0)
        return chances

    def loss(self, eta: Array) -> tuple[Array, Array]:
        """Each row's negative log-likelihood, and its derivatives."""
        chances = self.chances(eta)
        own = np.maximum(chances[self.codes, np.arange(len(self.codes))], 1e-300)
        return -np.log(own), self.patterns @ chances - self.patterns[:, self.codes]

    def curvature(self, eta: Array, weights: Array | float) -> Callable[[int, int], Array]:
        """Each row's weighted second derivative, for any two equations."""
        chances = self.chances(eta)
        mean = self.patterns @ chances
        return lambda a, b: ((self.patterns[a] * self.patterns[b]) @ chances - mean[a] * mean[b]) * weights


def _orthonormal(shapes: Sequence[Array], shares: Array) -> tuple[Array, Array]:
    """What each shape adds to those before it, with a mean square of 1; and the positions of those that add any."""
    patterns: list[Array] = []
    kept = []
    for position, shape in enumerate(shapes):
        rest = shape
        for pattern in patterns:
            rest = rest - pattern * (shares @ (pattern * rest))
        if (square := shares @ rest**2) > 1e-10 * (shares @ shape**2):
            patterns.append(rest / np.sqrt(square))
            kept.append(position)
    return np.array(patterns), np.array(kept)
