"""The statistics of a funnel plot: how far groups that are all alike would stray from their common value."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2

from ..core._measures import kind_of
from ..core._types import Array
from ._results import PROBABILITIES

#: A typical population death rate of patients. It shapes how a net estimate's variance depends on its value.
TYPICAL_RATE = 0.04
#: In the estimate of overdispersion, no group counts as more than this many standard errors from the target.
WINSOR = 2.0


def spread(values: Array, measure: str, time: float) -> Array:
    """A number proportional to the variance that a group would have if its estimate were each of ``values``.

    A proportion S has a variance proportional to S(1 − S). Net survival weights each survivor by the inverse of
    expected survival, w, which makes that S(w − S). Other estimates are taken to have a constant variance.
    """
    kind = kind_of(measure)
    if kind not in PROBABILITIES or not 0 < time < np.inf:
        return np.ones_like(values)
    weight = np.exp(TYPICAL_RATE * time) if kind.startswith("net") or measure == "relative_survival" else 1
    # Net survival can pass 1, and even this guess at w.
    alive = np.minimum(1 - values if kind.endswith("death") else values, 1 + 0.8 * (weight - 1))
    return alive * (weight - alive)


@dataclass(frozen=True)
class ControlLimits:
    """Normal limits about a target, as a function of the variance that a group would have on that target."""

    target: float
    #: The variance between groups, beyond chance.
    between: float = 0.0
    #: The variance of a target that is the groups' own weighted mean. Each group then lies that much nearer to it.
    shared: float = 0.0

    def sd(self, variance: Array) -> Array:
        """The standard deviation of a group's distance from the target."""
        return np.sqrt(np.maximum(variance + self.between - self.shared, 0))

    @classmethod
    def about(cls, estimate: Array, variance: Array, target: float | None, between: float = 0.0) -> Self:
        """Limits about the target, or else about the precision-weighted mean."""
        if target is not None:
            return cls(target, between)
        weights = 1 / (variance + between)
        return cls(float(np.average(estimate, weights=weights)), between, 1 / weights.sum())

    @classmethod
    def overdispersed(cls, estimate: Array, variance: Array, target: float | None) -> Self:
        """Add the variance between groups at which their winsorised z-scores spread as those of a normal sample."""
        expected = chi2.cdf(WINSOR**2, 3) + WINSOR**2 * chi2.sf(WINSOR**2, 1)

        def excess(sd: float) -> float:
            limits = cls.about(estimate, variance, target, sd**2)
            return np.minimum(((estimate - limits.target) / limits.sd(variance)) ** 2, WINSOR**2).mean() - expected

        widest = 10 * np.ptp(np.append(estimate, estimate[0] if target is None else target))
        return cls.about(estimate, variance, target, brentq(excess, 0, widest) ** 2 if excess(0) > 0 else 0.0)
