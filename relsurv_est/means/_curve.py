"""Relative survival as a function of an excess-hazard model's coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core._measures import Quantity
from ..core._types import TIE, Array
from ..design._terms import Terms
from ._options import Options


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
    """A ``Quantity`` names one of the three methods, each of which has a value for every person at every time."""

    terms: Terms

    @property
    def kinks(self) -> Array:
        """Times at which the excess hazard jumps."""
        return np.empty(0)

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

    def limit(self, beta: Array, covariates: Array, t: Array) -> Values:
        """R(∞), for a curve that levels off."""
        raise NotImplementedError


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
    def nodes(self) -> int:
        return self.inner.nodes

    def survival(self, beta: Array, covariates: Array, t: Array) -> Values:
        return self.inner.survival(beta, covariates, np.minimum(t, self.until))

    def density(self, beta: Array, covariates: Array, t: Array) -> Values:
        value, slopes = self.inner.density(beta, covariates, np.minimum(t, self.until))
        acting = t <= self.until + TIE
        return Values(value * acting, [Slope(amount * acting, basis) for amount, basis in slopes])

    def limit(self, beta: Array, covariates: Array, t: Array) -> Values:
        return self.inner.survival(beta, covariates, np.full(len(t), self.until))


def as_assumed(curve: ExcessCurve, options: Options) -> ExcessCurve:
    return curve if options.excess_until is None else Capped(curve.terms, curve, options.excess_until)


def net_factor(quantity: Quantity, curve: ExcessCurve, beta: Array, covariates: Array, t: Array) -> Values:
    if quantity.net is None:
        return Values(np.ones((len(covariates), len(t))))
    return getattr(curve, quantity.net)(beta, covariates, t)
