"""The derivative of a linear combination of the engine's sums with respect to the rate of every cell.

Each sum holds w(t) = c·exp(∫ρ), so a patient adds w(t) times the slot's coefficient to the derivative with respect to
their ∫ρ up to t. Over a piece of follow-up w is a short series, as in the engine, and the sum over the piece's slots
comes from running moments of the coefficients. The cost is thus linear in the person-years.
"""

import math

import numpy as np

from ...core._kernel import inline, kernel
from ...core._series import TERMS, polynomial
from ...core._types import Array
from ...population._exposure import Ledger, note, note_at, settle
from ...population._walk import bisect
from ._engine import first_after

#: Rows of the coefficients: those of Σw as a slot opens and as it closes, of the part of the latter that dies or is
#: withdrawn then, and of ∫Σw·r**.
ON_OPENING, ON_CLOSING, ON_DYING, ON_WITHDRAWN, ON_REFERENCE = range(5)

#: The series errs by 3e-6 at this rate, in a block of a year. A steeper piece is summed slot by slot.
_STEEP = 1.5


@kernel
def running_moments(time: Array, edges: Array, at: Array, mass: Array) -> Array:
    """Σ mass·(at − centre)ᵖ over the slots of each block between ``edges``. Slot k of block e is in row k + e."""
    moments = np.zeros((edges[-1] + len(edges), TERMS + 1))
    for e in range(len(edges) - 1):
        centre = (time[edges[e]] + time[edges[e + 1]]) / 2
        for k in range(edges[e] + 1, edges[e + 1] + 1):
            term = mass[k]
            for p in range(TERMS + 1):
                moments[k + e, p] = moments[k + e - 1, p] + term
                term *= at[k] - centre
    return moments


@inline
def _series(moments: Array, row: int, rho: float) -> tuple[float, float]:
    """Σ mass·exp(ρx) and Σ mass·x·exp(ρx), up to a row."""
    r = np.uint64(row)
    m = moments[r, 1], moments[r, 2], moments[r, 3], moments[r, 4], moments[r, 5], moments[r, 6], moments[r, 7]
    return polynomial((moments[r, 0], *m), rho), polynomial((*m, moments[r, 8]), rho)


@inline
def _series_until(moments: Array, grid: Array, k: int, e: int, t: float, rho: float) -> tuple[float, float]:
    """The same for a mass that is spread over each slot, up to a time from the close of slot k to that of the next."""
    total, moment = _series(moments, k + e, rho)
    if t <= grid[k]:
        return total, moment
    share = (t - grid[k]) / (grid[k + 1] - grid[k])
    more, further = _series(moments, k + e + 1, rho)
    return total + share * (more - total), moment + share * (further - moment)


@kernel
def carry_back(ledger: Ledger, rates: tuple, follow_up: tuple, timeline: tuple, blocks: tuple, tables: tuple) -> None:
    """Note every patient's derivatives, each slot's in the column of its block.

    Parameters
    ----------
    rates : ρ and r** by cell, and the derivative of each with respect to the population's rate.
    follow_up : each patient's entry slot, exit slot, death and withdrawal indicators, and weight at diagnosis.
    timeline : the grid, closed by infinity, and its lookup table and scale.
    blocks : rising slots from 0, at most a year apart, and the column of each block between them.
    tables : the coefficients by slot, and the running moments of those of Σw and of ∫Σw·r**, or empty for none.
    """
    growth, reference, by_growth, by_reference = rates
    entry, exit_, dead, withdrawn, weight = follow_up
    grid, lookup, scale = timeline
    edges, columns = blocks
    on, points, spread = tables
    for i in range(len(weight)):
        piece = ledger.first[i]
        final = ledger.first[i + 1] - 1
        k = int(entry[i])
        last = min(exit_[i], edges[-1])
        w = weight[i]
        e = 0
        if piece > final:
            continue
        t = grid[k]
        if k > 0:
            grown = 0.0
            while ledger.stop[piece] < t:
                grown += growth[ledger.cell[piece]] * (ledger.stop[piece] - ledger.start[piece])
                piece += 1
            w *= math.exp(grown + growth[ledger.cell[piece]] * (t - ledger.start[piece]))
            e = bisect(edges, k, 0, len(edges)) - 1
        while k < last:
            end = min(edges[e + 1], last)
            column = columns[e]
            centre = (grid[edges[e]] + grid[edges[e + 1]]) / 2
            note_at(ledger, i, piece, column, t, by_growth * w * on[ON_OPENING, k + 1])
            while k < end:
                piece += ledger.stop[piece] <= t
                rho = growth[ledger.cell[piece]]
                stop = min(ledger.stop[piece], grid[end])
                total = moment = flow = flow_moment = 0.0
                if abs(rho) > _STEEP:
                    stop = origin = min(stop, grid[k + 1])
                    reached = k + (stop == grid[k + 1])
                    total = (on[ON_CLOSING, reached] + on[ON_OPENING, reached + 1]) * (reached > k)
                    flow = -on[ON_REFERENCE, k + 1] * math.expm1(rho * (t - stop)) / rho
                    flow_moment = -(flow - on[ON_REFERENCE, k + 1] * (stop - t) * math.exp(rho * (t - stop))) / rho
                else:
                    origin = centre
                    reached = end if stop == grid[end] else first_after(grid, lookup, scale, stop) - 1
                    if len(points):
                        before, after = _series(points, k + e, rho), _series(points, reached + e, rho)
                        total, moment = after[0] - before[0], after[1] - before[1]
                    if len(spread):
                        before = _series_until(spread, grid, k, e, t, rho)
                        after = _series_until(spread, grid, reached, e, stop, rho)
                        flow, flow_moment = after[0] - before[0], after[1] - before[1]
                if len(spread):
                    rate = reference[ledger.cell[piece]]
                    total, moment = total + rate * flow, moment + rate * flow_moment
                there = w * math.exp(rho * (origin - t))
                own = by_growth * (moment + total * (origin - ledger.start[piece])) + by_reference * flow
                note(ledger, i, piece, column, there * by_growth * total, there * own)
                w = w * math.exp(rho * (stop - t))
                t = stop
                k = reached
            # The moments count each patient as at risk in the next slot too.
            leaving = (dead[i] * on[ON_DYING, k] + withdrawn[i] * on[ON_WITHDRAWN, k]) * (k == exit_[i])
            note_at(ledger, i, piece, column, t, by_growth * w * (leaving - on[ON_OPENING, k + 1]))
            e += 1
        settle(ledger, i, columns[e - 1] + 1)
