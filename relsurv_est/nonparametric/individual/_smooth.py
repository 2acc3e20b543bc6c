"""How the curve of y moves with the population's rates.

The rates move the steps of that curve and not their heights, so its own derivative is 0 or infinite. What is wanted is
that of the curve which it estimates. Every entry and exit is therefore blurred by a normal kernel in log Λ*, and the
Nelson-Aalen estimate from those is differentiated. The estimate that is reported is never smoothed.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from ...core._types import Array
from ...population import _walk
from ...population._people import People
from ..risk_sets._kaplan_meier import Spells

_NODES_IN_BANDWIDTH, _MOST_NODES = 4, 600
_NARROWEST, _SMALLEST_HAZARD = 0.02, 1e-9


class SmoothHazard:
    """The cumulative hazard of some spells on the scale Λ*, from ``given`` up to each time.

    ``people`` has a row for each spell. A spell's end that lies at ``fixed`` is a cut in the scale, and does not move.
    """

    def __init__(self, spells: Spells, people: People, fixed: float, times: Array, given: float | None) -> None:
        self.ends = np.append(spells.exit, spells.entry)
        self.moving = np.flatnonzero((self.ends > _SMALLEST_HAZARD) & (self.ends != fixed))
        self.people = people.take(self.moving % len(people))
        self.years = _walk.time_of_hazard(*self.people.arrays, self.ends[self.moving])
        #: What each end adds to the mass at risk below it, and to the deaths.
        self.mass = np.append(spells.mass, -spells.mass), np.append(spells.mass * spells.dead, 0 * spells.mass)

        logs = np.log(np.maximum(self.ends, _SMALLEST_HAZARD))
        deaths = logs[: len(people)][spells.dead]
        seen = np.append(logs[self.moving], logs.max())
        # Silverman's rule.
        spread = min(deaths.std(), np.subtract(*np.quantile(deaths, [0.75, 0.25])) / 1.34) if deaths.size > 1 else 1.0
        bandwidth = max(0.9 * spread * max(deaths.size, 1) ** -0.2, _NARROWEST)
        low, high = seen.min() - 6 * bandwidth, seen.max() + 6 * bandwidth
        count = min(int((high - low) / bandwidth * _NODES_IN_BANDWIDTH) + 1, _MOST_NODES)
        self.nodes, self.step = np.linspace(low, high, count, retstep=True)
        apart = (self.nodes - self.nodes[:, None]) / bandwidth
        half = self.step / bandwidth / 2
        #: From the masses at the nodes to that at risk at each node, and to the deaths around it.
        self.kernels = ndtr(apart), ndtr(apart + half) - ndtr(apart - half)
        self.counted = self._below(times) - (0.0 if given is None else self._below(np.array([given])))

    def _below(self, times: Array) -> Array:
        return np.clip((np.log(np.maximum(times, 1e-300))[:, None] - self.nodes) / self.step + 0.5, 0, 1)

    def _place(self, ends: Array) -> tuple[Array, Array]:
        """The node below each end, and the share of it that goes to the next."""
        position = (np.log(np.maximum(ends, 1e-300)) - self.nodes[0]) / self.step
        node, share = np.divmod(np.clip(position, 0, len(self.nodes) - 1.001), 1)
        return node.astype(np.intp), share

    def _sums(self, ends: Array) -> tuple[Array, Array]:
        node, share = self._place(ends)
        size = len(self.nodes)
        at_risk, deaths = (
            kernel @ (np.bincount(node, mass * (1 - share), size) + np.bincount(node + 1, mass * share, size))
            for kernel, mass in zip(self.kernels, self.mass, strict=True)
        )
        return at_risk + 1e-6 * self.mass[0].max(), deaths

    def rise(self, rates: Array) -> Array:
        """The change under other rates."""
        ends = self.ends.copy()
        ends[self.moving] = self.people.with_rates(rates).hazard_until(self.years)
        at_risk, deaths = self._sums(ends)
        was_at_risk, had_died = self._sums(self.ends)
        return self.counted @ (deaths / at_risk - had_died / was_at_risk)

    def by_cell(self, wanted: Array) -> Array:
        """The derivatives at some of the times, of shape (those times, cells)."""
        at_risk, deaths = self._sums(self.ends)
        on_sums = self.counted[wanted] * (-deaths / at_risk**2), self.counted[wanted] / at_risk
        slopes = [np.diff(on @ kernel) / self.step for on, kernel in zip(on_sums, self.kernels, strict=True)]
        node = self._place(self.ends[self.moving])[0]
        shape = (len(self.nodes) - 1, self.people.rates.size)
        per_hazard = [(mass / np.maximum(self.ends, _SMALLEST_HAZARD))[self.moving] for mass in self.mass]
        result = np.zeros((len(wanted), shape[1]))
        for end, start, stop, cell in self.people.pieces(0.0, self.years):
            for slope, mass in zip(slopes, per_hazard, strict=True):
                result += slope @ csr_array((mass[end] * (stop - start), (node[end], cell)), shape=shape)
        return result
