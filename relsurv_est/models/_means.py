"""Weighted means over groups of people, with their gradients, and the measures made from them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core._types import Array
from ..population._people import People


@dataclass(frozen=True)
class Patients:
    """Those whom a prediction is averaged over, sorted by group."""

    covariates: Array
    #: Placed in the table whose mortality they are to have; None if the measures need none.
    people: People | None
    group: Array
    n_groups: int

    def take(self, part: slice) -> "Patients":
        """A run of them, with its groups numbered from 0."""
        group = self.group[part] - self.group[part.start]
        return Patients(self.covariates[part], self.people and self.people.take(part), group, int(group[-1]) + 1)


class Wanted(NamedTuple):
    """Some of the means that ``RECIPES`` name, at some times, over patients whose weights sum to 1 in each group."""

    patients: Patients
    weight: Array
    names: Collection[str]
    times: Array


@dataclass(frozen=True)
class Mean:
    """Values of shape (groups, times), and their gradients along one more axis, which may be empty."""

    value: Array
    gradient: Array

    def __sub__(self, other: "Mean") -> "Mean":
        return Mean(self.value - other.value, self.gradient - other.gradient)

    def __truediv__(self, other: "Mean") -> "Mean":
        with np.errstate(divide="ignore", invalid="ignore"):
            value = self.value / other.value
            return Mean(value, (self.gradient - value[..., None] * other.gradient) / other.value[..., None])

    def below(self, total: Array | float) -> "Mean":
        """``total`` less this."""
        return Mean(total - self.value, -self.gradient)

    def at(self, times: slice) -> "Mean":
        return Mean(self.value[:, times], self.gradient[:, times])


#: Each measure: the means that it needs, and how it follows from the times and those means. With R relative
#: survival, S* expected survival and S = R·S*, the means are of R, −R′, S*, S, ∫S, ∫S*, F = ∫S·r*, and ∫F.
RECIPES: dict[str, tuple[tuple[str, ...], Callable[..., Mean]]] = {
    "relative_survival": (("relative",), lambda t, relative: relative),
    "excess_hazard": (("density", "relative"), lambda t, density, relative: density / relative),
    "expected_survival": (("expected",), lambda t, expected: expected),
    "all_cause_survival": (("alive",), lambda t, alive: alive),
    "all_cause_death": (("alive",), lambda t, alive: alive.below(1)),
    "crude_other": (("other",), lambda t, other: other),
    "crude_disease": (("alive", "other"), lambda t, alive, other: alive.below(1) - other),
    "life_expectancy": (("life",), lambda t, life: life),
    "expected_life_expectancy": (("expected_life",), lambda t, expected: expected),
    "loss_in_life_expectancy": (("life", "expected_life"), lambda t, life, expected: expected - life),
    "proportion_of_life_lost": (("life", "expected_life"), lambda t, life, expected: (life / expected).below(1)),
    "years_lost_other": (("other_years",), lambda t, other: other),
    "years_lost_disease": (("life", "other_years"), lambda t, life, other: life.below(t) - other),
}


def conditional(means: Mapping[str, Mean]) -> dict[str, Mean]:
    """The means among those alive at the last time, at the times before it."""
    later, start = slice(None, -1), slice(-1, None)
    result = {
        name: mean.at(later) / mean.at(start)
        for name, mean in means.items()
        if name in ("relative", "expected", "alive")
    }
    if "density" in means:
        result["density"] = means["density"].at(later) / means["relative"].at(start)
    if "other" in means:
        result["other"] = (means["other"].at(later) - means["other"].at(start)) / means["alive"].at(start)
    return result
