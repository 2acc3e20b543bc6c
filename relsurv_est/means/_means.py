"""Weighted means over groups of people, with their gradients."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core._measures import ALIVE, EXPECTED, MEASURES, RELATIVE, Quantity
from ..core._types import Array
from ..population._people import People
from ._options import Options


@dataclass(frozen=True)
class Profiles:
    """Those whom a prediction is averaged over, sorted by group. Their weights sum to 1 in each group."""

    covariates: Array
    #: Placed in the table whose mortality they are to have; None if the measures need none.
    people: People | None
    weight: Array
    group: Array
    n_groups: int

    def take(self, part: slice) -> "Profiles":
        """A run of them, with its groups numbered from 0."""
        group = self.group[part] - self.group[part.start]
        people = None if self.people is None else self.people.take(part)
        return Profiles(self.covariates[part], people, self.weight[part], group, int(group[-1]) + 1)

    @property
    def placed(self) -> People:
        assert self.people is not None
        return self.people

    @cached_property
    def starts(self) -> Array:
        """Where each group's rows begin, and where the last group's end."""
        return np.searchsorted(self.group, np.arange(self.n_groups + 1))

    def rows_of(self, groups: slice) -> slice:
        return slice(*np.searchsorted(self.group, [groups.start, groups.stop]).tolist())


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The quantities whose means are to be made."""

    quantities: Collection[Quantity]
    #: If the options have a time survived, that comes last.
    times: Array
    #: Further times at which integrals are cut, so that a result does not depend on which others are made with it.
    cuts: Array
    options: Options
    gradients: bool
    #: Whether each person's influence on their group's mean is wanted.
    each: bool

    @property
    def conditional(self) -> bool:
        return self.options.given is not None

    def zeros(self, profiles: Profiles, width: int) -> "Mean":
        """Room for one mean, whose gradient is of this width if it is wanted."""
        shape = profiles.n_groups, len(self.times)
        group = profiles.group if self.each else profiles.group[:0]
        gradient = np.zeros((*shape, width if self.gradients else 0))
        return Mean(np.zeros(shape), gradient, np.zeros((len(group), len(self.times))), group)


@dataclass(frozen=True)
class Mean:
    #: Of shape (groups, times).
    value: Array
    #: Along one more axis, which may be empty.
    gradient: Array
    #: Each person's influence, of shape (people, times), and their group. Both are empty unless they are wanted.
    each: Array
    group: Array

    #: So that an array less a mean is the mean's own subtraction.
    __array_ufunc__ = None

    def __add__(self, other: "Mean") -> "Mean":
        return Mean(self.value + other.value, self.gradient + other.gradient, self.each + other.each, self.group)

    def __rsub__(self, known: Array | float) -> "Mean":
        return Mean(known - self.value, -self.gradient, -self.each, self.group)

    def __sub__(self, other: "Mean") -> "Mean":
        return Mean(self.value - other.value, self.gradient - other.gradient, self.each - other.each, self.group)

    def __truediv__(self, other: "Mean") -> "Mean":
        with np.errstate(divide="ignore", invalid="ignore"):
            value = self.value / other.value
            gradient = (self.gradient - value[..., None] * other.gradient) / other.value[..., None]
            each = (self.each - value[self.group] * other.each) / other.value[self.group]
        return Mean(value, gradient, each, self.group)

    def scaled(self, factor: Array) -> "Mean":
        """By a known factor for each time, or for each group and time."""
        factor = np.broadcast_to(factor, np.broadcast_shapes(np.shape(factor), self.value.shape))
        return Mean(self.value * factor, self.gradient * factor[..., None], self.each * factor[self.group], self.group)

    def at(self, times: slice) -> "Mean":
        return Mean(self.value[:, times], self.gradient[:, times], self.each[:, times], self.group)


def _survivors(quantity: Quantity) -> Quantity:
    """The share of the people whom a quantity is about, once they are known to have lived for some time."""
    if quantity.expected is None:
        return RELATIVE
    return EXPECTED if quantity == EXPECTED else ALIVE


def quantities_needed(measures: Collection[str], options: Options) -> set[Quantity]:
    own = {quantity for measure in measures for quantity in MEASURES[measure].quantities}
    if options.given is None:
        return own
    heights = {quantity.height() for quantity in own if quantity.expected == "deaths"}
    return own | heights | set(map(_survivors, own))


def among_survivors(means: Mapping[Quantity, Mean], wanted: Wanted) -> dict[Quantity, Mean]:
    """The means among those alive at the last time, at the times before it."""
    later, start = slice(None, -1), slice(-1, None)
    result = {}
    for quantity, mean in means.items():
        own = mean.at(later)
        if quantity.is_integral:
            own -= mean.at(start)
        if quantity.in_years and quantity.expected == "deaths":
            own -= means[quantity.height()].at(start).scaled(wanted.options.years_until(wanted.times[later]))
        result[quantity] = own / means[_survivors(quantity)].at(start)
    return result
