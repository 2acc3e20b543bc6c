"""Whether a doubt about the data matters: how far another reading of them would move net survival.

The estimate is a rough annual one, from a few thousand of the patients, so that asking costs next to nothing.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core._kernel import kernel
from ..core._types import TIE, Array
from ..population._walk import band, cross
from ._cohort import Cohort

#: A shift matters if it passes this share of the standard error, and would show in the third decimal.
SHARE_OF_SE, LEAST_SHIFT = 1 / 3, 3e-4
_PATIENTS, _YEARS, _FEWEST_AT_RISK = 4000, 20, 10
#: A count is beyond chance if it passes its expectation by so many standard deviations.
BEYOND_CHANCE = 3


def seriousness(shift: Array, se: Array, least: Array | float = LEAST_SHIFT) -> Array:
    """The one rule for whether a doubt about the data matters: it does where this passes 1."""
    return np.nan_to_num(np.abs(shift) / np.fmax(SHARE_OF_SE * se, least))


class Shift(NamedTuple):
    size: float
    time: float


class Sensitivity:
    def __init__(self, whole: Cohort) -> None:
        self._whole = whole

    @cached_property
    def rows(self) -> Array:
        return self._whole.thinned_rows(_PATIENTS)

    @cached_property
    def cohort(self) -> Cohort:
        """The patients who are looked at. Other readings are made from these."""
        return self._whole.take(self.rows)

    @cached_property
    def _edges(self) -> Array:
        last = self.cohort.exit.max()
        return np.arange(min(int(last + TIE), _YEARS) + 1.0) if last >= 1 else np.array([0.0, max(last, 1e-3)])

    @cached_property
    def _as_read(self) -> tuple[Array, Array]:
        survival, se = _net_survival(self.cohort, self._edges)
        return survival, se * np.sqrt(len(self.cohort) / len(self._whole))

    def matters(self, size: float) -> bool:
        """Whether a shift of this size at the first anniversary would."""
        return bool(seriousness(np.array(size), self._as_read[1][0]) > 1)

    def shift(self, other: Cohort, share: float = 1.0) -> Shift | None:
        """The change, or ``share`` of it, at the time when it is largest beside the standard error, if that matters."""
        return self._largest(share * (_net_survival(other, self._edges)[0] - self._as_read[0]))

    def shift_by_factor(self, factor: float) -> Shift | None:
        """The same, if net survival were this many times as high at all times."""
        return self._largest((factor - 1) * self._as_read[0])

    def _largest(self, change: Array) -> Shift | None:
        weight = seriousness(change, self._as_read[1])
        k = weight.argmax()
        return Shift(float(change[k]), float(self._edges[k + 1])) if weight[k] > 1 else None


@kernel
def _annual_sums(people: tuple, follow_up: tuple, edges: Array) -> Array:
    """By interval: the exposure; Σw of that, of deaths, of expected deaths and of time; Σw² of both kinds of death."""
    age, year, stratum, age_ends, year_ends, rates = people
    entry, exit_, dead, weight = follow_up
    sums = np.zeros((len(edges) - 1, 7))
    for i in range(len(age)):
        a = band(age_ends, age[i])
        y = band(year_ends, year[i])
        t = 0.0
        hazard = 0.0
        last = max(exit_[i], entry[i])
        opening = 0.0
        for k in range(-1, len(edges) - 1):
            start = t
            limit = min(max(edges[k + 1], entry[i]), last)
            while t < limit:
                rate = rates[stratum[i], y, a]
                stop, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], limit, a, y)
                hazard = hazard + rate * (stop - t)
                t = stop
            if k >= 0:
                dies = dead[i] and last - TIE <= edges[k + 1] and (k == 0 or last - TIE > edges[k])
                w = weight[i] * math.exp(min(opening, 30.0))
                expected = hazard - opening
                exposed = ((edges[k + 1] if dies else limit) - start) / (edges[k + 1] - edges[k])
                own = exposed, w * exposed, w * dies, w * expected, w * (limit - start), w * w * dies, w * w * expected
                for column in range(7):
                    sums[k, column] += own[column]
                if last <= edges[k + 1]:
                    break
            opening = hazard
    return sums


def _net_survival(cohort: Cohort, edges: Array) -> tuple[Array, Array]:
    """An actuarial Pohar Perme estimate at each edge after the first, and its standard error."""
    follow_up = cohort.entry, cohort.exit, cohort.dead & cohort.observed, cohort.weight
    exposed, at_risk, deaths, expected, lived, *both = _annual_sums(cohort.people.arrays, follow_up, edges).T
    with np.errstate(all="ignore"):
        step = (1 - deaths / at_risk) * np.exp(expected / lived * np.diff(edges))
        squares = np.max(both, axis=0)
        usable = exposed >= _FEWEST_AT_RISK
        survival = np.cumprod(np.where(usable, step, 1.0))
        se = survival * np.sqrt(np.cumsum(np.where(usable, squares / at_risk**2, 0.0)))
    return np.where(usable, survival, np.nan), se
