"""Whether a doubt about the data matters: how far another reading of them would move net survival.

The estimate is a rough annual one, from a few thousand of the patients, so that asking costs next to nothing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core._types import TIE, Array
from ._cohort import Cohort

#: A shift matters if it passes this share of the standard error, and would show in the third decimal.
SHARE_OF_SE, LEAST_SHIFT = 1 / 3, 3e-4
_PATIENTS, _YEARS, _FEWEST_AT_RISK = 4000, 20, 10


class Shift(NamedTuple):
    size: float
    time: float


class Gauge:
    def __init__(self, whole: Cohort) -> None:
        self._whole = whole

    @cached_property
    def cohort(self) -> Cohort:
        """The patients who are looked at. Other readings are made from these."""
        return self._whole.thinned(_PATIENTS)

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
        return bool(size > max(SHARE_OF_SE * self._as_read[1][0], LEAST_SHIFT))

    def shift(self, other: Cohort, share: float = 1.0) -> Shift | None:
        """The change, or ``share`` of it, at the time when it is largest beside the standard error, if that matters."""
        survival, se = self._as_read
        change = share * (_net_survival(other, self._edges)[0] - survival)
        weight = np.nan_to_num(np.abs(change) / np.maximum(SHARE_OF_SE * se, LEAST_SHIFT))
        k = weight.argmax()
        return Shift(float(change[k]), float(self._edges[k + 1])) if weight[k] > 1 else None


def _net_survival(cohort: Cohort, edges: Array) -> tuple[Array, Array]:
    """An actuarial Pohar Perme estimate at each edge after the first, and its standard error."""
    exit_time = np.maximum(cohort.exit, cohort.entry)[:, None]
    times = np.clip(edges, cohort.entry[:, None], exit_time)
    hazard, lived = cohort.people.hazard_at(times), np.diff(times)
    ends_in = np.maximum(np.searchsorted(edges, exit_time - TIE) - 1, 0)
    dies = (cohort.dead & cohort.observed)[:, None] & (ends_in == np.arange(len(edges) - 1))
    exposed = np.where(dies, edges[1:] - times[:, :-1], lived) / np.diff(edges)
    with np.errstate(all="ignore"):
        weight = cohort.weight[:, None] * np.exp(np.minimum(hazard[:, :-1], 30))
        at_risk, expected = (weight * exposed).sum(axis=0), np.diff(hazard)
        step = (1 - (weight * dies).sum(axis=0) / at_risk) * np.exp(
            (weight * expected).sum(axis=0) / (weight * lived).sum(axis=0) * np.diff(edges)
        )
        squares = np.maximum((weight**2 * dies).sum(axis=0), (weight**2 * expected).sum(axis=0))
        usable = exposed.sum(axis=0) >= _FEWEST_AT_RISK
        survival = np.cumprod(np.where(usable, step, 1.0))
        se = survival * np.sqrt(np.cumsum(np.where(usable, squares / at_risk**2, 0.0)))
    return np.where(usable, survival, np.nan), se
