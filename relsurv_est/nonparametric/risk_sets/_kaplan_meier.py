"""The Kaplan-Meier estimate on any time axis, with late entry and weights."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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

    @property
    def _greenwood(self) -> Array:
        return np.append(0.0, np.cumsum(ratio(self.deaths, self.at_risk * self.left)))

    @property
    def variance(self) -> Array:
        """Greenwood's, which takes each unit of mass as a patient."""
        return self.survival**2 * self._greenwood[self.position]

    def influence(self, part: slice) -> Array:
        """Each spell's, per unit of mass, at some of the times asked for; of shape (spells, those times)."""
        position = self.position[part]
        running = self._greenwood
        first, beyond = self.first[:, None], self.beyond[:, None]
        own = self.spells.dead * np.append(0.0, ratio(np.ones(len(self.time)), self.left))[self.beyond]
        shared = running[np.minimum(beyond, position)] - running[np.minimum(first, position)]
        return (shared - own[:, None] * (beyond <= position)) * self.survival[part]


def kaplan_meier(spells: Spells, times: Array) -> KaplanMeier:
    spells = spells._replace(dead=spells.dead & (spells.mass > 0))
    time = np.unique(spells.exit[spells.dead])
    time = time[np.diff(time, prepend=-np.inf) > TIE]
    first = np.where(spells.entry > TIE, np.searchsorted(time, spells.entry + TIE, side="right"), 0)
    beyond = np.maximum(np.searchsorted(time, spells.exit + TIE, side="right"), first)
    size = len(time) + 1
    change = np.bincount(beyond, spells.mass, size) - np.bincount(first, spells.mass, size)
    deaths = np.bincount(beyond, spells.mass * (spells.dead & (beyond > first)), size)[1:]
    at_risk = np.cumsum(change[::-1])[::-1][1:]
    return KaplanMeier(spells, time, deaths, at_risk, first, beyond, np.searchsorted(time, times + TIE, side="right"))
