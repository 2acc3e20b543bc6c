"""From derivatives with respect to people's cumulative hazards to those with respect to the rate of every cell.

Λ*(t) rises with a cell's rate by the time spent in that cell before t. A kernel notes each derivative in the piece of
follow-up that holds t. `settle` then runs backwards through a person's pieces, and gives each what was noted later.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core._kernel import inline, slices, thread_map
from ..core._types import Array
from . import _walk
from ._people import People

_PEOPLE_AT_ONCE, _FEWEST_IN_TASK, _MOST_TASKS = 10_000, 50_000, 8


class Ledger(NamedTuple):
    """The pieces of some people's follow-up, and the derivatives so far, with a column for each estimate."""

    #: Person i has the pieces from ``first[i]`` up to ``first[i + 1]``.
    first: Array
    start: Array
    stop: Array
    cell: Array
    #: What the current person's earlier pieces are owed, by the piece in which it was noted.
    owed: Array
    by_cell: Array


@inline
def note(ledger: Ledger, i: int, piece: int, column: int, earlier: float, own: float) -> None:
    """Add derivatives with respect to Λ* as the piece opens, and with respect to the piece's own rate."""
    ledger.owed[np.uint64(piece - ledger.first[i]), np.uint64(column)] += earlier
    ledger.by_cell[np.uint64(ledger.cell[np.uint64(piece)]), np.uint64(column)] += own


@inline
def note_at(ledger: Ledger, i: int, piece: int, column: int, t: float, slope: float) -> int:
    """Add a derivative with respect to Λ*(t). Returns the piece that holds t, sought from ``piece`` on."""
    while ledger.stop[piece] < t and piece + 1 < ledger.first[i + 1]:
        piece += 1
    note(ledger, i, piece, column, slope, slope * (t - ledger.start[piece]))
    return piece


@inline
def settle(ledger: Ledger, i: int, n_columns: int) -> None:
    """Finish a person, who has notes in no more than the first ``n_columns``."""
    first, start, stop, cell, owed, by_cell = ledger
    for piece in range(first[i + 1] - 2, first[i] - 1, -1):
        row = np.uint64(piece - first[i])
        length = stop[piece] - start[piece]
        own = np.uint64(cell[piece])
        for column in range(np.uint64(n_columns)):
            later = owed[row + np.uint64(1), column]
            by_cell[own, column] += length * later
            owed[row, column] += later
    for used in range(np.uint64(first[i + 1] - first[i])):
        for column in range(np.uint64(n_columns)):
            owed[used, column] = 0.0


def by_cell(people: People, reach: Array, n_columns: int, fill: Callable[[slice, Ledger], None]) -> Array:
    """Of shape (columns, cells). ``fill`` notes and settles some of the people, who are followed up to ``reach``."""

    def task(share: slice) -> Array:
        result = np.zeros((people.rates.size, n_columns))
        for some in slices(share.stop - share.start, _PEOPLE_AT_ONCE):
            part = slice(share.start + some.start, share.start + some.stop)
            own = people.take(part)
            person, start, stop, cell = _walk.pieces(*own.arrays, np.zeros(len(own)), reach[part])
            first = np.searchsorted(person, np.arange(len(own) + 1))
            owed = np.zeros((np.diff(first).max(initial=0), n_columns))
            fill(part, Ledger(first, start, stop, cell, owed, result))
        return result

    total, *others = thread_map(task, slices(len(people), max(_FEWEST_IN_TASK, -(-len(people) // _MOST_TASKS))))
    for other in others:
        total += other
    return total.T
