"""The Kaplan-Meier estimate on any time axis, with late entry and weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core._types import TIE, Array
from ._steps import ratio


class Spells(NamedTuple):
    """Rows at risk on (entry, exit], and at 0 too if they enter then."""

    entry: Array
    exit: Array
    dead: Array
    mass: Array


@dataclass(frozen=True)
class KaplanMeier:
    spells: Spells
    #: The times of the deaths; the mass that dies at each, and that is at risk of it.
    time: Array
    deaths: Array
    at_risk: Array
    #: Each spell is at risk of the deaths from ``first`` up to, but not including, ``beyond``.
    first: Array
    beyond: Array
    #: How many of the times of death are at or before each time asked for.
    position: Array

    @property
    def left(self) -> Array:
        return np.where(self.at_risk - self.deaths > 1e-9 * self.at_risk, self.at_risk - self.deaths, 0.0)

    @property
    def survival(self) -> Array:
        return np.append(1.0, np.cumprod(ratio(self.left, self.at_risk, 1.0)))[self.position]

    @cached_property
    def _greenwood(self) -> Array:
        return np.append(0.0, np.cumsum(ratio(self.deaths, self.at_risk * self.left)))

    @property
    def variance(self) -> Array:
        """Greenwood's, which takes each unit of mass as a patient."""
        return self.survival**2 * self._greenwood[self.position]

    @property
    def nelson_aalen(self) -> Array:
        """The cumulative hazard."""
        return np.append(0.0, np.cumsum(ratio(self.deaths, self.at_risk)))[self.position]

    def influence(self, times: slice) -> Array:
        """Each spell's, per unit of mass, at some of the times asked for; of shape (spells, those times)."""
        return self.influence_on_log(slice(None), times).T * self.survival[times]

    def influence_on_log(self, spells: slice, times: slice | Array) -> Array:
        """That of some spells on the log of survival, of shape (times, spells)."""
        position, running = self.position[times, None], self._greenwood
        first, beyond = self.first[spells], self.beyond[spells]
        whole = running[beyond] - self.spells.dead[spells] * self._per_death[beyond]
        influence = np.where(beyond <= position, whole, running[position])
        return influence - running[np.minimum(first, position)] if first.any() else influence

    @cached_property
    def _per_death(self) -> Array:
        return np.append(0.0, ratio(np.ones(len(self.time)), self.left))


def kaplan_meier(spells: Spells, times: Array) -> KaplanMeier:
    spells = spells._replace(dead=spells.dead & (spells.mass > 0))
    exit_code, exits = pd.factorize(spells.exit, sort=True)
    time = exits[np.bincount(exit_code, spells.dead) > 0]
    time = time[np.diff(time, prepend=-np.inf) > TIE]
    first = np.zeros(len(exit_code), np.intp)
    late = np.flatnonzero(spells.entry > TIE)
    first[late] = np.searchsorted(time, spells.entry[late] + TIE, side="right")
    beyond = np.maximum(np.searchsorted(time, exits + TIE, side="right")[exit_code], first)
    size = len(time) + 1
    change = np.bincount(beyond, spells.mass, size) - np.bincount(first, spells.mass, size)
    deaths = np.bincount(beyond, spells.mass * (spells.dead & (beyond > first)), size)[1:]
    at_risk = np.cumsum(change[::-1])[::-1][1:]
    return KaplanMeier(spells, time, deaths, at_risk, first, beyond, np.searchsorted(time, times + TIE, side="right"))


def survival_before_end(spells: Spells, end: float) -> float:
    """Survival just before the time at which the last spells end. Their number over this is their effective size."""
    earlier = spells._replace(dead=spells.dead & (spells.exit < end - TIE))
    return float(kaplan_meier(earlier, np.array([np.inf])).survival[0])
