"""Kernels that follow people along their diagonal of the Lexis diagram, cell by cell.

All take the same six leading arguments: each person's age and decimal year at diagnosis and stratum, where
the age bands and the periods end (the last at infinity), and rates of shape (strata, periods, bands).
"""

import math

import numpy as np

from ..core._kernel import inline, kernel
from ..core._types import Array


@inline
def bisect(values: Array, x: float, low: int, high: int) -> int:
    """The first position from ``low`` whose value is above ``x``, or else ``high``."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] <= x:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def band(ends: Array, x: float) -> int:
    """The band that holds ``x``. Counting back from the last band finds a one-year band without a search."""
    last = len(ends) - 1
    if last == 0 or x >= ends[np.uint64(last - 1)]:
        return last
    guess = max(int(last + (x - ends[np.uint64(last - 1)])), 0)
    if x < ends[np.uint64(guess)] and (guess == 0 or ends[np.uint64(guess - 1)] <= x):
        return guess
    return bisect(ends, x, 0, last)


@inline
def cross(birthday: float, new_year: float, limit: float, a: int, y: int) -> tuple[float, int, int]:
    """When cell (y, a) is left or ``limit`` is reached, and the cell from then on."""
    stop = min(birthday, new_year, limit)
    return stop, a + (birthday <= stop), y + (new_year <= stop)


@kernel
def cumulative(
    age: Array, year: Array, stratum: Array, age_ends: Array, year_ends: Array, rates: Array, times: Array
) -> Array:
    """Λ*(t), of shape (people, times). ``times`` has one rising row for each person, or one row for all."""
    result = np.empty((len(age), times.shape[1]))
    for i in range(len(age)):
        a = band(age_ends, age[i])
        y = band(year_ends, year[i])
        t = 0.0
        total = 0.0
        for k in range(times.shape[1]):
            limit = times[i if len(times) > 1 else 0, k]
            while t < limit:
                rate = rates[stratum[i], y, a]
                stop, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], limit, a, y)
                total += rate * (stop - t)
                t = stop
            result[i, k] = total
    return result


@kernel
def pieces(
    age: Array, year: Array, stratum: Array, age_ends: Array, year_ends: Array, rates: Array, start: Array, end: Array
) -> tuple[Array, Array, Array, Array]:
    """Each person's (start, end], cut where the cell changes: the person, start, stop and cell of each piece."""
    room = 0
    for i in range(len(age)):
        room += 3 + band(age_ends, age[i] + end[i]) - band(age_ends, age[i] + start[i])
        room += band(year_ends, year[i] + end[i]) - band(year_ends, year[i] + start[i])
    person, cell = np.empty(room, np.int64), np.empty(room, np.int64)
    starts, stops = np.empty(room), np.empty(room)
    count = 0
    for i in range(len(age)):
        t = start[i]
        a, y = band(age_ends, age[i] + t), band(year_ends, year[i] + t)
        while t < end[i]:
            here = (stratum[i] * rates.shape[1] + y) * rates.shape[2] + a
            stop, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], end[i], a, y)
            if stop > t:
                person[count], cell[count], starts[count], stops[count] = i, here, t, stop
                count += 1
                t = stop
    return person[:count], starts[:count], stops[:count], cell[:count]


@kernel
def restricted_mean(
    age: Array, year: Array, stratum: Array, age_ends: Array, year_ends: Array, rates: Array, horizon: float
) -> Array:
    """∫S*(t)dt up to a horizon, which may be infinite."""
    result = np.zeros(len(age))
    for i in range(len(age)):
        a = band(age_ends, age[i])
        y = band(year_ends, year[i])
        t = 0.0
        alive = 1.0
        while t < horizon:
            rate = rates[stratum[i], y, a]
            stop, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], horizon, a, y)
            dying = -math.expm1(-rate * (stop - t)) if rate != 0 else 0.0
            result[i] += alive * (dying / rate if rate != 0 else stop - t)
            alive = alive * (1 - dying)
            t = stop
    return result


@kernel
def time_of_hazard(
    age: Array, year: Array, stratum: Array, age_ends: Array, year_ends: Array, rates: Array, hazard: Array
) -> Array:
    """The first time at which each person's Λ* reaches ``hazard``; infinite if it never does."""
    result = np.zeros(len(age))
    for i in range(len(age)):
        a = band(age_ends, age[i])
        y = band(year_ends, year[i])
        t = 0.0
        left = hazard[i]
        while left > 0 and t < np.inf:
            rate = rates[stratum[i], y, a]
            stop, a, y = cross(age_ends[a] - age[i], year_ends[y] - year[i], np.inf, a, y)
            if not t + left / rate > stop:  # Also true in a hole, which then gives NaN.
                t += left / rate
                break
            left = left - rate * (stop - t)
            t = stop
        result[i] = t
    return result
