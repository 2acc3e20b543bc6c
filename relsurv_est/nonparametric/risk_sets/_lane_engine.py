"""The engine's sums for several resamples at once, a lane for each.

The pieces of follow-up, their slots and their cells are the same in every resample, so they are cut once for all. Only
what the estimates themselves need is summed. A lane that loses digits is not done again in shorter blocks, as in the
engine, but reported, and that resample is then evaluated on its own.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core._kernel import inline, kernel, tuned_kernel
from ...core._lanes import WIDTH
from ...core._lanes_type import add, in_every_lane, larger, load, smaller, store
from ...core._series import REACH, TERMS, antiderivative, coefficients, exponential, polynomial
from ...core._types import Array
from ._engine import CANCELLATION, NEGLIGIBLE, first_after, shortened

#: The sums of a slot. They are as in the engine, but for ``AT_RISK``, which takes each patient once at most.
OPENING, CLOSING, SURVIVING, REFERENCE, AT_RISK, WITHDRAWN = range(6)
N_SUMS = 6

#: The events of a slot: the change in the number at risk, and weights.
_COUNT, _LEAVING, _DYING, _ENTERING, _LEAVING_INTEGRAL, _WITHDRAWN = range(6)
N_EVENTS = 6
#: A sum this small may hold weights that the engine would count as 0.
_FAINT = 1e20 * NEGLIGIBLE


#: What a piece is to its patient: the first in its block, the last of all, and how that one ends.
FIRST, LAST, DIES, WITHDRAWS = 1, 2, 4, 8


class Pieces(NamedTuple):
    """Follow-up cut at the edges of cells and of blocks, in the order of block, patient and time."""

    #: The slots between the blocks, and where each block's pieces begin.
    edges: Array
    bounds: Array
    patient: Array
    cell: Array
    start: Array
    stop: Array
    #: The last slots that close by the start and by the stop, counted from the block's opening.
    row: Array
    end: Array
    kind: Array
    #: For each patient, the kind of their instant at time 0; it is ``FIRST`` if they are at risk then.
    at_zero: Array


@inline
def _add_series(table: Array, first: int, b: Any, factor: Any) -> None:
    add(table, first, b[0] * factor)
    add(table, first + 1, b[1] * factor)
    add(table, first + 2, b[2] * factor)
    add(table, first + 3, b[3] * factor)
    add(table, first + 4, b[4] * factor)
    add(table, first + 5, b[5] * factor)
    add(table, first + 6, b[6] * factor)
    add(table, first + 7, b[7] * factor)


@inline
def _series_at(table: Array, first: int) -> tuple:
    return (
        load(table, first), load(table, first + 1), load(table, first + 2), load(table, first + 3),
        load(table, first + 4), load(table, first + 5), load(table, first + 6), load(table, first + 7),
    )  # fmt: skip


@inline
def _size(x: Any) -> Any:
    return larger(x, 0.0 - x)


@inline
def _present(w: Any) -> Any:
    """1 for a weight that counts, and 0 for none."""
    return smaller(w * (1 / NEGLIGIBLE), 1.0)


@inline
def _enter(block: tuple, pieces: Pieces, which: tuple, rates: tuple, weight: Array, tables: tuple) -> None:
    """Enter a block's pieces in the difference arrays, whose row 0 is its first slot, and grow the weights."""
    (grid, lookup, scale), low, high = block
    growth, reference, steepness = rates
    changes, integrals, events = tables
    centre = (grid[low] + grid[high]) / 2
    steepest = 2 * REACH / (grid[high] - grid[low])
    size = high - low
    integral = in_every_lane(0.0)
    for j in range(np.uint64(which[0]), np.uint64(which[1])):
        i, cell, row, t, kind = pieces.patient[j], pieces.cell[j], pieces.row[j], pieces.start[j], pieces.kind[j]
        w, rho, most = load(weight, i), load(growth, cell), load(steepness, cell)
        if kind & FIRST:
            add(events, row * N_EVENTS + _ENTERING, w)
            add(events, row * N_EVENTS + _COUNT, _present(w))
            integral = in_every_lane(0.0)
        while True:
            stop = pieces.stop[j]
            end = int(pieces.end[j])
            origin = centre
            if most > steepest:
                stop = min(stop, t + shortened(most))
                end = first_after(grid, lookup, scale, stop) - low - 1
                origin = (t + stop) / 2
            w = w * (1.0 / exponential(rho * (t - origin)))
            b = coefficients(rho * 0.0 + 1.0, rho, origin - centre)
            if end > row:
                _add_series(changes, row * TERMS, b, w)
                if end < size:
                    _add_series(changes, end * TERMS, b, 0.0 - w)
            if len(integrals):
                flow = w * load(reference, cell)
                constant = integral - flow * antiderivative(b, t - centre)
                integral = constant + flow * antiderivative(b, stop - centre)
                if end > row:
                    add(integrals, row * (TERMS + 1) + TERMS, constant)
                    _add_series(integrals, row * (TERMS + 1), b, flow)
                    if end < size:
                        add(integrals, end * (TERMS + 1) + TERMS, 0.0 - constant)
                        _add_series(integrals, end * (TERMS + 1), b, 0.0 - flow)
            w = w * exponential(rho * (stop - origin))
            t = stop
            row = end
            if t >= pieces.stop[j]:
                break
        store(weight, i, w)
        if kind & LAST:
            add(events, row * N_EVENTS + _COUNT, 0.0 - _present(w))
            add(events, row * N_EVENTS + _LEAVING, w)
            add(events, row * N_EVENTS + _DYING, w * (1.0 * (kind & DIES > 0)))
            add(events, row * N_EVENTS + _WITHDRAWN, w * (1.0 * (kind & WITHDRAWS > 0)))
            add(events, row * N_EVENTS + _LEAVING_INTEGRAL, integral)


@inline
def _sweep(block: tuple, tables: tuple, sums: Array, margin: Any) -> Any:
    """Add a block's running sums to the result. ``margin`` falls below 0 in a lane that has lost too many digits."""
    (grid, _, _), low, high = block
    changes, integrals, events = tables
    centre = (grid[low] + grid[high]) / 2
    half = (grid[high] - grid[low]) / 2
    n_slots = len(grid) - 1
    closing = integral = at_risk = peak = in_every_lane(0.0)
    for row in range(high - low):
        k = low + 1 + row
        x = grid[low + 1 + row] - centre
        now = row * N_EVENTS
        at_risk = at_risk + load(events, now + _COUNT)
        anyone = smaller(at_risk, 1.0)
        opening = closing - load(events, now + _LEAVING) + load(events, now + _ENTERING)
        b = _series_at(changes, row * TERMS)
        _add_series(changes, (row + 1) * TERMS, b, 1.0)
        closing = polynomial(b, x)
        surviving = closing - load(events, now + N_EVENTS + _DYING)
        size = _size(b[0]), _size(b[1]), _size(b[2]), _size(b[3]), _size(b[4]), _size(b[5]), _size(b[6]), _size(b[7])
        peak = larger(peak, polynomial(size, half))
        margin = smaller(margin, anyone * (smaller(opening, surviving) - CANCELLATION * peak - _FAINT))
        add(sums, OPENING * n_slots + k, anyone * opening)
        add(sums, CLOSING * n_slots + k, anyone * closing)
        add(sums, SURVIVING * n_slots + k, anyone * surviving)
        add(sums, AT_RISK * n_slots + k, at_risk)
        add(sums, WITHDRAWN * n_slots + k, load(events, now + N_EVENTS + _WITHDRAWN))
        if len(integrals):
            b = _series_at(integrals, row * (TERMS + 1))
            constant = load(integrals, row * (TERMS + 1) + TERMS)
            _add_series(integrals, (row + 1) * (TERMS + 1), b, 1.0)
            add(integrals, (row + 1) * (TERMS + 1) + TERMS, constant)
            before = integral - load(events, now + _LEAVING_INTEGRAL)
            integral = constant + antiderivative(b, x)
            add(sums, REFERENCE * n_slots + k, anyone * (integral - before))
    return margin


@kernel
def fill_weights(result: Array, rows: Array, count: Array, weight: Array) -> None:
    """Count × weight for some rows, in lanes. Each has a row for every lane, or one for all."""
    by_count, by_weight = np.uint64(len(count) > 1), np.uint64(len(weight) > 1)
    for j in range(len(rows)):
        i = np.uint64(rows[j])
        for lane in range(np.uint64(WIDTH)):
            result[j, lane] = count[lane * by_count, i] * weight[lane * by_weight, i]


@tuned_kernel
def lane_sums(pieces: Pieces, rates: tuple, weight: Array, timeline: tuple, tables: tuple, result: tuple) -> None:
    """Add some patients to the sums.

    Parameters
    ----------
    rates : ρ and r** by cell, in lanes or not, and the largest |ρ| of any lane.
    weight : each patient's weight at entry, in lanes. It is overwritten.
    timeline : the grid, closed by infinity, and its lookup table and scale.
    tables : room for the longest block's series of w and of w·r**, the latter empty if unwanted, and for its events.
    result : the sums, as ``N_SUMS`` × slots rows of lanes; and a row that falls below 0 where they are not trusted.
    """
    changes, integrals, events = tables
    sums, margin = result
    n_slots = len(timeline[0]) - 1
    for i, kind in enumerate(pieces.at_zero):
        if kind & FIRST:
            w = load(weight, i)
            add(sums, OPENING * n_slots, w)
            add(sums, CLOSING * n_slots, w)
            add(sums, SURVIVING * n_slots, w * (1.0 * (kind & DIES == 0)))
            add(sums, WITHDRAWN * n_slots, w * (1.0 * (kind & WITHDRAWS > 0)))
            add(sums, AT_RISK * n_slots, _present(w))
    for b in range(len(pieces.edges) - 1):
        block = (timeline, pieces.edges[b], pieces.edges[b + 1])
        size = pieces.edges[b + 1] - pieces.edges[b] + 1
        changes[: size * TERMS], integrals[: size * (TERMS + 1)], events[: size * N_EVENTS] = 0.0, 0.0, 0.0
        _enter(block, pieces, (pieces.bounds[b], pieces.bounds[b + 1]), rates, weight, tables)
        store(margin, 0, _sweep(block, tables, sums, load(margin, 0)))
