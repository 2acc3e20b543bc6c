"""How finely a column of years was recorded."""

import numpy as np

from ..core._types import DAYS_PER_YEAR, Array
from ._dates import Dates

MONTH = 1 / 12
#: The units in which registries count time, in years, the coarsest first.
UNITS = {1.0: "years", 0.5: "half years", 0.25: "quarters", MONTH: "months", 7 / 365.25: "weeks"}
#: So many rows are looked at first: exact data, which are the rule, fail on these already.
_GLANCE = 64


def restored(years: Array) -> Array:
    """Values that have been through single precision, as Stata's are, back on the round numbers that they stood for.

    A twelfth rounded to seven digits is otherwise a little over a month, and falls in the second month.
    """
    with np.errstate(over="ignore"):
        for part in (years[:_GLANCE], years):
            if not np.array_equal(part.astype(np.float32), part, equal_nan=True):
                return years
    result, single = years, years.astype(np.float32)
    for per_year in (DAYS_PER_YEAR, 365.25, 1000, 24):
        nearest = np.rint(years * per_year) / per_year
        result = np.where(np.abs(nearest - years) <= np.spacing(single), nearest, result)
    return result


def on_grid(years: Array, unit: float, slack: Array | float = 1e-6) -> Array:
    """Which values are whole numbers of a unit. Missing ones are."""
    return ~(np.abs(years - np.rint(years / unit) * unit) > slack)


def duration_unit(years: Array) -> float:
    """The coarsest unit of which every value is a whole number, or 0.

    Months may have been turned into years by way of days, or printed with two or three decimals.
    """

    def fits(part: Array, unit: float) -> bool:
        printed = unit == MONTH and on_grid(part, 0.001).all()
        return bool(on_grid(part, unit, 0.0051 if printed else 1e-6 + np.minimum(2e-4 * part, unit / 20)).all())

    return next((unit for unit in UNITS if fits(years[:_GLANCE], unit) and fits(years, unit)), 0.0)


def age_unit(years: Array) -> float:
    """A year or a month if every age is a whole number of them, or else 0."""
    return next(
        (unit for unit in (1.0, MONTH) if on_grid(years[:_GLANCE], unit).all() and on_grid(years, unit).all()), 0.0
    )


def starts_unit(dates: Dates, unit: float) -> Array:
    """Which dates are the first moment of a year or a month."""
    if dates.day is None or unit == 1:
        return on_grid(dates.year, unit, 1e-6 if unit == 1 else 1e-3)
    days = np.nan_to_num(dates.day).astype(np.int64).astype("datetime64[D]")
    return days == days.astype("datetime64[M]")


def date_unit(dates: Dates) -> float:
    """A year or a month if every date is the start of one, or else 0. A few calendar days may be so by chance."""
    for unit in (1.0, MONTH):
        if starts_unit(dates.take(np.arange(min(_GLANCE, len(dates.year)))), unit).all() and (
            starts_unit(dates, unit).all() and (dates.day is None or len(np.unique(dates.day)) >= 4)
        ):
            return unit
    return 0.0


def with_span(dates: Dates, unit: float) -> Dates:
    """Dates in which those at the start of a unit are known only to that unit."""
    if not unit:
        return dates
    span = unit * starts_unit(dates, unit)
    return Dates(dates.year, dates.day, span if dates.span is None else np.maximum(span, dates.span))


def middle(dates: Dates) -> Dates:
    """Each date that is known only to the month or the year, moved to the middle of it."""
    if dates.span is None:
        return dates
    day = None if dates.day is None else dates.day + np.maximum(dates.span * DAYS_PER_YEAR - 1, 0) / 2
    return Dates(dates.year + dates.span / 2, day, dates.span)
