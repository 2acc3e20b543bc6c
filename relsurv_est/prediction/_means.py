"""Weighted means over groups of people, with their gradients, and the measures made from them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core._types import Array
from ..population._people import People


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

    def rows_of(self, groups: slice) -> slice:
        return slice(*np.searchsorted(self.group, [groups.start, groups.stop]).tolist())


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """Some of the means that ``RECIPES`` name."""

    names: Collection[str]
    times: Array
    #: Further times at which integrals are to be cut, so that a result does not depend on which others are made with
    #: it.
    cuts: Array
    #: Whether the last of the times is one that the people are known to have lived to.
    conditional: bool
    gradients: bool
    #: Whether each person's influence on their group's mean is wanted.
    each: bool


@dataclass(frozen=True)
class Mean:
    #: Of shape (groups, times).
    value: Array
    #: Along one more axis, which may be empty.
    gradient: Array
    #: Each person's influence, of shape (people, times), and their group. Both are empty unless they are wanted.
    each: Array
    group: Array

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

    def below(self, total: Array | float) -> "Mean":
        """``total`` less this."""
        return Mean(total - self.value, -self.gradient, -self.each, self.group)

    def at(self, times: slice) -> "Mean":
        return Mean(self.value[:, times], self.gradient[:, times], self.each[:, times], self.group)


class Recipe(NamedTuple):
    needs: tuple[str, ...]
    #: From the years that have passed, and those means.
    make: Callable[..., Mean]


#: With R relative survival, S* expected survival and S = R·S*, the means are of R ("relative"), its limit ("cured"),
#: −R′ ("density"), S* ("expected"), S ("alive"), −S′ ("dying"), ∫S ("life"), ∫S* ("expected_life"),
#: F = ∫S·r* ("other") and ∫F ("other_years").
RECIPES = {
    "relative_survival": Recipe(("relative",), lambda t, relative: relative),
    "excess_hazard": Recipe(("density", "relative"), lambda t, density, relative: density / relative),
    "cure_fraction": Recipe(("cured",), lambda t, cured: cured),
    "uncured_survival": Recipe(("relative", "cured"), lambda t, relative, cured: (relative - cured) / cured.below(1)),
    "expected_survival": Recipe(("expected",), lambda t, expected: expected),
    "all_cause_survival": Recipe(("alive",), lambda t, alive: alive),
    "all_cause_death": Recipe(("alive",), lambda t, alive: alive.below(1)),
    "all_cause_hazard": Recipe(("dying", "alive"), lambda t, dying, alive: dying / alive),
    "crude_other": Recipe(("other",), lambda t, other: other),
    "crude_disease": Recipe(("alive", "other"), lambda t, alive, other: alive.below(1) - other),
    "life_expectancy": Recipe(("life",), lambda t, life: life),
    "expected_life_expectancy": Recipe(("expected_life",), lambda t, expected: expected),
    "loss_in_life_expectancy": Recipe(("life", "expected_life"), lambda t, life, expected: expected - life),
    "proportion_of_life_lost": Recipe(("life", "expected_life"), lambda t, life, expected: (life / expected).below(1)),
    "years_lost_other": Recipe(("other_years",), lambda t, other: other),
    "years_lost_disease": Recipe(("life", "other_years"), lambda t, life, other: life.below(t) - other),
}
#: The means that do not involve the population's mortality.
NET = {"relative", "cured", "density"}


def means_needed(measures: Collection[str], *, conditional: bool) -> set[str]:
    names = {name for measure in measures for name in RECIPES[measure].needs}
    if conditional:
        names |= {"relative"} if names & NET else set()
        names |= {"alive"} if names - NET - {"expected"} else set()
        names |= {"other"} if "other_years" in names else set()
    return names


def among_survivors(means: Mapping[str, Mean], times: Array) -> dict[str, Mean]:
    """The means among those alive at the last time, at the times before it."""
    later = slice(None, -1)
    start = slice(-1, None)
    result = {}
    for name, mean in means.items():
        own = mean.at(later)
        if name in ("life", "expected_life", "other", "other_years"):
            own -= mean.at(start)
        if name == "other_years":
            own -= means["other"].at(start).scaled(times[later] - times[-1])
        result[name] = own / means["relative" if name in NET else name if name == "expected" else "alive"].at(start)
    return result
