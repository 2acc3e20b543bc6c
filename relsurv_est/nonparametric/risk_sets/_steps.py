"""From the steps of a weighted estimator to its measures and their variances."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core._types import Array


@dataclass(frozen=True)
class Steps:
    """What happens in each slot (time[k − 1], time[k]] to a cohort whose other-cause mortality is r**.

    Its all-cause survival is multiplied by exp(drift) in the course of the slot, and then by ``jump``. The slots are
    the last axis. For values alone, there may be one of resamples before it.
    """

    time: Array
    #: ∫Σw(r* − r**)/Σw: the population's deaths taken out, and the reference's put in.
    drift: Array
    #: The share of the weight that survives the observed deaths.
    jump: Array
    #: The variance of log(jump).
    variance: Array
    #: ∫Σw·r**/Σw.
    reference: Array
    #: The chance of dying of other causes in the slot, for one alive as it opens.
    other: Array
    n_risk: Array
    #: Σw, as the slot closes in exact time and as it opens in a life table.
    weight: Array
    #: (Σw)²/Σw², or NaN in slots where it was not computed.
    n_effective: Array
    #: Whether deaths are spread over the slot, as in a life table, rather than falling at its end.
    spread: bool = False
    #: What a life table's steps were made from, which their derivatives need: its sums, or steps in exact time.
    sums: Array | None = None
    exact: "Steps | None" = None

    def after(self, slot: int) -> "Steps":
        """The steps of those who are alive as this slot closes."""
        later = np.arange(len(self.time)) > slot
        zeroed = {name: getattr(self, name) * later for name in ("drift", "variance", "reference", "other")}
        return replace(self, jump=np.where(later, self.jump, 1.0), **zeroed)

    def value(self, name: str) -> Array:
        """A measure at the close of every slot."""
        if name == "expected_survival":
            return np.exp(-np.cumsum(self.reference, axis=-1))
        if name in ("relative_survival", "all_cause_survival"):
            return self.survival(net=name == "relative_survival")
        if name == "all_cause_death":
            return 1 - self.survival()
        if name == "years_lost_disease":
            return self.time - self.spared()
        other = self.crude_other()
        if name == "crude_disease":
            return 1 - self.survival() - other
        return other if name == "crude_other" else self.area(other, other)

    def variance_of(self, name: str) -> Array:
        """A measure's variance from the deaths, which is the whole of it in a simple sample. Not for other causes."""
        if name in ("relative_survival", "all_cause_survival", "all_cause_death"):
            return self.survival(net=name == "relative_survival") ** 2 * np.cumsum(self.variance)
        survival, other = self.survival(), self.crude_other()
        # A rise in the hazard of slot k moves the disease's share at t by S(t) + F_other(t) − F_other(k).
        if name == "crude_disease":
            return self._sum_of_squares([survival + other, -1.0], [1.0, self._at_deaths(other)])
        spared = self.spared()
        then, time_then = self._at_deaths(other), self._at_deaths(self.time)
        terms = [1.0, then, then * time_then - self._at_deaths(spared)]
        return self._sum_of_squares([spared, -self.time, 1.0], terms)

    def survival(self, *, net: bool = False) -> Array:
        return self._net if net else self._all_cause

    @cached_property
    def _net(self) -> Array:
        return np.cumprod(self.jump * np.exp(self.drift + self.reference), axis=-1)

    @cached_property
    def _all_cause(self) -> Array:
        return np.cumprod(self.jump * np.exp(self.drift), axis=-1)

    def crude_other(self) -> Array:
        return np.cumsum(_before(self.survival(), 1.0) * self.other, axis=-1)

    def spared(self) -> Array:
        """The running area under the chance of not having died of the disease."""
        survival, other = self.survival(), self.crude_other()
        closing = survival if self.spread else _before(survival, 1.0) * np.exp(self.drift)
        return self.area(survival + other, closing + other)

    def area(self, after: Array, closing: Array) -> Array:
        """The running area under a curve, from its values just after and just before each slot's close."""
        opening = _before(after, 0.0)
        return np.cumsum(np.diff(self.time, prepend=0.0) * (opening + self.along() * (closing - opening)), axis=-1)

    def along(self) -> Array | float:
        """How far a curve is on average through its change in a slot. In exact time it moves as exp(drift·x) does."""
        return 0.5 if self.spread else 0.5 - np.clip(self.drift, -3, 3) / 12

    def _at_deaths(self, values: Array) -> Array:
        return (_before(values, 0.0) + values) / 2 if self.spread else values

    def _sum_of_squares(self, at_t: list[Any], at_k: list[Any]) -> Array:
        """Σ_{k ≤ t} variance[k]·(Σⱼ at_t[j]·at_k[j])², for every t."""
        pairs = list(zip(at_t, at_k, strict=True))
        total = sum(a * c * np.cumsum(self.variance * b * d) for a, b in pairs for c, d in pairs)
        return np.maximum(total, 0)


def _before(values: Array, first: float) -> Array:
    return np.concatenate((np.full_like(values[..., :1], first), values[..., :-1]), axis=-1)


def ratio(top: Array, bottom: Array, empty: float = 0.0) -> Array:
    """top / bottom, and ``empty`` where nobody is at risk."""
    return np.divide(top, bottom, out=np.full_like(top, empty, float), where=bottom > 0)
