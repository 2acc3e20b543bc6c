"""Whether a doubt about a life table matters to the expected survival that is asked of it."""

import math

import numpy as np

from ..core._types import Array
from ..core._warnings import LifeTableWarning, warn
from ._axes import Axes
from ._doubts import doubts
from ._people import People
from ._walk import restricted_mean

#: The least changes that matter: in expected survival, and in life expectancy as a share and in years.
_SURVIVAL, _SHARE, _YEARS = 0.004, 0.015, 0.1


def warn_if_unsuited(axes: Axes, people: People, horizon: float, name: str = "life table", *, years: bool) -> None:
    """Warn of lost ages, mid-points or an early end that move the ``years`` lived, or else survival, by a horizon."""
    if not len(people):
        return
    found = list(doubts(axes, people, np.array(min(horizon, 150))))
    if not found:
        return
    some = people.thinned(200)
    times = min(horizon, 60) * np.array([0.25, 0.5, 1])

    def expected(own: People) -> Array:
        if years:
            return restricted_mean(*own.arrays, horizon).mean(keepdims=True)
        return np.exp(-own.hazard_at(times)).mean(axis=0)

    for doubt in found:
        mended = expected(doubt.applied(some))
        change = np.abs(expected(some) - mended).max()
        if (max(_SHARE * mended[0], _YEARS) if years else _SURVIVAL) < change < math.inf:
            moved = f"life expectancy by about {change:.2g} years" if years else f"survival by about {change:.2g}"
            warn(f"The {name} {doubt.seen}. That moves the population's {moved}. {doubt.remedy}.", LifeTableWarning)
