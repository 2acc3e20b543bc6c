"""Compiled passes over the bytes of delimited text, each line of which ends in a line feed."""

import numpy as np

from ...core._kernel import kernel
from ...core._types import Array

#: What the fields of a column were seen to have: leading zeros or spaces; a point before the last three digits; a
#: point that can only be a decimal point; more digits than pandas reads exactly, or an exponent.
PADDED, MAYBE_GROUPED, DECIMAL_POINT, LONG = 1, 2, 4, 8

_NEWLINE, _QUOTE, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E = b'\n" +-.09e'
_LOWER_CASE = 32
_POWERS = 10.0 ** np.arange(23)


@kernel
def survey(data: Array, separator: int, seen: Array, empty: Array) -> int:
    """The number of rows, or -1 unless each is one line with a field for each entry of ``seen``.

    ``seen`` gets each column's flags. ``empty`` marks the bytes of lines that have only separators and spaces.
    """
    rows = column = start = line = 0
    quoted = filled = False
    for at in range(len(data)):
        byte = data[at]
        if byte == _QUOTE:
            quoted = not quoted
        elif byte == _NEWLINE or (byte == separator and not quoted):
            first = start + (data[start] == _QUOTE)
            stop = at - (at > start and data[at - 1] == _QUOTE)
            if stop > first and (data[first] > _SPACE or data[first:stop].max() > _SPACE):
                if column >= len(seen):
                    return -1
                filled = True
            if stop > first and column < len(seen):
                seen[column] |= _flags(data, first, stop, seen[column])
            column, start = column + 1, at + 1
            if byte == _NEWLINE:
                if quoted or (filled and column != len(seen)):
                    return -1
                if not filled:
                    empty[line:start] = True
                rows = rows + filled
                column = 0
                line = start
                filled = False
    return rows


@kernel
def _flags(data: Array, first: int, stop: int, known: int) -> int:
    head = data[first]
    size = stop - first
    flags = 0
    if min(head, data[stop - 1]) <= _SPACE or (head == _ZERO and _ZERO <= data[first + 1] <= _NINE):
        flags |= PADDED
    if head > _NINE:
        return flags
    grouped = size > 4 and data[stop - 4] == _POINT
    flags |= MAYBE_GROUPED * grouped | LONG * (size > 15)
    point = -1
    if not (known & DECIMAL_POINT and known & LONG):
        for at in range(first, stop):
            byte = data[at]
            if byte == _POINT:
                point = at
            elif byte | _LOWER_CASE == _E:
                flags |= LONG | DECIMAL_POINT * (data[at + 1] == _MINUS)
            elif point >= 0 and byte > _ZERO:
                digits = point - first - (head in (_MINUS, _PLUS))
                if not grouped or digits > 3 or digits == 0 or (digits == 1 and data[point - 1] == _ZERO):
                    flags |= DECIMAL_POINT
    return flags


@kernel
def exact_floats(data: Array, separator: int, slots: Array, values: Array, places: Array) -> None:
    """Give ``values[slots[column], row]`` the float nearest to its field, unless it is NaN.

    Where that is not certain, ``places`` gets the position of the field's first byte, and otherwise -1.
    """
    row = column = start = 0
    quoted = False
    for at in range(len(data)):
        byte = data[at]
        if byte == _QUOTE:
            quoted = not quoted
        elif byte == _NEWLINE or (byte == separator and not quoted):
            slot = slots[column]
            if slot >= 0:
                places[slot, row] = -1
                if not np.isnan(values[slot, row]):
                    values[slot, row] = _nearest(data, start, at)
                    if np.isnan(values[slot, row]):
                        places[slot, row] = start
            column, start = column + 1, at + 1
            if byte == _NEWLINE:
                row = row + 1
                column = 0


@kernel
def _nearest(data: Array, start: int, stop: int) -> float:
    """A number of up to 18 digits and 22 decimals, by a division and its remainder. NaN if in doubt."""
    whole = np.int64(0)
    decimals = 0
    pointed = False
    for at in range(start + (data[start] == _MINUS), stop):
        byte = np.int64(data[at])
        if byte == _POINT:
            pointed = True
        elif _ZERO <= byte <= _NINE and whole < 10**17:
            whole = 10 * whole + (byte - _ZERO)
            decimals = decimals + pointed
        else:
            return np.nan
    if decimals >= len(_POWERS):
        return np.nan
    power = _POWERS[decimals]
    high = float(whole)
    quotient = high / power
    # Products of the first 24 bits of each factor, and of what is left, lose next to nothing.
    a, b = np.float64(np.float32(quotient)), np.float64(np.float32(power))
    remainder = high - a * b - a * (power - b) - (quotient - a) * b - (quotient - a) * (power - b)
    rest = (remainder + (whole - np.int64(high))) / power
    doubt = 1e-21 * quotient
    if quotient + (rest - doubt) != quotient + (rest + doubt):
        return np.nan
    return -(quotient + rest) if data[start] == _MINUS else quotient + rest
