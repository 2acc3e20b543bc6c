"""A part of some rows for a rough check, chosen by what the rows hold and never by where they stand."""

import numpy as np

from ._types import Array

_GOLDEN = (5**0.5 - 1) / 2


def order_by_content(*columns: Array) -> Array:
    """The positions of the rows, in an order that shuffling them does not change. Equal rows stand together."""
    key = np.zeros(len(columns[0]))
    for number, column in enumerate(columns):
        # No sum of whole multiples of these factors is 0, so rows that differ get different keys.
        key += np.exp(-1 / (number + 1)) * column
    return np.argsort(key)


def evenly_spread(count: int) -> Array:
    """Numbers from 0 to 1, of which every run is spread evenly, and which follow no period."""
    return (np.arange(count) + 0.5) * _GOLDEN % 1


def thinned(order: Array, most: int) -> Array:
    """At most so many of some ordered rows, spread over all of them."""
    if len(order) <= most:
        return order
    return order[((np.arange(most) + evenly_spread(most)) * (len(order) / most)).astype(np.intp)]
