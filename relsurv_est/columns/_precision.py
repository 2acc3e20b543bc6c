"""How finely a column of years was recorded."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..core import _rules as rules
from ..core._types import DAYS_PER_YEAR, Array
from ._dates import Dates

MONTH = 1 / 12
#: The units in which registries count time, in years, the coarsest first.
UNITS = {
    1.0: "years",
    0.5: "half years",
    0.25: "quarters",
    0.1: "tenths of a year",
    MONTH: "months",
    7 / 365.25: "weeks",
}
#: Bands of age start at multiples of this, whatever their width.
AGE_STEP = 5.0
AGE_UNITS = {
    20.0: "twenty-year bands",
    15.0: "fifteen-year bands",
    10.0: "ten-year bands",
    5.0: "five-year bands",
    1.0: "years",
    MONTH: "months",
}
#: Other lengths that people give a month when they turn it into years.
_OTHER_MONTHS = (30 / 365.25, 30.4 / 365.25, 30.5 / 365.25, 30 / 365, 30.4 / 365, 30.5 / 365, 30.44 / 365)
#: So many rows are looked at first: exact data, which are the rule, fail on these already.
_GLANCE = 64
#: With fewer values than this, bands of age and heaps at whole units could be chance.
_FEWEST_TO_TELL = 30


def restored(years: Array) -> Array:
    """Values that have been through single precision, as Stata's are, back on the round numbers that they stood for.

    A twelfth rounded to seven digits is otherwise a little over a month, and falls in the second month.
    """
    with np.errstate(over="ignore"):
        for part in (years[:_GLANCE], years):
            if not np.array_equal(part.astype(np.float32), part, equal_nan=True):
                return years
    result = years
    single = years.astype(np.float32)
    for per_year in (DAYS_PER_YEAR, 365.25, 1000, 24):
        nearest = np.rint(years * per_year) / per_year
        result = np.where(np.abs(nearest - years) <= np.spacing(single), nearest, result)
    return result


def on_grid(years: Array, unit: Array | float, slack: Array | float = 1e-6) -> Array:
    """Which values are whole numbers of a unit. Missing ones are."""
    return ~(np.abs(years - np.rint(years / unit) * unit) > slack)


def snapped(years: Array, unit: float) -> Array:
    """Whole units that were printed with four decimals or more, back on their values."""
    return np.where(on_grid(years, unit, 6e-5), np.rint(years / unit) * unit, years) if unit == MONTH else years


def _first_rows(values: Array) -> Array:
    """Enough of a column to hold, as a rule, more strays than all of it may. That settles it whatever the order."""
    return values[: _GLANCE + int(1.5 * rules.STRAYS_OFF_UNIT * len(values))]


def _prevails(values: Array, whole: Callable[[Array], Array]) -> bool:
    """Whether a column is whole but for a few strays, or for one or two values such as a mean or a closing date."""
    first = _first_rows(values)
    strays = first[~whole(first)]
    if len(strays) > rules.STRAYS_OFF_UNIT * len(values) and len(set(strays[:_GLANCE].tolist())) > 2:
        return False
    mask = whole(values)
    if np.count_nonzero(~mask) <= rules.STRAYS_OFF_UNIT * len(values):
        return True
    others = len(np.unique(values[~mask]))
    return others <= 2 and len(np.unique(values[mask])) >= 2 * others + 2


def nominal(unit: float) -> float:
    """The key of ``UNITS`` that a unit stands for."""
    return MONTH if unit in _OTHER_MONTHS else unit


def whole_durations(years: Array, unit: float) -> Array:
    """Which lengths are whole units. Months may have gone by way of days, or been printed with few decimals."""
    return _whole_test(years, unit)(years)


def _whole_test(years: Array, unit: float) -> Callable[[Array], Array]:
    if unit == MONTH and _prevails(years, partial(on_grid, unit=0.001)):
        return partial(on_grid, unit=unit, slack=0.0051)
    return lambda some: on_grid(some, unit, 1e-6 + np.minimum(2e-4 * some, unit / 20))


def duration_unit(years: Array) -> float:
    """The coarsest unit in which lengths of follow-up were recorded, or 0."""
    return next((unit for unit in (*UNITS, *_OTHER_MONTHS) if _prevails(years, _whole_test(years, unit))), 0.0)


def age_unit(years: Array) -> float:
    """A key of ``AGE_UNITS``, or 0. A few round ages are not yet bands."""
    if len(years) >= _FEWEST_TO_TELL and _prevails(years, partial(on_grid, unit=AGE_STEP)):
        starts = np.unique(np.rint(years[on_grid(years, AGE_STEP) & ~np.isnan(years)] / AGE_STEP))
        if len(starts) >= 3:  # The young often share one wide band, and a band may be empty.
            return min(AGE_STEP * float(np.quantile(np.diff(starts), 0.5, method="lower")), max(AGE_UNITS))
    return next((unit for unit in (1.0, MONTH) if _prevails(years, partial(on_grid, unit=unit))), 0.0)


def whole_ages(years: Array, unit: float) -> Array:
    """Which ages are the starts of their units or bands. Ten-year bands may start at 45, 55 and so on."""
    return on_grid(years, min(unit, AGE_STEP))


def _first_of_month(days: Array) -> Array:
    whole = np.nan_to_num(days).astype(np.int64).astype("datetime64[D]")
    return whole == whole.astype("datetime64[M]")


def _starts(dates: Dates, unit: float) -> tuple[Array, Callable[[Array], Array]]:
    """Dates in the form that shows whether each is the first moment of a year or a month, and the test of that."""
    if dates.day is None or unit == 1:
        return dates.year, partial(on_grid, unit=unit, slack=1e-6 if unit == 1 else 1e-3)
    return dates.day, _first_of_month


def date_unit(dates: Dates) -> float:
    """A year or a month if the dates are the starts of those, or else 0. A few calendar days may be so by chance."""
    for unit in (1.0, MONTH):
        if _prevails(*_starts(dates, unit)) and (dates.day is None or len(np.unique(dates.day)) >= 4):
            return unit
    return 0.0


def heaped_unit(years: Array) -> float:
    """A year or a month if nearly all of many lengths lie within a few days of whole ones, or else 0."""
    for unit in (1.0, MONTH) if len(years) >= _FEWEST_TO_TELL else ():
        parts = _first_rows(years), years
        if all(
            np.count_nonzero(~on_grid(part, unit, 3.2 / 365)) <= rules.STRAYS_OFF_UNIT * len(years) for part in parts
        ):
            return unit
    return 0.0


def with_span(dates: Dates, unit: float) -> Dates:
    """Dates in which those at the start of a unit are known only to that unit."""
    if not unit:
        return dates
    values, whole = _starts(dates, unit)
    span = unit * whole(values)
    return Dates(dates.year, dates.day, span if dates.span is None else np.maximum(span, dates.span))


def middle(dates: Dates) -> Dates:
    """Each date that is known only to the month or the year, moved to the middle of it."""
    if dates.span is None:
        return dates
    day = None if dates.day is None else dates.day + np.maximum(dates.span * DAYS_PER_YEAR - 1, 0) / 2
    return Dates(dates.year + dates.span / 2, day, dates.span)
