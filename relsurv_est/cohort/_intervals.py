"""The option ``intervals``: a width or a list of breaks."""

from collections.abc import Sized
from typing import Any, cast

import numpy as np

from ..core._checks import check_number, check_times
from ..core._types import TIE, Array, Times

MAX_INTERVALS = 10_000


def interval_breaks(intervals: Any, last: float, max_time: float | None = None) -> Array:
    """The breaks from 0 that ``intervals`` stands for: as given, or evenly spaced until ``last`` is covered."""
    if not isinstance(intervals, Sized):
        width = check_number("intervals", intervals)
        count = max(1.0, np.ceil((last - TIE) / width))
        if count > MAX_INTERVALS or width > 100:
            raise ValueError(
                f"intervals={intervals!r} makes {count:,.0f} intervals of {width:g} years; at most "
                f"{MAX_INTERVALS:,}, of up to 100 years, are allowed. Give the width in years: 1 / 12 is monthly."
            )
        breaks = np.arange(count + 1) * width
    else:
        if len(intervals) > MAX_INTERVALS:
            raise ValueError(f"intervals holds {len(intervals):,} breaks, and at most {MAX_INTERVALS:,} are allowed.")
        breaks = check_times(cast(Times, intervals), "intervals")
        breaks = breaks if breaks[0] == 0 else np.append(0.0, breaks)
        if len(breaks) < 2 or (np.diff(breaks) <= TIE).any():
            raise ValueError(f"intervals must be a width or rising breaks, such as [0, 1, 2, 5], not {intervals!r}.")
    if max_time is not None and breaks[-1] > max_time + TIE:
        return np.append(breaks[breaks < max_time - TIE], max_time)
    return breaks


def last_break(intervals: Any) -> float:
    """Where a list of breaks ends follow-up. A width, or None, never does."""
    return interval_breaks(intervals, 0.0)[-1] if isinstance(intervals, Sized) else np.inf
