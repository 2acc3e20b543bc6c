"""Reading follow-up from the formula or from ``y``, as years since diagnosis."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..columns._dates import holds_dates
from ..columns._frame import as_frame, evaluate, loose_name, used_columns
from ..columns._numbers import events, years
from ..columns._precision import duration_unit, on_grid, restored, snapped
from ..columns._syntax import quoted
from ..core._checks import listed, refuse_rows
from ..core._types import TIE, Array
from ..population._records import Records
from ._formula import outcome

LONGEST = 200
#: So many deaths show the unit of follow-up by themselves.
_TELLING_DEATHS = 20


@dataclass(frozen=True)
class FollowUp:
    """Arrays in which a missing value is still NaN, and the column that the exit came from."""

    entry: Array
    exit: Array
    event: Array
    source: pd.Series
    #: The unit in years in which the lengths of follow-up were recorded, or 0.
    unit: float = 0.0
    #: For exits given as dates, the years to within which each is known. None for lengths of follow-up.
    exit_span: Array | None = None

    def take(self, index: Array) -> "FollowUp":
        span = None if self.exit_span is None else self.exit_span[index]
        return FollowUp(
            self.entry[index], self.exit[index], self.event[index], self.source.iloc[index], self.unit, span
        )


def read_follow_up(records: Records, left: str, y: Any) -> FollowUp:
    time, event, entry = _columns(records.frame, left, y)
    exit_time, span = since_diagnosis(records, time, "exit")
    refuse_rows(exit_time < -TIE, time, "puts the exit before diagnosis", _before_diagnosis(records, span))
    refuse_rows(exit_time > LONGEST, time, f"is over {LONGEST} years", units_remedy(time))
    died = events(event)
    records.note_gaps(event, np.isnan(died))
    # The living may be followed to an exact day, or all to one anniversary, so it is the deaths that show the unit.
    telling = exit_time[died == 1] if np.count_nonzero(died == 1) >= _TELLING_DEATHS else exit_time
    unit = 0.0 if span is not None else records.unit("time", lambda: duration_unit(telling))
    exit_time = snapped(exit_time, unit)
    entry_time = np.zeros(len(died))
    if entry is not None:
        entry_time = snapped(since_diagnosis(records, entry, "entry")[0], unit)
        refuse_rows(
            entry_time < -TIE, entry, "puts the entry before diagnosis", "The earliest entry is diagnosis, time 0."
        )
        latest = exit_time + (unit - 2 * TIE if unit and "time" in records.completed else 0)
        refuse_rows(
            latest < entry_time - TIE, time, f"is before the entry {entry.name!r}", "Correct or remove these rows."
        )
        entry_time = np.maximum(entry_time, 0)
    if unit and left and _between_rounded_dates(records, outcome(left).time, unit):
        unit = 0.0
    return FollowUp(entry_time, np.maximum(exit_time, 0), died, time, unit, span)


def _between_rounded_dates(records: Records, time: str, unit: float) -> bool:
    """Whether the time is the like of ``year_of_exit - year_of_diagnosis``, which errs either way."""
    frame = records.frame
    name = loose_name(frame, records.columns.date)
    if "-" not in time or name not in frame.columns or name not in used_columns(frame, time):
        return False
    return frame[name].dtype.kind in "iuf" and bool(on_grid(years(frame[name]), unit, 1e-3).all())


def _before_diagnosis(records: Records, span: Array | None) -> str:
    if span is not None and span.any() and "date" not in records.completed:
        return "Some of these dates lack their day or month: pass completed=['date'] to take each at its middle."
    return "Correct these rows or remove them."


def units_remedy(time: pd.Series) -> str:
    name = quoted(time.name) if re.fullmatch(r"[\w ]+", str(time.name)) else time.name
    return (
        f"Follow-up time must be in years: write Surv({name} / 365.241, ...) if it is in days, or "
        f"Surv({name} / 12, ...) if it is in months."
    )


def since_diagnosis(records: Records, values: pd.Series, column: str) -> tuple[Array, Array | None]:
    """Years since diagnosis and, if they come from dates, to within how many years each date is known."""
    if not holds_dates(values):
        result = restored(years(values))
        records.note_gaps(values, np.isnan(result))
        return result, None
    dates = records.dates(values, column)
    start = records.diagnosis
    result = dates.since(start)
    span = np.zeros(len(values)) if dates.span is None else dates.span
    if "date" in records.completed and (dates.span is not None or start.span is not None):
        # Where the two dates may be the same, their middles say nothing of their order. An entry is then at
        # diagnosis, and an exit is at the mean of the lengths that are possible.
        own = np.zeros(len(values)) if start.span is None else start.span
        longest = result + (span + own) / 2
        overlap = (np.abs(result) < (span + own) / 2 - 2 / 365) | ((result < 0) & (longest > -2 / 365))
        mean = np.maximum(longest, 0) / np.where((span > 0) & (own > 0), 3, 2)
        result = np.where(overlap, mean if column == "exit" else 0.0, result)
    return result, span


def _columns(frame: pd.DataFrame, left: str, y: Any) -> tuple[pd.Series, pd.Series, pd.Series | None]:
    if left and y is not None:
        raise ValueError("The outcome is given twice, in the formula's Surv(...) and in y. Leave one of them out.")
    if left:
        time, event, entry = outcome(left)
        return (
            evaluate(frame, time, "the time in Surv()"),
            evaluate(frame, event, "the event in Surv()"),
            None if entry is None else evaluate(frame, entry, "the entry in Surv()"),
        )
    if y is None:
        raise ValueError("There is no outcome. Write 'Surv(time, event) ~ ...', or pass the time and event as y.")
    if isinstance(y, np.ndarray):
        if y.dtype.names is None:
            raise ValueError("y must be a structured array or a DataFrame, so that its time and event have names.")
        y = pd.DataFrame(y)
    y = as_frame(y, "y")
    if len(y) != len(frame):
        raise ValueError(f"X has {len(frame):,} rows and y has {len(y):,}; they must describe the same patients.")
    if not (y.index.equals(frame.index) or isinstance(y.index, pd.RangeIndex)) and y.index.isin(frame.index).all():
        raise ValueError("y has X's rows in another order, and rows are matched by position. Pass y.loc[X.index].")
    y = y.set_axis(frame.index)
    names = [name for name in y.columns if name != "entry"]
    if len(names) != 2:
        raise ValueError(f"y must have a time, an event and perhaps an 'entry', but has {listed(y.columns)}.")
    # scikit-survival puts the event first, and a frame usually the time; the names or the values tell which.
    first, second = (_event_likeness(y[name]) for name in names)
    time_name, event_name = names[::-1] if first > second else names
    return y[time_name], y[event_name], y["entry"] if "entry" in y.columns else None


def _event_likeness(values: pd.Series) -> tuple[bool, bool, bool, bool]:
    binary = values.dtype.kind in "biuf" and bool(values.dropna().isin([0, 1]).all())
    return values.dtype.kind == "b", values.name == "event", values.name != "time", binary
