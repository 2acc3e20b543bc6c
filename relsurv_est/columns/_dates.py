"""Columns of dates, in the forms that registries write them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core._checks import listed, refuse_rows, rows
from ..core._types import DAYS_PER_YEAR, Array
from ._labels import Labels
from ._numbers import numbers_or_nan

FIRST_YEAR, LAST_YEAR = 1600, 2300

_MONTH_NAMES = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES, 1) for size in (3, 4, 9)}
_CLOCK = r"(?:[ t:]\d{1,2}:\d\d.*)?"
#: A day or a month, or the letters that stand for an unknown one. So do 00 and 99.
_PART = r"\d\d?|xx|un|uk|nk|\?\?"
_UNKNOWN = 99
_FORMS = [
    re.compile(pattern + _CLOCK)
    for pattern in (
        rf"(?P<year>\d{{4}})[-/.](?P<month>{_PART})[-/.](?P<day>{_PART})",
        r"(?P<year>\d{4})(?:(?P<month>\d\d)(?P<day>\d\d)?)?(?:\.0)?",
        rf"(?:(?P<day>{_PART})\.?[-/ ]?)?(?P<month>[a-z]{{3,9}})\.?[-/ ]?(?P<year>\d{{4}})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        rf"(?P<first>{_PART})[-/.] ?(?P<second>{_PART})[-/.] ?(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[-/m](?P<month>{_PART})",
        rf"(?P<month>{_PART})[-/.](?P<year>\d{{4}})",
    )
]
_EXCEL_1970 = 25_569
#: Excel's numbers for 1975 and 2060. Counted as Stata, SAS and R count, the first is already 2035 or later.
_EXCEL_USUAL, _EXCEL_LAST = 27_395, 58_441
_CONVERT = "Convert the column with pd.to_datetime(column, format=...)."


@dataclass(frozen=True)
class Dates:
    """Dates as decimal years and, where the calendar day is known, as days since 1970. NaN is missing."""

    year: Array
    day: Array | None = None
    #: For a date that lacks its day or its month, the years that it could lie after ``year``; 0 for a full date.
    #: None if all are full.
    span: Array | None = None

    def take(self, index: Array) -> "Dates":
        return Dates(*(None if part is None else part[index] for part in (self.year, self.day, self.span)))  # type: ignore[arg-type]

    def since(self, start: "Dates") -> Array:
        """Years from ``start`` to these dates."""
        if self.day is not None and start.day is not None:
            return (self.day - start.day) / DAYS_PER_YEAR
        return self.year - start.year


def dates(values: pd.Series) -> Dates:
    """Read a column of dates. The time of day is ignored, and a zoned time keeps its local date.

    A date that lacks its day or its month is the first day of its month or year, and has a ``span``.
    """
    if values.dtype.kind == "M" and not isinstance(values.dtype, pd.ArrowDtype):
        local = values.dt.tz_localize(None) if isinstance(values.dtype, pd.DatetimeTZDtype) else values
        return _from_days(local.to_numpy().astype("datetime64[D]"), values)
    number, is_text = numbers_or_nan(values)
    if is_text.any():
        return _from_text(values)
    if not ((number < FIRST_YEAR) | (number > LAST_YEAR)).any():
        return Dates(number)
    known = ~np.isnan(number)
    if _are_excel_serials(number[known]):
        days = np.where(known, np.floor(number) - _EXCEL_1970, 0).astype(np.int64).view("datetime64[D]")
        return _from_days(np.where(known, days, np.datetime64("NaT", "D")), values)
    if _are_run_together(number[known]).mean() > 0.5:
        digits = np.where(known & (np.abs(number) < 1e8) & (np.floor(number) == number), number, 0).astype(np.int64)
        for short in (10_000, 1_000_000):
            digits = np.where((digits > 0) & (digits < short), 100 * digits + _UNKNOWN, digits)
        refuse_rows(known & (digits <= 0), values, "is not a day of the calendar", "Correct these dates.")
        return _from_parts(digits // 10_000, digits // 100 % 100, digits % 100, known, values)
    wrong = (number < FIRST_YEAR) | (number > LAST_YEAR)
    raise ValueError(
        f"{values.name!r} is neither a date nor a decimal year in {rows(wrong, values)}. If it is a day count, "
        "convert it with pd.to_datetime(column, unit='D', origin=...): the origin is '1960-01-01' for Stata "
        "and SAS, '1970-01-01' for R and '1899-12-30' for Excel."
    )


def holds_dates(values: pd.Series) -> bool:
    """Whether a follow-up column is exit dates rather than lengths of time."""
    if values.dtype.kind in "Mm":
        return values.dtype.kind == "M"
    if values.dtype.kind in "biuf" and isinstance(values.dtype, np.dtype) and values.to_numpy()[0] < FIRST_YEAR:
        return False
    if values.dtype == object and pd.api.types.infer_dtype(values) == "timedelta":
        return False
    number, is_text = numbers_or_nan(values)
    if is_text.any():
        return bool(is_text.sum() + (number >= FIRST_YEAR).sum() > (number < FIRST_YEAR).sum())
    number = number[np.isfinite(number)]
    if not number.size or number.min() < FIRST_YEAR:
        return False
    return bool(number.min() > 1e7 or _are_run_together(number).all() or _are_excel_serials(number))


def _are_run_together(number: Array) -> Array:
    """Which numbers start with a year, and have the digits of 2005, 200507 or 20050731."""
    return np.logical_or.reduce([(number >= FIRST_YEAR * k) & (number < (LAST_YEAR + 1) * k) for k in (1, 100, 10_000)])


def _are_excel_serials(number: Array) -> bool:
    """Whether these are Excel's day counts, and can be nobody else's."""
    if not (number.min() > LAST_YEAR and np.median(number) >= _EXCEL_USUAL and number.max() <= _EXCEL_LAST):
        return False
    # 040731 without its leading zero is in the same range, but then every number ends in a month and a day.
    distinct = np.unique(number)
    return len(distinct) < 5 or not ((distinct // 100 % 100 <= 12) & (distinct % 100 <= 31)).all()


def _from_days(days: Array, source: pd.Series) -> Dates:
    known = ~np.isnat(days)
    count = days.view(np.int64)
    if not known.all():
        count = np.where(known, count, count[known][0] if known.any() else 0)
    first, last = count.min(), count.max()
    limits = np.array([str(FIRST_YEAR), str(LAST_YEAR + 1)], "datetime64[D]").view(np.int64)
    if first < limits[0] or last >= limits[1]:
        refuse_rows(
            known & ((count < limits[0]) | (count >= limits[1])),
            source,
            f"lies outside the years {FIRST_YEAR} to {LAST_YEAR}",
            "Replace codes for an unknown date by the true date or by a missing value.",
        )
    # A cohort has far fewer calendar days than patients, so the conversion goes through a table of days.
    span = np.arange(*(np.array([first, last]).view("datetime64[D]").astype("datetime64[Y]") + np.arange(2) * 2))
    new_years = span.astype("datetime64[D]").view(np.int64)
    decimal = np.interp(np.arange(first, last + 1), new_years, span.view(np.int64) + 1970.0)
    year = decimal[count - first]
    day = count.astype(float)
    if not known.all():
        year[~known] = day[~known] = np.nan
    return Dates(year, day)


def _from_parts(year: Array, month: Array, day: Array, known: Array, source: pd.Series) -> Dates:
    no_month = (month == 0) | (month == _UNKNOWN)
    no_day = (day == 0) | (day == _UNKNOWN) | (no_month & (day <= 31))
    month, day = np.where(no_month, 1, month), np.where(no_day, 1, day)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    impossible = (month < 1) | (month > 12) | (days.astype("datetime64[M]") != months)
    refuse_rows(known & impossible, source, "is not a day of the calendar", "Correct these dates.")
    start = _from_days(np.where(known, days, np.datetime64("NaT", "D")), source)
    if not (known & no_day).any():
        return start
    span = np.where(no_month, 1.0, _days_in(months) / _days_in(months.astype("datetime64[Y]")))
    return Dates(start.year, start.day, np.where(known & no_day, span, 0.0))


def _days_in(units: Array) -> Array:
    return ((units + 1).astype("datetime64[D]") - units.astype("datetime64[D]")).view(np.int64)


def _from_text(values: pd.Series) -> Dates:
    labels = Labels.of(values)
    parts = np.array([_parts(str(level).strip().lower()) for level in labels.levels]).T
    year, month, day, unordered = (labels.spread(part, 0) for part in parts)
    known = labels.codes >= 0
    refuse_rows(
        known & (year == 0),
        values,
        "cannot be read as a date",
        f"Dates need a four-digit year, as in 1995-12-31 or 1995-12. {_CONVERT}",
    )
    _refuse_periods(values, labels.levels)
    # For an unordered date, day holds the first number and month the second.
    unordered = unordered == 1
    day_first, month_first = unordered & (day > 12) & (month <= 12), unordered & (month > 12) & (day <= 12)
    if day_first.any() and month_first.any():
        raise ValueError(
            f"{values.name!r} has the day first in {rows(day_first, values)} but the month first in "
            f"{rows(month_first, values)}. Write every date in one order."
        )
    if month_first.any():
        day, month = np.where(unordered, month, day), np.where(unordered, day, month)
    elif not day_first.any():
        refuse_rows(
            unordered & (day != month) & (day <= 12),
            values,
            "could have the day or the month first",
            "No date in the column settles it. Convert the column with "
            "pd.to_datetime(column, format='%d/%m/%Y'), or whichever format is right.",
        )
    return _from_parts(year, month, day, known, values)


def _refuse_periods(values: pd.Series, levels: pd.Index) -> None:
    """Refuse 2000-04 and 2005-09, which are more likely periods of five years than April and September."""
    found = [re.fullmatch(r"(\d{4})[-/](\d\d)", str(level).strip()) for level in levels[:100]]
    lengths = {(int(match[2]) - int(match[1])) % 100 if match else 0 for match in found}
    if len(found) > 1 and len(lengths) == 1 and 0 < lengths.pop() < 10:
        raise ValueError(
            f"{values.name!r} holds {listed(levels, 3)}, which may be periods of years or months. Give a year for "
            f"each patient or, if they are months: {_CONVERT}"
        )


def _parts(text: str) -> tuple[int, int, int, int]:
    """Year, month, day, and whether day and month may be the other way round. Zeros if unreadable."""

    def part(digits: str | None) -> int:
        return int(digits) or _UNKNOWN if digits and digits.isdigit() else _UNKNOWN

    for form in _FORMS:
        if match := form.fullmatch(text):
            found = match.groupdict()
            if "first" in found:
                return int(found["year"]), part(found["second"]), part(found["first"]), 1
            month = _MONTHS.get(found["month"]) if len(found["month"] or "") > 2 else part(found["month"])
            if month is not None:
                return int(found["year"]), month, part(found.get("day")), 0
    return 0, 0, 0, 0
