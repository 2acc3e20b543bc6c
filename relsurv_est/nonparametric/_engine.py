"""Weighted risk-set sums in time linear in the person-years.

A patient's weight w(t) = c·exp(∫ρ) is exponential within each cell of the table, where ρ = r* − r** is the
population's rate less the reference's. Time is cut into blocks of at most a year. Within a block each such
piece is expanded about the block's centre, w = Σₚ bₚxᵖ/p!, and its coefficients are added to a difference
array where it starts and subtracted where it ends. A running sum then gives Σw at every time of the grid.
The running integral ∫w·r** is carried in the same way.

Subtraction loses digits when one weight dwarfs the rest and then leaves. The running sum watches for that,
and the block is then halved and done again; every block starts from directly summed weights.

Slot k of the grid is the interval (grid[k − 1], grid[k]], and slot 0 is time 0.
"""

import numpy as np

from .._kernel import inline, kernel
from .._types import Array
from ..population._walk import band, cross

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
_ENTERING, _LEAVING, _DYING, _DYING_SQUARES, _COUNT, _LEAVING_INTEGRAL = range(6)

TERMS = 8
#: The largest |ρ·x| in a series, which then errs by at most 0.2⁸/8! = 6e-11. Steeper pieces are cut shorter.
REACH = 0.2
#: A sum this far below the largest one that its block has held is not trusted.
CANCELLATION = 1e-5
#: Weights below this count as 0, so that their squares stay within the range of a float.
NEGLIGIBLE = 1e-150


@inline
def first_after(grid: Array, lookup: Array, scale: float, t: float) -> int:
    """The first slot that closes after ``t``. ``lookup`` counts the grid's times before each 1/scale."""
    bucket = np.uint64(t * scale)
    low = lookup[bucket]
    low += grid[np.uint64(low)] <= t
    if grid[np.uint64(low)] <= t:
        high = lookup[bucket + np.uint64(1)]
        while low < high:
            middle = (low + high) // 2
            if grid[middle] <= t:
                low = middle + 1
            else:
                high = middle
    return low


@kernel
def slots_of(grid: Array, lookup: Array, scale: float, times: Array, slack: float) -> Array:
    """The slot that closes at each time, give or take ``slack``; one past the last for a later time."""
    last = len(grid) - 2
    result = np.empty(len(times), np.int32)
    for i in range(len(times)):
        t = times[i]
        result[i] = (
            last + 1 if t > grid[last] + slack else first_after(grid, lookup, scale, max(t + slack, 0.0)) - 1
        )
    return result


@inline
def _series(z: float) -> float:
    """exp(z), to ``TERMS`` terms."""
    square = z * z
    low = (1 + z) + square * (1 / 2 + z * (1 / 6))
    high = (1 / 24 + z * (1 / 120)) + square * (1 / 720 + z * (1 / 5040))
    return low + square * square * high


@inline
def _polynomial(b: Array, x: float, order: int) -> float:
    """Σₚ bₚxᵖ/p! (order 0), or its integral from 0 to x (order 1)."""
    total = b[TERMS - 1]
    for p in range(TERMS - 1, 0, -1):
        total = b[p - 1] + total * (x * (1 / (p + order)))
    return total * x if order else total


@inline
def _expand(b: Array, w: float, rho: float, start: float, stop: float, half: float) -> float:
    """Fill ``b`` for the weight that is ``w`` at ``start``, and return its growth up to ``stop``.

    Times are measured from the block's centre, and ``half`` is half the block's length.
    """
    if abs(rho) * half <= REACH:
        shrink = 1 / _series(rho * start)
        term = w * shrink
        for p in range(TERMS):
            b[p] = term
            term *= rho
        return shrink * _series(rho * stop)
    # A steep piece is short. Its series is taken about its own middle, then rewritten about the block's centre.
    z = rho * (stop - start) / 2
    shrink = 1 / _series(-z)
    shift = -rho * (start + stop) / 2
    partial, term = 0.0, 1.0
    for p in range(TERMS):
        partial += term
        b[TERMS - 1 - p] = partial
        term *= shift * (1 / (p + 1))
    term = w * shrink
    for p in range(TERMS):
        b[p] *= term
        term *= rho
    return shrink * _series(z)


@kernel
def _accumulate(
    people: tuple,
    reference: Array,
    follow_up: tuple,
    timeline: tuple,
    low: int,
    high: int,
    active: Array,
    weight: Array,
    following: Array,
    next_weight: Array,
    changes: Array,
    integrals: Array,
    events: Array,
) -> tuple[int, float, float]:
    """Enter the pieces of slots low + 1 to high in the difference arrays, whose row 0 is slot low + 1.

    Returns how many patients go on to the next block, and the closing sums of w (survivors only) and w².
    """
    age, year, stratum, age_ends, year_ends, growth = people
    entry, exit_, dead, count = follow_up
    grid, lookup, scale = timeline
    split = reference.size > 0
    centre, half = (grid[low] + grid[high]) / 2, (grid[high] - grid[low]) / 2
    b = np.empty(TERMS)
    n_following, surviving, squares = 0, 0.0, 0.0
    for position in range(len(active)):
        i, w = np.uint64(active[position]), weight[position]
        if entry[i] < high:
            first, last, copies = max(entry[i], low), min(exit_[i], high), count[i]
            t, limit = grid[first], grid[last]
            row, final = np.uint64(first - low), np.uint64(last - low)
            events[row, _ENTERING] += copies * w
            events[row, _COUNT] += copies
            a, y, s = band(age_ends, age[i] + t), band(year_ends, year[i] + t), np.uint64(stratum[i])
            integral = 0.0
            while t < limit:
                ua, uy = np.uint64(a), np.uint64(y)
                rho = growth[s, uy, ua]
                furthest = limit if not abs(rho) * half > REACH else min(limit, t + 2 * REACH / abs(rho))
                stop, a, y = cross(age_ends[ua] - age[i], year_ends[uy] - year[i], furthest, a, y)
                stop = max(stop, t)
                end = final if stop >= limit else np.uint64(first_after(grid, lookup, scale, stop) - low - 1)
                w *= _expand(b, copies * w, rho, t - centre, stop - centre, half)
                if end > row:
                    for p in range(TERMS):
                        changes[row, p] += b[p]
                        changes[end, p] -= b[p]
                if split:
                    rate = reference[s, uy, ua]
                    constant = integral - rate * _polynomial(b, t - centre, 1)
                    integral = constant + rate * _polynomial(b, stop - centre, 1)
                    if end > row:
                        integrals[row, TERMS] += constant
                        integrals[end, TERMS] -= constant
                        for p in range(TERMS):
                            integrals[row, p] += rate * b[p]
                            integrals[end, p] -= rate * b[p]
                t, row = stop, end
            events[final, _LEAVING] += copies * w
            events[final, _COUNT] -= copies
            events[final, _LEAVING_INTEGRAL] += integral
            dying = copies * w * (dead[i] & (exit_[i] <= high))
            events[final, _DYING] += dying
            events[final, _DYING_SQUARES] += dying * w
            closing = copies * w * (last == high)
            surviving += closing * (dying == 0)
            squares += closing * w
        following[n_following], next_weight[n_following] = i, w
        n_following += (exit_[i] > high) & (w > NEGLIGIBLE)
    return n_following, surviving, squares


@kernel
def _sweep(
    grid: Array,
    low: int,
    high: int,
    split: bool,
    changes: Array,
    integrals: Array,
    events: Array,
    sums: Array,
) -> bool:
    """Run the sums through a block. False if one of them has lost too many digits."""
    centre, half = (grid[low] + grid[high]) / 2, (grid[high] - grid[low]) / 2
    state, integral_state, size = np.zeros(TERMS), np.zeros(TERMS + 1), np.zeros(TERMS)
    closing = integral = at_risk = peak = 0.0
    for row in range(high - low):
        k, x = low + 1 + row, grid[low + 1 + row] - centre
        staying = at_risk > 0
        at_risk += events[row, _COUNT]
        if at_risk == 0:
            state[:], integral_state[:], sums[:, k] = 0.0, 0.0, 0.0
            closing = integral = peak = 0.0
            continue
        opening = (closing - events[row, _LEAVING] if staying else 0.0) + events[row, _ENTERING]
        for p in range(TERMS):
            state[p] += changes[row, p]
            size[p] = abs(state[p])
        closing = _polynomial(state, x, 0)
        surviving = closing - events[row + 1, _DYING]
        peak = max(peak, _polynomial(size, half, 0))
        if high > low + 1 and min(opening, closing if k == high else surviving) < CANCELLATION * peak:
            return False
        sums[OPENING, k], sums[CLOSING, k], sums[SURVIVING, k] = opening, closing, surviving
        sums[DEATH_SQUARES, k], sums[AT_RISK, k] = events[row + 1, _DYING_SQUARES], at_risk
        if split:
            for p in range(TERMS + 1):
                integral_state[p] += integrals[row, p]
            before = integral - events[row, _LEAVING_INTEGRAL]
            integral = integral_state[TERMS] + _polynomial(integral_state, x, 1)
            sums[REFERENCE, k] = integral - before
    return True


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
    block_ends : rising slots, at most a year apart, ending with the last.
    """
    entry, exit_, dead, count = follow_up
    grid, split = timeline[0], reference.size > 0
    sums = np.zeros((N_SUMS, len(grid) - 1))
    active, current = np.empty(len(weight), np.int32), np.empty(len(weight))
    following, next_weight = np.empty(len(weight), np.int32), np.empty(len(weight))
    n_active, total, surviving, death_squares, at_risk, squares = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(weight)):
        copies = count[i] * (weight[i] > NEGLIGIBLE)
        present = copies * (entry[i] == 0)
        dying = present * (dead[i] & (exit_[i] == 0))
        total += present * weight[i]
        surviving += (present - dying) * weight[i]
        death_squares += dying * weight[i] ** 2
        squares += present * weight[i] ** 2
        at_risk += present
        active[n_active], current[n_active] = i, weight[i]
        n_active += (copies > 0) & (exit_[i] > entry[i])
    sums[OPENING, 0], sums[CLOSING, 0], sums[SURVIVING, 0] = total, total, surviving
    sums[DEATH_SQUARES, 0], sums[AT_RISK, 0], sums[SQUARES, 0] = death_squares, at_risk, squares

    low = 0
    for block_end in block_ends:
        high = block_end
        while low < block_end:
            rows = high - low + 1
            changes, events = np.zeros((rows, TERMS)), np.zeros((rows, 6))
            integrals = np.zeros((rows if split else 0, TERMS + 1))
            n_following, surviving, squares = _accumulate(
                people, reference, follow_up, timeline, low, high,
                active[:n_active], current, following, next_weight, changes, integrals, events,
            )  # fmt: skip
            if not _sweep(grid, low, high, split, changes, integrals, events, sums):
                high = (low + high) // 2
                continue
            sums[SURVIVING, high], sums[SQUARES, high] = surviving, squares
            sums[CLOSING, high] = surviving + events[high - low, _DYING]
            active, following, current, next_weight = following, active, next_weight, current
            n_active, low, high = n_following, high, block_end
    return sums


@inline
def integrate(people: tuple, reference: Array, i: int, start: float, end: float) -> tuple[float, float]:
    """∫ρ and ∫r** of one patient from ``start`` to ``end``."""
    age, year, stratum, age_ends, year_ends, growth = people
    a, y = band(age_ends, age[i] + start), band(year_ends, year[i] + start)
    t, grown, hazard = start, 0.0, 0.0
    while t < end:
        rho, rate = growth[stratum[i], y, a], reference[stratum[i], y, a]
        stop, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], end, a, y)
        if stop > t:
            grown, hazard, t = grown + rho * (stop - t), hazard + rate * (stop - t), stop
    return grown, hazard
