"""The patients of one group or stratum under several resamples at once."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from ...core._kernel import explain_fallback, is_tuned, slices, thread_map
from ...core._lanes import WIDTH, rows_of_lanes
from ...core._series import TERMS
from ...core._types import TIE, Array
from ...population import _walk
from ..actuarial._life_table import LifeTable
from ..risk_sets._engine import slots_of
from ..risk_sets._steps import Steps
from ..risk_sets._timeline import Sums, Timeline, roughness
from ._sample import Curves, Sample, Subcohort

#: With more distinct times than this, the lanes' tables outgrow the processor's cache and gain nothing.
_MOST_SLOTS = 50_000
#: The pieces of a cohort are kept up to this many patients × blocks of time, which take some 50 MB.
MOST_KEPT = 1_000_000
_PATIENTS_AT_ONCE, _FEWEST_IN_TASK, _MOST_TASKS = 16_000, 50_000, 4

_lanes_work = True


def _stop_using_lanes(error: Exception) -> None:
    global _lanes_work
    _lanes_work = False
    explain_fallback("batches of resamples", error)


def _has_lanes() -> bool:
    return _lanes_work and is_tuned()


try:
    from ..risk_sets import _lane_engine as engine
except Exception as error:
    _stop_using_lanes(error)


def fits_in_lanes(subcohort: Subcohort) -> bool:
    """Whether it is in exact time, is followed as long as is asked, and has few enough distinct times."""
    request, cohort = subcohort.request, subcohort.cohort
    if not _has_lanes() or request.breaks is not None or request.times.max() > cohort.exit.max() + TIE:
        return False
    return len(cohort) <= _MOST_SLOTS or len(subcohort.timeline().time) <= _MOST_SLOTS


@dataclass(frozen=True)
class _Cut:
    """Some rows of a timeline's cohort, cut into pieces."""

    rows: Array
    pieces: "engine.Pieces"
    #: Under late entry, each row's years in each cell before it.
    before_entry: csr_array | None

    @classmethod
    def of(cls, timeline: Timeline, part: slice) -> "_Cut":
        cohort = timeline.cohort
        time = timeline.time
        edges = np.union1d(0, timeline.block_ends)
        # Those diagnosed in one season have pieces that end in the same slots, which the processor is quicker with.
        rows = part.start + np.argsort(cohort.people.year[part] % 1, kind="stable")
        people = cohort.people.take(rows)
        entry = timeline.entry[rows]
        exit_ = timeline.exit[rows]
        ending = engine.LAST + engine.DIES * cohort.dead[rows] + engine.WITHDRAWS * timeline.withdraws[rows]
        block, patient = np.nonzero((entry < edges[1:, None]) & (exit_ > edges[:-1, None]) & (entry < exit_))
        first = np.maximum(entry[patient], edges[block])
        last = np.minimum(exit_[patient], edges[block + 1])
        visit, start, stop, cell = _walk.pieces(*people.take(patient).arrays, time[first], time[last])
        opens = np.diff(visit, prepend=-1) > 0
        low = edges[block][visit]
        closing = np.where(exit_[patient] == last, ending[patient], 0)
        end = slots_of(*timeline.arrays, stop, 0.0)
        pieces = engine.Pieces(
            edges=edges,
            bounds=np.searchsorted(visit, np.searchsorted(block, np.arange(len(edges)))),
            patient=patient.astype(np.int32)[visit],
            cell=cell.astype(np.int32),
            start=start,
            stop=stop,
            row=(np.where(opens, first[visit], np.roll(end, 1)) - low).astype(np.int32),
            end=(end - low).astype(np.int32),
            kind=(engine.FIRST * opens + closing[visit] * np.roll(opens, -1)).astype(np.uint8),
            at_zero=((entry == 0) * (engine.FIRST + ending * (exit_ == 0))).astype(np.uint8),
        )
        if not timeline.late:
            return cls(rows, pieces, None)
        until = np.where(entry < np.minimum(exit_, len(time) - 1), cohort.entry[rows], 0.0)
        person, start, stop, cell = _walk.pieces(*people.arrays, np.zeros(len(rows)), until)
        return cls(rows, pieces, csr_array((stop - start, (person, cell)), shape=(len(rows), people.rates.size)))


@dataclass
class LaneSample(Sample):
    """A sample whose weights, counts and rates may have a first axis of ``WIDTH`` resamples. It gives values alone."""

    #: The resamples that need more care than is taken here: their follow-up ends early, or their sums are not exact.
    irregular: Array = field(default_factory=lambda: np.zeros(WIDTH, bool))
    #: Whether the pieces of follow-up are kept for the next batch.
    keeping: bool = True

    def adjusted(self, *, refine: bool = False) -> Curves:
        curves = super().adjusted()
        if refine:
            self.irregular |= (roughness(curves.steps) > 1).any(axis=-1)
        return curves

    def _steps(self, cut: Timeline | LifeTable, growth: Array, reference: Array | None) -> Steps:
        assert isinstance(cut, Timeline)
        steps = cut.steps_from(self._sums(cut, growth, reference), self.subcohort.request.form)
        self.irregular |= steps.n_risk[:, -1] == 0
        return steps

    def _expected_steps(self, cut: Timeline | LifeTable) -> Steps:
        assert isinstance(cut, Timeline)
        steps = cut.steps_from(self._sums(cut, -self.population, None), "product-limit")
        return replace(steps, reference=-steps.drift)

    def _sums(self, timeline: Timeline, growth: Array, reference: Array | None) -> Sums:
        """If numba cannot compile the lanes, nobody is at risk, and every resample is left for a call of its own."""
        if _has_lanes():
            try:
                return self._sums_in_lanes(timeline, growth, reference)
            except Exception as error:
                _stop_using_lanes(error)
        self.irregular[:] = True
        nobody = np.zeros((WIDTH, len(timeline.time)))
        return Sums(
            opening=nobody,
            closing=nobody,
            surviving=nobody,
            absent=0.0,
            reference=None if reference is None else nobody,
            n_risk=nobody,
        )

    def _sums_in_lanes(self, timeline: Timeline, growth: Array, reference: Array | None) -> Sums:
        cohort = timeline.cohort
        n_slots = len(timeline.time)
        own = _by_cell(growth[0] if growth.ndim > 3 and not growth.any() else growth)
        steepness = np.abs(growth).reshape(-1, len(own)).max(axis=0)
        rates = own, np.empty(0) if reference is None else _by_cell(reference), steepness
        longest = int(np.diff(timeline.block_ends, prepend=0).max()) + 1
        widths = TERMS, 0 if reference is None else TERMS + 1, engine.N_EVENTS
        count, weight = (np.ascontiguousarray(np.atleast_2d(each)) for each in (self.count, self.weight))

        def task(share: slice) -> tuple[Array, Array]:
            tables = tuple(rows_of_lanes(longest * width) for width in widths)
            result = rows_of_lanes(engine.N_SUMS * n_slots), rows_of_lanes(1)
            for some in slices(share.stop - share.start, _PATIENTS_AT_ONCE):
                first = share.start + some.start
                cut = timeline.kept.get(first) or _Cut.of(timeline, slice(first, share.start + some.stop))
                if self.keeping:
                    timeline.kept[first] = cut
                mass = rows_of_lanes(len(cut.rows))
                engine.fill_weights(mass, cut.rows, count, weight)
                if cut.before_entry is not None:
                    mass *= np.exp(cut.before_entry @ own).reshape(len(mass), -1)
                engine.lane_sums(cut.pieces, rates, mass, timeline.arrays, tables, result)
            return result

        shares = slices(len(cohort), max(_FEWEST_IN_TASK, -(-len(cohort) // _MOST_TASKS)))
        (first, *others), margins = zip(*thread_map(task, shares), strict=True)
        self.irregular |= ~(np.concatenate(margins) >= 0).all(axis=0)
        sums = sum(others, first).reshape(engine.N_SUMS, n_slots, WIDTH).swapaxes(1, 2)
        return Sums(
            opening=sums[engine.OPENING],
            closing=sums[engine.CLOSING],
            surviving=sums[engine.SURVIVING],
            absent=0.0 if timeline.exact_ends is None else sums[engine.WITHDRAWN] / 2,
            reference=None if reference is None else sums[engine.REFERENCE],
            n_risk=sums[engine.AT_RISK],
        )


def _by_cell(rates: Array) -> Array:
    if rates.ndim == 3:
        return rates.ravel()
    lanes = rows_of_lanes(rates[0].size)
    lanes[:] = rates.reshape(WIDTH, -1).T
    return lanes
