"""Weighted risk-set sums in time linear in the person-years.

A patient's weight w(t) = c·exp(∫ρ) is exponential within each cell of the table, where ρ = r* − r** is the
population's rate less the reference's. Time is cut into blocks. Within a block each such
piece is expanded about the block's centre, w = Σₚ bₚxᵖ/p!, and its coefficients are added to a difference
array where it starts and subtracted where it ends. A running sum then gives Σw at every time of the grid.
The running integral ∫w·r** is carried in the same way.

Subtraction loses digits when one weight dwarfs the rest and then leaves. The running sum watches for that,
and the block is then halved and done again; every block starts from directly summed weights.

Slot k of the grid is the interval (grid[k − 1], grid[k]], and slot 0 is time 0.
"""

from typing import Any

import numpy as np

from ...core._kernel import add_to_row, inline, kernel
from ...core._series import REACH, TERMS, antiderivative, coefficients, exponential, polynomial, row_of
from ...core._types import Array
from ...population._walk import band, bisect, cross

#: Rows of the result. Each is a sum over the patients at risk in a slot, and so adds up over patients.
OPENING = 0  # w as the slot opens
CLOSING = 1  # w as it closes
SURVIVING = 2  # w as it closes, of those who do not die then
DEATH_SQUARES = 3  # w² of those who do
REFERENCE = 4  # ∫w·r** over the slot
AT_RISK = 5  # 1
SQUARES = 6  # w² as it closes, for the last slot of a block only
N_SUMS = 7

# Columns of the events of a slot.
_COUNT, _LEAVING, _DYING, _DYING_SQUARES, _ENTERING, _LEAVING_INTEGRAL = range(6)

#: The longest block, in years.
BLOCK = 1.0
#: A sum this far below the largest one that its block has held is not trusted.
CANCELLATION = 1e-5
#: Weights below this count as 0, so that their squares stay within the range of a float.
NEGLIGIBLE = 1e-150
#: Pieces are cut, grown and entered about this many at a time: three tight loops beat one that does it all.
_BATCH = 256
#: No piece is cut shorter for being steep. That bounds their number, and serves rates of up to 3,000 a year.
_SHORTEST = 1e-4

# An unsigned index spares the test for a negative one.
_U: Any = np.uint64
_I: Any = np.int64


@inline
def first_after(grid: Array, lookup: Array, scale: float, t: float) -> int:
    """The first slot that closes after ``t``. ``lookup`` counts the grid's times before each 1/scale."""
    bucket = _U(_I(t * scale))
    low = lookup[bucket]
    low += grid[_U(low)] <= t
    return bisect(grid, t, _I(low), _I(lookup[bucket + _U(1)])) if grid[_U(low)] <= t else _I(low)


@inline
def shortened(steepness: float) -> float:
    """The longest piece over which a series about its own middle serves for this |ρ|."""
    return max(1.5 * REACH / steepness, _SHORTEST)


@kernel
def slots_of(grid: Array, lookup: Array, scale: float, times: Array, slack: float) -> Array:
    """The slot that closes at each time, give or take ``slack``; one past the last for a later time."""
    last = len(grid) - 2
    result = np.empty(len(times), np.int32)
    for i in range(len(times)):
        t = times[i]
        result[i] = last + 1 if t > grid[last] + slack else first_after(grid, lookup, scale, max(t + slack, 0.0)) - 1
    return result


@inline
def _cut(
    block: tuple, people: tuple, reference: Array, follow_up: tuple, batch: tuple, state: tuple, pieces: tuple
) -> tuple[int, int]:
    """Cut into pieces the follow-up, within the block, of as much of a batch of active patients as there is room for.

    Returns the position after the last patient taken, and the number of pieces.
    """
    age, year, stratum, age_ends, year_ends, growth = people
    (grid, _, _), low, high = block
    entry, exit_, _, _ = follow_up
    active, _, _, cells = state
    starts, stops, origins, rhos, rates, _, _, _, bounds = pieces
    centre = (grid[low] + grid[high]) / 2
    steepest = 2 * REACH / (grid[high] - grid[low])
    first, beyond = batch
    j = _U(0)
    for member in range(beyond - first):
        position = _U(first + member)
        i = _U(active[position])
        a = _I(cells[position, 0])
        y = _I(cells[position, 1])
        t, limit = grid[_U(min(max(entry[i], low), high))], grid[_U(min(exit_[i], high))]
        own_age = age[i]
        own_year = year[i]
        s = _U(stratum[i])
        while t < limit:
            rho = rhos[j] = growth[s, _U(y), _U(a)]
            if reference.size:
                rates[j] = reference[s, _U(y), _U(a)]
            # A steep piece is cut short, and its series is taken about its own middle.
            steep = abs(rho) > steepest
            furthest = min(limit, t + shortened(abs(rho))) if steep else limit
            stop, a, y = cross(age_ends[_U(a)] - own_age, year_ends[_U(y)] - own_year, furthest, a, y)
            stop = max(stop, t)
            starts[j] = t
            stops[j] = stop
            origins[j] = (t + stop) / 2 if steep else centre
            t = stop
            j = j + _U(1)
        bounds[member], cells[position, 2], cells[position, 3] = j, a, y
        if j >= _BATCH:
            return first + member + 1, j
    return beyond, j


@inline
def _grow(block: tuple, pieces: tuple, count: int) -> None:
    """Find each piece's weight at its origin and at its stop, relative to its start, and the row where it ends."""
    (grid, lookup, scale), low, _ = block
    starts, stops, origins, rhos, _, at_origin, at_stop, ends, _ = pieces
    for j in range(count):  # On its own this loop vectorises.
        ratio = 1 / exponential(rhos[j] * (starts[j] - origins[j]))
        at_origin[j] = ratio
        at_stop[j] = ratio * exponential(rhos[j] * (stops[j] - origins[j]))
    for j in range(count):
        ends[j] = first_after(grid, lookup, scale, stops[j]) - low - 1


@inline
def _enter(
    block: tuple, follow_up: tuple, batch: tuple, state: tuple, pieces: tuple, tables: tuple
) -> tuple[float, float]:
    """Enter a batch's pieces in the difference arrays, whose row 0 is the block's first slot.

    Returns the block's closing sums of w (survivors only) and of w².
    """
    (grid, _, _), low, high = block
    active, weight, grown, _ = state
    centre = (grid[low] + grid[high]) / 2
    entry, exit_, dead, count = follow_up
    starts, stops, origins, rhos, rates, at_origin, at_stop, ends, bounds = pieces
    changes, integrals, events = tables
    first, beyond = batch
    surviving = 0.0
    squares = 0.0
    done = _U(0)
    for member in range(beyond - first):
        position, bound = _U(first + member), _U(bounds[member])
        i = _U(active[position])
        w = weight[position]
        if bound > done:
            copies = count[i]
            integral = 0.0
            row = _U(max(entry[i], low) - low)
            events[row, _ENTERING] += copies * w
            events[row, _COUNT] += copies
            for j in range(done, bound):
                b = coefficients(copies * w * at_origin[j], rhos[j], origins[j] - centre)
                end = _U(ends[j])
                if end > row:
                    add_to_row(changes, row, b, 1.0)
                    add_to_row(changes, end, b, -1.0)
                if len(integrals):
                    constant = integral - rates[j] * antiderivative(b, starts[j] - centre)
                    integral = constant + rates[j] * antiderivative(b, stops[j] - centre)
                    if end > row:
                        integrals[row, TERMS] += constant
                        integrals[end, TERMS] -= constant
                        add_to_row(integrals, row, b, rates[j])
                        add_to_row(integrals, end, b, -rates[j])
                row = end
                w = w * at_stop[j]
            dying = copies * w * (dead[i] & (exit_[i] <= high))
            add_to_row(events, row, (-copies, copies * w, dying, dying * w), 1.0)
            events[row, _LEAVING_INTEGRAL] += integral
            closing = copies * w * (exit_[i] >= high)
            surviving += closing * (dying == 0)
            squares += closing * w
        grown[position], done = w, bound
    return surviving, squares


@inline
def _sweep(block: tuple, tables: tuple, sums: Array) -> bool:
    """Turn a block's differences into running sums, and read those. False if one has lost too many digits."""
    (grid, _, _), low, high = block
    changes, integrals, events = tables
    centre, half = (grid[low] + grid[high]) / 2, (grid[high] - grid[low]) / 2
    closing = integral = at_risk = peak = 0.0
    for row in range(high - low):
        k = low + 1 + row
        x = grid[low + 1 + row] - centre
        staying = at_risk > 0
        at_risk += events[row, _COUNT]
        if at_risk == 0:  # Nothing is carried on, not even rounding error.
            closing = integral = peak = 0.0
            continue
        opening = (closing - events[row, _LEAVING] if staying else 0.0) + events[row, _ENTERING]
        b = row_of(changes, row)
        add_to_row(changes, row + 1, b, 1.0)
        closing = polynomial(b, x)
        surviving = closing - events[row + 1, _DYING]
        size = (abs(b[0]), abs(b[1]), abs(b[2]), abs(b[3]), abs(b[4]), abs(b[5]), abs(b[6]), abs(b[7]))
        peak = max(peak, polynomial(size, half))
        if high > low + 1 and min(opening, closing if k == high else surviving) < CANCELLATION * peak:
            return False
        sums[OPENING, k], sums[CLOSING, k], sums[SURVIVING, k] = opening, closing, surviving
        sums[DEATH_SQUARES, k] = events[row + 1, _DYING_SQUARES]
        sums[AT_RISK, k] = at_risk
        if len(integrals):
            b = row_of(integrals, row)
            add_to_row(integrals, row + 1, b, 1.0)
            integrals[row + 1, TERMS] += integrals[row, TERMS]
            before = integral - events[row, _LEAVING_INTEGRAL]
            integral = integrals[row, TERMS] + antiderivative(b, x)
            sums[REFERENCE, k] = integral - before
    return True


@inline
def _carry_on(exit_: Array, high: int, n_active: int, state: tuple) -> int:
    """Keep those who outlast a block, with their state as it closes. Returns how many they are."""
    active, weight, grown, cells = state
    kept = 0
    for position in range(n_active):
        patient = active[position]
        w = grown[position]
        target = _U(kept)
        active[target], weight[target] = patient, w
        cells[target, 0], cells[target, 1] = cells[position, 2], cells[position, 3]
        kept += (exit_[_U(patient)] > high) & (w > NEGLIGIBLE)
    return kept


@kernel
def risk_set_sums(
    people: tuple, reference: Array, follow_up: tuple, weight: Array, timeline: tuple, block_ends: Array
) -> Array:
    """The sums of every slot, of shape (``N_SUMS``, slots).

    Parameters
    ----------
    people : ``People.arrays``, with ρ as the rates.
    reference : r** on the same axes, or an empty array if its integral is not wanted.
    follow_up : each patient's entry slot, exit slot, death indicator and case count.
    weight : each patient's weight at entry.
    timeline : the grid, closed by infinity, and its lookup table and scale.
    block_ends : rising slots, at most ``BLOCK`` years apart, ending with the last.
    """
    entry, exit_, dead, count = follow_up
    grid = timeline[0]
    split = reference.size > 0
    sums = np.zeros((N_SUMS, len(grid) - 1))
    # Those still to exit; their weights, and their age bands and periods, as the block opens and as it closes.
    state = (
        np.empty(len(weight), np.int32),
        np.empty(len(weight)),
        np.empty(len(weight)),
        np.empty((len(weight), 4), np.int32),
    )
    active, current, _, cells = state
    n_active = _I(0)
    total = 0.0
    surviving = 0.0
    death_squares = 0.0
    at_risk = 0.0
    squares = 0.0
    for i in range(len(weight)):
        copies = count[i] * (weight[i] > NEGLIGIBLE)
        present = copies * (entry[i] == 0)
        dying = present * (dead[i] & (exit_[i] == 0))
        total += present * weight[i]
        surviving += (present - dying) * weight[i]
        death_squares += dying * weight[i] ** 2
        squares += present * weight[i] ** 2
        at_risk += present
        active[_U(n_active)] = i
        current[_U(n_active)] = weight[i]
        n_active += (copies > 0) & (exit_[i] > entry[i])
    age, year, _, age_ends, year_ends, _ = people
    for position in range(n_active):
        patient = _U(active[position])
        start = grid[_U(entry[patient])]
        cells[position, 0] = band(age_ends, age[patient] + start)
        cells[position, 1] = band(year_ends, year[patient] + start)
    sums[OPENING, 0], sums[CLOSING, 0], sums[SURVIVING, 0] = total, total, surviving
    sums[DEATH_SQUARES, 0], sums[AT_RISK, 0], sums[SQUARES, 0] = death_squares, at_risk, squares

    room = _BATCH + len(age_ends) + len(year_ends) + int(BLOCK / _SHORTEST) + 8
    pieces = (
        np.empty(room), np.empty(room), np.empty(room), np.empty(room), np.empty(room), np.empty(room), np.empty(room),
        np.empty(room, np.int32), np.empty(_BATCH, np.int32),
    )  # fmt: skip
    low = _I(0)
    for block_end in block_ends:
        high = block_end
        while low < block_end:
            block = (timeline, low, high)
            rows = high - low + 1
            tables = np.zeros((rows, TERMS)), np.zeros((rows if split else 0, TERMS + 1)), np.zeros((rows, 6))
            first = _I(0)
            surviving = 0.0
            squares = 0.0
            while first < n_active:
                batch = first, min(first + _BATCH, n_active)
                beyond, n_pieces = _cut(block, people, reference, follow_up, batch, state, pieces)
                _grow(block, pieces, n_pieces)
                closing = _enter(block, follow_up, (first, beyond), state, pieces, tables)
                first = beyond
                surviving = surviving + closing[0]
                squares = squares + closing[1]
            if not _sweep(block, tables, sums):
                high = (low + high) // 2
                continue
            sums[SURVIVING, high], sums[SQUARES, high] = surviving, squares
            sums[CLOSING, high] = surviving + tables[2][high - low, _DYING]
            n_active = _carry_on(exit_, high, n_active, state)
            low = high
            high = block_end
    return sums


@inline
def integrate(people: tuple, reference: Array, i: int, start: float, end: float) -> tuple[float, float]:
    """∫ρ and ∫r** of one patient from ``start`` to ``end``."""
    age, year, stratum, age_ends, year_ends, growth = people
    a, y = band(age_ends, age[i] + start), band(year_ends, year[i] + start)
    t = start
    grown = 0.0
    hazard = 0.0
    while t < end:
        rho, rate = growth[stratum[i], y, a], reference[stratum[i], y, a]
        stop, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], end, a, y)
        if stop > t:
            grown = grown + rho * (stop - t)
            hazard = hazard + rate * (stop - t)
            t = stop
    return grown, hazard
