"""Exact estimation: a grid of every entry and exit, and the steps taken on it."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...cohort._cohort import Cohort
from ...core._kernel import slices, thread_map
from ...core._types import TIE, Array
from ...population._exposure import Ledger, by_cell
from . import _adjoint as adjoint
from . import _engine as engine
from ._slopes import Slopes, Weighting
from ._steps import Steps, ratio

#: The slots of a fine timeline are no longer than this many years.
FINE = 1 / 128

_NO_REFERENCE = np.empty((0, 0, 0))
_PATIENTS_PER_TASK = 50_000
# The one integral with no closed form, ∫Σw·r**/Σw, is taken slot by slot. Its error in a slot is of the order
# of an eighth of drift × reference, and slots are divided until that product is below this.
_ROUGHNESS = 1e-5
_MOST_ADDED = 1_000_000


class Sums(NamedTuple):
    """By slot, those of the engine's sums that the estimates themselves need."""

    opening: Array
    closing: Array
    surviving: Array
    #: The part of the closing weight that is taken not to be at risk of the deaths.
    absent: Array | float
    reference: Array | None
    n_risk: Array


class Timeline:
    """A cohort's follow-up cut at its exits, up to the last of ``marks``. It serves any weights and rates.

    ``marks`` are times at which the effective number at risk is wanted, and ``stops`` any further times.
    With ``exact_ends``, a censoring that ties with a death is taken to be rounded, and is at risk of it by half,
    unless it falls at one of those times.
    """

    def __init__(
        self, cohort: Cohort, marks: Array, stops: Array, *, fine: bool = False, exact_ends: Array | None = None
    ) -> None:
        self.cohort, self.marks, self.late = cohort, marks, cohort.late_entry
        self.exact_ends = exact_ends
        horizon = marks.max()
        followed = min(horizon, max(cohort.exit.max(), 0.0))
        edges = np.concatenate([np.arange(0, followed, engine.BLOCK), marks, [followed]])
        even = np.arange(0, followed, FINE) if fine else np.empty(0)
        times = np.unique(np.concatenate([edges, stops, even, cohort.exit, cohort.entry if self.late else []]))
        times = times[np.searchsorted(times, 0.0) : np.searchsorted(times, horizon + TIE, side="right")]
        self.time = times[np.diff(times, prepend=-1.0) > TIE]
        self.arrays = _searchable(self.time)
        self.exit = self.slots(cohort.exit)
        self.entry = self.slots(cohort.entry) if self.late else np.zeros(len(cohort), np.int32)
        self.block_ends = np.unique(self.slots(edges)).astype(np.int64)
        #: Room for what batches of resamples make of this timeline and use again.
        self.kept: dict[int, Any] = {}

    def slots(self, times: Array) -> Array:
        """The slot that closes at each time; one past the last for a time beyond the horizon."""
        return engine.slots_of(*self.arrays, times, TIE)

    def read(self, values: Array, times: Array) -> Array:
        """Values on the grid at these times, NaN beyond the horizon."""
        slots = self.slots(times)
        return np.where(slots < len(self.time), values[..., np.minimum(slots, len(self.time) - 1)], np.nan)

    def sums(self, weight: Array, count: Array, growth: Array, reference: Array | None) -> Array:
        people = self.cohort.people.with_rates(growth)
        if self.late:
            weight = weight * np.exp(people.hazard_until(np.where(self.entry < self.exit, self.cohort.entry, 0)))

        def task(part: slice) -> Array:
            follow_up = (self.entry[part], self.exit[part], self.cohort.dead[part], count[part])
            rates = _NO_REFERENCE if reference is None else reference
            return engine.risk_set_sums(
                people.take(part).arrays, rates, follow_up, weight[part], self.arrays, self.block_ends
            )

        # Each task sweeps the whole grid, so a long grid is shared out among few tasks.
        size = max(_PATIENTS_PER_TASK, min(8 * len(self.time), (len(weight) + 1) // 2), len(weight) // 64)
        first, *others = thread_map(task, slices(len(weight), size))
        for other in others:
            first += other
        return first

    def steps(self, weight: Array, count: Array, growth: Array, reference: Array | None, form: str) -> Steps:
        sums = self.sums(weight, count, growth, reference)
        closing = sums[engine.CLOSING]
        absent = 0.0 if self.exact_ends is None else self._withdrawn(weight * count, growth) / 2
        integral = None if reference is None else sums[engine.REFERENCE]
        own = Sums(sums[engine.OPENING], closing, sums[engine.SURVIVING], absent, integral, sums[engine.AT_RISK])
        return replace(
            self.steps_from(own, form),
            variance=ratio(sums[engine.DEATH_SQUARES], (closing - absent) ** 2),
            n_effective=ratio(closing**2, sums[engine.SQUARES], np.nan),
        )

    def steps_from(self, sums: Sums, form: str) -> Steps:
        """Without their variances and effective numbers."""
        opening, closing, surviving, absent, integral, n_risk = sums
        drift = np.log(ratio(closing, opening * (closing > 0), 1.0))
        jump = ratio(surviving - absent, closing - absent, 1.0) if np.ndim(absent) else ratio(surviving, closing, 1.0)
        other = hazard = np.zeros(len(self.time))
        if integral is not None:
            # Within a slot survival is proportional to Σw, which makes ``other`` exact.
            other = ratio(integral, opening)
            hazard = other * _per_growth(drift)
        unknown = np.broadcast_to(np.nan, len(self.time))
        return Steps(
            time=self.time,
            drift=drift,
            jump=jump if form == "product-limit" else np.exp(jump - 1),
            variance=unknown,
            reference=hazard,
            other=other,
            n_risk=n_risk,
            weight=closing,
            n_effective=unknown,
        )

    @cached_property
    def withdraws(self) -> Array:
        """Who is censored as a slot closes, and may have been so before its deaths."""
        cohort = self.cohort
        if self.exact_ends is None:
            return np.zeros(len(cohort), bool)
        leaves = ~cohort.dead & cohort.observed & (self.exit < len(self.time))
        leaves &= ~np.isin(self.exit, self.slots(self.exact_ends))
        return leaves if cohort.goes_on is None else leaves & ~cohort.goes_on

    def _withdrawn(self, mass: Array, growth: Array) -> Array:
        """Their weight in each slot."""
        cohort = self.cohort
        rows = np.flatnonzero(self.withdraws)
        if rows.size == 0:
            return np.zeros(len(self.time))
        grown = np.exp(cohort.people.take(rows).with_rates(growth).hazard_until(cohort.exit[rows]))
        return np.bincount(self.exit[rows], mass[rows] * grown, len(self.time))

    def expected(self, weight: Array, count: Array, rates: Array) -> Steps:
        """Steps whose ``reference`` is the hazard of a matched population that is followed as this cohort is."""
        steps = self.steps(weight, count, -rates, None, "product-limit")
        return replace(steps, reference=-steps.drift)

    def expected_by_cell(self, steps: Steps, mass: Array, rates: Array, on: Array, stops: Array) -> Array:
        """As `by_cell`, for the steps of `expected` and slopes on their ``reference``."""
        return self.by_cell(steps, Weighting(mass, -rates, None, -1.0, 0.0, "exponential"), Slopes(drift=-on), stops)

    def between(self, times: Array) -> tuple[Array, Array, Array]:
        """The slots before and after each time, and the share of the later one in what `read` gives."""
        slots = np.minimum(self.slots(times), len(self.time) - 1)
        return slots, slots, np.ones(len(times))

    def by_cell(self, steps: Steps, weighting: Weighting, slopes: Slopes, stops: Array) -> Array:
        """The derivatives of Σ slopes·steps over the slots up to each of some rising ones; of shape (stops, cells)."""
        drift, closing = steps.drift, steps.weight
        per_opening = ratio(np.exp(drift), closing)
        on_drift = slopes.drift
        on_other = np.zeros(len(drift))
        if weighting.reference is not None:
            factor = _per_growth(drift)
            bend = np.divide(1 - factor, drift, out=0.5 - drift / 12, where=np.abs(drift) > 1e-4) - 1
            on_drift = on_drift + slopes.reference * steps.reference * bend
            on_other = slopes.other + slopes.reference * factor
        exposed = closing - self._withdrawn(weighting.mass, weighting.growth) / 2
        if weighting.form == "product-limit":
            dying = 1 - steps.jump
            on_share = slopes.jump * ratio(np.ones(len(drift)), steps.jump * exposed)
        else:
            dying = -np.log(np.where(steps.jump > 0, steps.jump, 1.0))
            on_share = slopes.jump * ratio(np.ones(len(drift)), exposed)
        on = np.zeros((5, len(drift)))
        on[adjoint.ON_OPENING] = -(on_drift + on_other * steps.other) * per_opening
        on[adjoint.ON_CLOSING] = on_drift * ratio(np.ones(len(drift)), closing) + on_share * dying
        on[adjoint.ON_DYING] = -on_share
        on[adjoint.ON_WITHDRAWN] = -on_share * dying / 2
        on[adjoint.ON_REFERENCE] = on_other * per_opening
        return np.cumsum(self.sums_by_cell(weighting, on, stops), axis=0)

    def sums_by_cell(self, weighting: Weighting, on: Array, stops: Array) -> Array:
        """The derivatives of Σ on·sums over the slots from each stop back to the one before."""
        time = self.time
        people = self.cohort.people
        last = stops[-1]
        spreads = weighting.reference is not None and on[adjoint.ON_REFERENCE].any()
        if last == 0 or not (weighting.by_growth or spreads):
            return np.zeros((len(stops), people.rates.size))
        on = np.pad(on, ((0, 0), (0, 1)))
        edges = np.union1d(self.block_ends[self.block_ends < last], np.append(0, stops)).astype(np.int64)
        blocks = (edges, np.searchsorted(stops, edges[1:]))
        width = np.diff(time, prepend=0.0)
        points = spread = np.empty((0, 0))
        if weighting.by_growth:
            points = adjoint.running_moments(
                time, edges, time, on[adjoint.ON_CLOSING, :-1] + on[adjoint.ON_OPENING, 1:]
            )
        if spreads:
            spread = adjoint.running_moments(time, edges, time - width / 2, on[adjoint.ON_REFERENCE, :-1] * width)
        reference = _NO_REFERENCE if weighting.reference is None else weighting.reference
        rates = weighting.growth.ravel(), reference.ravel(), weighting.by_growth, weighting.by_reference
        end = np.minimum(self.exit, last)
        withdraws = self.withdraws
        reach = np.where((self.entry < end) & (weighting.mass > engine.NEGLIGIBLE), time[end], 0.0)

        def fill(part: slice, ledger: Ledger) -> None:
            own = self.entry[part], self.exit[part], self.cohort.dead[part], withdraws[part], weighting.mass[part]
            adjoint.carry_back(ledger, rates, own, self.arrays, blocks, (on, points, spread))

        return by_cell(people, reach, len(stops), fill)

    def refined(self, steps: Steps) -> "Timeline | None":
        """A finer timeline, if these steps are too rough for their ``reference`` to be exact."""
        parts = np.minimum(np.ceil(np.sqrt(roughness(steps))), 1000)
        rough = np.flatnonzero(parts > 1)
        if rough.size == 0:
            return None
        counts = np.ceil(parts[rough] * min(1, _MOST_ADDED / parts[rough].sum())).astype(int)
        slot = rough.repeat(counts)
        within = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
        added = self.time[slot - 1] + (self.time[slot] - self.time[slot - 1]) * within / counts.repeat(counts)
        return Timeline(self.cohort, self.marks, np.concatenate([self.time, added]), exact_ends=self.exact_ends)


def roughness(steps: Steps) -> Array:
    """Above 1 in a slot that must be divided for its ``reference`` to be exact."""
    return np.abs(steps.drift * steps.reference) / _ROUGHNESS


def _per_growth(drift: Array) -> Array:
    """A slot's opening weight over its mean."""
    return np.divide(drift, np.expm1(drift), out=np.ones_like(drift), where=drift != 0)


def _searchable(time: Array) -> tuple[Array, Array, float]:
    """The grid, closed by infinity, with the table and the scale that ``engine.first_after`` needs."""
    buckets = 2 * len(time)
    scale = buckets / max(time[-1], 1e-3)
    before = np.cumsum(np.bincount((time * scale).astype(np.intp) + 1, minlength=buckets + 4))
    return np.append(time, np.inf), before.astype(np.int32), float(scale)
