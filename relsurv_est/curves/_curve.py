"""Relative survival as a function of an excess-hazard model's coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..core._types import TIE, Array
from ..design._terms import Terms


class Slope(NamedTuple):
    """A part of a gradient: ∂value[i, k]/∂βₘ gains amount[i, k]·x[i, covariate[m]]·basis[k, time[m]]."""

    amount: Array
    basis: Array


class Values(NamedTuple):
    #: Of shape (people, times).
    value: Array
    #: They are made only when they are iterated over, which may be done again.
    slopes: Iterable[Slope] = ()


class ExcessCurve(ABC):
    terms: Terms
    #: Whether the excess hazard is above 0 whatever the coefficients are.
    always_positive: ClassVar[bool] = False

    @property
    def kinks(self) -> Array:
        """Times at which the excess hazard jumps."""
        return np.empty(0)

    @property
    def cured_at(self) -> float:
        """The time from which there is no excess hazard, by assumption."""
        return np.inf

    @property
    def nodes(self) -> int:
        """About how many values are held for each person, however few times are asked for."""
        return 1

    @abstractmethod
    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        """R(t)."""

    @abstractmethod
    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        """−R′(t)."""


@dataclass(frozen=True)
class Capped(ExcessCurve):
    """A curve with no excess hazard after a time."""

    terms: Terms
    inner: ExcessCurve
    until: float

    @property
    def kinks(self) -> Array:
        return np.append(self.inner.kinks, self.until)

    @property
    def cured_at(self) -> float:
        return min(self.inner.cured_at, self.until)

    @property
    def nodes(self) -> int:
        return self.inner.nodes

    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        return self.inner.survival(beta, covariates, np.minimum(t, self.until))

    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        value, slopes = self.inner.density(beta, covariates, np.minimum(t, self.until))
        acting = t <= self.until + TIE
        return Values(value * acting, [Slope(amount * acting, basis) for amount, basis in slopes])
