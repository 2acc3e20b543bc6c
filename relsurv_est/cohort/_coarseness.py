"""How coarse is too coarse: a finer reading of the same data moves the result by more than ``seriousness`` allows.

The finer reading spreads the deaths of each interval over it, and the patients of each age band over that.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..columns._labels import members
from ..columns._precision import UNITS, on_grid
from ..core import _rules as rules
from ..core._thinning import evenly_spread
from ..core._types import TIE, Array
from ._cohort import Cohort

#: Within the first interval, the power may well be this share of that in the second.
LOWER_POWER = 0.7


@dataclass(frozen=True)
class Coarseness:
    """The intervals within which an estimator does not know, or does not use, the times of the deaths."""

    edges: Array
    #: Whether they are the units of the data, and not a life table's own choice.
    of_data: bool

    @classmethod
    def of(cls, cohort: Cohort, breaks: Array | None = None) -> "Coarseness | None":
        if breaks is not None and np.diff(breaks).max() > cohort.unit + TIE:
            return cls(breaks, of_data=False)
        if not cohort.unit:
            return None
        return cls(cohort.unit * np.arange(np.ceil(cohort.exit.max() / cohort.unit) + 1), of_data=True)

    def inside(self, times: Array) -> Array:
        """Which times are not at an edge."""
        after = np.clip(np.searchsorted(self.edges, times - 1e-6), 0, len(self.edges) - 1)
        return np.abs(self.edges[after] - times) > 1e-6

    def spread_out(self, cohort: Cohort, groups: Array, *further: Array) -> Cohort:
        """The cohort with each group's deaths spread over their intervals, as its own hazard suggests.

        ``further`` columns tell like patients apart, so that the result does not depend on the order of the rows.
        """
        order = cohort.order_by_content(*further)
        exit_time = cohort.exit.copy()
        for own in filter(len, members(groups[order], int(groups.max()) + 1)):
            exit_time[order[own]] = self._exits(cohort.take(order[own]))
        return replace(cohort, exit=exit_time, unit=0.0)

    def _exits(self, cohort: Cohort) -> Array:
        edges = self.edges
        count = len(self.edges) - 1
        interval = np.clip(np.searchsorted(edges, cohort.exit - TIE) - 1, 0, count - 1)
        # The living too stand at the middles of completed units, unless an option or the next episode cuts them off.
        moved = cohort.dead & cohort.observed
        if self.of_data:
            moved |= on_grid(cohort.exit - cohort.unit / 2, cohort.unit) & cohort.observed
            moved &= True if cohort.goes_on is None else ~cohort.goes_on
        rows = np.flatnonzero(moved)
        rows = rows[np.lexsort((interval[rows], cohort.dead[rows]))]
        k = interval[rows]
        share = evenly_spread(len(rows))
        start = np.maximum(edges[k], cohort.entry[rows])
        stop = edges[k + 1]

        hazard = _cumulative_hazard(cohort, interval, edges)
        power = np.where(cohort.dead[rows], local_powers(edges, hazard)[k], 1.0)
        # More die early in an interval than its hazard alone says, since fewer are left later.
        rise = np.maximum(np.diff(hazard)[k] * cohort.dead[rows], 1e-9)
        share = np.log1p(share * np.expm1(-rise)) / -rise
        exit_time = cohort.exit.copy()
        exit_time[rows] = np.maximum(
            (start**power + share * (stop**power - start**power)) ** (1 / power), start + 10 * TIE
        )
        return exit_time

    def in_words(self, what: str, size: float) -> str:
        """``what`` names a result, which the finer reading moves by ``size``."""
        if self.of_data:
            seen = f"Follow-up is in completed {UNITS[float(self.edges[1])]}"
            remedy = "Get the length of follow-up in finer units, or report survival at the ends of these."
        else:
            seen = "The life table's intervals are wide"
            remedy = "Use narrower intervals where most die, or leave out intervals=."
        return (
            f"{seen}, which is too coarse for {what}. That depends on when within them the deaths fell, and may be "
            f"off by about {abs(size):.2g}. {remedy}"
        )


def _cumulative_hazard(cohort: Cohort, interval: Array, edges: Array) -> Array:
    """The actuarial estimate of all causes, at each edge."""
    count = len(edges) - 1
    weight = cohort.weight * cohort.observed
    first = np.clip(np.searchsorted(edges, cohort.entry + TIE) - 1, 0, count - 1)
    entering, leaving = np.bincount(first, weight, count), np.bincount(interval, weight, count)
    deaths = np.bincount(interval, weight * cohort.dead, count)
    partly = ~cohort.dead & (cohort.exit < edges[interval + 1] - TIE), cohort.entry > edges[first] + TIE
    absent = np.bincount(interval, weight * partly[0], count) + np.bincount(first, weight * partly[1], count)
    at_risk = np.cumsum(entering - leaving) + leaving - absent / 2
    return np.append(0.0, np.cumsum(-np.log1p(-np.minimum(deaths / np.maximum(at_risk, TIE), 0.99))))


def local_powers(edges: Array, hazard: Array) -> Array:
    """For each interval from 0, the power of time that joins the cumulative hazard at its two ends.

    The first interval has the power of the second, and where there is none the hazard is taken as constant.
    """
    with np.errstate(all="ignore"):
        powers = np.log(hazard[..., 2:] / hazard[..., 1:-1]) / np.log(edges[2:] / edges[1:-1])
    powers = np.where(np.isfinite(powers), np.clip(powers, *rules.INTERVAL_POWERS), 1.0)
    first = powers[..., :1] if powers.size else np.ones((*hazard.shape[:-1], 1))
    return np.concatenate([first, powers], axis=-1)
